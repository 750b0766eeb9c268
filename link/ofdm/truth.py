"""What the uplinks make of a user's paths: its response, and the statistics that a genie is told."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from chanest.arrays import Array, Matrix, Vector, abs2, adjoint
from chanest.channels.base import Multipath, Statistics, path_terms, stretches
from chanest.doppler.spectrum import Spectrum
from chanest.receivers.ofdm.genie import TrueStatistics

# The most times at which a genie is told the delays of paths that move.
MAX_SNAPSHOTS = 16


class Arrival(NamedTuple):
    """One user's paths as the receiver's FFT sees them.

    Attributes:
        paths: On each OFDM symbol of the trial, with the user's timing offset.
        basis: From delays in seconds to their responses on the used subcarriers, [K, delays].
        edge: The highest frequency of those, in Hz.
    """

    paths: Multipath
    basis: Callable[[Vector], Matrix]
    edge: float

    def response(self) -> Array:
        """[ports, antennas, symbols, K]."""
        terms = path_terms(self.paths, self.basis, self.edge)
        parts = [np.tensordot(gains.transpose(3, 2, 0, 1), basis.T, axes=1) for _, basis, gains in terms]
        return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=2)

    def during(self, symbols: slice) -> "Arrival":
        delays, gains = self.paths
        return self._replace(paths=Multipath(delays if delays.ndim == 1 else delays[symbols], gains[symbols]))

    def rms_responses(self, powers: Array) -> Matrix:
        """A root [K, any] of the subcarriers' covariance, from powers [paths] or [symbols, paths]."""
        delays = self.paths.delays
        powers = np.broadcast_to(powers, self.paths.gains.shape[:2])
        if delays.ndim == 1:
            return self.basis(delays) * np.sqrt(powers.mean(axis=0))
        # A path that moves stands at several delays, and each has the power of the symbols nearest to it.
        pieces = len(stretches(delays, self.edge))
        distinct, place = np.unique(delays, return_inverse=True)
        # Delays that only jump are told as they are, and those that drift at a few times.
        if len(distinct) > pieces * delays.shape[1]:
            count = min(pieces + 2, MAX_SNAPSHOTS, len(delays))
            nearest = np.rint(
                np.rint(np.linspace(0, count - 1, len(delays))) * (len(delays) - 1) / (count - 1)
            )
            distinct, place = np.unique(delays[nearest.astype(int)], return_inverse=True)
        shares = np.bincount(place.ravel(), powers.ravel()) / len(delays)
        return self.basis(distinct[shares > 0]) * np.sqrt(shares[shares > 0])


class Told(NamedTuple):
    """One user's arrival, with the model's statistics and the factor by which the link scales it."""

    arrival: Arrival
    statistics: Statistics
    scale: float

    def layers(self, precoder: Matrix) -> list[tuple[Matrix, Matrix | None]]:
        """For each layer, the roots of its covariances between the subcarriers and between the antennas."""
        arrival, stated = self.arrival, self.statistics
        if stated.powers is None:
            by_layer = np.tensordot(precoder.T, arrival.paths.gains, axes=(1, 2))
            return [
                (
                    self.scale * arrival.rms_responses(abs2(gains).mean(axis=-1)),
                    gains.reshape(-1, gains.shape[-1]).T,
                )
                for gains in by_layer
            ]
        covariance = np.eye(len(precoder)) if stated.user is None else stated.user
        shares = np.maximum((precoder.T @ covariance @ precoder.conj()).diagonal().real, 0)
        responses = self.scale * arrival.rms_responses(np.asarray(stated.powers))
        return [(responses * np.sqrt(share), stated.station) for share in shares]


def true_statistics(
    users: Sequence[Told], precoder: Matrix, symbol_duration: float, shifts: Vector | None
) -> TrueStatistics:
    """Of all streams. `precoder` is each user's, and `shifts` are frequency offsets in cycles per symbol."""
    responses, roots = zip(*(layer for user in users for layer in user.layers(precoder)), strict=True)
    spatial = correlation = None
    if any(root is not None for root in roots):
        antennas = users[0].arrival.paths.gains.shape[-1]
        spatial = _stacked([np.eye(antennas) if root is None else root for root in roots])
        if all(user.statistics.is_separable for user in users):
            correlation = spatial[0] @ adjoint(spatial[0])
    spectra = _stacked([np.array(user.statistics.spectrum) for user in users]).repeat(
        precoder.shape[1], axis=0
    )
    spectra[:, 1:] *= symbol_duration
    spectrum = Spectrum(*(spectra[0] if (spectra == spectra[0]).all() else spectra.swapaxes(0, 1)))
    return TrueStatistics(_stacked(responses), spectrum, spatial, shifts, correlation)


def _stacked(matrices: Sequence[Matrix]) -> Array:
    """With columns of zeros behind the narrower ones."""
    width = max(matrix.shape[1] for matrix in matrices)
    stack = np.zeros(
        (len(matrices), len(matrices[0]), width), np.result_type(float, *{m.dtype for m in matrices})
    )
    for padded, matrix in zip(stack, matrices, strict=True):
        padded[:, : matrix.shape[1]] = matrix
    return stack
