"""The Kalman filter and smoother with known statistics."""

from collections import deque
from dataclasses import dataclass
from typing import Any

import numpy as np

from chanest import checks
from chanest.arrays import Matrix, Vector
from chanest.errors import InputError
from chanest.estimate import Estimate
from chanest.inference.kalman import Gaussian, Update, backward_pass, measurement_update, time_update
from chanest.inference.learning import Fit, learn_rho
from chanest.inference.model import Dynamics, usable_noise
from chanest.inference.smoothers import as_estimate, choose_smoother, with_fixed_sensing
from chanest.trackers.base import OnlineTracker, Snapshots


@dataclass(kw_only=True)
class Kalman(OnlineTracker):
    """Kalman filter and smoother with known statistics.

    Args:
        noise_var: Required.
        power: Prior variance, one value or [N]. Without it, one value is matched to the data.
        rho: AR(1) coefficient, one value or [N]. Learnt if not given, except by `step`.
        transition: Any matrix D [N, N] in place of `rho`; `power` is then the variance of the input.
        lag: How many later snapshots an estimate may use: 0 filters, None smooths over all.
    """

    power: Any = None
    rho: Any = None
    transition: Matrix | None = None
    lag: int | None = None

    def fit(self, data: Snapshots) -> Estimate:
        if self.lag is not None:
            return super().fit(data)
        data = with_fixed_sensing(data)
        power, noise_var, rho = self._power(data), self._noise(data), self.rho
        if rho is None and self.transition is None:
            rho = learn_rho(data, Fit(power, noise_var))
        dynamics = Dynamics.from_options(rho, self.transition, data.coefficients)
        posterior = choose_smoother(data, dynamics).posterior(power, noise_var)
        return as_estimate(posterior, data, power=power, **({} if rho is None else {"rho": rho}))

    def start(self) -> None:
        self._window: deque[Update] = deque()
        self._state: Gaussian | None = None

    def advance(self, data: Snapshots) -> Estimate | None:
        if self._state is None or not self._prior_power.any():
            prior = self._first_prior(data)
        else:
            prior = time_update(self._state, self._dynamics, self._prior_power)
        rows = slice(None if data.received[0] else 0)
        self._window.append(measurement_update(prior, data.y[0, rows], data.sensing[rows], self._noise(data)))
        self._state = self._window[-1].posterior
        return self._release(1) if len(self._window) > (self.lag or 0) else None

    def flush(self) -> Estimate | None:
        return self._release(len(self._window)) if self._window else None

    def predict(self, steps: int) -> Estimate | None:
        state = self._state
        if state is None:
            return None
        for _ in range(checks.integer("steps", steps)):
            state = time_update(state, self._dynamics, self._prior_power)
        return self._report([state], [False])

    def _power(self, data: Snapshots) -> Vector:
        power = data.flat_power() if self.power is None else self.power
        return checks.per_coefficient("power", power, data.coefficients)

    def _noise(self, data: Snapshots) -> float:
        if self.noise_var is None:
            raise InputError("kalman needs noise_var; km-sbl can learn it.")
        return usable_noise(self.noise_var, data.energy)

    def _first_prior(self, data: Snapshots) -> Gaussian:
        if self.rho is None and self.transition is None:
            raise InputError("kalman needs rho or transition to run with a lag or one snapshot at a time.")
        self._dynamics = Dynamics.from_options(self.rho, self.transition, data.coefficients)
        self._prior_power = self._power(data)
        dtype = data.y.dtype
        return Gaussian(np.zeros(data.coefficients, dtype), np.diag(self._prior_power).astype(dtype))

    def _release(self, count: int) -> Estimate:
        states = [self._window[0].posterior]
        if len(self._window) > 1:
            passes = list(backward_pass(self._window, self._dynamics))[::-1]
            states = [after.smooth(update.posterior) for update, _, after in passes[:count]]
        return self._report(states, [self._window.popleft().residual.size > 0 for _ in range(count)])

    def _report(self, states: list[Gaussian], received: list[bool]) -> Estimate:
        mean, var = np.array([state.mean for state in states]), np.array([state.var for state in states])
        return Estimate(
            mean, var, self._prior_power > 0, np.array(received), learnt={"power": self._prior_power}
        )
