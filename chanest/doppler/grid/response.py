"""From a fit to the frequency response and its error variance."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import fft

from chanest.arrays import TINY, Array, Matrix, Vector, abs2
from chanest.doppler.comb import CombPosterior
from chanest.doppler.grid.delay_spectra import DelaySpectra, refined_gains
from chanest.doppler.grid.delays import cell_snr
from chanest.doppler.grid.error_variance import beyond_pilots, fading_error, learning_error
from chanest.doppler.grid.pilots import PilotModel
from chanest.doppler.grid.window import Window
from chanest.doppler.learning import Fit
from chanest.doppler.tuning import (
    MAX_PROBES,
    MODEL_SLACK,
    SIGNIFICANCE,
)


class CombReadout(NamedTuple):
    """The arguments of `CombPosterior.response`."""

    offsets: Vector
    step: int
    first: Vector


@dataclass(frozen=True)
class Channel:
    """The fit to some links, and the way from its coefficients to the subcarriers.

    Attributes:
        fit: Its sequences are the bundles of subcarriers times the antennas.
        readout: From the coefficients to the subcarriers: a matrix [K, N], or a comb's FFT.
        delays: Of the stream's own coefficients, which come first: [B, any].
        atoms_per_cell: How many of them share a resolution cell, or None for paths off the grid.
        left_out: The power of the delays that are too weak to be worth a coefficient.
        spectra: By link, for those whose delays have Doppler spectra of their own.
    """

    fit: Fit
    readout: Matrix | CombReadout
    delays: Matrix
    atoms_per_cell: float | None
    left_out: float = 0.0
    spectra: Mapping[int, DelaySpectra] = field(default_factory=dict)

    def take(self, link: int) -> "Channel":
        own = np.array([link])
        fit = Fit.of(self.fit.observations.take(own), self.fit.statistics.take(own))
        return self.with_fit(fit, own)

    def with_fit(self, fit: Fit, links: Vector) -> "Channel":
        """With another fit, whose links use the readouts of these links."""
        readout = self.readout
        if isinstance(readout, CombReadout):
            readout = readout._replace(first=readout.first[links])
        spectra = {new: self.spectra[old] for new, old in enumerate(links.tolist()) if old in self.spectra}
        return replace(self, fit=fit, readout=readout, delays=self.delays[links], spectra=spectra)

    def columns(self, link: int, atoms: Vector) -> Matrix:
        """The response of these coefficients of a link on the subcarriers, [K, atoms]."""
        if not isinstance(self.readout, CombReadout):
            return self.readout[:, atoms]
        (offsets, step, first), count = self.readout, self.delays.shape[1]
        turns = np.outer(offsets, first[link] + (atoms - first[link]) % count) % (count * step)
        return np.exp(-2j * np.pi / (count * step) * np.arange(count * step))[turns]

    @property
    def on_comb(self) -> bool:
        return isinstance(self.readout, CombReadout)

    @cached_property
    def snr(self) -> Array:
        """The SNR of the resolution cell round each coefficient, [B, N]."""
        return cell_snr(self.fit, self.atoms_per_cell or 1.0)

    def at_pilots(self, model: PilotModel, window: Window) -> Array:
        """What each stream adds to the pilots of a window, [streams, B, L, o, m]."""
        gains = self.fit.posterior.mean(window.times)
        if isinstance(self.readout, CombReadout):
            return fft.fft(gains)[None, ..., : window.y.shape[-1]]
        by_stream = np.moveaxis(gains.reshape(*gains.shape[:-1], len(model.weights), -1), -2, 0)
        positions = model.positions[window.pattern][None, None, None]
        response = np.take_along_axis(by_stream @ self.readout.T, positions, -1)
        return response * model.weights[:, None, None, window.pattern]

    def mean_variance(self, at: Vector) -> Vector:
        """The mean error variance on these symbols, [B]."""
        return self.response(at)[1].mean(axis=(1, 2, 3))

    def misfit(self, model: PilotModel, window: Window) -> Vector:
        """The power that the fit leaves in the pilots beyond the noise, where that is significant: [B]."""
        count = np.count_nonzero(model.weights[0, window.pattern]) * window.y.shape[1]
        residual = abs2(window.y - self.at_pilots(model, window).sum(axis=0)).sum(axis=(1, 2, 3)) / count
        noise_var = self.fit.statistics.noise_var
        excess = residual - noise_var
        return np.where(excess > (MODEL_SLACK + SIGNIFICANCE / np.sqrt(count)) * noise_var, excess, 0.0)

    def response(self, at: Vector) -> tuple[Array, Array]:
        """The frequency response [B, L, at, K], and its error variance [B, 1, at, K]."""
        posterior = self.fit.posterior
        if isinstance(self.readout, CombReadout):
            assert isinstance(posterior, CombPosterior)
            mean, variance = posterior.response(at, *self.readout)
        else:
            own = np.pad(self.readout, ((0, 0), (0, self.snr.shape[1] - self.readout.shape[1])))
            mean = posterior.mean(at) @ own.T
            sampled = probes(len(own))
            variance = posterior.variance(at, own[sampled])[
                ..., np.searchsorted(sampled, np.arange(len(own)))
            ]
        for link in self.spectra:
            mean[link], variance[link] = self.take(link)._with_own_spectra(at, mean[link], variance[link])
        overlooked = (
            self.left_out + beyond_pilots(variance, self.learning_error) + fading_error(self.fit, variance)
        )
        return mean, (variance + overlooked)[:, None]

    def _with_own_spectra(self, at: Vector, mean: Array, variance: Matrix) -> tuple[Array, Matrix]:
        """What replaces the response and the posterior variance of a single link."""
        delays = self.delays[0]
        readout = self.columns(0, np.arange(len(delays)))
        # The variance changes alike across the band, so a few subcarriers show by how much.
        sampled = np.linspace(0, len(readout) - 1, 6).astype(int)[1:-1]
        refined = refined_gains(self.fit, self.spectra[0], delays, at, readout[sampled])
        if refined is None:
            return mean, variance
        gains, at_probes = refined
        change = at_probes.sum(axis=1) / (variance[:, sampled].sum(axis=1) + TINY)
        return gains @ readout.T, variance * change[:, None]

    @cached_property
    def learning_error(self) -> Vector:
        return learning_error(self.fit, self.snr[:, : self.delays.shape[1]], self.atoms_per_cell or 1.0)


def probes(subcarriers: int) -> Vector:
    """The subcarriers on which the variance is computed: a wide band's edges, and a sample between them."""
    if subcarriers <= MAX_PROBES:
        return np.arange(subcarriers)
    edge = np.arange(MAX_PROBES // 4)
    between = np.linspace(0, subcarriers - 1, MAX_PROBES // 2).astype(int)
    return np.unique(np.r_[edge, between, subcarriers - 1 - edge])
