"""Estimators that are told the channel's true statistics."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from chanest import checks
from chanest.arrays import Array, Matrix, Vector, abs2, adjoint
from chanest.doppler.grid.pilots import PilotModel
from chanest.doppler.learning import Fit
from chanest.doppler.model import Fading, Observations, Patterns, Statistics
from chanest.doppler.spectrum import Spectrum
from chanest.doppler.tuning import NOISE_FLOOR
from chanest.receivers.ofdm.layout import GridLayout

# Of the strongest eigenvalue of the antennas' covariance. Weaker ones are rounding.
WEAKEST_BEAM = 1e-9


class TrueStatistics(NamedTuple):
    """Uncorrelated paths. Those of one stream fade alike.

    Attributes:
        paths: Each path's response on the used subcarriers, times its rms gain: [streams, K, paths].
        spectrum: Their Doppler spectrum, in cycles per OFDM symbol. Its fields are [streams, shapes] where
            the streams differ.
        spatial: The antennas' covariance is S S^H for this S, [streams, antennas, any], up to a
            factor. Without it, they are independent.
        shifts: Each stream's frequency offset, in cycles per OFDM symbol, which moves its spectrum.
        correlation: The antennas' covariance, where it is the same for every path of every stream.
    """

    paths: Array
    spectrum: Spectrum
    spatial: Array | None = None
    shifts: Vector | None = None
    correlation: Matrix | None = None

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
        return self.spectrum_of(stream).kernel(times, times)

    def spectrum_of(self, stream: int) -> Spectrum:
        """With the stream's frequency offset."""
        own = (
            self.spectrum if self.spectrum.weight.ndim == 1 else Spectrum(*(f[stream] for f in self.spectrum))
        )
        return own if self.shifts is None else own._replace(shift=own.shift + self.shifts[stream])


def wiener(
    layout: GridLayout, truth: TrueStatistics, y: Array, noise_var: float, at: Vector | None = None
) -> tuple[Array, Array]:
    """The 2-D Wiener filter of one grid. It takes the antennas one by one, unless it knows their correlation.

    Args:
        y: [antennas, symbols, K].
        at: The symbols to estimate; by default all.

    Returns:
        The responses and their error variances, [antennas, streams, symbols, K].
    """
    at = np.arange(layout.num_symbols) if at is None else at
    if truth.correlation is not None:
        return _by_eigenbeam(layout, truth, y, noise_var, at)
    results = []
    for stream, own in enumerate(truth.paths):
        model = PilotModel.of(layout.heard_with(stream), layout.subcarriers, layout.fft_size)
        sharing = np.roll(truth.paths, -stream, axis=0)[model.streams]
        matrices = model.sensing(sharing)
        pilots, turn = model.measure(y, layout.stream_pilots[stream]), 1.0
        noise = max(noise_var / model.amplitude**2, NOISE_FLOOR * float(np.abs(own).max()) ** 2)
        streams = (stream + model.streams) % len(truth.paths)
        spectra = np.array(truth.spectrum).reshape(4, -1, truth.spectrum.weight.shape[-1])
        spectra = spectra[:, streams % spectra.shape[1]]
        if (spectra != spectra[:, :1]).any():
            results.append(_with_own_spectra(model, pilots, matrices, truth, streams, noise, at))
            continue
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
        fading = Fading.of(Spectrum(*spectra[:, :1]))
        statistics = Statistics(np.ones((1, matrices.shape[-1])), fading, np.array([noise]))
        posterior = Fit.of(observations, statistics).posterior
        readout = np.pad(own, ((0, 0), (0, matrices.shape[-1] - own.shape[1])))
        response = posterior.mean(at)[0] @ readout.T * turn
        results.append((response, np.broadcast_to(posterior.variance(at, readout)[0], response.shape)))
    responses, variances = zip(*results, strict=True)
    return np.stack(responses, axis=1), np.stack(variances, axis=1)


def _by_eigenbeam(
    layout: GridLayout, truth: TrueStatistics, y: Array, noise_var: float, at: Vector
) -> tuple[Array, Array]:
    """The eigenvectors of the antennas' covariance fade independently, with its eigenvalues as powers."""
    assert truth.correlation is not None
    powers, beams = np.linalg.eigh(truth.correlation)
    heard = powers > WEAKEST_BEAM * powers.max()
    results = [
        wiener(
            layout,
            truth._replace(paths=truth.paths * np.sqrt(power), correlation=None),
            own[None],
            noise_var,
            at,
        )
        for power, own in zip(powers[heard], np.tensordot(adjoint(beams[:, heard]), y, axes=1), strict=True)
    ]
    responses, variances = map(np.concatenate, zip(*results, strict=True))
    return np.tensordot(beams[:, heard], responses, axes=1), np.tensordot(
        abs2(beams[:, heard]), variances, axes=1
    )


def _with_own_spectra(
    model: PilotModel,
    pilots: Array,
    matrices: Array,
    truth: TrueStatistics,
    streams: Vector,
    noise: float,
    at: Vector,
) -> tuple[Array, Array]:
    """For streams that share pilots and fade differently, whose covariance is no Kronecker product."""
    # Pilots outside the span of the paths hold noise alone.
    spans, sensing = (part[model.pattern] for part in np.linalg.qr(matrices))
    z = np.einsum("aom,omr->ora", pilots, spans.conj()).reshape(-1, len(pilots))
    checks.size(
        "The genie's covariance, for users who share pilots and differ in speed,", (len(z), len(z)), 2**24
    )
    by_stream, times = (
        np.split(sensing.reshape(len(z), -1), len(streams), axis=1),
        model.symbols.repeat(sensing.shape[1]),
    )
    covariance = noise * np.eye(len(z), dtype=complex)
    for stream, own in zip(streams, by_stream, strict=True):
        covariance += own @ adjoint(own) * truth.spectrum_of(stream).kernel(times, times)
    root, readout = np.linalg.cholesky(covariance), truth.paths[streams[0]]
    # The covariance between the pilots and each path at each wanted symbol, [pilots, at, paths].
    cross = truth.spectrum_of(streams[0]).kernel(times, at)[..., None] * by_stream[0][:, None]
    reach = solve_triangular(root, cross.reshape(len(z), -1), lower=True).reshape(cross.shape).swapaxes(0, 1)
    gains = adjoint(reach) @ solve_triangular(root, z, lower=True)
    error = np.eye(readout.shape[1]) - adjoint(reach) @ reach
    response = (readout @ gains).transpose(2, 0, 1)
    variance = np.maximum((readout @ error * readout.conj()).sum(axis=-1).real, 0)
    return response, np.broadcast_to(variance, response.shape)


def _observations(model: PilotModel, pilots: Array, matrices: Array) -> Observations:
    """One link's pilots [antennas, o, m], under the A of each pattern."""
    if len(matrices) > 1:
        return Observations.of(pilots[None], model.symbols, Patterns(matrices, model.pattern))
    # Pilots outside the span of the paths hold noise alone.
    span, sensing = np.linalg.qr(matrices[0])
    return Observations.of((pilots @ span.conj())[None], model.symbols, sensing)
