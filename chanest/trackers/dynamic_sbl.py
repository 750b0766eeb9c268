"""Thomas and Slock's dynamic SBL: a filter that learns an AR(1) model for each coefficient, and the noise.

"Gaussian Variational Bayes Kalman Filtering for Dynamic Sparse Bayesian Learning" and "Low
Complexity Static and Dynamic Sparse Bayesian Learning Combining BP, VB and EP Message Passing".
The four trackers differ only in their measurement update.
"""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from chanest import checks
from chanest.arrays import Vector, abs2, adjoint
from chanest.estimate import Estimate
from chanest.inference.autoregression import Autoregression, Earlier, Transition
from chanest.inference.kalman import Gaussian, measurement_update
from chanest.inference.learning import UPDATE_RULES
from chanest.inference.marginals import (
    BeliefPropagation,
    Marginals,
    exact_update,
    first_noise,
    mean_field_update,
)
from chanest.inference.model import usable_noise
from chanest.inference.running import RunningSupport, blend
from chanest.trackers.base import OnlineTracker, Snapshots
from chanest.trackers.calibration import Observation


@dataclass(kw_only=True)
class DynamicSBL(OnlineTracker):
    """Predicts, updates, smooths by one step and learns, once per snapshot.

    Args:
        noise_var: Learnt if not given.
        rho: AR(1) coefficient f, one value or [N]. One per coefficient is learnt if not given.
        power: Stationary variance, one value or [N]. Without it, the innovation variances are learnt.
        smoothing: Learn from the lag-1 smoothed state, and not from the filtered one alone.
        update: For the innovation variances: "fixed-point", or "em" for the papers' slower rule.
        rate: The weight of the newest snapshot in the innovation and noise variances.
        rho_rate: Its weight in f.
    """

    rho: Any = None
    power: Any = None
    smoothing: bool = True
    update: str = "fixed-point"
    rate: float = 0.2
    rho_rate: float = 0.02

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.flag("smoothing", self.smoothing)
        checks.choice("update", self.update, UPDATE_RULES)
        checks.number("rate", self.rate, 1e-9, 1)
        checks.number("rho_rate", self.rho_rate, 1e-9, 1)

    @abstractmethod
    def measure(self, mean: Vector, var: Vector, observation: Observation) -> Marginals:
        """The measurement update from a diagonal prior."""

    def start(self) -> None:
        self._model: Autoregression | None = None
        self._gap = 0

    def _begin(self, observation: Observation) -> Autoregression:
        y, sensing = observation
        count, self._energy = sensing.shape[1], float(abs2(y).mean())
        rho = None if self.rho is None else checks.per_coefficient("rho", self.rho, count)
        power = None if self.power is None else checks.per_coefficient("power", self.power, count)
        self._noise = first_noise(self.noise_var, self._energy)
        self._mean, self._support = np.zeros(count, y.dtype), RunningSupport(count)
        self._var = np.full(count, abs2(y).sum() / abs2(sensing).sum()) if power is None else power
        return Autoregression(self._var, rho, power, self.update, self.rate, self.rho_rate)

    def advance(self, data: Snapshots) -> Estimate:
        observation = Observation.of(data, copy=False)
        if self._model is None:
            if not observation.y.any():
                zeros = np.zeros((1, data.coefficients))
                return Estimate(zeros.astype(data.y.dtype), zeros, zeros[0] > 0, data.received.copy())
            self._model = self._begin(observation)
        else:
            self._gap += 1
        if observation.is_lost:
            return self._forecast(self._model, self._gap, data.received[0])
        now, earlier = self._correct(self._model.over(self._gap), observation)
        if self._gap:
            filtered = Earlier(self._mean, self._var, np.zeros_like(self._var))
            self._model.learn(self._gap, earlier if self.smoothing else filtered, now)
        if self.noise_var is None:
            noise = blend(self._noise, now.misfit / len(observation.y), self.rate)
            self._noise = usable_noise(noise, self._energy)
        self._mean, self._var, self._gap = now.mean, now.var, 0
        self._support.update(now.mean, now.var)
        return self._forecast(self._model, 0, True, now.converged)

    def predict(self, steps: int) -> Estimate | None:
        if self._model is None:
            return super().predict(steps)
        return self._forecast(self._model, self._gap + checks.integer("steps", steps), False)

    def _predicted(self, step: Transition) -> tuple[Vector, Vector]:
        return step.factor * self._mean, abs2(step.factor) * self._var + step.added_variance(
            self._mean, self._var
        )

    def _correct(self, step: Transition, observation: Observation) -> tuple[Marginals, Earlier]:
        """The new posterior, and the previous state smoothed by it."""
        mean, var = self._predicted(step)
        now = self.measure(mean, var, observation)
        link = step.factor * self._var
        smoothed_var = np.maximum(self._var - abs2(link) * now.information, 0.0)
        return now, Earlier(
            self._mean + link.conj() * now.score, smoothed_var, link * (1 - var * now.information)
        )

    def _forecast(
        self, model: Autoregression, steps: int, received: bool, converged: bool = True
    ) -> Estimate:
        mean, var = self._predicted(model.over(steps)) if steps else (self._mean, self._var)
        learnt = {"rho": model.coefficient, "innovation_var": model.innovation, "noise_var": self._noise}
        return Estimate(
            np.array([mean]), np.array([var]), self._support.mask, np.array([received]), converged, learnt
        )


