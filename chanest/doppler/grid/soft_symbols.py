"""One link's channel from soft data symbols as well as pilots. docs/methods/data-aided.md has the method.

This is a step of EM. A symbol with the posterior mean m and variance v adds the expected squared error
|y - m h|^2 + v |h - overlap|^2 to the cost of a channel h, where the overlap is 0 for a lone stream. A pilot
has v = 0. A symbol of which nothing is known observes nothing, and adds its power to the others' noise.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from chanest.arrays import TINY, Array, Matrix, Vector, abs2, adjoint
from chanest.doppler.grid.band import Track
from chanest.doppler.grid.beams import beam_basis
from chanest.doppler.grid.error_variance import beyond_pilots
from chanest.doppler.grid.response import between_probes, probes
from chanest.doppler.model import Fading
from chanest.doppler.tuning import EVEN_SHARE, NEGLIGIBLE, STREAM_SWEEPS
from chanest.doppler.weighted import WeightedSolve, modes_of, modes_of_covariance


class SoftGrid(NamedTuple):
    """What one link received, and what is known of what S streams sent.

    Attributes:
        y: [antennas, T, K].
        mean: Of the symbols, [S, T, K].
        variance: In the same shape. Both are zero for an unknown symbol.
        overlap: From `overlap`, [antennas, S, T, K].
        noise_var: With the unknown symbols' power, as a mean over the antennas: [T, K].
        noise_shares: Each antenna's noise over that mean.
        times: The symbols, counted on through the slots: [T].
    """

    y: Array
    mean: Array
    variance: Array
    overlap: Array
    noise_var: Matrix
    noise_shares: Vector
    times: Vector

    @classmethod
    def joined(cls, slots: Sequence["SoftGrid"]) -> "SoftGrid":
        y, mean, variance, overlap, noise_var, shares, times = zip(*slots, strict=True)
        join = partial(np.concatenate, axis=-2)
        symbols = join(mean), join(variance), join(overlap)
        return cls(join(y), *symbols, join(noise_var), shares[-1], np.concatenate(times))

    @property
    def precision(self) -> Array:
        """One over the noise variance, [antennas, T, K]."""
        return 1 / (self.noise_shares[:, None, None] * self.noise_var)

    @property
    def samples(self) -> int:
        """The entries of y that observe any stream."""
        return len(self.y) * int(np.count_nonzero(self.mean.any(axis=0)))

    @property
    def weights(self) -> Array:
        """What each element tells of each stream's channel, [S, T, K]."""
        return (abs2(self.mean) + self.variance) / self.noise_var

    @property
    def is_even(self) -> bool:
        """Whether all OFDM symbols tell about as much of each stream."""
        by_symbol = self.weights.mean(axis=2)
        return bool((by_symbol.mean(axis=1) ** 2 > EVEN_SHARE * (by_symbol**2).mean(axis=1)).all())

    def residual(self, h: Array) -> Array:
        """What the channels h [antennas, S, T, K] leave of y."""
        return self.y - np.einsum("astk,stk->atk", h, self.mean)


class Response(NamedTuple):
    """The channels of one link and their error variances, both [antennas, S, T, K]."""

    mean: Array
    variance: Array


class Prior(NamedTuple):
    """What the engine has learnt of one stream on a group of like bundles.

    Attributes:
        columns: The subcarriers of each bundle, [bundles, k].
        frequency: The modes of a bundle's covariance, [k, any].
        fading: Of this link alone.
        learning_error: The error variance that comes of having learnt these.
    """

    columns: Matrix
    frequency: Matrix
    fading: Fading
    learning_error: Vector

    @classmethod
    def of(cls, track: Track, columns: Matrix) -> "Prior":
        """From the track of one link. The steps of its gain and timing are part of the modes."""
        channel, frame = track.channel, track.frame
        power, fading, _ = channel.fit.statistics
        active = np.flatnonzero(power[0])
        frequency = modes_of(channel.columns(0, active) * np.sqrt(power[0, active]))
        frequency = frequency if active.size else np.zeros((columns.shape[1], 1))
        steps = frame.gain * np.exp(-1j * frame.slope * channel.dictionary.model.subcarriers)
        return cls(columns, frequency * steps[:, None], fading, channel.learning_error * frame.gain**2)

    def fits_anything(self, grid: SoftGrid) -> bool:
        """Whether it has a degree of freedom for most elements of a slot, as wrong symbols would teach it."""
        time = np.linalg.eigvalsh(self.fading.kernel(grid.times, grid.times)[0])
        snr = np.outer(time, abs2(self.frequency).sum(axis=0)) * grid.weights.mean()
        return bool((snr > 1).sum() > len(time) * len(self.frequency) / 2)


def overlap(h: Array, noise_var: Vector) -> Array:
    """The part of each stream's channel [antennas, S, T, K] that an LMMSE equaliser gives up to the others.

    Soft symbols rest on the noise only in the direction of the rest. Without this term, streams from similar
    directions would bias each other's estimates.
    """
    streams = h.shape[1]
    if streams == 1:
        return np.zeros_like(h)
    matrix = h.transpose(2, 3, 0, 1)
    covariance = np.linalg.inv(adjoint(matrix) @ (matrix / noise_var[:, None]) + np.eye(streams))
    heard = matrix @ covariance / covariance.diagonal(0, 2, 3)[..., None, :]
    return h - heard.transpose(2, 3, 0, 1)


