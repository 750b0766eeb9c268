"""The statistics that an online tracker needs and was not given, learnt from its first snapshots."""

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from chanest import checks
from chanest.arrays import Matrix, Vector
from chanest.errors import InputError
from chanest.inference.learning import Fit, learn_rho
from chanest.inference.model import Dynamics, usable_noise
from chanest.trackers.base import Snapshots, Tracker

# The statistics are fitted anew after 1, 2, 4, ... received snapshots, and kept after this many.
CALIBRATION_SNAPSHOTS = 32
MAX_HISTORY = 256


class Observation(NamedTuple):
    """The rows of one snapshot that measure something: y [m] and A [m, N]. A lost snapshot has none."""

    y: Vector
    sensing: Matrix

    @classmethod
    def of(cls, data: Snapshots, *, copy: bool = True) -> "Observation":
        """From a sequence of length 1. Keep only a copy, since the caller may reuse its buffers."""
        rows = data.sensing.any(axis=1) & data.received[0]
        if rows.all() and not copy:
            return cls(data.y[0], data.sensing)
        return cls(data.y[0, rows], data.sensing[rows])

    @property
    def is_lost(self) -> bool:
        return not self.y.size


class Statistics(NamedTuple):
    """The model of time, the variance of each coefficient [N], and the noise variance."""

    dynamics: Dynamics
    power: Vector
    noise_var: float

    def learnt(self) -> dict[str, Any]:
        """As `Estimate.learnt` reports them."""
        rho = {} if self.dynamics.mixes else {"rho": self.dynamics.transition[()]}
        return {"power": self.power, "noise_var": self.noise_var, **rho}


def required_noise(tracker: Tracker) -> float:
    """The noise variance of a tracker that cannot learn it."""
    if tracker.noise_var is None:
        raise InputError(f"{type(tracker).__name__} needs noise_var; km-sbl and dar-sbl can learn it.")
    return tracker.noise_var


def as_sequence(observations: Sequence[Observation]) -> Snapshots:
    """Consecutive observations as one sequence, with a fixed A if they share one."""
    seen = [one for one in observations if not one.is_lost]
    received = np.array([not one.is_lost for one in observations])
    rows, dtype = max(len(one.y) for one in seen), np.result_type(*{one.y.dtype for one in seen})
    y = np.zeros((len(observations), rows), dtype)
    for t, one in enumerate(observations):
        y[t, : len(one.y)] = one.y
    if all(np.array_equal(one.sensing, seen[0].sensing) for one in seen):
        return Snapshots(y, seen[0].sensing.astype(dtype), received)
    sensing = np.zeros((*y.shape, seen[0].sensing.shape[1]), dtype)
    for t, one in enumerate(observations):
        sensing[t, : len(one.y)] = one.sensing
    return Snapshots(y, sensing, received)


@dataclass
class Calibration:
    """Fills in what is None by maximum likelihood under a flat power. It never looks ahead.

    Attributes:
        statistics: None until a snapshot has carried signal, since that sets the scale.
        history: The snapshots that the last fit saw.
    """

    rho: Any = None
    power: Any = None
    transition: Matrix | None = None
    learns_power: bool = True

    def __post_init__(self) -> None:
        self.statistics: Statistics | None = None
        self.history: deque[Observation] = deque(maxlen=MAX_HISTORY)
        self._count = 0
        self._learns_rho = self.rho is None and self.transition is None
        learns = self._learns_rho or (self.learns_power and self.power is None)
        self._limit = CALIBRATION_SNAPSHOTS if learns else 1

    def observe(self, observation: Observation, noise_var: float) -> bool:
        """Take in the next snapshot, and say whether the statistics changed."""
        if self._count == self._limit:
            self.history.clear()
            return False
        if self._count == 0 and self.power is None and not observation.y.any():
            return False
        self.history.append(observation)
        self._count += not observation.is_lost
        if observation.is_lost or self._count.bit_count() > 1:
            return False
        self.statistics = self._fit(as_sequence(self.history), noise_var)
        return True

    def _fit(self, data: Snapshots, noise_var: float) -> Statistics:
        power = data.flat_power() if self.power is None else self.power
        power = checks.per_coefficient("power", power, data.coefficients)
        noise_var, rho = usable_noise(noise_var, data.energy), self.rho
        if self._learns_rho:
            rho = _cautious_rho(data, Fit(power, noise_var))
        dynamics = Dynamics.from_options(rho, self.transition, data.coefficients)
        if self.power is None and dynamics.mixes:
            # The input has to make up for the power that the transition loses.
            lost = 1 - np.linalg.norm(dynamics.transition) ** 2 / data.coefficients
            power = power * max(float(lost), 1e-3)
        return Statistics(dynamics, power, noise_var)


def _cautious_rho(data: Snapshots, fit: Fit) -> float:
    """The most likely AR(1) coefficient, kept below those that this short record cannot tell from 1.

    A slow channel looks constant at first, and a filter that took it for constant would stop listening.
    """
    received = data.received.sum()
    if received == 1:
        return 1.0  # Holding a lone snapshot is the best guess.
    unseen_drift = fit.noise_var / max(data.energy, fit.noise_var) / (received * data.steps)
    return float(min(learn_rho(data, fit), 1 - unseen_drift))