@dataclass(kw_only=True)
class GSAVEKF(DynamicSBL):
    """Dynamic SBL by mean field: the cheapest, with variances that are too small."""

    def measure(self, mean: Vector, var: Vector, observation: Observation) -> Marginals:
        return mean_field_update(mean, var, *observation, self._noise)


@dataclass(kw_only=True)
class DARSBL(DynamicSBL):
    """Dynamic SBL by belief propagation: cheap and accurate where the columns of A are incoherent."""

    def start(self) -> None:
        super().start()
        self._propagation = BeliefPropagation()

    def measure(self, mean: Vector, var: Vector, observation: Observation) -> Marginals:
        return self._propagation(mean, var, *observation, self._noise)


@dataclass(kw_only=True)
class DARSBLVector(DynamicSBL):
    """Dynamic SBL with the exact measurement update, and a diagonal covariance between snapshots."""

    def measure(self, mean: Vector, var: Vector, observation: Observation) -> Marginals:
        return exact_update(mean, var, *observation, self._noise)


@dataclass(kw_only=True)
class VBKF(DARSBLVector):
    """Dynamic SBL that keeps the full covariance: a Kalman filter that learns its own model."""

    def _begin(self, observation: Observation) -> Autoregression:
        model = super()._begin(observation)
        checks.size("The filter's covariances", (4, len(self._var), len(self._var)))
        self._cov = np.diag(self._var)
        return model

    def _correct(self, step: Transition, observation: Observation) -> tuple[Marginals, Earlier]:
        y, sensing = observation
        link = step.factor[:, None] * self._cov
        cov = link * step.factor.conj() + np.diag(step.added_variance(self._mean, self._var))
        update = measurement_update(Gaussian(step.factor * self._mean, cov), y, sensing, self._noise)
        mean, self._cov = update.posterior
        # tr(A P A^H) for the posterior P, from the whitened prediction covariance alone.
        explained = max(len(y) - self._noise * abs2(update.whitener).sum(), 0.0)
        misfit = abs2(y - sensing @ mean).sum() + self._noise * explained
        score, information = update.residual @ update.sensing.conj(), abs2(update.sensing).sum(axis=0)
        back = adjoint(update.sensing @ link)
        earlier = Earlier(
            self._mean + back @ update.residual,
            np.maximum(self._var - abs2(back).sum(axis=1), 0.0),
            link.diagonal() - (update.gain * back.conj()).sum(axis=1),
        )
        return Marginals(mean, update.posterior.var, score, information, float(misfit)), earlier
