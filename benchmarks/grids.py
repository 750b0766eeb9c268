"""doppler-sbl against Sionna's ls-linear on seeded random grids, one slot at a time.

Each case draws its pilots, band, channel and impairments; docs/accuracy.md gives the ranges. It is then run
again with more pilots, on the same channel and noise.
"""

import argparse
import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
from paths import draw_paths
from timing import report

from chanest import ChanestWarning, backend
from chanest.arrays import abs2, gaussian
from chanest.channels.models.cdl import CdlTable
from chanest.channels.models.tdl import TdlTable
from chanest.dictionaries import delay_dictionary
from chanest.metrics import to_db
from chanest.receivers import SBLChannelEstimator

SYMBOLS, CARRIER = 14, 3.5e9
DMRS_SYMBOLS = ([2], [2, 11], [2, 11], [2, 7, 11], [2, 5, 8, 11], [2, 3, 10, 11])


class Pilots(NamedTuple):
    """The first stream's mask [symbols, K], the streams on it, and the spacing that sets the aliases."""

    name: str
    mask: np.ndarray
    ports: int
    spacing: float


class Band(NamedTuple):
    """The FFT size, the subcarrier spacing in Hz, and the used bins."""

    size: int
    spacing: float
    used: np.ndarray

    @property
    def prefix(self) -> int:
        return 9 * self.size // 128

    @property
    def has_null(self) -> bool:
        return bool(np.ptp(self.used) == len(self.used))


