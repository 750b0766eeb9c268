"""Moments of the counts over trials, for each receiver and for each pair. They take constant memory."""

import math

import numpy as np

from chanest.arrays import Array
from chanest.studies.intervals import Interval, student_interval
from chanest.studies.storage.store import Count


class Tally:
    """The moments of u = (numerator, denominator, 1) at one SNR. A trial without the metric has u = 0."""

    def __init__(self, receivers: list[int]) -> None:
        self._position = {receiver: position for position, receiver in enumerate(receivers)}
        self._across: dict[str, Array] = {}  # [a, i, b, j]: the sum of u_a[i] u_b[j]
        self._within: dict[str, Array] = {}  # [a, i, j, b]: the sum of u_a[i] u_a[j] where b has the trial

    @property
    def metrics(self) -> list[str]:
        """The names that have been seen."""
        return list(self._across)

    def add(self, counts: list[Count]) -> None:
        """Take in some whole trials, in order."""
        first, size = counts[0].trial, len(self._position)
        samples = {
            name: np.zeros((counts[-1].trial - first + 1, size, 3)) for name in {c.metric for c in counts}
        }
        for trial, receiver, name, numerator, denominator in counts:
            if receiver in self._position:
                samples[name][trial - first, self._position[receiver]] = numerator, denominator, 1
        for name, u in samples.items():
            self._across[name] = self._across.get(name, 0) + np.einsum("tai,tbj->aibj", u, u)
            self._within[name] = self._within.get(name, 0) + np.einsum("tai,taj,tb->aijb", u, u, u[..., 2])

    def moments(self, name: str, receiver: int) -> Array | None:
        """One receiver's sum of u u^T, or None if it has no such metric."""
        a = self._position[receiver]
        moments = self._across[name][a, :, a]
        return moments if moments[1, 2] > 0 else None

    def difference(self, name: str, first: int, second: int, *, in_db: bool) -> tuple[Interval, int] | None:
        """First minus second over the trials that both have, and the number of those.

        The channel and noise that the two share cancel, so this is far tighter than their own intervals
        suggest. The variance is that of the difference linearised in the four sums.
        """
        a, b = self._position[first], self._position[second]
        own, other, across = (
            self._within[name][a, :, :, b],
            self._within[name][b, :, :, a],
            self._across[name][a, :, b],
        )
        sums = np.array([own[:2, 2], other[:2, 2]])
        if (sums[:, 1] <= 0).any() or (in_db and (sums[:, 0] <= 0).any()):
            return None
        trials, ratios = int(own[2, 2]), sums[:, 0] / sums[:, 1]
        value = 10 * math.log10(ratios[0] / ratios[1]) if in_db else float(ratios[0] - ratios[1])
        slopes = np.array([1, -1]) / sums[:, 1] * (10 / math.log(10) / ratios if in_db else 1)
        gradient = np.stack([slopes, -slopes * ratios], axis=1).ravel()
        products = np.block([[own[:2, :2], across[:2, :2]], [across[:2, :2].T, other[:2, :2]]])
        variance = float(gradient @ products @ gradient) * trials / max(trials - 1, 1)
        return student_interval(value, variance, trials), trials
