"""The cost of SBLChannelEstimator, beside Sionna's LMMSE estimator on one thread.

The grid is 14 x 256 with a comb of 4 on two symbols, and the channel is TDL-C at 300 ns and 15 dB.
Run all parts, or name some: python benchmarks/receiver.py speed patterns scaling memory
"""

import os

os.environ["OMP_NUM_THREADS"] = "1"

import resource
import subprocess
import sys
import time
import tracemalloc
import warnings
from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits
from timing import best_time, report

from chanest import AliasingWarning, backend
from chanest.link.ofdm.settings import OfdmScenario
from chanest.receivers import SBLChannelEstimator

BATCH, SNR_DB = 64, 15


def received(batch: int, channel: dict | None = None, pilots: dict | None = None, **link: object) -> tuple:
    """The link, its last trial, y for each slot, and the noise variance."""
    tables = {
        "link": {"subcarrier_spacing": 30e3, "cyclic_prefix": 18, "code": "none", **link},
        "channel": channel or {"model": "tdl", "profile": "C", "delay_spread": 300e-9, "speed": 10},
        "pilots": pilots or {"spacing": 4, "symbols": [2, 11]},
    }
    built = OfdmScenario.model_validate(tables).build()
    trials, no = (
        [built.draw(np.random.default_rng(seed)) for seed in range(batch)],
        built.noise_variance(SNR_DB),
    )
    y = np.stack([trial.reception.y + np.sqrt(no) * trial.noise for trial in trials], axis=1)[:, :, None]
    return built, trials[-1], [backend.to_tensor(slot) for slot in y], backend.to_tensor(no)


def speed() -> None:
    link, trial, slots, no = received(BATCH, slots=96)
    truth = trial.reception.statistics
    lmmse = backend.lmmse_estimator(link.grid, truth.time_covariance(14), truth.frequency_covariance())
    peer = best_time(partial(backend.compiled(lmmse, xla=False), slots[0], no), repeats=2)
    cold = best_time(partial(SBLChannelEstimator(link.grid), slots[0], no))
    estimator, times = SBLChannelEstimator(link.grid, stateful=True), []
    with threadpool_limits(1):
        for y in slots:
            start = time.process_time()
            estimator(y, no)
            times.append(time.process_time() - start)
    report("Sionna's compiled LMMSE, ms a slot", 1e3 * peer / BATCH)
    report("times faster than it, from cold", peer / cold)
    report("times faster than it, stateful (mean of slots 33 to 96)", peer / np.mean(times[32:]))
    report("times faster than it, stateful (mean of slots 1 to 32)", peer / np.mean(times[:32]))


def patterns() -> None:
    """Each beside the comb of the same band, with as many pilots on each symbol."""
    comb = cost(16, 1)[0]
    staggered = {"pattern": "staggered", "spacing": 4, "symbols": [2, 11]}
    report("time of staggered pilots over a comb", cost(16, 1, pilots=staggered)[0] / comb)
    report(
        "time with a null at DC over a comb",
        cost(16, 1, fft_size=300, subcarriers=256, dc_null=True)[0] / comb,
    )


def cost(batch: int, antennas: int, **changes: object) -> np.ndarray:
    link, _, (y,), no = received(batch, antennas=antennas, **changes)
    call = partial(SBLChannelEstimator(link.grid, array_shape=antennas if antennas > 1 else None), y, no)
    seconds = best_time(call, repeats=2)
    tracemalloc.start()
    call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return np.array([seconds, peak])


def scaling() -> None:
    narrow, wide = ({"fft_size": 12 * blocks, "cyclic_prefix": blocks} for blocks in (68, 273))
    drawn = {"pattern": "random", "spacing": 4, "symbols": [2, 11]}
    for what, growth in (
        ("band of irregular pilots", cost(4, 1, pilots=drawn, **wide) / cost(4, 1, pilots=drawn, **narrow)),
        ("batch", cost(64, 1) / cost(16, 1)),
        ("antennas", cost(2, 64) / cost(2, 16)),
        ("band, up to 273 resource blocks", cost(4, 1, **wide) / cost(4, 1, **narrow)),
    ):
        report(f"time for four times the {what}", growth[0])
        report(f"memory for four times the {what}", growth[1])


def memory() -> None:
    """In a process of its own, so that the peak is this case's."""
    subprocess.run([sys.executable, __file__, "_largest"], check=True)


def _largest() -> None:
    link, _, (y,), no = received(
        1, {"model": "cdl"}, fft_size=4096, subcarriers=273 * 12, antennas=64, rows=8
    )
    start = time.process_time()
    SBLChannelEstimator(link.grid, array_shape=(8, 8))(y, no)
    report("273 PRB and 64 antennas: seconds", time.process_time() - start)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    report("273 PRB and 64 antennas: GB at the peak, with Sionna and the channel", peak)


if __name__ == "__main__":
    warnings.simplefilter("ignore", AliasingWarning)
    for part in sys.argv[1:] or ("speed", "patterns", "scaling", "memory"):
        {"speed": speed, "patterns": patterns, "scaling": scaling, "memory": memory, "_largest": _largest}[
            part
        ]()
