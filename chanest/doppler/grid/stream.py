"""`doppler-sbl` on one stream of a resource grid: slots in, the response on every element out."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from chanest.arrays import Array, Matrix, Vector, abs2
from chanest.doppler.engine import Noise
from chanest.doppler.grid.band import Band, BandState
from chanest.doppler.grid.beams import by_antenna
from chanest.doppler.grid.delay_spectra import learn_delay_spectra, shows_spectra
from chanest.doppler.grid.error_variance import holding_error
from chanest.doppler.grid.pilots import PilotModel
from chanest.doppler.grid.window import Settings, Window
from chanest.doppler.tuning import POWER_PERIOD, YOUTH


class StreamState(NamedTuple):
    """The state of a `Stream` on B links.

    Attributes:
        own: The fit to the stream's own channel.
        shared: The fit to all streams that share its pilots, if any do.
        noise_shares: Each antenna's noise over its link's mean, [B, antennas].
        misfit: The power that the fit leaves in the newest pilots beyond the noise, [B].
        crosstalk: The error that comes of separating the stream from those that share its pilots, [B].
    """

    own: BandState
    shared: BandState | None
    noise_shares: Matrix
    misfit: Vector
    crosstalk: Vector


@dataclass(frozen=True)
class Stream:
    """Estimates one stream's channel, slot by slot.

    Streams that share pilots, as in a CDM group, are first fitted together. The others are then subtracted
    from the pilots, so that this one gets a Doppler spectrum and beams of its own.

    Attributes:
        memory: The slots that a state remembers.
        array_shape: Of the antennas, if each beam is to have its own delay profile.
    """

    model: PilotModel
    settings: Settings
    memory: int = 1
    array_shape: tuple[int, ...] | None = None

    def update(
        self, state: StreamState | None, y: Array, noise_var: Matrix, slot: int, symbols: slice = slice(None)
    ) -> StreamState:
        """Take in the pilots of a slot, or those of some of its pilot symbols.

        Args:
            y: From `PilotModel.measure`: [B, bundles, antennas, o, m].
            noise_var: [B, antennas].
        """
        model = self.model
        length = self.settings.doppler.block
        times = slot * length + model.symbols[symbols]
        y = y[..., symbols, :].reshape(len(y), -1, len(times), y.shape[-1])
        stated = np.repeat(noise_var.mean(axis=1, keepdims=True) / model.amplitude**2, len(times), 1)
        new = Window(y, times, model.pattern[symbols], stated)
        since = (slot + 1 - self.memory) * length
        own_before, shared_before = (state.own, state.shared) if state else (None, None)

        if self._alone is model:
            shared = None
            own = self._fit(model, own_before, new, since)
            crosstalk = np.zeros(len(y))
        else:
            shared = self._fit(model, shared_before, new, since)
            others, noise = _other_streams(shared, model, new)
            new = new._replace(y=y - others, pattern=self._alone.pattern[symbols])
            own = self._fit(self._alone, own_before, new, since, noise)
            overlap = model.weights[1:, model.pattern[symbols]].any(axis=(0, 2))
            crosstalk = _crosstalk(shared, own, times[overlap])
        own = _with_delay_spectra(own, own_before, self._alone)
        misfit = own.gather(lambda links, channel: channel.misfit(self._alone, new.select(links)))
        return StreamState(own, shared, _noise_shares(noise_var), misfit, crosstalk)

    def _fit(
        self, model: PilotModel, before: BandState | None, new: Window, since: int, noise: Noise | None = None
    ) -> BandState:
        """Fit the new pilots together with those remembered from the symbol `since` on."""
        window = before.window.joined(new, since) if before else new
        return Band(model, self.settings).update(before, window, noise)

    def response(self, state: StreamState, at: Vector) -> tuple[Array, Array]:
        """The response [B, bundles, antennas, at, K], and an error variance that broadcasts against it."""
        parts = [
            (links, *by_antenna(channel, at, state.noise_shares[links], self.array_shape))
            for links, channel in state.own.channels
        ]
        _, mean, variance = parts[0]
        if len(parts) > 1:
            mean = np.empty((len(state.misfit), *mean.shape[1:]), complex)
            variance = np.empty(mean.shape)
            for links, own_mean, own_variance in parts:
                mean[links], variance[links] = own_mean, own_variance
        # What the model cannot explain at the pilots, it misses between them too.
        added = (state.misfit + state.crosstalk)[:, None] + self._unseen_fading(state, at)
        return mean, variance + added[:, None, None, :, None]

    def sees_fading(self, state: StreamState) -> Vector:
        """Whether each link's fit rests on more than one symbol of the same channel, [B]."""
        continuous = state.own.gather(lambda _, channel: channel.fit.statistics.fading.block) == 0
        return (continuous | (len(self.model.symbols) > 1)) & (len(state.own.window.times) > 1)

    def _unseen_fading(self, state: StreamState, at: Vector) -> Array:
        """The error that the prior expects of holding a lone symbol's estimate through the slot, [B, at]."""
        window = state.own.window
        unseen = ~self.sees_fading(state)
        if not unseen.any():
            return np.zeros((len(unseen), len(at)))
        pilots = self._alone.counts[window.pattern].sum() * window.y.shape[1]
        power = np.maximum(abs2(window.y).sum(axis=(1, 2, 3)) / pilots - state.own.noise.variance, 0.0)
        error = holding_error(self.settings.doppler.assumed, at - window.times[-1])
        return np.outer(power * unseen, error)

    @cached_property
    def _alone(self) -> PilotModel:
        return self.model if len(self.model.weights) == 1 else self.model.alone()


