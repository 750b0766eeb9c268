"""Vaswani's Kalman filtered compressed sensing, extended from a random walk to AR(1) coefficients."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from chanest import checks
from chanest.arrays import TINY, Array, Vector, abs2
from chanest.inference.kalman import Gaussian, Update, measurement_update, time_update
from chanest.inference.sparse import Solution, detection_threshold, lasso, least_squares, unit_columns
from chanest.trackers.calibration import Observation, Statistics
from chanest.trackers.causal import Filter

# The weight of the newest snapshot in a coefficient's running strength.
STRENGTH_RATE = 0.2


class State(NamedTuple):
    """A Kalman filter on the coefficients `active`, with each one's running |mean|^2 / variance."""

    coefficients: int
    active: Array
    belief: Gaussian
    strength: Vector
    converged: bool = True

    def keep(self, kept: Array) -> "State":
        belief = Gaussian(self.belief.mean[kept], self.belief.cov[np.ix_(kept, kept)])
        return self._replace(active=self.active[kept], belief=belief, strength=self.strength[kept])


@dataclass(kw_only=True)
class KFCS(Filter[State]):
    """Kalman filter on a support that compressed sensing of its residual keeps up to date.

    Args:
        power: As in every filter. The coefficients in the support share its sum.
        add_threshold: How far a new coefficient must stand out, in units of the level that one
            noise-only coefficient in N reaches.
        drop_threshold: A coefficient leaves once its running |mean|^2 / variance falls below this.
    """

    add_threshold: float = 2.0
    drop_threshold: float = 1.5

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.positive("add_threshold", self.add_threshold)
        checks.number("drop_threshold", self.drop_threshold, low=0)

    def initial(self, model: Statistics, observation: Observation) -> State:
        empty = Gaussian(np.zeros(0, observation.y.dtype), np.zeros((0, 0)))
        return State(len(model.power), np.zeros(0, int), empty, np.zeros(0))

    def propagate(self, state: State, model: Statistics) -> State:
        dynamics = model.dynamics.restricted(state.active)
        return state._replace(belief=time_update(state.belief, dynamics, _shared(model, state.active)))

    def correct(self, state: State, model: Statistics, observation: Observation) -> State:
        y, sensing = observation
        update = measurement_update(state.belief, y, sensing[:, state.active], model.noise_var)
        added, converged = self._detect(update, state, model, observation)
        active, old = np.concatenate([state.active, added]), len(state.active)
        if len(added):
            cov = np.diag(_shared(model, active)).astype(np.result_type(state.belief.cov, y))
            cov[:old, :old] = state.belief.cov
            prior = Gaussian(np.pad(state.belief.mean, (0, len(added))), cov)
            update = measurement_update(prior, y, sensing[:, active], model.noise_var)
        strength = abs2(update.posterior.mean) / (update.posterior.var + TINY)
        # The cap lets a strong coefficient that has vanished be forgotten in a few steps.
        strength = np.minimum(strength, 10 * (1 + self.drop_threshold))
        strength[:old] += (1 - STRENGTH_RATE) * (state.strength - strength[:old])
        state = State(state.coefficients, active, update.posterior, strength, converged)
        return state.keep(strength >= self.drop_threshold)

    def solution(self, state: State) -> Solution:
        mean, var = np.zeros(state.coefficients, state.belief.mean.dtype), np.zeros(state.coefficients)
        support = np.zeros(state.coefficients, bool)
        mean[state.active], var[state.active] = state.belief.mean, state.belief.var
        support[state.active] = True
        return Solution(mean, var, support, state.converged)

    def _detect(
        self, update: Update, state: State, model: Statistics, seen: Observation
    ) -> tuple[Array, bool]:
        """The coefficients outside the support that explain the filter's whitened residual."""
        candidates = model.power > 0
        candidates[state.active] = False
        atoms, _ = unit_columns(update.whitener @ seen.sensing * candidates)
        threshold = detection_threshold(state.coefficients, np.isrealobj(seen.y))
        sparse, converged = lasso(update.residual, atoms, np.sqrt(threshold))
        found = least_squares(update.residual, atoms, sparse != 0, self.add_threshold * threshold)
        return np.flatnonzero(found.support), converged


def _shared(model: Statistics, active: Array) -> Vector:
    """The power of all coefficients, dealt out among the active ones."""
    return model.power[active] / (model.power[active].sum() + TINY) * model.power.sum()
