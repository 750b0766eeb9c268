"""`doppler-sbl` on one stream of a resource grid: slots in, the response on every element out."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from chanest.arrays import TINY, Array, Matrix, Vector, abs2
from chanest.doppler.grid.band import Band, Track
from chanest.doppler.grid.beams import by_antenna
from chanest.doppler.grid.delay_spectra import with_delay_spectra
from chanest.doppler.grid.error_variance import holding_error
from chanest.doppler.grid.off_grid import off_grid_channels
from chanest.doppler.grid.residuals import bias_score, excess_power, spurs
from chanest.doppler.grid.response import Channel
from chanest.doppler.grid.window import Window

# Pilots are forgotten after this many times the memory's slots, even if those were mostly gaps.
LONGEST_GAPS = 8
# While the memory is ahead of the slot alone by less than this factor, the two are compared in every slot.
NARROW_LEAD = 1.25


class StreamState(NamedTuple):
    """The state of a `Stream` on B links.

    Attributes:
        tracks: What is remembered. Each link is in one of them.
        shown: What gives the estimate. A link that is in several takes the last.
        pilots: Of the newest slot, as they were received.
        unexplained: The error that the pilots show and the model does not, in the channel's power: [B].
        doubted: Whether a link's newest slot was better by itself than with its memory, [B].
        spurs: The tones that hold a spur.
    """

    tracks: list[Track]
    shown: list[Track]
    pilots: Window
    unexplained: Vector
    doubted: Vector
    spurs: Vector

    def track_of(self, link: int) -> Track:
        """What gives the estimate of one link, as a track of that link alone."""
        track = next(one for one in reversed(self.shown) if link in one.links)
        return track.take(np.flatnonzero(track.links == link))

    def gather(self, value: Callable[[Track], Vector]) -> Vector:
        """One number for each link, [B], from a function of each track."""
        gathered = np.zeros(len(self.unexplained))
        for track in self.shown:
            gathered[track.links] = value(track)
        return gathered

    @property
    def noise_var(self) -> Vector:
        """The noise variance that the pilots show, [B]."""
        fitted = self.gather(lambda track: track.channel.fit.statistics.noise_var)
        return fitted + self.unexplained * self.pilots.energy / self.pilots.samples


@dataclass(frozen=True)
class Stream:
    """Estimates one stream's channel, slot by slot.

    Attributes:
        memory: The slots that a state remembers.
        array_shape: Of the antennas, if each beam is to have its own delay profile.
        lateness: The symbols by which the pilots lie after their `times`. Despread pairs lie half a one.
    """

    band: Band
    memory: int = 1
    array_shape: tuple[int, ...] | None = None
    lateness: float = 0

    def update(self, state: StreamState | None, new: Window) -> StreamState:
        """Take in the pilots of a slot, or those of some of its pilot symbols."""
        links, length = len(new.y), self.band.settings.doppler.slot
        start = new.times[0] // length * length
        pilots = state.pilots.joined(new, start) if state and state.pilots.times[-1] >= start else new
        # Only the slots in which pilots came count towards the memory.
        oldest = start - LONGEST_GAPS * self.memory * length
        if state is None or max(track.window.times[-1] for track in state.tracks) < oldest:
            tracks, before = self.band.acquire(new, np.arange(links)), np.zeros(links, bool)
        else:
            tracks, before = [], state.doubted
            for track in state.tracks:
                slots = np.union1d(track.window.times // length, start // length)
                since = max(slots[-self.memory :][0] * length, oldest)
                for followed in self.band.follow(track, new.take(track.links), since):
                    tracks.append(followed._replace(channel=self._with_spectra(followed, track)))

        parts = [self._checked(track, pilots.take(track.links), before[track.links]) for track in tracks]
        order = np.argsort(np.concatenate([track.links for track in tracks]))
        return StreamState(
            [track for part in parts for track in part.tracks],
            [track for part in parts for track in part.shown],
            pilots,
            np.concatenate([part.unexplained for part in parts])[order],
            np.concatenate([part.doubted for part in parts])[order],
            np.unique(np.concatenate([part.spurs for part in parts])),
        )

    def _with_spectra(self, track: Track, before: Track) -> Channel:
        schedule, age, channel = self.band.settings.parts.schedule, track.state.age, track.channel
        places = np.searchsorted(before.links, track.links).tolist()
        known = {new: own for new, old in enumerate(places) if (own := before.channel.spectra.get(old))}
        is_due = age % schedule.power_period == 0, age % schedule.acquisition == 0
        spectra = with_delay_spectra(channel.fit, channel.delays, known, *is_due)
        return replace(channel, spectra=spectra) if spectra else channel

    def _checked(self, track: Track, pilots: Window, was_doubted: Vector) -> StreamState:
        """The state of one track's links, after checking their memory against their newest slot alone."""
        residual = track.residual(pilots)
        excess = excess_power(residual, pilots, track.state.fit.statistics.noise_var)
        unexplained = excess * pilots.samples / pilots.energy
        tracks, shown = [], [track]
        for place, channel in off_grid_channels(track.channel, track.window, self.band.settings):
            shown.append(track.take(np.array([place]))._replace(channel=channel))

        kept, doubted = np.ones(len(track.links), bool), np.zeros(len(track.links), bool)
        is_due, is_suspect = self._doubts(track, pilots, residual, was_doubted | (excess > 0))
        places = np.flatnonzero(is_due | is_suspect)
        for alone in self.band.acquire(pilots.take(places), track.links[places]) if places.size else []:
            own = np.searchsorted(track.links, alone.links)
            lead, bias, is_broken = self._compare(track.take(own), alone, pilots.take(own), is_suspect[own])
            unexplained[own] = np.maximum(unexplained[own], bias) * (lead >= 1)
            doubted[own], kept[own] = (lead < NARROW_LEAD) & ~is_broken, ~is_broken
            shown += alone.where(lead < 1)
            tracks += alone.where(is_broken)
        found = spurs(residual, pilots, pilots.stated_noise[:, -1] + TINY)
        return StreamState(tracks + track.where(kept), shown, pilots, unexplained, doubted, found)

    def _doubts(
        self, track: Track, pilots: Window, residual: Array, doubted: Vector
    ) -> tuple[Vector, Vector]:
        """The links whose memory is due for a check, and those with evidence against it."""
        period, state, channel = self.band.settings.parts.schedule.check_period, track.state, track.channel
        _, fading, noise_var = state.fit.statistics
        if not period or len(track.window.times) == len(pilots.times):
            return np.zeros(len(noise_var), bool), np.zeros(len(noise_var), bool)
        score = bias_score(residual, pilots, noise_var, self.band.model.fft_size, channel.delays, channel.snr)
        is_due = (score > 1) | state.searched | (state.age % period == 0)
        return is_due, doubted | (score > 2) | (state.surprised == state.age) | (fading.renewal > 0)

    def _compare(
        self, remembered: Track, alone: Track, pilots: Window, is_suspect: Vector
    ) -> tuple[Vector, Vector, Vector]:
        """The error of the slot alone over that with memory, the latter's bias, and whether that is certain.

        The residual plus twice the degrees of freedom is Stein's unbiased estimate of the pilots' error.
        """
        length = self.band.settings.doppler.slot
        at = pilots.times[0] // length * length + np.arange(length)
        means, variances = zip(*(self._response(one, at, None) for one in (remembered, alone)), strict=True)
        by_symbol = np.mean(variances, axis=(2, 3, 5))
        in_slot, at_pilots = by_symbol.mean(axis=2), by_symbol[..., pilots.times - at[0]].mean(axis=2)
        residuals = np.array([one.residual(pilots) for one in (remembered, alone)])
        overlooked = abs2(residuals).sum(axis=(2, 3, 4)) / pilots.energy + at_pilots
        distance = abs2(residuals[0] - residuals[1]).sum(axis=(1, 2, 3))
        unit = alone.state.fit.statistics.noise_var / pilots.energy
        deviation = np.sqrt(2 * distance * unit / pilots.energy) + unit
        # The memory gets the benefit of the doubt, unless something else speaks against it.
        bias = np.maximum(overlooked[0] - overlooked[1] - deviation / 2 * ~is_suspect, 0.0)
        is_certain = bias > 3 * deviation
        # A wrong past also bends the estimate between the pilots. A slot that fades slowly shows that.
        is_judge = (remembered.state.surprised == remembered.state.age) & (in_slot[1] < 4 * at_pilots[1])
        bent = is_judge * (abs2(means[0] - means[1]).mean(axis=(1, 2, 3, 4)) - 2 * in_slot[1])
        bias = np.maximum(bias, bent)
        lead = in_slot[1] / (in_slot[0] + bias + TINY)
        return lead, bias, (lead < 1) & (is_certain | (bent > 0))

    def response(self, state: StreamState, at: Vector, noise_shares: Matrix) -> tuple[Array, Array]:
        """The response [B, bundles, antennas, at, K], and an error variance that broadcasts against it.

        Args:
            noise_shares: Each antenna's noise over its link's mean, [B, antennas].
        """
        parts = [(one.links, *self._response(one, at, noise_shares[one.links])) for one in state.shown]
        _, mean, variance = parts[0]
        if len(parts) > 1:
            mean = np.empty((len(state.unexplained), *mean.shape[1:]), complex)
            variance = np.empty(mean.shape)
            for links, own_mean, own_variance in parts:
                mean[links], variance[links] = own_mean, own_variance
        # What the model cannot explain at the pilots, it misses between them too.
        return mean, variance + state.unexplained[:, None, None, None, None]

    def _response(self, track: Track, at: Vector, noise_shares: Matrix | None) -> tuple[Array, Array]:
        """Of one track, with its steps. Without `noise_shares`, all antennas are taken alike."""
        at, frame, window = at - self.lateness, track.frame, track.window
        if noise_shares is None:
            noise_shares = np.ones((len(track.links), 1))
        mean, variance = by_antenna(track.channel, at, noise_shares, self.array_shape)
        if (turns := frame.turns(at, self.band.model.subcarriers)) is not None or (frame.gain != 1).any():
            mean *= frame.gain[:, None, None, None, None] * (1 if turns is None else turns[:, None, None])
            variance *= frame.gain[:, None, None, None, None] ** 2
        newest, noise_var = (
            window.newest(self.band.settings.doppler.slot),
            track.state.fit.statistics.noise_var,
        )
        added = np.outer(frame.freedom / 2 * noise_var / newest.energy, np.ones(len(at)))
        if not (seen := sees_fading(track, self.band.settings.doppler.slot)).all():
            # The estimate of a lone symbol is held through the slot, with the error that the prior expects.
            energy = abs2(newest.y).sum(axis=(1, 2, 3)) - newest.samples * noise_var
            error = holding_error(self.band.settings.doppler.assumed, at - window.times[-1])
            added += np.outer(np.maximum(energy, 0.0) / newest.energy * ~seen, error)
        return mean, variance + added[:, None, None, :, None]


def sees_fading(track: Track, slot_length: int) -> Vector:
    """Whether each link's fit rests on more than one symbol of the same channel, [B]."""
    times = track.window.times
    is_continuous = (track.channel.fit.statistics.fading.renewal < 1) & (len(times) > 1)
    return is_continuous | (np.diff(times // slot_length) == 0).any()