def _with_delay_spectra(band: BandState, before: BandState | None, model: PilotModel) -> BandState:
    """Links that have spectra for each delay renew them as often as their powers. Others try seldom."""
    if before is None or len(model.counts) > 1:
        return band
    known = {
        links[place]: one for links, channel in before.channels for place, one in channel.spectra.items()
    }
    channels = []
    for links, channel in band.channels:
        spectra = {}
        for place in np.flatnonzero(shows_spectra(channel.fit)).tolist():
            own = known.get(links[place])
            if band.age % (POWER_PERIOD if own else YOUTH) == 0:
                y = band.window.y[links[place]]
                own = learn_delay_spectra(channel.take(place).fit, channel.delays[place], model, y)
            if own:
                spectra[place] = own
        channels.append((links, replace(channel, spectra=spectra) if spectra else channel))
    return band._replace(channels=channels)


def _other_streams(shared: BandState, model: PilotModel, new: Window) -> tuple[Array, Noise]:
    """What the other streams add to the new pilots [B, L, o, m], and the noise that the joint fit found."""
    others = [channel.at_pilots(model, new)[1:].sum(axis=0) for _, channel in shared.channels]
    return np.concatenate(others), Noise(shared.noise_var, np.zeros(len(new.y), bool))


def _crosstalk(shared: BandState, own: BandState, times: Vector) -> Vector:
    """Where the streams' delays overlap, the joint fit knows that it could not separate them.

    This is its error variance beyond that of the stream's own fit, on the symbols that they share.
    """
    if not times.size:
        return np.zeros(len(own.window.y))
    joint, alone = (band.gather(lambda _, channel: channel.mean_variance(times)) for band in (shared, own))
    return np.maximum(joint - alone, 0.0)


def _noise_shares(noise_var: Matrix) -> Matrix:
    """Each antenna's noise over its link's mean. A floor keeps a noiseless antenna's covariance regular."""
    equal = np.ptp(noise_var, axis=1, keepdims=True) == 0
    mean = np.where(equal, 1.0, noise_var.mean(axis=1, keepdims=True))
    return np.where(equal, 1.0, np.maximum(noise_var / mean, 1e-3))
