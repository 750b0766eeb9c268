"""Passes over the powers and the noise, for a fixed fading."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from chanest.arrays import Array, Vector, abs2
from chanest.doppler.comb import CombSmoother
from chanest.doppler.elements import DenseSmoother
from chanest.doppler.iterative import IterativeSmoother
from chanest.doppler.model import (
    Comb,
    Elements,
    Evidence,
    Fading,
    Observations,
    Patterns,
    Posterior,
    Smoother,
    Statistics,
    is_nearly_a_comb,
)
from chanest.doppler.priors import PowerEvidence, Prior
from chanest.doppler.scattered import ScatteredSmoother
from chanest.doppler.separable import SeparableSmoother
from chanest.doppler.tuning import (
    COMB_NOISE_FLOOR,
    DECISIVE,
    FEW_PILOTS,
    NOISE_FLOOR,
    OVER_RELAXATION,
    PARAMETER_COST,
    SHARE_TOLERANCE,
    TOLERANCE,
)
from chanest.errors import InputError

# A coefficient that has just appeared gets so many passes of its own, even beyond the limit.
NEW_PATH_PASSES = 3


def smoother_for(observations: Observations, fading: Fading) -> Smoother:
    """The cheapest form of the same Gaussian that the structure of A allows."""
    sensing = observations.sensing
    if isinstance(sensing, Comb):
        return CombSmoother(observations, fading)
    if isinstance(sensing, Patterns):
        return ScatteredSmoother(observations, fading)
    if isinstance(sensing, Elements):
        return (DenseSmoother if are_few(sensing) else IterativeSmoother)(observations, fading)
    return SeparableSmoother(observations, fading)


def are_few(sensing: Elements) -> bool:
    """Whether to factor the pilots' covariance. Iterating costs the more, the wider the comb."""
    present = np.asarray(sensing.weights.any(axis=0))
    if present.sum() > FEW_PILOTS * max(present.shape[1] / 256, 1) ** 0.5:
        return False
    # On a single stream whose symbols are nearly combs, the iteration is quicker and as accurate.
    return len(sensing.weights) > 1 or not all(is_nearly_a_comb(np.flatnonzero(row)) for row in present)


def noise_floor(observations: Observations) -> Vector:
    """The least noise variance that rounding allows, [B]. It is 1 for a link whose observations are zero."""
    energy = abs2(observations.y).mean(axis=(1, 2, 3))
    share = (
        comb_noise_floor(observations.y) if isinstance(observations.sensing, Comb | Elements) else NOISE_FLOOR
    )
    return np.where(energy > 0, share * energy, 1.0)


def comb_noise_floor(y: Array) -> float:
    """As a share of the power of y [B, L, o, m]. One path gathers all its samples in a single eigenvalue."""
    return max(COMB_NOISE_FLOOR, NOISE_FLOOR * y[0, 0].size / 3)


@dataclass(frozen=True)
class Fit:
    """Statistics, and the posterior under them. `settled` is False if the likelihood was still rising."""

    smoother: Smoother
    statistics: Statistics
    settled: bool = True

    @classmethod
    def of(cls, observations: Observations, statistics: Statistics) -> "Fit":
        return cls(smoother_for(observations, statistics.fading), statistics)

    @property
    def observations(self) -> Observations:
        return self.smoother.observations

    @cached_property
    def posterior(self) -> Posterior:
        return self.smoother.solve(self.statistics.power, self.statistics.noise_var)

    @cached_property
    def evidence(self) -> Evidence:
        return self.posterior.evidence()

    def power_evidence(
        self, oversampling: float | None = None, relaxation: Vector | float = OVER_RELAXATION
    ) -> PowerEvidence:
        return PowerEvidence(self.smoother, self.statistics, self.evidence, oversampling, relaxation)

    def with_fading(self, fading: Fading) -> "Fit":
        smoother = smoother_for(self.observations, fading)
        if isinstance(smoother, IterativeSmoother) and isinstance(self.smoother, IterativeSmoother):
            smoother.start = self.smoother.start
        return Fit(smoother, self.statistics._replace(fading=fading))

    def take(self, links: Vector) -> "Fit":
        if np.array_equal(links, np.arange(len(self.statistics.power))):
            return self
        return Fit.of(self.observations.take(links), self.statistics.take(links))


