"""Kalman filter and smoother over one window of an online tracker."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from chanest import checks
from chanest.arrays import Array, Vector, abs2
from chanest.inference.kalman import Adjoint, Gaussian, Update, backward_pass, measurement_update, time_update
from chanest.trackers.calibration import Observation, Statistics


def next_prior(previous: Gaussian | None, model: Statistics, dtype: np.dtype) -> Gaussian:
    """The prediction from the previous state, or the prior of the first."""
    if previous is None:
        checks.size("The filter's covariances", (4, len(model.power), len(model.power)))
        return Gaussian(np.zeros(len(model.power), dtype), np.diag(model.power).astype(dtype))
    return time_update(previous, model.dynamics, model.power)


class WindowFilter:
    """Joseph and Murthy's eq 23-32, without the inverse of eq 29, which fails as a power goes to zero.

    Args:
        window: The observations, oldest first.
        previous: The filtered state just before them, or None at the start of the sequence.
        model: The statistics.
    """

    def __init__(self, window: Sequence[Observation], previous: Gaussian | None, model: Statistics) -> None:
        checks.size("The window's covariances", (4, len(window), len(model.power), len(model.power)))
        self._dynamics, self._is_first = model.dynamics, previous is None
        self.updates: list[Update] = []
        for y, sensing in window:
            prior = next_prior(previous, model, y.dtype)
            self.updates.append(measurement_update(prior, y, sensing, model.noise_var))
            previous = self.updates[-1].posterior

    @cached_property
    def _passes(self) -> list[tuple[Update, Adjoint, Adjoint]]:
        return list(backward_pass(self.updates, self._dynamics))[::-1]

    @property
    def log_likelihood(self) -> float:
        return sum(update.log_likelihood for update in self.updates)

    def slopes(self, count: int) -> tuple[Vector, Vector]:
        """The mean of `observed` and `expected` (see `Evidence`) over the oldest snapshots' innovations.

        With them, diag((I - D^2)^-1 T) of eq 13 is power + power^2 (observed - expected).
        """
        observed = expected = np.zeros(())
        for t, (_, before, _) in enumerate(self._passes[:count]):
            weight = 1.0 if self._is_first and t == 0 else self._dynamics.drive
            observed = observed + weight * abs2(before.score)
            expected = expected + weight * before.information.diagonal().real
        return observed / count, expected / count

    def smoothed(self, count: int) -> tuple[Array, Array]:
        """Mean and variance of the oldest snapshots given the whole window, each [count, N]."""
        states = [self.updates[0].posterior]
        if len(self.updates) > 1:
            states = [after.smooth(update.posterior) for update, _, after in self._passes[:count]]
        return np.array([state.mean for state in states]), np.array([state.var for state in states])
