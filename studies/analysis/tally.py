"""Moments of the counts over trials, for each receiver and for each pair. They take constant memory."""

import math

import numpy as np

from chanest.arrays import Array
from chanest.studies.analysis.paired import Side, mover, rate_difference
from chanest.studies.intervals import Interval, Sample, metric_interval, student_interval
from chanest.studies.metrics import metric

_COMPLEMENT = np.array([[-1, 1, 0], [0, 1, 0], [0, 0, 1]])  # turns the u of successes into that of errors


class Tally:
    """The moments of u = (numerator, denominator, 1) at one SNR. A trial without the metric has u = 0."""

    def __init__(self, receivers: list[int]) -> None:
        self._position = {receiver: position for position, receiver in enumerate(receivers)}
        self._across: dict[str, Array] = {}  # [a, i, b, j]: the sum of u_a[i] u_b[j]
        self._within: dict[str, Array] = {}  # [a, i, j, b]: the sum of u_a[i] u_a[j] where b has the trial
        self._excess: dict[str, Array] = {}  # [a, b, i, j]: the moments of a's numerator beyond b's

    @property
    def metrics(self) -> list[str]:
        """The names that have been seen."""
        return list(self._across)

    def add(self, samples: dict[str, Array]) -> None:
        """Take in some trials: by metric, u as [trials, receivers, 3]."""
        for name, u in samples.items():
            self._across[name] = self._across.get(name, 0) + np.einsum("tai,tbj->aibj", u, u)
            self._within[name] = self._within.get(name, 0) + np.einsum("tai,taj,tb->aijb", u, u, u[..., 2])
            if metric(name).kind in ("errors", "share"):
                excess = np.stack([_excess_moments(u[:, [a]], u) for a in range(u.shape[1])])
                self._excess[name] = self._excess.get(name, 0) + excess

    def moments(self, name: str, receiver: int) -> Array | None:
        """One receiver's sum of u u^T, or None if it has no such metric."""
        if name not in self._across:
            return None
        a = self._position[receiver]
        moments = self._across[name][a, :, a]
        return moments if moments[1, 2] > 0 else None

    def interval(self, name: str, receiver: int) -> Interval | None:
        """One receiver's value and limits, or None if it has no such metric."""
        return metric_interval(name, lambda wanted: self.moments(wanted, receiver))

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
        if name in self._excess and ((ratios >= 0) & (ratios <= 1)).all():
            low, high = self._share_limits(name, a, b, variance)
        elif name == "goodput" and (blocks := self._block_difference(first, second, trials)):
            low, high = self._goodput_limits(a, b, blocks)
        else:
            _, low, high = student_interval(value, variance, trials)
        return Interval(value, low, high), trials

    def _share_limits(self, name: str, a: int, b: int, variance: float) -> tuple[float, float]:
        own, other = self._within[name][a, :, :, b], self._within[name][b, :, :, a]
        if metric(name).higher_is_better:  # the same difference, as b's errors minus a's
            own, other = (_COMPLEMENT @ moments @ _COMPLEMENT.T for moments in (other, own))
        excess = self._excess[name]
        return rate_difference(Side(own, excess[a, b]), Side(other, excess[b, a]), variance)[1:]

    def _block_difference(self, first: int, second: int, trials: int) -> Interval | None:
        found = self.difference("bler", first, second, in_db=False) if "bler" in self._across else None
        return found[0] if found and found[1] == trials else None

    def _goodput_limits(self, a: int, b: int, blocks: Interval) -> tuple[float, float]:
        """Those of the block errors, scaled by the goodput without errors if the two have the same."""
        sides = [
            {name: self._within[name][own, :, :, other] for name in ("goodput", "bler")}
            for own, other in ((a, b), (b, a))
        ]
        values = [(Sample.of(side["goodput"]).value, Sample.of(side["bler"]).value) for side in sides]
        peaks = [goodput / (1 - bler) for goodput, bler in values if bler < 1]
        if peaks and math.isclose(peaks[0], peaks[-1], rel_tol=1e-6):
            return -peaks[0] * blocks.high, -peaks[0] * blocks.low
        first, second = (metric_interval("goodput", side.get) for side in sides)
        assert first and second
        return mover(first, second, 0.0)[1:]


def _excess_moments(own: Array, every: Array) -> Array:
    """From one receiver's u, [trials, 1, 3], and every receiver's, [trials, receivers, 3]."""
    excess = every.copy()
    excess[..., 0] = np.maximum(own[..., 0] - every[..., 0], 0)
    comparable = (own[..., 1:] == every[..., 1:]).all(axis=-1, keepdims=True)
    return np.einsum("tbi,tbj->bij", excess * comparable, excess)
