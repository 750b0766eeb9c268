"""doppler-sbl against Sionna's ls-linear on single slots of every TDL and CDL model.

Each case is a model, a delay spread, a speed, a comb and an SNR, over many independent slots.
The grid has 256 subcarriers 30 kHz apart at 3.5 GHz, with pilots on symbols 2 and 11 of 14.
"""

import argparse
import warnings
from itertools import product

import numpy as np
import pandas as pd
from paths import draw_paths
from timing import report

from chanest import AliasingWarning, backend
from chanest.arrays import abs2, gaussian
from chanest.channels.models.cdl import CdlTable
from chanest.channels.models.tdl import TdlTable
from chanest.dictionaries import PRECURSOR_SHARE, delay_dictionary
from chanest.metrics import to_db
from chanest.pilots import Pattern
from chanest.receivers import SBLChannelEstimator

SUBCARRIERS, SPACING, PREFIX, SYMBOLS = 256, 30e3, 18, 14
MODELS = [(family, profile) for family in (TdlTable, CdlTable) for profile in "ABCDE"]
DELAY_SPREADS, SPEEDS_KMH, COMBS, SNRS_DB = (
    (100e-9, 300e-9),
    (0, 30, 120, 300),
    (2, 4, 8, 16),
    (-5, 10, 25, 40),
)


def estimators(comb: int) -> tuple[np.ndarray, object, object]:
    ofdm, pattern = backend.phy().ofdm, Pattern(range(0, SUBCARRIERS, comb), symbols=[2, 11])
    pilots = pattern.to_sionna(SYMBOLS, SUBCARRIERS)
    grid = ofdm.ResourceGrid(SYMBOLS, SUBCARRIERS, SPACING, cyclic_prefix_length=PREFIX, pilot_pattern=pilots)
    linear = ofdm.LSChannelEstimator(grid, interpolation_type="lin")
    return pattern.values(SYMBOLS, SUBCARRIERS)[0], SBLChannelEstimator(grid), linear


def cases(slots: int, seed: int) -> pd.DataFrame:
    rng, rate, rows = np.random.default_rng(seed), SUBCARRIERS * SPACING, []
    frequencies = (np.arange(SUBCARRIERS) - SUBCARRIERS // 2) * SPACING
    by_comb = {comb: estimators(comb) for comb in COMBS}
    for (family, profile), spread, speed in product(MODELS, DELAY_SPREADS, SPEEDS_KMH):
        channel = family(profile=profile, delay_spread=spread, speed=speed / 3.6)
        name = f"{channel.model}-{profile} {spread * 1e9:.0f} ns {speed} km/h"
        paths = draw_paths(channel, slots, (SUBCARRIERS + PREFIX) / rate, SYMBOLS, rng)
        h = (delay_dictionary(frequencies, paths.delays) @ paths.gains).swapaxes(1, 2)
        h, shares = h / np.sqrt(abs2(h).mean()), paths.shares
        for (comb, (pilots, ours, linear)), snr_db in product(by_comb.items(), SNRS_DB):
            no = 10 ** (-snr_db / 10)
            y = (h * pilots + np.sqrt(no) * gaussian(rng, h.shape))[:, None, None]
            inputs = backend.to_tensor(y), backend.to_tensor(no)
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always", AliasingWarning)
                h_hat, err_var = map(backend.to_numpy, ours(*inputs))
            error = abs2(h_hat.reshape(h.shape) - h).mean()
            baseline = abs2(backend.to_numpy(linear(*inputs)[0]).reshape(h.shape) - h).mean()
            folded = shares[paths.delays > (1 - PRECURSOR_SHARE) / (comb * SPACING)].sum()
            rows.append(
                {
                    "case": f"{name} comb {comb} {snr_db} dB",
                    "gain": to_db(baseline / error),
                    "err_var_offset": to_db(err_var.mean() / error),
                    # A path that folds back is wrong twice: where it is, and where it lands.
                    "aliased": 2 * folded > 0.1 * error,
                    "clear": folded == 0,
                    "warned": sum(issubclass(one.category, AliasingWarning) for one in caught) / slots,
                }
            )
    return pd.DataFrame(rows).set_index("case")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--slots", type=int, default=32, help="in each case")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--csv", help="write every case to this file")
    arguments = parser.parse_args()
    table = cases(arguments.slots, arguments.seed)
    if arguments.csv:
        table.to_csv(arguments.csv)
    offset = table.err_var_offset[~table.aliased]
    print(f"{len(table)} cases, of which {table.aliased.sum()} alias")
    report("gain over ls-linear in dB, median", table.gain.median())
    report("gain over ls-linear in dB, worst", table.gain.min())
    report("cases more than 0.5 dB worse than ls-linear", (table.gain < -0.5).sum())
    report("err_var over the real error in dB, median", offset.median())
    report("err_var over the real error in dB, least", offset.min())
    report("err_var over the real error in dB, most", offset.max())
    report("share of unaliased cases with err_var within 2 dB", (offset.abs() <= 2).mean())
    report("share of unaliased cases with err_var within 3 dB", (offset.abs() <= 3).mean())
    report("share of aliased cases with a warning", (table.warned[table.aliased] > 0).mean())
    report("share of slots with a warning where no path is late", table.warned[table.clear].mean())


if __name__ == "__main__":
    main()
