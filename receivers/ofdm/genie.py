"""Estimators that are told the channel's true statistics."""

from typing import NamedTuple

import numpy as np

from chanest.arrays import Array, Matrix, Vector, abs2, adjoint
from chanest.doppler.grid.pilots import PilotModel
from chanest.doppler.learning import Fit
from chanest.doppler.model import Fading, Observations, Patterns, Statistics
from chanest.doppler.spectrum import Spectrum
from chanest.doppler.tuning import NOISE_FLOOR
from chanest.receivers.ofdm.layout import GridLayout


class TrueStatistics(NamedTuple):
    """Uncorrelated paths that fade alike.

    Attributes:
        paths: Each path's response on the used subcarriers, times its rms gain: [streams, K, paths].
        spectrum: Their Doppler spectrum, in cycles per OFDM symbol.
        spatial: The antennas' covariance is S S^H for this S, [streams, antennas, any], up to a
            factor. Without it, they are independent.
        shifts: Each stream's frequency offset, in cycles per OFDM symbol, which moves its spectrum.
    """

    paths: Array
    spectrum: Spectrum
    spatial: Array | None = None
    shifts: Vector | None = None

    def frequency_covariance(self, stream: int | None = None) -> Matrix:
        """The covariance between subcarriers [K, K], of one stream or averaged over all."""
        paths = self.paths if stream is None else self.paths[[stream]]
        return (paths @ adjoint(paths)).mean(axis=0)

    def spatial_covariance(self, stream: int, antennas: int) -> Matrix:
        """The covariance between antennas, with a mean of 1 on the diagonal."""
        root = np.eye(antennas) if self.spatial is None else self.spatial[stream].astype(complex)
        return root @ adjoint(root) * (antennas / abs2(root).sum())

    def time_covariance(self, symbols: int | Vector, stream: int = 0) -> Matrix:
        """Between so many symbols, or between these."""
        times = np.arange(symbols) if isinstance(symbols, int) else symbols
        shift = 0.0 if self.shifts is None else self.shifts[stream]
        return self.spectrum._replace(shift=self.spectrum.shift + shift).kernel(times, times)


def wiener(
    layout: GridLayout, truth: TrueStatistics, y: Array, noise_var: float, at: Vector | None = None
) -> tuple[Array, Array]:
    """The 2-D Wiener filter of one grid, antenna by antenna.

    Args:
        y: [antennas, symbols, K].
        at: The symbols to estimate; by default all.

    Returns:
        The responses and their error variances, [antennas, streams, symbols, K].
    """
    at = np.arange(layout.num_symbols) if at is None else at
    fading = Fading.of(Spectrum(*(part[None] for part in truth.spectrum)))
    results = []
    for stream, own in enumerate(truth.paths):
        model = PilotModel.of(layout.heard_with(stream), layout.subcarriers, layout.fft_size)
        sharing = np.roll(truth.paths, -stream, axis=0)[model.streams]
        matrices = model.sensing(sharing)
        pilots, turn = model.measure(y, layout.stream_pilots[stream]), 1.0
        if truth.shifts is None:
            observations = _observations(model, pilots, matrices)
        else:
            # Each stream's offset turns its columns of A, so that all gains keep one spectrum.
            shifts = np.roll(truth.shifts, -stream)[model.streams].repeat(own.shape[1])
            turned = matrices[model.pattern] * np.exp(2j * np.pi * np.outer(model.symbols, shifts))[:, None]
            observations = Observations.of(
                pilots[None], model.symbols, Patterns(turned, np.arange(len(turned)))
            )
            turn = np.exp(2j * np.pi * shifts[0] * at)[:, None]
        noise = max(noise_var / model.amplitude**2, NOISE_FLOOR * float(np.abs(own).max()) ** 2)
        statistics = Statistics(np.ones((1, matrices.shape[-1])), fading, np.array([noise]))
        posterior = Fit.of(observations, statistics).posterior
        readout = np.pad(own, ((0, 0), (0, matrices.shape[-1] - own.shape[1])))
        response = posterior.mean(at)[0] @ readout.T * turn
        results.append((response, np.broadcast_to(posterior.variance(at, readout)[0], response.shape)))
    responses, variances = zip(*results, strict=True)
    return np.stack(responses, axis=1), np.stack(variances, axis=1)


def _observations(model: PilotModel, pilots: Array, matrices: Array) -> Observations:
    """One link's pilots [antennas, o, m], under the A of each pattern."""
    if len(matrices) > 1:
        return Observations.of(pilots[None], model.symbols, Patterns(matrices, model.pattern))
    # Pilots outside the span of the paths hold noise alone.
    span, sensing = np.linalg.qr(matrices[0])
    return Observations.of((pilots @ span.conj())[None], model.symbols, sensing)
