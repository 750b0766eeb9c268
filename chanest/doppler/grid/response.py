"""From a fit to the frequency response and its error variance."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy import fft
from scipy.interpolate import make_interp_spline

from chanest.arrays import TINY, Array, Matrix, Vector
from chanest.doppler.comb import CombPosterior
from chanest.doppler.grid.aliases import cut_delays
from chanest.doppler.grid.delay_spectra import DelaySpectra, refined_gains
from chanest.doppler.grid.dictionary import Dictionary
from chanest.doppler.grid.error_variance import beyond_pilots, fading_error, learning_error
from chanest.doppler.grid.window import Window
from chanest.doppler.iterative import IterativePosterior
from chanest.doppler.learning import Fit
from chanest.doppler.model import unwrapped_bins
from chanest.doppler.priors import cell_sum
from chanest.doppler.tuning import CERTAIN_CELL, CROWDED, MAX_PROBES, SPARSE


@dataclass(frozen=True)
class Channel:
    """The fit to some links, and the way from its coefficients to the subcarriers.

    Attributes:
        fit: Its sequences are the bundles of subcarriers times the antennas.
        dictionary: That it was made with.
        delays: Of each stream's coefficients, [B, N].
        crowded: Whether a link's paths nearly fill the delays that the pilots resolve, [B].
        off_grid: For paths at free delays, their response on the subcarriers, [K, N].
        spectra: By link, for those whose delays have Doppler spectra of their own.
    """

    fit: Fit
    dictionary: Dictionary
    delays: Matrix
    crowded: Vector
    off_grid: Matrix | None = None
    spectra: Mapping[int, DelaySpectra] = field(default_factory=dict)

    @classmethod
    def of(cls, fit: Fit, dictionary: Dictionary, max_delay: float | None) -> "Channel":
        """On a comb, this chooses among each delay's aliases."""
        snr, bins = cell_snr(fit, dictionary.oversampling), dictionary.bins
        if not dictionary.wraps:
            paths = (snr > CERTAIN_CELL).sum(axis=1) / dictionary.oversampling / len(dictionary.model.weights)
            delays = np.broadcast_to(dictionary.spacing * bins, (len(snr), len(bins)))
            is_ambiguous = (paths > SPARSE * len(dictionary.model.tones) + 1) & (not dictionary.resolved)
            return cls(fit, dictionary, delays, is_ambiguous | (paths > CROWDED * dictionary.capacity))
        latest = (max_delay or 0) / (dictionary.spacing * len(bins))
        first, extent = cut_delays(snr, dictionary.oversampling, latest)
        delays = dictionary.spacing * unwrapped_bins(first, len(bins))
        return cls(fit, dictionary, delays, extent > CROWDED)

    def take(self, links: Vector, fit: Fit | None = None) -> "Channel":
        """These links, perhaps with another fit."""
        spectra = {new: self.spectra[old] for new, old in enumerate(links.tolist()) if old in self.spectra}
        fit = fit or self.fit.take(links)
        return replace(self, fit=fit, delays=self.delays[links], crowded=self.crowded[links], spectra=spectra)

    @property
    def oversampling(self) -> float:
        return self.dictionary.oversampling if self.off_grid is None else 1.0

    @property
    def amplitude(self) -> float:
        """The factor on the coefficients that is the pilots' and not the channel's."""
        return self.dictionary.amplitude if self.off_grid is None else 1.0

    @cached_property
    def snr(self) -> Array:
        """The SNR of the resolution cell round each coefficient, [B, N]."""
        return cell_snr(self.fit, self.oversampling)

    @cached_property
    def learning_error(self) -> Vector:
        return learning_error(self.fit, self.snr, self.oversampling) / self.amplitude**2

    def columns(self, link: int, atoms: Vector | slice, rows: Vector | slice = slice(None)) -> Matrix:
        """The response of these coefficients of a link on these of the subcarriers."""
        dictionary = self.dictionary
        if self._readout is not None:
            return self._readout[rows][:, atoms]
        size, offsets = dictionary.atoms * dictionary.step, dictionary.model.subcarriers - dictionary.tones[0]
        turns = np.exp(-2j * np.pi / size * np.arange(size)) / self.amplitude
        return turns[np.outer(offsets[rows], self._bins[link, atoms]) % size]

    def render(self, gains: Array, tones: Vector) -> Array:
        """The response [B, ..., tones] of one stream's gains [B, ..., N]."""
        dictionary = self.dictionary
        if self._readout is not None:
            return gains @ self._readout[np.searchsorted(dictionary.model.subcarriers, tones)].T
        offsets, size = tones - dictionary.tones[0], dictionary.atoms * dictionary.step
        if not (offsets % dictionary.step).any():
            offsets, size = offsets // dictionary.step, dictionary.atoms
        spread = gains
        if size != gains.shape[-1] or not dictionary.wraps:
            spread = np.zeros((*gains.shape[:-1], size), complex)
            for link, bins in enumerate(self._bins % size):
                spread[link][..., bins] = gains[link]
        return fft.fft(spread).take(offsets, -1, mode="wrap") / self.amplitude

    def at_pilots(self, window: Window) -> Array:
        """What each stream adds to the pilots of a window, [streams, B, L, o, m]."""
        by_stream = np.split(self.fit.posterior.mean(window.times), len(window.weights), axis=-1)
        factors = window.weights[:, None, None] * window.gain[:, None, :, None]
        return np.array([self.render(gains, window.tones) for gains in by_stream]) * factors

    def response(self, at: Vector) -> tuple[Array, Array]:
        """The frequency response [B, L, at, K], and its error variance [B, at, K]."""
        posterior, dictionary = self.fit.posterior, self.dictionary
        subcarriers = dictionary.model.subcarriers
        if isinstance(posterior, CombPosterior | IterativePosterior):
            offsets = subcarriers - dictionary.tones[0]
            first = self._bins.min(axis=1)
            mean, variance = posterior.response(at, offsets, dictionary.step, first, 1 / self.amplitude)
        else:
            mean, rows = self.render(posterior.mean(at), subcarriers), probes(len(subcarriers))
            links = range(len(mean) if dictionary.wraps and self.off_grid is None else 1)
            readout = np.array([self.columns(link, slice(None), rows) for link in links])
            variance = posterior.variance(at, readout if len(links) > 1 else readout[0])
            variance = between_probes(variance, len(subcarriers))
        for link in self.spectra:
            own = self.take(np.array([link]))
            mean[link], variance[link] = own._with_own_spectra(at, mean[link], variance[link])
        return mean, variance + beyond_pilots(variance, self.learning_error) + fading_error(
            self.fit, variance
        )

    def _with_own_spectra(self, at: Vector, mean: Array, variance: Matrix) -> tuple[Array, Matrix]:
        """What replaces the response and the posterior variance of a single link."""
        # The variance changes alike across the band, so a few subcarriers show by how much.
        rows = np.linspace(0, mean.shape[-1] - 1, 6).astype(int)[1:-1]
        readout = self.columns(0, slice(None), rows)
        refined = refined_gains(self.fit, self.spectra[0], self.delays[0], at, readout)
        if refined is None:
            return mean, variance
        gains, at_probes = refined
        change = at_probes.sum(axis=1) / (variance[:, rows].sum(axis=1) + TINY)
        return self.render(gains[None], self.dictionary.model.subcarriers)[0], variance * change[:, None]

    @property
    def _readout(self) -> Matrix | None:
        if self.off_grid is None and self.dictionary.solver == "matrix":
            return self.dictionary.readout
        return self.off_grid

    @cached_property
    def _bins(self) -> Matrix:
        return np.round(self.delays / self.dictionary.spacing).astype(int)


def cell_snr(fit: Fit, oversampling: float) -> Array:
    """The SNR of the resolution cell round each delay, in the strongest time mode: [B, N]."""
    power, _, noise_var = fit.statistics
    gain = fit.smoother.time_weights.max(axis=1) / noise_var
    return cell_sum(power * fit.smoother.column_energy, oversampling) * gain[:, None]


def probes(subcarriers: int) -> Vector:
    """The subcarriers on which the variance is computed. They lie closest at the band's edges."""
    if subcarriers <= MAX_PROBES:
        return np.arange(subcarriers)
    return np.unique(
        np.round((1 - np.cos(np.linspace(0, np.pi, MAX_PROBES))) / 2 * (subcarriers - 1))
    ).astype(int)


def between_probes(values: Array, subcarriers: int) -> Array:
    """From the `probes` on the last axis to all subcarriers, by straight lines."""
    if subcarriers <= MAX_PROBES:
        return values
    return make_interp_spline(probes(subcarriers), values, k=1, axis=-1)(np.arange(subcarriers))
