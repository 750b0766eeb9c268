"""Give each beam of an array its own delay profile."""

from functools import reduce

import numpy as np
from scipy.linalg import toeplitz

from chanest.arrays import TINY, Array, Matrix, Vector, abs2, adjoint
from chanest.trackers.doppler.model import Statistics
from chanest.trackers.doppler.separable import SeparableObservations

PASSES = 3
# A beam's power at a delay is averaged over this many resolution cells, and leans on the
# beam's overall level with the weight of this many observations.
SMOOTHING_CELLS = 2.0
PRIOR_WEIGHT = 1.0


def beam_basis(gains: Array, array_shape: tuple[int, ...]) -> Matrix:
    """Orthonormal beams [antennas, antennas] that fit the path gains [antennas, ...].

    Each axis of a uniform array has a Toeplitz covariance, with few enough unknowns not to overfit.
    """
    axes = []
    for axis, length in enumerate(array_shape):
        along = np.moveaxis(gains.reshape(*array_shape, -1), axis, 0).reshape(length, -1)
        scatter = along @ adjoint(along)
        axes.append(np.linalg.eigh(toeplitz([scatter.diagonal(-lag).mean() for lag in range(length)]))[1])
    return reduce(np.kron, axes)


def beam_statistics(beam: SeparableObservations, pooled: Statistics, cells: Vector) -> Statistics:
    """Scale the powers that all antennas share to one beam. `cells` are the columns' delays."""
    nearness = np.exp(-0.5 * (np.subtract.outer(cells, cells) / SMOOTHING_CELLS) ** 2)
    statistics = pooled
    for _ in range(PASSES):
        evidence, power = beam.slopes(statistics).evidence, statistics.power
        energy, freedom = power * evidence.observed * (power / pooled.power), power * evidence.expected
        level = (energy.sum() + 0.1) / (freedom.sum() + 0.1 + TINY)
        scale = (nearness @ energy + PRIOR_WEIGHT * level) / (nearness @ freedom + PRIOR_WEIGHT)
        statistics = pooled._replace(power=pooled.power * scale)
    return statistics


def signal_subspace(observations: SeparableObservations, statistics: Statistics) -> Matrix:
    """The combinations of pilots [m, D] that any beam's signal can reach above the noise."""
    modes = observations.modes(statistics.power)
    heard = modes.gain * observations.y[..., 0].size > 1e-2 * statistics.noise_var
    return modes.basis[:, heard | (abs2(modes.gain) == abs2(modes.gain).max())]
