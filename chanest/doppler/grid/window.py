"""The pilots that a stream remembers, and what is stated about its channel."""

from typing import NamedTuple

import numpy as np

from chanest.arrays import Array, Matrix, Vector
from chanest.doppler.doppler_search import DopplerPrior
from chanest.doppler.tuning import MAX_WINDOW
from chanest.inference.loss_chain import LossChain


class Settings(NamedTuple):
    """What is stated about a channel, with delays in samples. `SBLChannelEstimator` has the fields."""

    doppler: DopplerPrior
    prefix: int = 0
    max_delay: float | None = None
    oversampling: int = 3
    losses: LossChain | None = None


class Window(NamedTuple):
    """The newest pilot symbols of B links, scaled to pilots of unit power.

    Attributes:
        y: [B, L, o, m].
        times: The symbols, counted on through the slots: [o].
        pattern: Which pattern of pilots each has, [o].
        stated_noise: [B, o].
    """

    y: Array
    times: Vector
    pattern: Vector
    stated_noise: Matrix

    def joined(self, new: "Window", since: int) -> "Window":
        """With new symbols, and without those before the symbol `since` or beyond the limit."""
        first = max(np.searchsorted(self.times, since), len(self.times) + len(new.times) - MAX_WINDOW)
        parts = zip(self.select(slice(None), slice(first, None)), new, (2, 0, 0, 1), strict=True)
        return Window(*(np.concatenate([old, part], axis) for old, part, axis in parts))

    def select(self, links: slice | Vector, symbols: slice = slice(None)) -> "Window":
        return Window(
            self.y[links, :, symbols],
            self.times[symbols],
            self.pattern[symbols],
            self.stated_noise[links, symbols],
        )

    def only(self, pattern: int, pilots: int) -> "Window":
        """The symbols of one pattern, which has so many pilots."""
        own = self.pattern == pattern
        return Window(
            self.y[:, :, own, :pilots], self.times[own], 0 * self.pattern[own], self.stated_noise[:, own]
        )

    def newest(self, slot_length: int) -> "Window":
        """The last slot."""
        start = self.times[-1] // slot_length * slot_length
        return self.select(slice(None), slice(np.searchsorted(self.times, start), None))
