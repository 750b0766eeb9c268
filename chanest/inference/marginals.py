"""Measurement updates from a diagonal prior: exact, by mean field, and by belief propagation.

All three find the same mean. They differ in cost, and in how well they know its variance.
"""

from typing import NamedTuple

import numpy as np

from chanest.arrays import Matrix, Vector, abs2, adjoint
from chanest.inference.kalman import inverse_root
from chanest.inference.model import usable_noise

# Sweeps stop once one moves the means by less than this share of their variance, on average.
SWEEP_TOLERANCE = 1e-4
MAX_MEAN_FIELD_SWEEPS = 2000
MAX_BELIEF_SWEEPS = 100


class Marginals(NamedTuple):
    """The posterior of each coefficient, and the likelihood's slopes.

    Attributes:
        mean: [N].
        var: [N].
        score: A^H C^-1 (y - A prior mean) with C the covariance of y, [N].
        information: The variance of the score, [N].
        misfit: The posterior expectation of |y - A x|^2.
        converged: False if the sweeps did not settle.
    """

    mean: Vector
    var: Vector
    score: Vector
    information: Vector
    misfit: float
    converged: bool = True


def first_noise(noise_var: float | None, energy: float) -> float:
    """The noise variance to start from: the given one, or 20 dB below the received power."""
    return usable_noise(energy / 100 if noise_var is None else noise_var, energy)


def exact_update(mean: Vector, var: Vector, y: Vector, sensing: Matrix, noise_var: float) -> Marginals:
    """The diagonal of the Kalman update. Costs m^2 N."""
    whitener, _ = inverse_root((sensing * var) @ adjoint(sensing) + noise_var * np.eye(len(y)))
    whitened = whitener @ sensing
    score, information = (whitener @ (y - sensing @ mean)) @ whitened.conj(), abs2(whitened).sum(axis=0)
    posterior, explained = mean + var * score, np.minimum(var * information, 1.0)
    misfit = abs2(y - sensing @ posterior).sum() + noise_var * explained.sum()
    return Marginals(posterior, var * (1 - explained), score, information, float(misfit))


def mean_field_update(mean: Vector, var: Vector, y: Vector, sensing: Matrix, noise_var: float) -> Marginals:
    """Each coefficient takes the others as known, so variances come out too small. Costs m N a sweep."""
    from chanest.inference.sweeps import mean_field_sweeps

    residual = (y - sensing @ mean) / np.sqrt(noise_var)
    columns = np.array(sensing.T, residual.dtype, order="C")
    gain = np.einsum("nm,nm->n", columns.view(float), columns.view(float))
    shrink = noise_var / (noise_var + var * gain)
    relative, pull = var * shrink / noise_var, np.zeros(len(var), residual.dtype)
    tolerance = SWEEP_TOLERANCE * len(var)
    converged = mean_field_sweeps(columns, gain, relative, pull, residual, MAX_MEAN_FIELD_SWEEPS, tolerance)
    score = shrink * pull / np.sqrt(noise_var)
    misfit = noise_var * (abs2(residual).sum() + gain @ relative)
    return Marginals(
        mean + var * score, var * shrink, score, shrink * gain / noise_var, float(misfit), converged
    )


class BeliefPropagation:
    """Gaussian belief propagation, called like the other updates. Costs m N a sweep.

    It diverges on strongly coherent columns. Mean field, which cannot, then takes over, and the
    result says that it did not converge.
    """

    def __init__(self) -> None:
        # Kept between calls, since allocating them takes half as long as the sweeps.
        self._messages: tuple[Matrix, Matrix] = (np.empty((0, 0)), np.empty((0, 0)))

    def __call__(self, mean: Vector, var: Vector, y: Vector, sensing: Matrix, noise_var: float) -> Marginals:
        from chanest.inference.sweeps import belief_sweeps

        residual = (y - sensing @ mean) / np.sqrt(noise_var)
        rows, relative = np.require(sensing, residual.dtype, ["C", "W"]), var / noise_var
        if (self._messages[1].shape, self._messages[1].dtype) != (rows.shape, rows.dtype):
            self._messages = (np.empty(rows.shape), np.empty_like(rows))
        tolerance = SWEEP_TOLERANCE * len(var)
        precision, pull, misfit, converged = belief_sweeps(
            rows, residual, relative, *self._messages, MAX_BELIEF_SWEEPS, tolerance
        )
        if not converged:
            return mean_field_update(mean, var, y, sensing, noise_var)._replace(converged=False)
        shrink = 1 / (1 + relative * precision)
        score, information = shrink * pull / np.sqrt(noise_var), shrink * precision / noise_var
        return Marginals(mean + var * score, var * shrink, score, information, noise_var * misfit)
