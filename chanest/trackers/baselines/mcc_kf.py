"""The maximum correntropy Kalman filter of Izanloo, Fakoorian, Yazdi and Simon."""

from dataclasses import dataclass

import numpy as np

from chanest import checks
from chanest.arrays import Matrix, abs2, adjoint
from chanest.inference.kalman import Gaussian, measurement_update, time_update
from chanest.inference.sparse import Solution
from chanest.trackers.calibration import Observation, Statistics
from chanest.trackers.causal import Filter, standing_out
from chanest.trackers.window_filter import next_prior

# The kernel never weighs a snapshot less than this, which keeps its noise variance finite.
MIN_WEIGHT = 1e-9


@dataclass(kw_only=True)
class MCCKF(Filter[Gaussian]):
    """Kalman filter that trusts a snapshot less the further it lies from the prediction.

    Args:
        transition: Any matrix D [N, N] in place of `rho`; `power` is then the variance of the input.
        bandwidth: Of the Gaussian kernel, in units of the expected prediction error. A wide one
            gives the Kalman filter.
    """

    transition: Matrix | None = None
    bandwidth: float = 3.0

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.positive("bandwidth", self.bandwidth)

    def initial(self, model: Statistics, observation: Observation) -> Gaussian:
        return next_prior(None, model, observation.y.dtype)

    def propagate(self, state: Gaussian, model: Statistics) -> Gaussian:
        return time_update(state, model.dynamics, model.power)

    def correct(self, state: Gaussian, model: Statistics, observation: Observation) -> Gaussian:
        y, sensing = observation
        expected = max(np.vdot(sensing, sensing @ state.cov).real, 0.0) + len(y) * model.noise_var
        surprise = abs2(y - sensing @ state.mean).sum() / expected
        assumed = model.noise_var / max(np.exp(-surprise / (2 * self.bandwidth**2)), MIN_WEIGHT)
        update = measurement_update(state, y, sensing, assumed)
        # Joseph's form: the covariance that this gain leaves under the true noise variance.
        gain = update.gain @ update.whitener
        cov = update.posterior.cov - (assumed - model.noise_var) * gain @ adjoint(gain)
        return Gaussian(update.posterior.mean, cov)

    def solution(self, state: Gaussian) -> Solution:
        return standing_out(state.mean, state.var)
