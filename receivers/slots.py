"""The statistics of one link over the last few slots."""

from collections import deque
from typing import NamedTuple

import numpy as np

from chanest.arrays import Array, Vector, abs2
from chanest.receivers.noise import starting_noise
from chanest.receivers.sounding import Sounding
from chanest.trackers.doppler.doppler_search import FEW_TIMES, learn_spectrum
from chanest.trackers.doppler.learning import Learner, observe
from chanest.trackers.doppler.model import Observations, Statistics

# With few looks at the channel, further passes fit the noise. More looks earn more passes.
COLD_PASSES = 8
MAX_COLD_PASSES = 30
# Past slots join the present one's pilots as long as the pilot symbols number at most this.
CHAIN_TIMES = FEW_TIMES


class SlotFit(NamedTuple):
    """What is needed to estimate the newest slot.

    Attributes:
        pooled: Every remembered slot and antenna as a sequence of its own, for learning.
        recent: The pilots that the estimate rests on, one sequence for each antenna.
        pooled_statistics: With the spectrum that holds within a slot.
        statistics: With the spectrum that holds over `recent`.
        symbols: The newest slot's symbols on the time axis of `recent`.
    """

    pooled: Observations
    recent: Observations
    pooled_statistics: Statistics
    statistics: Statistics
    symbols: Vector


class SlotMemory:
    """Pools the last `memory` slots, and starts each slot from the statistics of the one before."""

    def __init__(self, sounding: Sounding, memory: int) -> None:
        self._sounding = sounding
        self._history: deque[Array] = deque(maxlen=memory)
        self._last: SlotFit | None = None
        self._slots = 0
        step = np.diff(sounding.delays, append=np.inf).min()
        self._atoms_per_cell = max(sounding.cell / step, 1.0)

    def update(self, y: Array, stated_noise: float) -> SlotFit:
        """Take in the pilots [antennas, o, m] of the next slot, which must not be all zero."""
        sounding, last = self._sounding, self._last
        self._history.append(y)
        self._slots += 1
        pilots = np.concatenate(self._history)
        noise_var, learn_noise = starting_noise(pilots, stated_noise)
        passes = min(COLD_PASSES + y[..., 0].size // 8, MAX_COLD_PASSES)
        learner = Learner(learn_noise, self._atoms_per_cell, passes)
        if last is None or not last.statistics.power.any():
            pooled = observe(pilots, sounding.sensing, sounding.pilots.times)
            flat = abs2(pilots).mean() / abs2(sounding.sensing).sum(axis=-1).mean()
            statistics = learner.from_cold(pooled, np.full(sounding.sensing.shape[-1], flat), noise_var)
        else:
            pooled, statistics = last.pooled.with_data(pilots, sounding.pilots.times), last.pooled_statistics
            if not learn_noise:
                statistics = statistics._replace(noise_var=noise_var)
            statistics = learner.from_warm(pooled, statistics, young=self._slots <= 4)
        self._last = self._chained(pooled, statistics, len(y))
        return self._last

    def _chained(self, pooled: Observations, statistics: Statistics, antennas: int) -> SlotFit:
        """Join the newest slots in time, unless they are likelier apart, as independent draws are."""
        times, length = self._sounding.pilots.times, self._sounding.layout.num_symbols
        slots = min(max(CHAIN_TIMES // len(times), 2), len(self._history))
        alone = pooled.with_data(pooled.y[-antennas:], times)
        fit = SlotFit(pooled, alone, statistics, statistics, np.arange(length))
        if slots == 1 or len(times) > 64:
            return fit
        chains = len(self._history) // slots
        used = pooled.y[-chains * slots * antennas :]
        y = used.reshape(chains, slots, antennas, *used.shape[1:]).swapaxes(1, 2)
        chain_times = (length * np.arange(slots)[:, None] + times).ravel()
        chained = pooled.with_data(y.reshape(chains * antennas, len(chain_times), -1), chain_times)
        joined = statistics._replace(spectrum=learn_spectrum(chained, statistics, free=False))
        if chained.log_likelihood(joined) < pooled.with_data(used, times).log_likelihood(statistics):
            return fit
        recent = chained.with_data(chained.y[-antennas:], chain_times)
        return SlotFit(pooled, recent, statistics, joined, fit.symbols + (slots - 1) * length)
