"""The iterative online KM-SBL that Joseph and Murthy compare their non-iterative schemes against."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from chanest.arrays import Array, Vector
from chanest.inference.learning import update_variance
from chanest.inference.running import RunningVariance
from chanest.trackers.windowed import WindowedSBL, count_received


@dataclass(kw_only=True)
class KMSBLIterative(WindowedSBL):
    """Online KM-SBL that runs EM to convergence on each window, and averages the windows' powers.

    Args:
        rho: AR(1) coefficient, one value or [N]. Learnt from the first snapshots if not given.
        block: Snapshots released at a time. By default lag + 1, so that windows do not overlap.
        update: The rule within a window.
        max_iterations: Of EM, on one window.
        tolerance: The change of the window's log-likelihood in a pass below which EM stops.
    """

    rho: Any = None
    block: int | None = None
    update: str = "em"
    max_iterations: int = 1000
    tolerance: float = 1e-2

    @property
    def _block(self) -> int:
        return self.lag + 1 if self.block is None else self.block

    def process(self, count: int, power: RunningVariance) -> tuple[Array, Array]:
        if count_received(self._window):
            power.approach(self._converge(power.value), self._rate(count))
        return self._hand_over(count, self._filter(power.value))

    def _converge(self, power: Vector) -> Vector:
        previous = -np.inf
        for _ in range(self.max_iterations):
            window = self._filter(power)
            if abs(window.log_likelihood - previous) < self.tolerance:
                return power
            previous = window.log_likelihood
            power = update_variance(power, *window.slopes(len(self._window)), self.update, 1)
        self._converged = False
        return power
