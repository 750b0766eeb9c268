"""The speed of doppler-sbl beside that of the last release, on the same inputs and on one thread.

Run it in a clone: it takes the release from the history. The channel is TDL-C with 300 ns at 36 km/h.
"""

import os

os.environ["OMP_NUM_THREADS"] = "1"

import tracemalloc

import numpy as np
from paths import draw_paths
from problems import Problem, best_of, solve
from release import RELEASE, in_release
from timing import report

from chanest.arrays import gaussian
from chanest.channels.models.tdl import TdlTable
from chanest.dictionaries import delay_dictionary
from chanest.metrics import to_db

SPACING, NO = 30e3, 0.01


def dmrs(blocks: int, ports: int, kind: int = 1, length: int = 1) -> np.ndarray:
    """[ports, symbols, K]. A CDM group is filled before the next is begun."""
    tones = np.arange(12 * blocks)
    pilots = np.zeros((ports, 14, len(tones)), complex)
    for port in range(ports):
        group, (in_time, in_frequency) = port // (2 * length), divmod(port % (2 * length), 2)
        own = tones[tones % 2 == group] if kind == 1 else tones[tones % 6 // 2 == group]
        for symbol in range(length):
            cover = (-1.0) ** (in_frequency * np.arange(len(own)) + in_time * symbol)
            pilots[port][np.ix_([2 + symbol, 12 - length + symbol], own)] = cover
    return pilots


def on_256_subcarriers(count: int, *, anywhere: bool) -> np.ndarray:
    pilots = np.zeros((1, 14, 256), complex)
    if anywhere:
        pilots.flat[np.random.default_rng(0).choice(pilots.size, count, replace=False)] = 1
    else:
        pilots[0, [0, 4, 9, 13], :: 4 * 256 // count] = 1
    return pilots


def problem(name: str, pilots: np.ndarray, antennas: int = 4, slots: int = 1) -> Problem:
    (ports, _, count), rng = pilots.shape, np.random.default_rng(0)
    table = TdlTable(profile="C", delay_spread=3e-7, speed=10.0)
    paths = draw_paths(table, antennas * ports, 1.07 / SPACING, 14 * slots, rng)
    h = delay_dictionary((np.arange(count) - count // 2) * SPACING, paths.delays) @ paths.gains
    h = h.reshape(1, antennas, ports, count, slots, 14).transpose(4, 0, 1, 2, 5, 3)
    y = (h * pilots).sum(axis=3) + np.sqrt(NO) * gaussian(rng, h[:, :, :, 0].shape)
    layout = count, SPACING, round(0.07 * count), np.arange(count), pilots[:, None]
    return Problem(name, layout, y.astype(np.complex64), h[:, :, :, 0], NO, {})


def problems() -> list[Problem]:
    grids = [(132, 1, 1, (1, 2)), (273, 1, 1, (1, 4)), (52, 2, 1, (1, 2, 6)), (52, 1, 2, (1, 8))]
    grids += [(52, 2, 2, (1, 8)), (4, 1, 1, (1, 2))]
    found = [
        problem(
            f"{blocks} RB, type {kind}, length {length}, {count} ports", dmrs(blocks, count, kind, length)
        )
        for blocks, kind, length, counts in grids
        for count in counts
    ]
    found += [problem(f"24 RB, 24 slots, {count} ports", dmrs(24, count), slots=24) for count in (1, 2)]
    return found + [
        problem(f"{count} pilots {where}", on_256_subcarriers(count, anywhere=where == "anywhere"), 1)
        for count in (128, 512)
        for where in ("on a comb", "anywhere")
    ]


if __name__ == "__main__":
    cases = problems()
    print(f"| Pilots | ms a slot | Times faster than {RELEASE} | NMSE above it, dB |\n|---|---|---|---|")
    for case in cases:
        then, now = in_release(best_of, case), best_of(case)
        print(
            f"| {case.name} | {1e3 * now.seconds / len(case.y):.1f} | {then.seconds / now.seconds:.1f} "
            f"| {to_db(now.error.mean() / then.error.mean()):+.2f} |",
            flush=True,
        )
    largest = problem("", dmrs(273, 4), slots=17)
    tracemalloc.start()
    solve(largest)
    report("273 RB, 4 ports, 4 antennas, 17 slots: GB at the peak", tracemalloc.get_traced_memory()[1] / 1e9)
