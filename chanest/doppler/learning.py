"""Passes over the powers and the noise, for a fixed fading."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from chanest.arrays import Array, Vector, abs2
from chanest.doppler.comb import CombSmoother
from chanest.doppler.model import (
    Comb,
    Evidence,
    Fading,
    Observations,
    Patterns,
    Posterior,
    Smoother,
    Statistics,
)
from chanest.doppler.powers import fixed_point, profile_powers, sparse_powers
from chanest.doppler.scattered import ScatteredSmoother
from chanest.doppler.separable import SeparableSmoother
from chanest.doppler.tuning import (
    COMB_NOISE_FLOOR,
    NOISE_FLOOR,
    OVER_RELAXATION,
    PARAMETER_COST,
    RESOLVED_PASSES,
    SIGNIFICANCE,
    TOLERANCE,
)


def smoother_for(observations: Observations, fading: Fading) -> Smoother:
    """The cheapest form of the same Gaussian that the structure of A allows."""
    if isinstance(observations.sensing, Comb):
        return CombSmoother(observations, fading)
    if isinstance(observations.sensing, Patterns):
        return ScatteredSmoother(observations, fading)
    return SeparableSmoother(observations, fading)


def noise_floor(observations: Observations) -> Vector:
    """The least noise variance that rounding allows, [B]. It is 1 for a link whose observations are zero."""
    energy = abs2(observations.y).mean(axis=(1, 2, 3))
    share = comb_noise_floor(observations.y) if isinstance(observations.sensing, Comb) else NOISE_FLOOR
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


def concentrate(fit: Fit, learn_noise: Vector) -> Fit:
    """A pass of the fixed point alone, which draws flat powers towards the data and drops nothing."""
    power = fixed_point(fit.statistics.power, fit.evidence, np.full(len(learn_noise), OVER_RELAXATION))
    return Fit(fit.smoother, fit.statistics._replace(power=power, noise_var=_noise(fit, learn_noise)))


def settle(
    fit: Fit,
    passes: int | Vector,
    learn_noise: Vector,
    atoms_per_cell: float | None,
    links: Vector | None = None,
) -> Fit:
    """Move the powers and the noise until the likelihood stands still, for at most so many passes.

    Args:
        learn_noise: [B] bool. Other links keep their noise variance.
        atoms_per_cell: For delays in order, how many share a resolution cell. None for any other dictionary.
        links: [B] bool, those to move; by default all.
    """
    moving = np.ones(len(learn_noise), bool) if links is None else links.copy()
    relaxation = np.full(len(moving), OVER_RELAXATION)
    left = np.full(len(moving), passes)
    history = [fit.evidence.log_likelihood]
    # A coefficient that has just appeared gets a few passes of its own, even beyond the limit.
    for _ in range(left.max() + RESOLVED_PASSES):
        fit, newcomer = _one_pass(fit, moving, learn_noise, atoms_per_cell, relaxation)
        left = np.where(newcomer, np.maximum(left - 1, RESOLVED_PASSES), left - 1)
        moving &= left > 0
        if not moving.any():
            break
        history.append(fit.evidence.log_likelihood)
        gained = history[-1] - history[-2]
        # Dropping coefficients costs a little likelihood. A pass that loses more has stepped too far.
        relaxation = np.where(gained < -PARAMETER_COST, np.maximum(relaxation / 2, 0.75), relaxation)
        moving &= newcomer | (np.abs(gained) >= TOLERANCE)
        if not moving.any():
            return fit
    return Fit(fit.smoother, fit.statistics, settled=_has_levelled_off(history))


def _one_pass(
    fit: Fit, moving: Vector, learn_noise: Vector, atoms_per_cell: float | None, relaxation: Vector
) -> tuple[Fit, Vector]:
    """Update the `moving` links once. Also returns whether a strong coefficient appeared on each, [B]."""
    power, fading, noise_var = fit.statistics
    if atoms_per_cell is None:
        moved, newcomer = sparse_powers(power, noise_var, fit.evidence, fit.smoother, relaxation)
    else:
        moved = profile_powers(power, noise_var, fit.evidence, fit.smoother, atoms_per_cell)
        newcomer = np.zeros(len(moving), bool)
    power = np.where(moving[:, None], moved, power)
    return Fit(fit.smoother, Statistics(power, fading, _noise(fit, learn_noise & moving))), newcomer


def _has_levelled_off(history: list[Vector]) -> bool:
    """Whether the last third of the passes gained little. Weak coefficients may come and go for ever."""
    late = len(history) * 2 // 3
    climbed = np.max(history[late:], axis=0) - np.max(history[: max(late, 1)], axis=0)
    return bool((climbed < SIGNIFICANCE * PARAMETER_COST).all())


def _noise(fit: Fit, learn: Vector) -> Vector:
    """MacKay's update on the links that learn their noise: residual energy over its degrees of freedom."""
    power, _, noise_var = fit.statistics
    evidence = fit.evidence
    if not learn.any():
        return noise_var
    spare = noise_var * evidence.noise_expected
    # Each fitted power soaks up noise too, by about half a sample for every coefficient in use.
    fitted = np.minimum(power * evidence.expected, 1.0).sum(axis=1) / 2
    learnt = noise_var**2 * evidence.noise_observed / np.maximum(spare - fitted, spare / 2)
    return np.where(learn, np.maximum(learnt, noise_floor(fit.observations)), noise_var)
