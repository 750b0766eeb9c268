"""One stream on a band of subcarriers over which its channel is smooth: pilots in, `Track`s out."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from chanest.arrays import Array, Matrix, Vector
from chanest.doppler.engine import Engine, Noise, State
from chanest.doppler.grid.dictionary import Dictionary, dictionaries
from chanest.doppler.grid.noise import checked_noise, measured_noise
from chanest.doppler.grid.pilots import PilotModel
from chanest.doppler.grid.residuals import excess_power, has_missed_path
from chanest.doppler.grid.response import Channel
from chanest.doppler.grid.steps import (
    Frame,
    common_phases,
    suggests_walk,
    with_slot_steps,
    with_walk,
    without_drift,
)
from chanest.doppler.grid.window import Settings, Window
from chanest.doppler.learning import Fit
from chanest.doppler.model import Patterns
from chanest.doppler.tuning import CERTAIN_CELL, FAR_OFF, FAST_TURN, MIN_STRETCH, PARAMETER_COST, STRONG


class Track(NamedTuple):
    """Links that have the same history and the same dictionary, and so are fitted as one batch.

    Attributes:
        links: Their indices in the whole batch.
        window: The pilots that they remember, with the steps undone.
        received: The same as they were received.
        frame: The steps so far.
        costs: Those of the steps at each symbol of the window, [B, o].
        state: Of the engine.
        channel: The result, without the steps.
    """

    links: Vector
    window: Window
    received: Window
    frame: Frame
    costs: Matrix
    state: State
    channel: Channel

    def take(self, places: Vector) -> "Track":
        if len(places) == len(self.links):
            return self
        state = self.state.take(places)
        channel = self.channel.take(places, state.fit if self.channel.fit is self.state.fit else None)
        window = self.window.take(places)
        windows = window, window if self.received is self.window else self.received.take(places)
        return Track(
            self.links[places], *windows, self.frame.take(places), self.costs[places], state, channel
        )

    @property
    def doppler_width(self) -> Vector:
        """The `Spectrum.width` of each link, in cycles per symbol."""
        return self.channel.fit.statistics.fading.spectrum.width()

    def where(self, chosen: Vector) -> list["Track"]:
        """The track of the links for which `chosen` [B] is true, or none if there are none."""
        return [self.take(np.flatnonzero(chosen))] if chosen.any() else []

    def residual(self, pilots: Window) -> Array:
        """What the estimate leaves of some of the newest pilots, as they were received."""
        signal = self.channel.at_pilots(pilots).sum(axis=0) * self.frame.gain[:, None, None, None]
        turns = self.frame.turns(pilots.times, pilots.tones)
        return pilots.y - (signal if turns is None else signal * turns[:, None])


@dataclass(frozen=True)
class Band:
    """Starts tracks from pilots, and carries them on."""

    model: PilotModel
    settings: Settings

    @cached_property
    def dictionaries(self) -> list[Dictionary]:
        return dictionaries(self.model, self.settings)

    def acquire(self, pilots: Window, links: Vector) -> list[Track]:
        """Fit pilots without a past. Each link gets the window of delays that has the most evidence."""
        usual = self._still(pilots, links, self.dictionaries[0], pilots.times)
        if len(self.dictionaries) == 1:
            return self._with_walk(usual)
        residual, snr = usual.residual(pilots), usual.channel.snr
        fails = excess_power(residual, pilots, pilots.stated_noise.mean(axis=1)) > 0
        fails |= usual.channel.crowded | has_missed_path(
            residual, pilots, usual.state.fit.statistics.noise_var
        )
        paths = (snr > CERTAIN_CELL).reshape(len(links), -1, usual.channel.delays.shape[1]).any(axis=1)
        fails |= np.asarray(paths)[:, [0, -1]].any(axis=1)
        if not pilots.is_uniform:
            # Under staggered pilots, a path outside the window looks like one inside that fades too fast.
            fails |= usual.doppler_width * self.model.gap > FAST_TURN

        # Their fading can in turn pass for further paths, so those must earn more.
        ghost_cost = 0.0 if pilots.is_uniform else PARAMETER_COST
        tracks, cells = [usual], _occupied_cells(usual.channel)
        for dictionary in self.dictionaries[1:]:
            # A path that lies outside the other window may be the alias of one inside it.
            outside = ~(_within(usual.channel.delays, dictionary) | dictionary.wraps)
            if (places := np.flatnonzero(fails | (paths & outside).any(axis=1))).size:
                other = self._still(pilots.take(places), links[places], dictionary, pilots.times)
                further = np.maximum(_occupied_cells(other.channel) - cells[places], 0)
                tracks = self._likelier(tracks, other, STRONG + ghost_cost * further)
        return [one for track in tracks for one in self._with_walk(track)]

    def follow(self, track: Track, pilots: Window, since: int) -> list[Track]:
        """Take in new pilots, and forget those before the symbol `since`."""
        frame, dictionary = track.frame.held(pilots.times), track.channel.dictionary
        window = received = track.received.joined(pilots, since)
        if track.window is not track.received:
            window = track.window.joined(frame.undo(pilots), since)
        state: State | None = track.state
        carried, noise, old = None, self._noise(track.state, window), len(window.times) - len(pilots.times)
        if not dictionary.holds(window):
            dictionary, state = dictionaries(self.model.like(window), self.settings, moving=True)[0], None
        elif old and len(track.window.times) > 1:
            carried = self._engine(dictionary).carry(track.state, dictionary.observe(window), noise)
            frame = self._with_steps(track, frame, pilots, carried)
            if frame.freedom.any():
                window, carried = track.window.joined(frame.undo(pilots), since), None
            if frame.has_habit and np.ptp(window.times) > 2 * self.settings.doppler.slot:
                window, carried = self._without_drift(track, frame, window, noise), None
        state = self._engine(dictionary).update(state, dictionary.observe(window), noise, carried)
        costs = np.hstack([track.costs[:, len(track.window.times) - old :], _on_first(frame.cost, pilots)])
        followed = Track(track.links, window, received, frame, costs, state, self._channel(state, dictionary))

        # Steps would confirm a spectrum that is too narrow, so a fit without them competes now and then.
        schedule = self.settings.parts.schedule
        is_due = state.age <= schedule.acquisition or state.age % schedule.acquisition == 0
        places = np.flatnonzero((frame.freedom > 0) & (is_due | (track.frame.freedom == 0)))
        if not places.size:
            return [followed]
        plain = self._still(received.take(places), track.links[places], dictionary, pilots.times)
        return self._likelier([followed], plain._replace(state=plain.state._replace(age=state.age)), 0.0)

    def _likelier(self, tracks: list[Track], rival: Track, margin: Vector | float) -> list[Track]:
        """The tracks, with the rival in place of those links for which it has more evidence by the margin."""
        to_beat = np.empty(max(track.links[-1] for track in tracks) + 1)
        for track in tracks:
            to_beat[track.links] = self._evidence(track)
        wins = self._evidence(rival) > to_beat[rival.links] + margin
        unbeaten = [one for track in tracks for one in track.where(~np.isin(track.links, rival.links[wins]))]
        return unbeaten + rival.where(wins)

    def _evidence(self, track: Track) -> Vector:
        """The log-likelihood [B], less the costs of steps and fast fading, and what powers gain by chance."""
        by_chance = PARAMETER_COST / 2 * _occupied_cells(track.channel)
        costs = track.costs.sum(axis=1) + self.settings.doppler.rarity(track.doppler_width) + by_chance
        return track.state.fit.evidence.log_likelihood - costs

    def _engine(self, dictionary: Dictionary) -> Engine:
        settings = self.settings
        engine = Engine(
            settings.parts, settings.doppler, dictionary.oversampling, settings.losses, dictionary.resolved
        )
        if dictionary not in self.dictionaries[1:]:
            return engine
        # A further window holds ghosts of the usual one's paths, which could keep half of their power.
        delays, usual = dictionary.spacing * dictionary.bins, self.dictionaries[0]
        is_usual = _within(delays, usual) | _within(delays - dictionary.spacing * dictionary.atoms, usual)
        return replace(engine, head_start=np.tile(np.where(is_usual, 1.0, 0.01), len(self.model.weights)))

    def _channel(self, state: State, dictionary: Dictionary) -> Channel:
        return Channel.of(state.fit, dictionary, self.settings.max_delay)

    def _with_walk(self, still: Track) -> list[Track]:
        """A cold start's links, each with a phase for every symbol if that has more evidence."""
        pilots, links, dictionary = still.window, still.links, still.channel.dictionary
        # Two symbols cannot tell a walk from a frequency offset.
        if not self._looks_for_walk(pilots) or len(pilots.times) < 3:
            return [still]
        signal = still.channel.at_pilots(pilots)[0]
        if not (places := np.flatnonzero(suggests_walk(signal, pilots.y - signal))).size:
            return [still]
        # The spectrum has taken the walk for fading. So it is learnt again without the paths' common phase.
        phase = common_phases(still.state.fit.posterior.mean(pilots.times)[places], pilots.times)
        pilots, frame = pilots.take(places), still.frame.take(places)._replace(phase=phase)
        rough = self._still(frame.undo(pilots), links[places], dictionary, pilots.times)
        precision = partial(_precision, rough.state.fit, dictionary, pilots)
        frame = with_walk(frame, rough.channel.at_pilots(pilots)[0], rough.window.y, precision, None)
        if not frame.walk.any():
            return [still]
        walking = self._still(frame.undo(pilots), links[places], dictionary, pilots.times)
        walking = walking._replace(received=pilots, frame=frame, costs=_on_first(frame.cost, pilots))
        return self._likelier([still], walking, PARAMETER_COST)

    def _still(self, window: Window, links: Vector, dictionary: Dictionary, newest: Vector) -> Track:
        """A cold start without steps. It is repeated if it shows that it began with quite the wrong noise."""
        engine, observations = self._engine(dictionary), dictionary.observe(window)
        stated, noise = window.stated_noise.mean(axis=1), checked_noise(window)
        for _ in range(3):
            state = engine.update(None, observations, noise)
            measured, contradicted = measured_noise(state.fit, stated)
            moved = np.abs(np.log(measured / state.noise.variance)) > np.log(FAR_OFF)
            if not (again := np.where(noise.learn, moved, contradicted)).any():
                break
            noise = Noise(np.where(again, measured, noise.variance), noise.learn | again)
        frame, costs = Frame.still(len(links), newest), np.zeros(window.gain.shape)
        return Track(links, window, window, frame, costs, state, self._channel(state, dictionary))

    def _noise(self, state: State, window: Window) -> Noise:
        """The stated noise stands for as long as the last fit agrees with it."""
        stated = window.stated_noise.mean(axis=1)
        if not self.settings.parts.schedule.moves_powers(state.age + 1):
            return state.noise._replace(variance=np.where(state.noise.learn, state.noise.variance, stated))
        measured, contradicted = measured_noise(state.fit, stated)
        return Noise(np.where(contradicted, measured, stated), contradicted)

    def _looks_for_walk(self, pilots: Window) -> bool:
        """On more symbols than a slot has, the spectrum takes a walk in as rough fading."""
        is_on = self.settings.parts.schedule.phase_noise and len(pilots.weights) == 1
        return is_on and 1 < len(pilots.times) <= MIN_STRETCH

    def _without_drift(self, track: Track, frame: Frame, window: Window, noise: Noise) -> Window:
        dictionary = track.channel.dictionary
        fit = self._engine(dictionary).carry(track.state, dictionary.observe(window), noise)
        signal = replace(track.channel, fit=fit).at_pilots(window)[0]
        precision = partial(_precision, fit, dictionary, window)
        return without_drift(frame, window, signal, precision, self.settings.doppler.slot)

    def _with_steps(self, track: Track, frame: Frame, pilots: Window, carried: Fit) -> Frame:
        """Compare new pilots with their prediction."""
        channel, slot = track.channel, self.settings.doppler.slot
        precision = partial(_precision, carried, channel.dictionary, pilots)
        predicted = channel.at_pilots(pilots)[0]
        if self.settings.parts.schedule.steps and pilots.times[0] // slot > track.window.times[-1] // slot:
            paths = pilots.y.shape[1] * _occupied_cells(channel)
            expected = predicted * frame.gain[:, None, None, None]
            frame = with_slot_steps(frame, frame.undo(pilots), expected, precision, paths)
        if not self._looks_for_walk(pilots):
            return frame
        expected = predicted * frame.gain[:, None, None, None]
        error = frame.undo(pilots).y - expected
        if len(pilots.times) > 4 and not (frame.walk.any() or suggests_walk(expected, error).any()):
            return frame
        return with_walk(frame, expected, error, precision, pilots.times[0] - track.window.times[-1])


def _precision(fit: Fit, dictionary: Dictionary, like: Window, values: Array) -> Array:
    """C^-1 between the newest snapshots of a fit, times values on the pilots of the window `like`."""
    tones = dictionary.model.tones if isinstance(fit.observations.sensing, Patterns) else dictionary.tones
    spread = like._replace(y=values).on(tones).y
    unexplained = (spread - fit.posterior.smoothed(spread))[..., np.searchsorted(tones, like.tones)]
    return unexplained / fit.statistics.noise_var[:, None, None, None]


def _occupied_cells(channel: Channel) -> Vector:
    return (channel.snr / (1 + channel.snr)).sum(axis=1) / channel.oversampling


def _within(delays: Matrix, dictionary: Dictionary) -> Matrix:
    first, last = dictionary.spacing * dictionary.bins[[0, -1]]
    return (first <= delays) & (delays <= last)


def _on_first(cost: Vector, pilots: Window) -> Matrix:
    return np.outer(cost, np.arange(len(pilots.times)) == 0)
