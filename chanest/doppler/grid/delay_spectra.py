"""Give each delay of a fast link a Doppler spectrum of its own, where the evidence favours that."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from chanest.arrays import Array, Matrix, Vector, abs2
from chanest.doppler.learning import Fit
from chanest.doppler.model import Comb, Elements, Fading, Patterns, comb_columns
from chanest.doppler.path_posterior import PathPosterior
from chanest.doppler.path_spectra import Lines, learn_lines, mild_taper, own_share
from chanest.doppler.tuning import (
    LONG_RECORD,
    MAX_OWN_SPECTRA,
    MAX_PATH_MODES,
    MAX_SHARE,
    NEGLIGIBLE,
    OWN_SPECTRA_TURNS,
)


class DelaySpectra(NamedTuple):
    """The spectra of one link.

    Attributes:
        delays: Those that were examined, [C].
        lines: Their spectra, of unit power.
        share: The weight of each against the spectrum that all delays share, [C].
    """

    delays: Vector
    lines: Lines
    share: Vector

    def kernels(self, delays: Vector, shared: Fading, rows: Vector, columns: Vector) -> Array:
        """R [N, rows, columns] of these delays, each of which goes by the nearest that was examined."""
        nearest = np.abs(np.subtract.outer(delays, self.delays)).argmin(axis=1)
        share = self.share[:, None, None]
        return (share * self.lines.covariance(rows, columns) + (1 - share) * shared.kernel(rows, columns))[
            nearest
        ]


def with_delay_spectra(
    fit: Fit, delays: Matrix, before: Mapping[int, DelaySpectra], renews: bool, tries: bool
) -> dict[int, DelaySpectra]:
    """By link. Those that had spectra `before` get new ones if it `renews`, and the others if it `tries`."""
    spectra = {}
    for link in np.flatnonzero(shows_spectra(fit)).tolist():
        own = before.get(link)
        if renews if own else tries:
            own = learn_delay_spectra(fit.take(np.array([link])), delays[link])
        if own:
            spectra[link] = own
    return spectra


def shows_spectra(fit: Fit) -> Vector:
    """The links whose record is long enough, and unbroken, to tell spectra apart: [B] bool."""
    observations, fading = fit.observations, fit.statistics.fading
    sensing = observations.sensing
    changes = isinstance(sensing, Elements) and np.ptp(np.abs(sensing.weights), axis=1).max() > 1e-4
    if changes or isinstance(sensing, Patterns) or len(observations.times) <= LONG_RECORD:
        return np.zeros(len(fading.renewal), bool)
    turns = fading.spectrum.width() * np.ptp(observations.times)
    return (turns > OWN_SPECTRA_TURNS) & (fading.renewal == 0) & (observations.amplitude == 1).all(axis=1)


def learn_delay_spectra(fit: Fit, delays: Vector) -> DelaySpectra | None:
    """From the fit to one link. None, unless spectra of their own are likelier for most of its power."""
    times, y, (power, fading, noise_var) = fit.observations.times, fit.observations.y[0], fit.statistics
    # Neighbouring candidates see nearly the same signal, so every other one will do.
    examined = _heard(fit)[::2]
    if not 0 < len(examined) <= MAX_OWN_SPECTRA:
        return None
    # A matched filter of unit energy leaves white noise of the same variance.
    columns = _columns(fit, examined)
    matched = mild_taper(len(columns))[:, None] * columns.conj()
    z = (y @ (matched / np.linalg.norm(matched, axis=0))).transpose(2, 0, 1)
    lines = learn_lines(z, times, noise_var[0])
    level = np.maximum(abs2(z).mean(axis=(1, 2)) - noise_var[0], 0.0)[:, None, None]
    share = own_share(z, lines.covariance(times, times), level * fading.kernel(times, times), noise_var[0])
    if np.average(share, weights=power[0, examined]) < 0.5:
        return None
    return DelaySpectra(delays[examined], lines.normalised(), np.minimum(share, MAX_SHARE))


def refined_gains(
    fit: Fit, spectra: DelaySpectra, delays: Vector, at: Vector, readout: Matrix
) -> tuple[Array, Matrix] | None:
    """The mean [L, at, N] of one link's coefficients, and the variance [at, K] of readout @ x.

    Returns None if no delay is heard, or if too many modes hold signal.
    """
    times, (power, fading, noise_var) = fit.observations.times, fit.statistics
    heard = _heard(fit)
    if not heard.size or not shows_spectra(fit)[0]:
        return None
    among, cross = (spectra.kernels(delays[heard], fading, rows, times) for rows in (times, at))
    posterior = PathPosterior(_columns(fit, heard), power[0, heard], among, noise_var[0])
    if posterior.size > MAX_PATH_MODES:
        return None
    mean = np.zeros((fit.observations.y.shape[1], len(at), power.shape[1]), complex)
    mean[..., heard] = posterior.mean(fit.observations.y[0], cross)
    return mean, posterior.variance(cross, readout[:, heard])


def _heard(fit: Fit) -> Vector:
    """The coefficients whose energy in the whole record is not negligible beside the noise."""
    power, _, noise_var = fit.statistics
    energy = power[0] * fit.smoother.column_energy * len(fit.observations.times)
    return np.flatnonzero(energy > 10 * NEGLIGIBLE * noise_var[0])


def _columns(fit: Fit, atoms: Vector) -> Matrix:
    """Those columns of A, [m, atoms]."""
    sensing = fit.observations.sensing
    if isinstance(sensing, Comb):
        return comb_columns(*sensing, atoms)
    if isinstance(sensing, Elements):
        weights = sensing.weights[0, 0, :, None]
        return weights * comb_columns(len(weights), sensing.atoms, sensing.bins[atoms])
    assert not isinstance(sensing, Patterns)
    return sensing[:, atoms]
