"""Denoisers: the posterior of v from r = v + Gaussian noise, entry by entry."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from chanest import checks
from chanest.arrays import Array, Vector, abs2

# From r [N] and the variance of its noise to the posterior mean and variance of v, each [N].
Denoiser = Callable[[Vector, float], tuple[Vector, Vector]]


@dataclass(frozen=True)
class BernoulliGaussian:
    """The denoiser for entries that are Gaussian with probability `density`, and else zero.

    Attributes:
        density: The share of non-zeros.
        power: The variance of an entry, zeros included.
    """

    density: float
    power: float

    def __post_init__(self) -> None:
        checks.positive("density", checks.probability("density", self.density))
        checks.number("power", self.power, low=0)

    def __call__(self, noisy: Vector, noise_var: float) -> tuple[Vector, Vector]:
        active, gain = self.activity(noisy, noise_var), self._gain(noise_var)
        return active * gain * noisy, active * gain * (noise_var + (1 - active) * gain * abs2(noisy))

    def activity(self, noisy: Array, noise_var: float) -> Array:
        """The posterior probability that each entry is not zero."""
        if self.density == 1:
            return np.ones(noisy.shape)
        log_ratio = self._gain(noise_var) * abs2(noisy) / noise_var - np.log1p(
            self.power / self.density / noise_var
        )
        log_odds = np.log(self.density / (1 - self.density)) + log_ratio / (2 if np.isrealobj(noisy) else 1)
        return np.exp(-np.logaddexp(0.0, -log_odds))

    def mse(self, noise_var: float, real: bool = False) -> float:
        """The expected error, by quadrature over |r| for the zeros and for the rest."""
        # A logarithmic grid resolves the narrow band around the threshold at any SNR.
        logarithm = np.linspace(-22.0, 2.5, 2500)
        radius = np.exp(logarithm)
        weight = radius * np.exp(-(radius**2) / 2) if real else radius**2 * np.exp(-(radius**2))
        points = radius if real else radius + 0j
        zeros, rest = (
            np.average(self(np.sqrt(var) * points, noise_var)[1], weights=weight)
            for var in (noise_var, noise_var + self.power / self.density)
        )
        return float((1 - self.density) * zeros + self.density * rest)

    def _gain(self, noise_var: float) -> float:
        return self.power / (self.power + self.density * noise_var)
