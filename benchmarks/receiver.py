"""The cost of SBLChannelEstimator, beside Sionna's LMMSE estimator on one thread.

The grid is 14 x 256 with a comb of 4 on two symbols, and the channel is TDL-C at 300 ns and 15 dB.
Run all parts, or name some: python benchmarks/receiver.py speed scaling memory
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


def received(batch: int, channel: dict | None = None, **link: object) -> tuple:
    """The link, its last trial, y for each slot, and the noise variance."""
    tables = {
        "link": {"subcarrier_spacing": 30e3, "cyclic_prefix": 18, "code": "none", **link},
        "channel": channel or {"model": "tdl", "profile": "C", "delay_spread": 300e-9, "speed": 10},
        "pilots": {"spacing": 4, "symbols": [2, 11]},
    }
    built = OfdmScenario.model_validate(tables).build()
    trials, no = (
        [built.draw(np.random.default_rng(seed)) for seed in range(batch)],
        built.noise_variance(SNR_DB),
    )
    y = np.stack([trial.reception.y + np.sqrt(no) * trial.noise for trial in trials], axis=1)[:, :, None]
    return built, trials[-1], [backend.to_tensor(slot) for slot in y], backend.to_tensor(no)


def speed() -> None:
    link, trial, slots, no = received(BATCH, slots=36)
    truth = trial.reception.statistics
    lmmse = backend.lmmse_estimator(link.grid, truth.time_covariance(14), truth.frequency_covariance())
    peer = best_time(partial(lmmse, slots[0], no), repeats=2)
    cold = best_time(partial(SBLChannelEstimator(link.grid), slots[0], no), repeats=3)
    estimator, times = SBLChannelEstimator(link.grid, stateful=True), []
    with threadpool_limits(1):
        for y in slots:
            start = time.process_time()
            estimator(y, no)
            times.append(time.process_time() - start)
    report("Sionna's LMMSE, ms a slot", 1e3 * peer / BATCH)
    report("times faster than it, from cold", peer / cold, at_least=5)
    report("times faster than it, stateful (mean of slots 21 to 36)", peer / np.mean(times[20:]), at_least=20)


def cost(batch: int, antennas: int) -> np.ndarray:
    link, _, (y,), no = received(batch, antennas=antennas)
    call = partial(SBLChannelEstimator(link.grid, array_shape=antennas if antennas > 1 else None), y, no)
    seconds = best_time(call, repeats=2)
    tracemalloc.start()
    call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return np.array([seconds, peak])


def scaling() -> None:
    for what, small, large in (("batch", (16, 1), (64, 1)), ("antennas", (2, 16), (2, 64))):
        for name, growth in zip(("time", "memory"), cost(*large) / cost(*small), strict=True):
            report(f"{name} for four times the {what}", growth, at_most=4.6)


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
    report("273 PRB and 64 antennas: GB at the peak, with Sionna and the channel", peak, at_most=4)


if __name__ == "__main__":
    warnings.simplefilter("ignore", AliasingWarning)
    for part in sys.argv[1:] or ("speed", "scaling", "memory"):
        {"speed": speed, "scaling": scaling, "memory": memory, "_largest": _largest}[part]()