def concentrate(fit: Fit, learn_noise: Vector) -> Fit:
    """A pass of the fixed point alone, which draws flat powers towards the data and drops nothing."""
    power = fit.power_evidence().fixed_point()
    return Fit(fit.smoother, fit.statistics._replace(power=power, noise_var=learnt_noise(fit, learn_noise)))


def settle(
    fit: Fit,
    passes: int | Vector,
    learn_noise: Vector,
    prior: Prior,
    oversampling: float | None,
    links: Vector | None = None,
) -> Fit:
    """Move the powers and the noise until the likelihood stands still, for at most so many passes.

    Args:
        learn_noise: [B] bool. Other links keep their noise variance.
        oversampling: For delays in order, how many share a resolution cell. None for any other dictionary.
        links: [B] bool, those to move; by default all.
    """
    moving = np.ones(len(learn_noise), bool) if links is None else links.copy()
    relaxation = np.full(len(moving), OVER_RELAXATION)
    left = np.full(len(moving), passes)
    history = [fit.evidence.log_likelihood]
    for _ in range(left.max() + NEW_PATH_PASSES):
        evidence = fit.power_evidence(oversampling, relaxation)
        power = np.where(moving[:, None], _checked(prior, evidence), evidence.power)
        newcomer = evidence.new_paths().any(axis=1) if oversampling is None else np.zeros(len(moving), bool)
        noise_var = learnt_noise(fit, learn_noise & moving)
        fit = Fit(fit.smoother, Statistics(power, fit.statistics.fading, noise_var))
        left = np.where(newcomer, np.maximum(left - 1, NEW_PATH_PASSES), left - 1)
        moving &= left > 0
        if not moving.any():
            break
        history.append(fit.evidence.log_likelihood)
        gained = history[-1] - history[-2]
        # Dropping coefficients costs a little likelihood. A pass that loses more has stepped too far.
        relaxation = np.where(gained < -PARAMETER_COST, np.maximum(relaxation / 2, 0.75), relaxation)
        # A wide band has so many degrees of freedom that a larger gain still changes little in each.
        freedom = (power * fit.evidence.sparsity).sum(axis=1) if oversampling else 0.0
        moving &= newcomer | (np.abs(gained) >= np.maximum(TOLERANCE, SHARE_TOLERANCE * freedom))
        if not moving.any():
            return fit
    return Fit(fit.smoother, fit.statistics, settled=_has_levelled_off(history))


def _checked(prior: Prior, evidence: PowerEvidence) -> Array:
    """The prior's next powers. It may be a user's."""
    power = np.asarray(prior(evidence))
    if power.shape != evidence.power.shape or np.iscomplexobj(power) or not (power >= 0).all():
        raise InputError(
            f"The prior {type(prior).__name__} must return real powers of at least 0, in the shape "
            f"{list(evidence.power.shape)} of evidence.power. It returned {power.dtype} {list(power.shape)}."
        )
    return power


def _has_levelled_off(history: list[Vector]) -> bool:
    """Whether the last third of the passes gained little. Weak coefficients may come and go for ever."""
    late = len(history) * 2 // 3
    climbed = np.max(history[late:], axis=0) - np.max(history[: max(late, 1)], axis=0)
    return bool((climbed < DECISIVE).all())


def learnt_noise(fit: Fit, learn: Vector) -> Vector:
    """MacKay's update on the links that learn their noise: residual energy over its degrees of freedom."""
    power, _, noise_var = fit.statistics
    evidence = fit.evidence
    if not learn.any():
        return noise_var
    spare = noise_var * evidence.noise_sparsity
    # Each fitted power soaks up noise too, by about half a sample for every coefficient in use.
    fitted = np.minimum(power * evidence.sparsity, 1.0).sum(axis=1) / 2
    learnt = noise_var**2 * evidence.noise_quality / np.maximum(spare - fitted, spare / 2)
    return np.where(learn, np.maximum(learnt, noise_floor(fit.observations)), noise_var)
