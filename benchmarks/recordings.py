"""`estimate_response`: its cost against tones, packets and gaps, and its hold-out error on seeded channels.

With CHANEST_TEST_DATA set, the measured files in that folder are scored too.
"""

import os
import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
from timing import best_time, report

from chanest.arrays import abs2, gaussian
from chanest.channels import JakesFading, load
from chanest.dictionaries import delay_dictionary
from chanest.metrics import to_db
from chanest.recordings import estimate_response, holdout

# Intel 5300, 20 MHz 802.11a and n, 40 MHz 802.11n, and two plain grids.
TONES = (
    np.r_[-28:-1:2, -1, 1:28:2, 28],
    np.r_[-26:0, 1:27],
    np.r_[-28:0, 1:29],
    np.r_[-58:-1, 2:59],
    np.arange(-32, 32),
    np.arange(-100, 100),
)
PACKETS = (1, 2, 5, 20, 100, 500)
SEEDS = range(20_000, 20_060)


def channel(
    rng: np.random.Generator, tones: np.ndarray, packets: int, paths: int, spread: float, doppler: float
) -> np.ndarray:
    """Unit power, with an exponential profile that is cut at three times `spread` cycles per subcarrier."""
    delays = np.r_[0, rng.uniform(0, 3 * spread, paths - 1)]
    gains = JakesFading(doppler, (paths,), rng)(packets) * np.exp(-delays / spread / 2)
    h = gains @ delay_dictionary(delays + rng.uniform(-0.01, 0.03), tones)
    return h / np.sqrt(abs2(h).mean())


def measurement(seed: int, packets: int) -> tuple[np.ndarray, np.ndarray]:
    """A random channel, seen through a radio with ripple, noise and, half of the time, offsets."""
    rng = np.random.default_rng([seed, packets])
    tones = TONES[rng.integers(len(TONES))]
    spread, doppler = 0.005 * 10 ** rng.random(), rng.choice([0, 0, 0.002, 0.02, 0.1])
    h = channel(rng, tones, packets, rng.choice([2, 4, 6, 12, 40]), spread, doppler)
    h *= 1 + rng.choice([0.01, 0.02, 0.05, 0.1, 0.2]) * gaussian(rng, len(tones))
    if rng.random() < 0.5:
        h *= np.exp(2j * np.pi * (rng.random((packets, 1)) + rng.normal(0, 0.004, (packets, 1)) * tones))
    return h + 10 ** -rng.choice([0.5, 1, 1.5, 2]) * gaussian(rng, h.shape), tones


def gain_db(h: np.ndarray, tones: np.ndarray) -> float:
    score = holdout(partial(estimate_response, subcarriers=tones), h, tones)
    return float(to_db(score.linear_rmse / score.rmse))


def seconds(count: int, packets: int, *, gaps: float = 0.0, hold_out: bool = False) -> float:
    rng, tones = np.random.default_rng(0), np.arange(count)
    h = channel(rng, tones, packets, 12, 0.03, 0.02) + 0.1 * gaussian(rng, (packets, count))
    h[rng.random(h.shape) < gaps] = np.nan
    return best_time(partial(gain_db if hold_out else estimate_response, h, tones), repeats=3)


def measured(folder: Path) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    for name in ("wifi_robot_5300.npz", "wifi_walk_nexmon80.npz"):
        recording = load(folder / name)
        yield name, recording.traces, recording.tones
    sweeps = load(folder / "matlab" / "CTF.mat", axes="rx,tx,subcarrier")
    yield sweeps.name, sweeps.traces, sweeps.tones
    raw = load(folder / "matlab" / "example_43455c0.mat", axes="time,subcarrier")
    bins = np.fft.ifftshift(raw.tones)
    used = (np.abs(bins) > 1) & (np.abs(bins) <= 122)
    yield raw.name, raw.traces[..., used], bins[used]


def report_gains(what: str, gains: list[float]) -> None:
    report(f"{what}: mean hold-out gain over linear interpolation, dB", float(np.mean(gains)))
    report(f"  the least of {len(gains)}", min(gains))


def cost() -> None:
    for packets, counts in ((1, (16, 64, 250, 1000, 4000)), (100, (16, 64, 256, 1024))):
        for hold_out in (False, True):
            times = [seconds(count, packets, hold_out=hold_out) for count in counts]
            for n in range(1, len(counts)):
                what = (
                    f"{packets} packets{', hold-out' * hold_out}: {counts[n]} / {counts[n - 1]} tones, time"
                )
                report(what, times[n] / times[n - 1])
    for what, options in (("", {}), (", hold-out", {"hold_out": True}), (", 30% gaps", {"gaps": 0.3})):
        times = {packets: seconds(56, packets, **options) for packets in (30, 100, 300, 1000, 3000)}
        for packets in (30, 100, 300):
            report(
                f"56 tones{what}: {10 * packets} / {packets} packets, time",
                times[10 * packets] / times[packets],
            )
    for count, packets in ((56, 1), (1000, 1), (56, 20), (56, 200), (256, 100)):
        ratio = seconds(count, packets, gaps=0.3) / seconds(count, packets)
        report(f"{packets} packets of {count} tones: 30% scattered gaps / none, time", ratio)


def accuracy() -> None:
    for packets in PACKETS:
        report_gains(f"Ripple, {packets} packets", [gain_db(*measurement(seed, packets)) for seed in SEEDS])
    folder = os.environ.get("CHANEST_TEST_DATA")
    for name, traces, tones in measured(Path(folder)) if folder else ():
        lengths = sorted({min(packets, traces.shape[1]) for packets in PACKETS})
        report_gains(name, [gain_db(h[:length], tones) for h in traces for length in lengths])


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    cost()
    accuracy()
