"""Sparse Bayesian learning when snapshots are lost in bursts, and nobody says which.

Joseph and Varshney, "State Estimation of Linear Systems With Sparse Inputs and Markov-Modulated
Missing Outputs". docs/fdd.md lists where this departs from the printed algorithms.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from chanest import checks
from chanest.arrays import Matrix
from chanest.errors import InputError
from chanest.estimate import Estimate
from chanest.inference.kalman import Gaussian
from chanest.inference.learning import Fit, learn_power, learn_rho
from chanest.inference.losses import (
    GUESS_PASSES,
    LossChain,
    LossySmoother,
    detect_losses,
    first_guess,
    noisy_start,
)
from chanest.inference.model import Dynamics, Smoother
from chanest.inference.smoothers import as_estimate, choose_smoother, with_fixed_sensing
from chanest.trackers.base import OnlineTracker, Snapshots
from chanest.trackers.viterbi_stream import ContinuedSmoother, Stream

MAX_ROUNDS = 30
MAX_RHO_ROUNDS = 8
MAX_WINDOW = 100_000


@dataclass(kw_only=True)
class KMSBLViterbi(OnlineTracker):
    """SBL with a Kalman smoother and a Viterbi detector of lost snapshots.

    A lost snapshot is noise alone. The powers, and whichever of `noise_var`, `rho`, `p0` and `p1`
    is not given, are learnt.

    Args:
        rho: One AR(1) coefficient, or one per coefficient.
        transition: Any matrix D [N, N] in place of `rho`. The input x_t - D x_{t-1} is then sparse.
        p0: The chance that a lost snapshot is followed by a lost one.
        p1: The chance that a received snapshot is followed by a received one.
        detect_losses: False trusts `received`, which is the paper's oracle.
        lag: How many later snapshots an estimate may use: 0 filters, None smooths over all.
        window: With a lag, the statistics are learnt from this many of the newest snapshots.
        joint: The sequences on the last batch axis share their statistics and losses.
        max_iterations: Passes over the data for each set of decisions.
        tolerance: The change of the log-likelihood in a pass below which it stops.
    """

    rho: Any = None
    transition: Matrix | None = None
    p0: float | None = None
    p1: float | None = None
    detect_losses: bool = True
    lag: int | None = None
    window: int = 128
    joint: bool = False
    max_iterations: int = 1000
    tolerance: float = 5e-2

    def __post_init__(self) -> None:
        checks.flag("detect_losses", self.detect_losses)
        checks.integer("window", self.window, 2, MAX_WINDOW)
        if self.lag is not None:
            checks.integer("lag", self.lag, 0, MAX_WINDOW)
        if self.rho is not None and self.transition is not None:
            raise InputError("Give rho or transition, not both.")
        super().__post_init__()

    def fit(self, data: Snapshots) -> Estimate:
        return self._smooth(data, None) if self.lag is None else super().fit(data)

    def start(self) -> None:
        self._causal = Stream(self._smooth, self.transition, self.lag or 0, self.window)

    def advance(self, data: Snapshots) -> Estimate | None:
        return self._causal.advance(data)

    def flush(self) -> Estimate | None:
        return self._causal.flush()

    def predict(self, steps: int) -> Estimate | None:
        return self._causal.predict(checks.integer("steps", steps))

    def _smooth(self, data: Snapshots, before: Gaussian | None) -> Estimate:
        """Algorithm 3: learn the statistics for the decisions, and the decisions for the statistics."""
        data, chain = with_fixed_sensing(data), LossChain(self.p0, self.p1)
        lossy, fit = self._start(data, chain)
        rho = modelled = self.rho
        rough = self.rho is None and self.transition is None
        for round_ in range(MAX_ROUNDS):
            if rough:
                rho, last = learn_rho(lossy.kept, fit), rho
                rough = last is None or (abs(rho - last) > 0.3 * (1 - rho) and round_ < MAX_RHO_ROUNDS)
            if round_ == 0 or rho != modelled:
                lossy, modelled = replace(lossy, model=self._model(rho, data, before)), rho
                # What a wrong model of time pruned must be able to return.
                fit = fit._replace(power=np.maximum(fit.power, 1e-4 * data.flat_power()))
            fit = self._learn(lossy, fit, GUESS_PASSES if rough else self.max_iterations)
            previous = lossy
            if self.detect_losses:
                lossy = detect_losses(lossy, fit.power, fit.noise_var, chain)
            if settled := lossy is previous and not rough:
                break
        learnt = {"power": fit.power, "noise_var": fit.noise_var} | ({} if rho is None else {"rho": rho})
        if self.detect_losses:
            lossy = self._unless_silent(lossy, fit)
            learnt["p0"], learnt["p1"] = chain.learnt_from(lossy.received[data.received])
        posterior = lossy.posterior(fit.power, fit.noise_var)
        return as_estimate(posterior, lossy.kept, settled and fit.converged, **learnt)

    def _start(self, data: Snapshots, chain: LossChain) -> tuple[LossySmoother, Fit]:
        uncorrelated = partial(choose_smoother, dynamics=Dynamics.ar1(0.0))
        if self.detect_losses:
            received, fit = first_guess(data, self.noise_var, chain)
            return LossySmoother(data, received, uncorrelated), fit
        lossy = LossySmoother(data, data.received, uncorrelated)
        return lossy, self._learn(lossy, noisy_start(data, self.noise_var), GUESS_PASSES)

    def _model(self, rho: Any, data: Snapshots, before: Gaussian | None) -> Callable[[Snapshots], Smoother]:
        dynamics = Dynamics.from_options(rho, self.transition, data.coefficients)
        if before is None:
            return partial(choose_smoother, dynamics=dynamics)
        return partial(ContinuedSmoother, dynamics=dynamics, before=before)

    def _learn(self, lossy: LossySmoother, start: Fit, max_iterations: int) -> Fit:
        return learn_power(
            lossy,
            lossy.kept,
            start,
            learn_noise=self.noise_var is None,
            max_iterations=max_iterations,
            tolerance=self.tolerance,
        )

    def _unless_silent(self, lossy: LossySmoother, fit: Fit) -> LossySmoother:
        """Call everything lost if the powers gain little more than they would on noise alone."""
        if self.p1 == 1 or self.p0 == 0:
            return lossy
        silent = replace(lossy, received=np.zeros_like(lossy.received))
        all_noise = noisy_start(lossy.data, self.noise_var).noise_var
        gain = lossy.evidence(fit.power, fit.noise_var).log_likelihood
        gain -= silent.evidence(fit.power, all_noise).log_likelihood
        # On noise, each free power gains half a nat on average. The rest is a margin.
        return lossy if gain > np.count_nonzero(fit.power) / 2 + 4 else silent
