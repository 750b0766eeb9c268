"""One stream on a band of subcarriers over which its channel is smooth: pilots in, `Channel`s out.

Most reference signals are a comb or consist of combs, so the engine first surveys those. If they are not all
of the pilots, each link is then fitted to all of them, with the delays at which the combs found power.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from chanest.arrays import TINY, Vector, abs2
from chanest.dictionaries import pulse_dictionary
from chanest.doppler.doppler_search import learn_fading
from chanest.doppler.engine import Noise, is_review
from chanest.doppler.grid.all_pilots import AllPilots, LinkFit
from chanest.doppler.grid.noise import checked_noise
from chanest.doppler.grid.off_grid import Paths, Pilots, find_paths
from chanest.doppler.grid.pilots import PilotModel
from chanest.doppler.grid.response import Channel
from chanest.doppler.grid.survey import Survey, Surveyor
from chanest.doppler.grid.window import Settings, Window
from chanest.doppler.learning import Fit, comb_noise_floor
from chanest.doppler.model import Observations, observed_kernel
from chanest.doppler.tuning import (
    LONG_RECORD,
    MAX_PATH_PILOTS,
    MIN_STRETCH,
    POWER_PERIOD,
    YOUTH,
)


class BandState(NamedTuple):
    """The state of a `Band` after an update.

    Attributes:
        window: The pilots that it rests on.
        noise: The stated variance, as checked against them.
        survey: Of the combs, if there are any.
        links: The fits to all pilots, unless those are one comb.
        channels: The result, in parts with their links. A later part replaces an earlier one.
        age: The number of updates.
    """

    window: Window
    noise: Noise
    survey: Survey | None
    links: list[LinkFit]
    channels: list[tuple[Vector, Channel]]
    age: int

    @property
    def floor(self) -> Vector:
        """The least noise variance that the fit allows, [B]."""
        return comb_noise_floor(self.window.y) * abs2(self.window.y).mean(axis=(1, 2, 3))

    @property
    def noise_var(self) -> Vector:
        """The noise variance that each link was fitted with, [B]."""
        return self.gather(lambda _, channel: channel.fit.statistics.noise_var)

    def channel_of(self, link: int) -> tuple[Channel, int]:
        """The part that holds a link's result, and the link's place in it."""
        links, channel = next(part for part in reversed(self.channels) if link in part[0])
        return channel, links.tolist().index(link)

    def gather(self, value: Callable[[Vector, Channel], Vector]) -> Vector:
        """One number for each link, [B], from a function of each part's links and channel."""
        gathered = np.zeros(len(self.window.y))
        for links, channel in self.channels:
            gathered[links] = value(links, channel)
        return gathered


@dataclass(frozen=True)
class Band:
    """Chooses the fits that the pilots call for, and runs them in turn."""

    model: PilotModel
    settings: Settings

    def update(self, state: BandState | None, window: Window, noise: Noise | None = None) -> BandState:
        """Fit the newest window. Without `noise`, the stated variance is checked against the pilots."""
        age = state.age + 1 if state else 1
        surveyor = Surveyor(self.model, self.model.combs, self.settings) if self.model.combs else None
        on_combs = surveyor.observe(window) if surveyor else None
        if noise is None:
            noise = self._noise(state, window, surveyor, on_combs, age)

        survey = None
        if surveyor and on_combs:
            before = state.survey.state if state and state.survey else None
            survey = surveyor.update(before, window, on_combs, noise)

        if survey and self.model.is_comb:
            links = []
            channels = [(np.arange(len(window.y)), survey.channel)]
        else:
            links = self._fit_links(state, window, noise, survey, review=is_review(age))
            channels = [(np.array([link]), fit.channel) for link, fit in enumerate(links)]
        channels += self._off_grid_channels(window, channels)
        return BandState(window, noise, survey, links, channels, age)

    def _noise(
        self,
        state: BandState | None,
        window: Window,
        surveyor: Surveyor | None,
        on_combs: Observations | None,
        age: int,
    ) -> Noise:
        """The stated noise, checked against the pilots. An older stream checks it only periodically."""
        stated = window.stated_noise.mean(axis=1)
        if state and age > YOUTH and age % POWER_PERIOD:
            return state.noise._replace(variance=np.where(state.noise.learn, state.noise.variance, stated))
        if surveyor and on_combs:
            return surveyor.noise(on_combs, stated)
        usual = np.bincount(window.pattern).argmax()
        y = window.y[:, :, window.pattern == usual]
        return checked_noise(y[..., self.model.weights[0, usual] != 0], stated)

    def _fit_links(
        self, state: BandState | None, window: Window, noise: Noise, survey: Survey | None, *, review: bool
    ) -> list[LinkFit]:
        """Fit each link to all of its pilots."""
        fitter = AllPilots(self.model, self.settings)
        fits = []
        for link in range(len(window.y)):
            own = slice(link, link + 1)
            before = state.links[link] if state else None
            start = survey.channel.take(link) if survey else None
            own_noise = Noise(noise.variance[own], noise.learn[own])
            fits.append(fitter.update(before, window.select(own), own_noise, start, review=review))
        return fits

    def _off_grid_channels(
        self, window: Window, channels: list[tuple[Vector, Channel]]
    ) -> list[tuple[Vector, Channel]]:
        """The links that a few paths explain. It takes a long record of one narrow pattern and one stream."""
        model = self.model
        long_record = min(len(model.symbols), len(window.times)) > LONG_RECORD
        # On one slot that is mostly pilots, the search would take a hundred times as long as the fit.
        dense = len(model.symbols) <= MIN_STRETCH and 2 * len(model.tones) >= len(model.subcarriers)
        if (
            not long_record
            or dense
            or model.weights.shape[:2] != (1, 1)
            or len(model.tones) > MAX_PATH_PILOTS
        ):
            return []
        found = []
        for links, channel in channels:
            for place, link in enumerate(links.tolist()):
                if paths := self._off_grid(window, link, channel.take(place)):
                    found.append((np.array([link]), paths))
        return found

    def _off_grid(self, window: Window, link: int, channel: Channel) -> Channel | None:
        """The channel of one link as a few paths at free delays, if those explain its pilots as well."""
        model, statistics, observations = self.model, channel.fit.statistics, channel.fit.observations
        pilots = Pilots(model.tones / model.fft_size, model.weights[0, 0].real)
        grid = Paths(channel.delays[0], np.log(statistics.power[0] + TINY), 0.0)
        kernel = observed_kernel(observations, statistics.fading)[0]
        paths = find_paths(window.y[link], kernel, statistics.noise_var[0], pilots, grid, model.cell)
        if paths is None:
            return None
        atoms = pulse_dictionary(model.subcarriers / model.fft_size, paths.delays, paths.rolloff)
        observations = replace(observations, y=window.y[[link]], sensing=model.sensing(atoms)[0])
        statistics = statistics._replace(power=np.exp(paths.log_powers)[None])
        fading = learn_fading(observations, statistics, self.settings.doppler, free=True)
        fit = Fit.of(observations, statistics._replace(fading=fading))
        return Channel(fit, atoms, paths.delays[None], atoms_per_cell=None)
