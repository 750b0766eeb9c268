"""What each heuristic of doppler-sbl earns, on seeded random grids and channels with and without memory.

The cases are those of grids.py, from -5 to 45 dB, with 1, 2 or 4 antennas. A row gives what the NMSE rises
by without the heuristic, and the share of the unaliased cases whose err_var is then within 3 dB.
"""

import argparse
from collections.abc import Iterator
from contextlib import ExitStack
from unittest.mock import patch

import numpy as np
from problems import Problem, Result, solve, solve_all
from release import RELEASE, in_release

from chanest.metrics import to_db

SLOTS = 16  # of a case with memory, whose second half is scored

# The options, or the constants of the engine, that switch a heuristic off.
ABLATIONS: dict[str, dict] = {
    "Plain SBL in place of the prior on clusters": {"prior": "sparse"},
    "No bound on a cell's leakage": {"prior": {"most_leakage": 1e9}},
    "Each sample counted once": {"prior": {"sample_reuse": 1.0}},
    "One pass": {"schedule": {"passes": 1}},
    "No shifted spectrum": {"learner": {"shifted": False}},
    "No rough spectrum": {"learner": {"rough": False}},
    "No spectral lines": {"learner": {"lines": False}},
    "No weighting of the modes": {"series.MODE_WEIGHTING": 0.0},
    "No spectrum for each delay": {"grid.delay_spectra.OWN_SPECTRA_TURNS": np.inf},
    "No finer delays": {"grid.dictionary.MAX_REFINEMENT": 1},
    "No hidden paths in err_var": {"grid.error_variance.MISSED_CELLS": 0.0},
    "No extrapolation in err_var": {"grid.error_variance.EXTRAPOLATION_ERROR": 0.0},
    "No shortfall of the powers in err_var": {"grid.error_variance.MOST_SHORTFALL": 1.0},
    "No steps": {"schedule": {"steps": False, "phase_noise": False}},
    "No check of the memory": {"schedule": {"check_period": 0}},
}


def draw_problems(seeds: list[int], cases: int) -> Iterator[tuple[Problem, float]]:
    """Each with the share of its power that aliases. Every fourth has memory, and some more pilots."""
    from grids import draw_case

    for seed, index in ((seed, index) for seed in seeds for index in range(cases)):
        slots, antennas = SLOTS if index % 4 == 3 else 1, (1, 2, 1, 4, 1)[index % 5]
        case, has_more = draw_case([seed, index], slots), index % 3 == 2 and slots == 1
        mask, band = case.more if has_more else case.pilots.mask, case.band
        y, h = (
            one.reshape(slots, -1, antennas, *one.shape[-2:]).astype(np.complex64)
            for one in (case.received(mask), case.h[:, 0])
        )
        layout = band.size, band.spacing, band.prefix, band.used, case.sent(mask)[:, None]
        name = f"{case.name} {antennas} antennas{f' +{case.added}' * (has_more)}{' memory' * (slots > 1)}"
        yield Problem(name, layout, y, h, case.no, case.options), case.folded


def in_db(results: list[Result]) -> np.ndarray:
    """The error and err_var of each case, [2, cases]."""
    return to_db(np.array([[one[len(one) // 2 :].mean() for one in result[:2]] for result in results]).T)


def ablated(problems: list[Problem], changes: dict) -> list[Result]:
    with ExitStack() as patches:
        for name in [name for name in changes if "." in name]:
            patches.enter_context(patch(f"chanest.doppler.{name}", changes[name]))
        return [solve(one, **{k: v for k, v in changes.items() if "." not in k}) for one in problems]


def row(name: str, results: list[Result], usual: list[Result], folded: np.ndarray) -> None:
    (error, stated), base = in_db(results), in_db(usual)[0]
    # A path that folds back is wrong twice: where it is, and where it lands.
    unaliased = to_db(20 * folded + 1e-30) < base
    rise, calibrated = (error - base)[unaliased], (np.abs(stated - error) <= 3)[unaliased]
    seconds = sum(one.seconds for one in results) / sum(one.seconds for one in usual)
    print(
        f"| {name} | {rise.mean():+.2f} | {rise.max():+.1f} | {rise.min():+.1f} | {calibrated.mean():.1%} "
        f"| {seconds:.2f} |",
        flush=True,
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs="+", default=[11, 12, 13])
    parser.add_argument("--cases", type=int, default=40, help="for each seed")
    parser.add_argument("rows", nargs="*", help='a part of the name of each row to run, or "release"')
    arguments = parser.parse_args()
    drawn, aliasing = zip(*draw_problems(arguments.seeds, arguments.cases), strict=True)
    drawn, aliasing = list(drawn), np.array(aliasing)
    solve(drawn[0])  # loads the kernels
    default = solve_all(drawn)
    print("| Change | Mean | Worst | Best | err_var within 3 dB | Time |\n|---|---|---|---|---|---|")
    row("None", default, default, aliasing)
    if "release" in arguments.rows or not arguments.rows:
        row(f"Release {RELEASE}", in_release(solve_all, drawn), default, aliasing)
    for title, switches in ABLATIONS.items():
        if any(part in title for part in arguments.rows or [""]):
            row(title, ablated(drawn, switches), default, aliasing)
