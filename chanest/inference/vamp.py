"""Vector approximate message passing in its SVD form.

Gao, "Kalman Filtering Beyond Gaussian Innovation Processes", Algorithm 1. Every belief has one
variance for all its entries, so no step inverts a matrix.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from chanest import checks
from chanest.arrays import Array, Matrix, Vector, abs2
from chanest.errors import InputError
from chanest.inference.denoisers import BernoulliGaussian, Denoiser
from chanest.inference.running import blend

# The share of its input's noise that a denoiser is taken to keep lies in this range. By chance
# it can exceed 1, which would give the extrinsic message a negative variance.
MIN_KEPT, MAX_KEPT = 1e-9, 0.98
# The weight of a new message beside the last. Small systems oscillate without it.
DAMPING = 0.7


class Belief(NamedTuple):
    """A Gaussian with mean [N] and one variance for all entries."""

    mean: Vector
    var: float


class Spectrum(NamedTuple):
    """A = left diag(values) right, the economy SVD."""

    left: Matrix
    values: Vector
    right: Matrix

    @classmethod
    def of(cls, sensing: Matrix) -> "Spectrum":
        return cls(*np.linalg.svd(sensing, full_matrices=False))

    def condition(self, prior: Belief, y: Vector, noise_var: float) -> Belief:
        """The linear MMSE estimate from y = A x + noise, eq 3.21."""
        correction, _, left_over = self._solve(prior, y, noise_var)
        return Belief(prior.mean + correction, prior.var * left_over)

    def extrinsic(self, prior: Belief, y: Vector, noise_var: float) -> Belief:
        """What y alone adds to the prior, lines 9-11."""
        correction, explained, left_over = self._solve(prior, y, noise_var)
        return Belief(prior.mean + correction / explained, prior.var * left_over / explained)

    def _solve(self, prior: Belief, y: Vector, noise_var: float) -> tuple[Vector, float, float]:
        total = prior.var * self.values**2 + noise_var
        gain = prior.var * self.values / total
        error = y @ self.left.conj() - self.values * (self.right @ prior.mean)
        count = len(prior.mean)
        left_over = (count - len(total) + (noise_var / total).sum()) / count
        return ((gain * error).conj() @ self.right).conj(), gain @ self.values / count, left_over


class Recovery(NamedTuple):
    """The end of the iteration.

    Attributes:
        mean: The denoiser's posterior mean, [N].
        var: Its posterior variance, [N].
        support: [N] bool.
        message: The denoiser's extrinsic belief.
        denoiser: With its density as learnt.
        converged: Whether the mean settled.
    """

    mean: Vector
    var: Vector
    support: Array
    message: Belief
    denoiser: Denoiser
    converged: bool


@dataclass(frozen=True)
class Iteration:
    """How long to iterate.

    Attributes:
        limit: The most rounds.
        tolerance: The squared change of the mean in a round, over its variance, below which it stops.
    """

    limit: int
    tolerance: float

    def recover(
        self,
        spectrum: Spectrum,
        y: Vector,
        noise_var: float,
        power: float,
        denoiser: Denoiser,
        learning: float = 0.0,
    ) -> Recovery:
        """Estimate v from y = A v + noise, starting from its prior variance `power`.

        Args:
            learning: The weight of this snapshot in the density of a `BernoulliGaussian` denoiser.
        """
        count = spectrum.right.shape[1]
        message, first = Belief(np.zeros(count), power), denoiser
        previous = message.mean
        for round_ in range(self.limit):
            noisy = spectrum.extrinsic(message, y, noise_var)
            mean, var = _denoise(denoiser, noisy)
            linear = min(power / (power + noisy.var), 1 - MIN_KEPT)
            kept = float(np.clip(var.mean() / noisy.var, MIN_KEPT, max(MAX_KEPT, linear)))
            new = Belief((mean - kept * noisy.mean) / (1 - kept), noisy.var * kept / (1 - kept))
            weight = DAMPING if round_ else 1.0
            message = Belief(blend(message.mean, new.mean, weight), blend(message.var, new.var, weight))
            if learning and isinstance(first, BernoulliGaussian) and isinstance(denoiser, BernoulliGaussian):
                density = blend(first.density, denoiser.activity(*noisy).mean(), learning)
                denoiser = replace(first, density=float(np.clip(density, 0.5 / count, 1.0)))
            converged = bool(abs2(mean - previous).mean() <= self.tolerance * kept * noisy.var)
            if converged:
                break
            previous = mean
        return Recovery(mean, var, abs2(mean) > var, new, denoiser, converged)


def _denoise(denoiser: Denoiser, noisy: Belief) -> tuple[Vector, Vector]:
    result = denoiser(noisy.mean, noisy.var)
    if not (isinstance(result, tuple) and len(result) == 2 and np.shape(result[0]) == noisy.mean.shape):
        raise InputError(f"denoiser must return a mean [{len(noisy.mean)}] and a variance, as a tuple.")
    var = checks.variances("The denoiser's variance", result[1])
    return checks.finite_array("The denoiser's mean", result[0]), checks.per_coefficient(
        "The denoiser's variance", var, len(noisy.mean)
    )
