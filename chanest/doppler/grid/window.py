"""The pilots that a stream remembers, and what is stated about its channel."""

from typing import NamedTuple

import numpy as np

from chanest.arrays import Array, Matrix, Vector, abs2
from chanest.doppler.doppler_search import DopplerPrior
from chanest.doppler.engine import Parts
from chanest.doppler.tuning import MAX_WINDOW
from chanest.inference.loss_chain import LossChain


class Settings(NamedTuple):
    """What is stated about a channel, with delays in samples. `SBLChannelEstimator` has the fields."""

    doppler: DopplerPrior
    prefix: int = 0
    max_delay: float | None = None
    oversampling: int = 3
    losses: LossChain | None = None
    parts: Parts = Parts()


class Window(NamedTuple):
    """Pilot symbols of B links: y[t, k] is gain[t] times the sum of weights[s, t, k] h_s(t, k), plus noise.

    Attributes:
        y: [B, L, o, m]. It is zero where no pilot is.
        weights: Of the S streams on these elements, [S, o, m].
        tones: The subcarriers that have a pilot on any symbol, [m].
        times: The symbols, counted on through the slots: [o].
        stated_noise: [B, o].
        gain: What the transmitter's steps have made of the signal's amplitude, [B, o].
    """

    y: Array
    weights: Array
    tones: Vector
    times: Vector
    stated_noise: Matrix
    gain: Matrix

    def joined(self, new: "Window", since: int) -> "Window":
        """With new symbols, and without those before the symbol `since` or beyond the limit."""
        first = max(np.searchsorted(self.times, since), len(self.times) + len(new.times) - MAX_WINDOW)
        old = self.at(slice(first, None))
        tones = np.union1d(old.tones[old.weights.any(axis=(0, 1))], new.tones)
        old, new = old.on(tones), new.on(tones)
        return Window(
            np.concatenate([old.y, new.y], axis=2),
            np.concatenate([old.weights, new.weights], axis=1),
            tones,
            np.concatenate([old.times, new.times]),
            np.hstack([old.stated_noise, new.stated_noise]),
            np.hstack([old.gain, new.gain]),
        )

    def on(self, tones: Vector) -> "Window":
        """With a column for each of these ascending tones, among which are all that have pilots."""
        if np.array_equal(tones, self.tones):
            return self
        _, target, source = np.intersect1d(tones, self.tones, assume_unique=True, return_indices=True)
        y, weights = (np.zeros((*one.shape[:-1], len(tones)), complex) for one in (self.y, self.weights))
        y[..., target], weights[..., target] = self.y[..., source], self.weights[..., source]
        return self._replace(y=y, weights=weights, tones=tones)

    def take(self, links: Vector) -> "Window":
        return self._replace(y=self.y[links], stated_noise=self.stated_noise[links], gain=self.gain[links])

    def at(self, symbols: slice) -> "Window":
        y, weights, times = self.y[:, :, symbols], self.weights[:, symbols], self.times[symbols]
        return Window(y, weights, self.tones, times, self.stated_noise[:, symbols], self.gain[:, symbols])

    def newest(self, slot_length: int) -> "Window":
        """The last slot."""
        return self.at(slice(np.searchsorted(self.times, self.times[-1] // slot_length * slot_length), None))

    @property
    def samples(self) -> int:
        """The pilots of a link, over all its sequences."""
        return self.y.shape[1] * int(np.count_nonzero(self.weights[0]))

    @property
    def energy(self) -> float:
        """That the first stream spends on them."""
        return self.y.shape[1] * float(abs2(self.weights[0]).sum())

    @property
    def is_uniform(self) -> bool:
        """Whether every symbol has the same pilots."""
        return bool(np.abs(self.weights - self.weights[:, :1]).max() < 1e-4 * np.abs(self.weights).max())