def draw_pilots(rng: np.random.Generator, kind: str, count: int) -> Pilots:
    mask, tones = np.zeros((SYMBOLS, count), bool), np.arange(count)
    symbols, step = DMRS_SYMBOLS[rng.integers(len(DMRS_SYMBOLS))], int(rng.choice([2, 3, 4, 6, 8, 12]))
    step, ports = min(step, count // 4), 1
    if kind == "comb":
        mask[symbols, rng.integers(step) :: step] = True
    elif kind == "staggered":
        symbols = [[1, 8], [0, 4, 7, 11]][rng.integers(2)]
        for turn, symbol in enumerate(symbols):
            mask[symbol, turn % 2 * (step // 2) :: step] = True
    elif kind == "irregular":
        mask[np.ix_(symbols, rng.choice(count, count // step, replace=False))] = True
    else:
        ports = int(rng.integers(1, 3))
        mask[symbols] = tones % 2 == 0 if kind == "type 1" else tones % 6 < 2
        step = 2 * ports if kind == "type 1" else 6
    return Pilots(f"{kind} /{step} x{ports} on {symbols}", mask, ports, step)


def with_more(rng: np.random.Generator, pilots: Pilots) -> tuple[str, np.ndarray]:
    """A mask with PT-RS, a few scattered pilots, or one more symbol."""
    mask, kind = pilots.mask.copy(), rng.choice(["PT-RS", "scattered", "symbol"])
    free, first = np.flatnonzero(~mask.any(axis=1)), mask[mask.any(axis=1)][0]
    if kind == "PT-RS":
        every = max(int(rng.choice([24, 48]) / pilots.spacing), 1)
        mask[np.ix_(free, np.flatnonzero(first)[::every])] = True
    elif kind == "scattered":
        mask[rng.choice(free, 12), rng.choice(len(first), 12)] = True
    else:
        mask[rng.choice(free)] = first
    return kind, mask


def resource_grid(values: np.ndarray, band: Band) -> object:
    ofdm, mask = backend.phy().ofdm, np.broadcast_to(values.any(axis=0), values.shape)
    pattern = ofdm.PilotPattern(
        mask[:, None].copy(), backend.to_tensor(values[mask].reshape(len(mask), 1, -1))
    )
    return ofdm.ResourceGrid(
        SYMBOLS,
        band.size,
        band.spacing,
        len(mask),
        cyclic_prefix_length=band.prefix,
        pilot_pattern=pattern,
        num_guard_carriers=(band.used[0], band.size - 1 - band.used[-1]),
        dc_null=band.has_null,
    )


class Case(NamedTuple):
    """A grid and its channel h [slots, ports, symbols, K]. `folded` is the share of power that aliases."""

    name: str
    pilots: Pilots
    added: str
    more: np.ndarray
    band: Band
    h: np.ndarray
    sequence: np.ndarray
    noise: np.ndarray
    no: float
    options: dict
    folded: float

    def sent(self, mask: np.ndarray) -> np.ndarray:
        """The pilots of each port. The second port has a cover code."""
        cover = self.pilots.mask * (-1) ** (self.pilots.mask.cumsum(axis=1) + 1)
        return np.array([mask, cover][: self.pilots.ports]) * self.sequence

    def received(self, mask: np.ndarray, *, despread: bool = False) -> np.ndarray:
        """y with Sionna's axes."""
        received = (self.h * self.sent(mask)).sum(axis=1) + self.noise
        if despread:
            pairs = (received * self.sequence.conj())[:, mask].reshape(len(received), -1, 2).mean(axis=-1)
            received[:, mask] = pairs.repeat(2, axis=1) * self.sequence[mask]
        y = np.zeros((len(received), 1, 1, SYMBOLS, self.band.size), complex)
        y[:, 0, 0][..., self.band.used] = received
        return y


def draw_band(rng: np.random.Generator, count: int) -> Band:
    spacing, size, null = rng.choice([15e3, 30e3, 60e3]), count, False
    if rng.random() >= 0.4:
        size, null = 2 + 2 * int(count * rng.uniform(0.55, 0.8)), rng.random() < 0.5
    used = size // 2 - count // 2 + np.arange(count + null)
    return Band(size, spacing, used[used != size // 2] if null else used)


def draw_case(seed: list[int], length: int = 1) -> Case:
    """With a `length`, each link lasts so many slots, on at most 24 resource blocks."""
    rng, most = np.random.default_rng(seed), 273 if length == 1 else 24
    blocks = most if rng.random() < 0.03 else int(np.exp(rng.uniform(0, np.log(most + 1))))
    kind, count = rng.choice(["comb", "staggered", "irregular", "type 1", "type 2"]), 12 * blocks
    band = draw_band(rng, count)
    pilots, slots = draw_pilots(rng, kind, count), 4 * int(np.clip(200 // blocks // length, 1, 8))
    duration, snr_db = (band.size + band.prefix) / (band.size * band.spacing), rng.uniform(-5, 45)

    family, profile = (TdlTable, CdlTable)[rng.integers(2)], rng.choice(list("ABCDE"))
    speed, spread = rng.choice([0, 3, 30, 60, 120]) / 3.6, rng.choice([30e-9, 100e-9, 300e-9])
    timing = rng.uniform(-0.5, 0.5) * (duration - 1 / band.spacing) * (rng.random() < 0.5)
    shift = rng.uniform(-200, 200) * (rng.random() < 0.3)
    bundle = int(rng.choice([24, 48])) if rng.random() < 0.2 and kind != "irregular" else None
    table = family(profile=profile, delay_spread=spread, speed=speed)
    paths = draw_paths(table, slots * pilots.ports, duration, length * SYMBOLS, rng)
    delays, shares = paths.delays + timing, paths.shares
    atoms = delay_dictionary((band.used - band.size // 2) * band.spacing, delays)
    turn = np.exp(2j * np.pi * shift * duration * np.arange(length * SYMBOLS))
    h = (atoms @ paths.gains).swapaxes(1, 2) * turn[:, None]
    if bundle:
        h = h * np.exp(2j * np.pi * rng.random((len(h), 1, blocks))).repeat(bundle, axis=-1)[..., :count]
    h = (h / np.sqrt(abs2(h).mean())).reshape(slots, pilots.ports, length, SYMBOLS, count)
    h = np.moveaxis(h, 2, 0).reshape(-1, pilots.ports, SYMBOLS, count)

    no, sequence = 10 ** (-snr_db / 10), 1j ** rng.integers(4, size=(SYMBOLS, count))
    noise = np.sqrt(no) * gaussian(rng, (len(h), SYMBOLS, count))
    options = {"bundle_size": bundle}
    if pilots.mask.any(axis=1).sum() == 1:
        # One symbol cannot show the fading, and the estimator asks to be told.
        options["max_doppler"] = float(np.hypot(speed * CARRIER / 3e8, np.sqrt(2) * shift))
    span = 1 / (pilots.spacing * band.spacing)
    folded = shares[(delays < -span / 3) | (delays > delays.min() + 0.9 * span)].sum()
    name = (
        f"{seed} {pilots.name} {blocks} RB {band.spacing / 1e3:.0f} kHz{' DC' * band.has_null} "
        f"{family.__name__[:3]}-{profile} {spread * 1e9:.0f} ns {speed * 3.6:.0f} km/h "
        f"{timing * 1e6:+.1f} us {shift:+.0f} Hz bundle {bundle} {snr_db:.0f} dB"
    )
    return Case(name, pilots, *with_more(rng, pilots), band, h, sequence, noise, no, options, folded)


def run(case: Case, mask: np.ndarray, *, baseline: bool = False) -> tuple[float, float, bool]:
    """The first port's error, its mean `err_var`, and whether the estimator warned."""
    grid = resource_grid(case.sent(mask), case.band)
    if baseline:
        estimator = backend.phy().ofdm.LSChannelEstimator(grid, interpolation_type="lin")
    else:
        estimator = SBLChannelEstimator(grid, **case.options)
    y = case.received(mask, despread=baseline and case.pilots.ports == 2)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        outputs = estimator(backend.to_tensor(y), backend.to_tensor(case.no))
    h_hat, err_var = (backend.to_numpy(output)[:, 0, 0, 0, 0] for output in outputs)
    warned = any(issubclass(one.category, ChanestWarning) for one in caught)
    return abs2(h_hat - case.h[:, 0]).mean(), err_var.mean(), warned


def score(case: Case) -> dict:
    error, stated, warned = run(case, case.pilots.mask)
    error_more, stated_more, warned_more = run(case, case.more)
    return {
        "case": case.name,
        "error": to_db(error),
        "gain": to_db(run(case, case.pilots.mask, baseline=True)[0] / error),
        "offset": to_db(stated / error),
        "warned": warned,
        "added": case.added,
        "cost": to_db(error_more / error),
        "offset_more": to_db(stated_more / error_more),
        "warned_more": warned_more,
        # A path that folds back is wrong twice: where it is, and where it lands.
        "aliased": 2 * case.folded > 0.1 * error,
    }


def summarise(table: pd.DataFrame) -> None:
    clear = table[~table.aliased]
    offset, warned = (np.concatenate([clear[name], clear[f"{name}_more"]]) for name in ("offset", "warned"))
    print(f"{len(table)} cases, of which {table.aliased.sum()} alias. The others:")
    report("gain over ls-linear in dB, median", clear.gain.median())
    report("gain over ls-linear in dB, least", clear.gain.min())
    report("cases more than 0.5 dB behind ls-linear", (clear.gain < -0.5).sum())
    report("err_var over the real error in dB, median", np.median(offset))
    report("share of runs with err_var within 3 dB", (abs(offset) <= 3).mean())
    report("err_var over the real error in dB, least without a warning", offset[~warned].min())
    report("runs with err_var over 5 dB too low and no warning", (offset[~warned] < -5).sum())
    report("share of runs with a warning", warned.mean())
    report("cost of more pilots in dB, most", clear.cost.max())
    report("cases in which more pilots cost over 0.5 dB", (clear.cost > 0.5).sum())
    report("share of the aliased cases with a warning", table.warned[table.aliased].mean())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", type=int, default=150, help="for each seed")
    parser.add_argument("--seeds", type=int, nargs="+", default=[1, 2, 3])
    parser.add_argument("--csv", help="write every case to this file")
    arguments = parser.parse_args()
    seeds = [[seed, index] for seed in arguments.seeds for index in range(arguments.cases)]
    results = pd.DataFrame([score(draw_case(seed)) for seed in seeds])
    if arguments.csv:
        results.to_csv(arguments.csv, index=False)
    summarise(results)
