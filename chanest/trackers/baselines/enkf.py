"""The ensemble Kalman filter with perturbed observations."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from chanest import checks
from chanest.arrays import Matrix, abs2, adjoint, gaussian
from chanest.inference.sparse import Solution
from chanest.trackers.calibration import Observation, Statistics
from chanest.trackers.causal import Filter, standing_out


class Ensemble(NamedTuple):
    """Samples of the state [members, N], and the step that seeds the next draws."""

    samples: Matrix
    step: int


@dataclass(kw_only=True)
class EnKF(Filter[Ensemble]):
    """Ensemble Kalman filter: a cloud of samples stands in for the covariance.

    Args:
        transition: Any matrix D [N, N] in place of `rho`; `power` is then the variance of the input.
        density: The share of non-zeros in the sampled innovations.
        members: The size of the ensemble. It should be several times N.
        seed: Of the samples.
    """

    transition: Matrix | None = None
    density: float = 1.0
    members: int = 2000
    seed: int = 0

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.positive("density", self.density)
        checks.integer("seed", self.seed)
        checks.integer("members", self.members, low=2)

    def initial(self, model: Statistics, observation: Observation) -> Ensemble:
        shape = (self.members, len(model.power))
        checks.size("The ensemble", shape)
        return Ensemble(np.sqrt(model.power) * self._draw(0, shape, observation.y, self.density), 1)

    def propagate(self, state: Ensemble, model: Statistics) -> Ensemble:
        innovation = self._draw(state.step, state.samples.shape, state.samples, self.density)
        moved = model.dynamics.move(state.samples) + np.sqrt(model.dynamics.drive * model.power) * innovation
        return Ensemble(moved, state.step + 1)

    def correct(self, state: Ensemble, model: Statistics, observation: Observation) -> Ensemble:
        (y, sensing), samples = observation, state.samples
        predicted = samples @ sensing.T
        spread = (predicted - predicted.mean(axis=0)) / (len(samples) - 1)
        total = adjoint(spread) @ predicted + model.noise_var * np.eye(len(y))
        gain = np.linalg.solve(total, adjoint(spread) @ samples)
        perturbed = y + np.sqrt(model.noise_var) * self._draw(state.step, predicted.shape, y)
        return Ensemble(samples + (perturbed - predicted) @ gain, state.step + 1)

    def solution(self, state: Ensemble) -> Solution:
        mean = state.samples.mean(axis=0)
        return standing_out(mean, abs2(state.samples - mean).sum(axis=0) / (len(state.samples) - 1))

    def _draw(self, step: int, shape: tuple[int, ...], like: Matrix, density: float = 1.0) -> Matrix:
        """Unit-variance samples, centred so that they add no noise to the ensemble's mean."""
        rng = np.random.default_rng([self.seed, step])
        samples = gaussian(rng, shape, real=np.isrealobj(like))
        if density < 1:
            samples *= (rng.random(shape) < density) / np.sqrt(density)
        return samples - samples.mean(axis=0)
