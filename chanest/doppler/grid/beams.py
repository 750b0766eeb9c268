"""Give each antenna its own noise, or each beam of an array its own delay profile.

The antennas of a link share their statistics while those are learnt. For the estimate, each antenna or
beam then becomes a link of its own.
"""

from dataclasses import replace
from functools import reduce

import numpy as np
from scipy.ndimage import gaussian_filter1d

from chanest.arrays import TINY, Array, Matrix, Vector, abs2, adjoint
from chanest.doppler.grid.response import Channel
from chanest.doppler.learning import Fit
from chanest.doppler.tuning import BEAM_PRIOR, BEAM_SMOOTHING, REFINING_PASSES


def by_antenna(
    channel: Channel, at: Vector, noise_shares: Matrix, array_shape: tuple[int, ...] | None
) -> tuple[Array, Array]:
    """The response [B, bundles, antennas, at, K], and an error variance that broadcasts against it.

    Args:
        noise_shares: Each antenna's noise over the link's mean, [B, antennas].
        array_shape: Give each beam of this array its own delay profile, if the noise is equal.
    """
    links, antennas = noise_shares.shape
    equal_noise = bool((noise_shares == 1).all())
    if antennas == 1 or (equal_noise and not array_shape):
        mean, variance = channel.response(at)
        return mean.reshape(links, -1, antennas, *mean.shape[2:]), variance[:, None, None]
    basis = None
    if array_shape and equal_noise:
        basis = beam_basis(channel.fit.posterior.mean(channel.fit.observations.times), array_shape)
    owners = np.repeat(np.arange(links), antennas)
    fit = _as_links(channel.fit, owners, noise_shares, basis)
    if basis is not None:
        fit = _beam_powers(fit, channel.oversampling)
    mean, variance = (
        part.reshape(links, antennas, -1, *part.shape[-2:]) for part in channel.take(owners, fit).response(at)
    )
    if basis is not None:
        mean, variance = _across_antennas(basis, mean), _across_antennas(abs2(basis), variance)
    return mean.swapaxes(1, 2), variance.swapaxes(1, 2)


def _as_links(fit: Fit, owners: Vector, noise_shares: Matrix, basis: Array | None) -> Fit:
    """The fit with each antenna, or each beam of `basis`, as a link with the statistics of its owner."""
    links, antennas = noise_shares.shape
    y = fit.observations.y
    y = y.reshape(links, -1, antennas, *y.shape[2:]).swapaxes(1, 2)
    if basis is not None:
        y = _across_antennas(adjoint(basis), y)
    without_y = replace(fit.observations, y=fit.observations.y[:, :0]).take(owners)
    observations = replace(without_y, y=y.reshape(-1, *y.shape[2:]))
    statistics = fit.statistics.take(owners)
    return Fit.of(observations, statistics._replace(noise_var=statistics.noise_var * noise_shares.ravel()))


def _across_antennas(matrices: Array, values: Array) -> Array:
    """Apply matrices [B, antennas, antennas] to values [B, antennas, ...]."""
    return (matrices @ values.reshape(*values.shape[:2], -1)).reshape(values.shape)


def beam_basis(gains: Array, array_shape: tuple[int, ...]) -> Array:
    """Orthonormal beams [B, antennas, antennas], from gains [B, bundles times antennas, any, any].

    They are the eigenvectors of the spatial covariance. Each axis of a uniform array has a Toeplitz
    covariance, with few enough unknowns not to overfit.
    """
    gains = gains.reshape(len(gains), -1, *array_shape, gains[0, 0].size)
    by_axis = []
    for axis, length in enumerate(array_shape):
        along = np.moveaxis(gains, 2 + axis, 1).reshape(len(gains), length, -1)
        scatter = along @ adjoint(along)
        by_lag = np.stack([scatter.diagonal(-lag, 1, 2).mean(axis=1) for lag in range(length)], axis=1)
        lags = np.subtract.outer(np.arange(length), np.arange(length))
        by_axis.append(np.linalg.eigh(by_lag[:, np.abs(lags)], UPLO="L")[1])
    return np.array([reduce(np.kron, vectors) for vectors in zip(*by_axis, strict=True)])


def _beam_powers(fit: Fit, oversampling: float) -> Fit:
    """Scale the shared powers for each beam by MacKay's fixed point, pooled over neighbouring delays."""
    shared = fit.statistics.power
    width = BEAM_SMOOTHING * oversampling

    def pooled(values: Array) -> Array:
        return gaussian_filter1d(values, width, mode="wrap") * width * np.sqrt(2 * np.pi)

    def total(values: Array) -> Array:
        """With a weak prior that draws the level of a silent beam to 1."""
        return values.sum(axis=1, keepdims=True) + BEAM_PRIOR / 10

    for _ in range(REFINING_PASSES):
        power, evidence = fit.statistics.power, fit.evidence
        energy = power * evidence.quality * power / (shared + TINY)
        freedom = power * evidence.sparsity
        level = total(energy) / total(freedom)
        power = shared * (pooled(energy) + BEAM_PRIOR * level) / (pooled(freedom) + BEAM_PRIOR)
        fit = Fit(fit.smoother, fit.statistics._replace(power=power))
    return fit