def solve(
    grid: SoftGrid, priors: Sequence[Sequence[Prior]], start: Array, array_shape: tuple[int, ...] | None
) -> Response:
    """The posterior under each stream's priors, on the last symbols of the grid.

    The streams are solved in turn, each with the others taken out of y. Their symbols are independent or
    orthogonal, so a few sweeps reach the joint posterior mean.

    Args:
        start: An earlier estimate of those symbols, [antennas, S, symbols, K].
    """
    antennas, streams, symbols, _ = start.shape
    whiten = 1 / np.sqrt(grid.noise_shares)[:, None, None]
    last, variance = slice(-symbols, None), np.empty(start.shape)
    h = np.zeros((antennas, *grid.mean.shape), complex)
    h[:, :, last] = start * whiten[:, None]
    residual, solvers = grid._replace(y=grid.y * whiten).residual(h), []
    weights = grid.weights
    for stream, own in enumerate(priors):
        basis, levels = _beams(start[:, stream], grid.noise_shares, array_shape)
        for prior in own:
            time = modes_of_covariance(prior.fading.kernel(grid.times, grid.times)[0])
            for columns in prior.columns:
                band = slice(columns[0], columns[-1] + 1)
                solver = WeightedSolve(time, prior.frequency, weights[stream, :, band], levels)
                variance[:, stream, :, band] = _error_variance(solver, prior, last, grid.noise_shares)
                solvers.append((stream, band, basis, solver))

    for _ in range(STREAM_SWEEPS if streams > 1 else 1):
        for stream, band, basis, solver in solvers:
            sent, own_h = grid.mean[stream, :, band], h[:, stream, :, band]
            alone = residual[..., band] + sent * own_h
            pull = grid.variance[stream, :, band] * grid.overlap[:, stream, :, band] * whiten
            matched = (
                np.tensordot(adjoint(basis), sent.conj() * alone + pull, axes=1) / grid.noise_var[:, band]
            )
            own_h[:] = np.tensordot(basis, solver.mean(matched), axes=1)
            residual[..., band] = alone - sent * own_h
    return Response(h[:, :, last] / whiten[:, None], variance)


def as_pilots(grid: SoftGrid, estimate: Response) -> tuple[Array, Vector]:
    """Each stream as if it had a unit pilot on every element: z [antennas, S, T, K], and its noise [S].

    z is the estimate plus its weighted residual. It is y / x where a single stream's x is known and has
    a constant modulus. Otherwise, some of the estimate's error remains in it, and counts as noise.
    """
    weights, error = grid.weights, estimate.variance.mean(axis=0)
    level = weights.mean(axis=(1, 2), keepdims=True)
    gain = grid.mean.conj() / (grid.noise_var * level)
    sent_error = abs2(grid.mean) * error
    noise = abs2(gain) * (grid.noise_var + sent_error.sum(axis=0) - sent_error)
    noise += (weights / level - 1) ** 2 * error
    pull = grid.variance / (grid.noise_var * level) * (grid.overlap - estimate.mean)
    return estimate.mean + pull + gain * grid.residual(estimate.mean)[:, None], noise.mean(axis=(1, 2))


def deviance(grid: SoftGrid, estimate: Response) -> tuple[float, float]:
    """The weighted residual energy, and the degrees of freedom that the estimate spent on this grid.

    The first plus twice the second is Stein's unbiased estimate of the weighted error, up to a constant.
    """
    # What a stream sends where none is known adds only to the noise, and says nothing of the estimate.
    precision = grid.precision * grid.mean.any(axis=0)
    freedom = np.einsum("astk,stk->atk", estimate.variance, abs2(grid.mean)) * precision
    cost = abs2(grid.residual(estimate.mean)) + np.einsum(
        "astk,stk->atk", abs2(estimate.mean - grid.overlap), grid.variance
    )
    return float((cost * precision).sum()), float(np.minimum(freedom, 1).sum())


def missing_share(grid: SoftGrid, estimate: Response) -> Array:
    """The share of each OFDM symbol's information that the uncertain data symbols lack, [S, T, 1].

    A step of EM keeps that share of the error of the estimate that the soft symbols came from.
    """
    power = (abs2(estimate.mean) / grid.noise_shares[:, None, None, None]).mean(axis=0) + grid.noise_var
    missing = np.minimum(grid.variance * power / grid.noise_var**2, grid.weights)
    return missing.sum(axis=2, keepdims=True) / (grid.weights.sum(axis=2, keepdims=True) + TINY)


def _error_variance(solver: WeightedSolve, prior: Prior, symbols: slice, noise_shares: Vector) -> Array:
    """Of one bundle, [antennas or 1, symbols, k]. Antennas of equal noise share it."""
    count = prior.columns.shape[1]
    sampled = probes(count)
    groups = np.arange(len(noise_shares))[:, None] if np.ptp(noise_shares) else [np.arange(len(noise_shares))]
    variance = np.array([solver.variance(symbols, sampled, own) * noise_shares[own[0]] for own in groups])
    variance = between_probes(variance, count)
    return variance + beyond_pilots(variance, prior.learning_error * noise_shares[: len(variance)])


def _beams(h: Array, noise_shares: Vector, array_shape: tuple[int, ...] | None) -> tuple[Matrix, Vector]:
    """Orthonormal beams, and the power of each over that of an antenna, once the noise is made equal."""
    if array_shape is None or np.ptp(noise_shares):
        return np.eye(len(h)), 1 / noise_shares
    basis = beam_basis(h[None], array_shape)[0]
    power = abs2(adjoint(basis) @ h.reshape(len(h), -1)).mean(axis=1)
    # An estimate understates its weak beams, so none is ruled out.
    return basis, power / (power.mean() + TINY) + 10 * NEGLIGIBLE
