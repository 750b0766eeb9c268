"""Offline sparse Bayesian learning: one power per coefficient, shared by all snapshots.

Joseph and Murthy, "A Non-iterative Online Bayesian Algorithm for the Recovery of Temporally
Correlated Sparse Vectors", section II-B.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from chanest import checks
from chanest.arrays import Matrix
from chanest.estimate import Estimate
from chanest.inference.learning import UPDATE_RULES, Fit, first_rho, initial_fit, learn_power, learn_rho
from chanest.inference.model import Dynamics, Smoother
from chanest.inference.smoothers import as_estimate, choose_smoother, with_fixed_sensing
from chanest.trackers.base import Snapshots, Tracker

MAX_RHO_ROUNDS = 6


@dataclass(kw_only=True)
class MSBL(Tracker):
    """Offline SBL for snapshots that share a support but are uncorrelated.

    Args:
        noise_var: Learnt if not given.
        update: "fixed-point", or "em" for the paper's slower rule.
        max_iterations: Passes over the data.
        tolerance: The change of the log-likelihood in a pass below which it stops.
        joint: The sequences on the last batch axis share their powers.
    """

    update: str = "fixed-point"
    max_iterations: int = 1000
    tolerance: float = 1e-2
    joint: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.choice("update", self.update, UPDATE_RULES)

    def fit(self, data: Snapshots) -> Estimate:
        return self._estimate(data, Dynamics.ar1(0.0), initial_fit(data, self.noise_var))

    def _learn(self, smoother: Smoother, data: Snapshots, start: Fit, max_iterations: int) -> Fit:
        return learn_power(
            smoother,
            data,
            start,
            learn_noise=self.noise_var is None,
            rule=self.update,
            max_iterations=max_iterations,
            tolerance=self.tolerance,
        )

    def _estimate(self, data: Snapshots, dynamics: Dynamics, start: Fit, **learnt: Any) -> Estimate:
        smoother = choose_smoother(data, dynamics)
        power, noise_var, converged = self._learn(smoother, data, start, self.max_iterations)
        posterior = smoother.posterior(power, noise_var)
        return as_estimate(posterior, data, converged, power=power, noise_var=noise_var, **learnt)


@dataclass(kw_only=True)
class KMSBL(MSBL):
    """Offline SBL with a Kalman smoother, for AR(1) coefficients.

    Args:
        rho: One AR(1) coefficient, or one per coefficient. A common real one is learnt if not given.
        transition: Any matrix D [N, N] in place of `rho`. The input x_t - D x_{t-1} is then sparse.
    """

    rho: Any = None
    transition: Matrix | None = None

    def fit(self, data: Snapshots) -> Estimate:
        data = with_fixed_sensing(data)
        start, rho = initial_fit(data, self.noise_var), self.rho
        if rho is None and self.transition is None:
            rho, start = self._learn_rho(data, start)
        dynamics = Dynamics.from_options(rho, self.transition, data.coefficients)
        return self._estimate(data, dynamics, start, **({} if rho is None else {"rho": rho}))

    def _learn_rho(self, data: Snapshots, flat: Fit) -> tuple[float, Fit]:
        rho, fit = first_rho(data, self.noise_var or 0.0), flat
        for _ in range(MAX_RHO_ROUNDS):
            fit = self._learn(choose_smoother(data, Dynamics.ar1(rho)), data, fit, max_iterations=8)
            previous, rho = rho, learn_rho(data, fit)
            # What a wrong rho pruned must be able to return.
            fit = fit._replace(power=np.maximum(fit.power, 1e-3 * flat.power))
            if abs(rho - previous) <= 0.1 * (1 - min(rho, previous)):
                break
        return rho, fit
