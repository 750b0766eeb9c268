"""One link on all of its pilots, where those are more than a comb. The dictionary is then a plain matrix."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from chanest.arrays import TINY, Array, Vector, abs2, adjoint
from chanest.doppler.doppler_search import learn_fading
from chanest.doppler.engine import Engine, Noise, State
from chanest.doppler.grid import delays as axis
from chanest.doppler.grid.pilots import PilotModel
from chanest.doppler.grid.response import Channel
from chanest.doppler.grid.screen import occupied
from chanest.doppler.grid.window import Settings, Window
from chanest.doppler.learning import Fit, settle
from chanest.doppler.model import Observations, Patterns, matrices
from chanest.doppler.powers import cell_sum
from chanest.doppler.tuning import (
    CERTAIN_CELL,
    CROWDED,
    MAX_DENSE,
    MAX_UNSCREENED,
    NEGLIGIBLE,
    PARAMETER_COST,
    QUIET_PILOTS,
    RESOLVED_PASSES,
    SIGNIFICANCE,
    WEAKEST_CELL,
    WIDE_PASSES,
)


class LinkFit(NamedTuple):
    """The fit of one link.

    Attributes:
        channel: The result.
        state: Of the engine, if it ran on a whole window of delays.
        delays: Those that it ran on.
        wide: Whether that was the wide window.
        crowded: Whether it found nearly as many paths there as the pilots can carry.
    """

    channel: Channel
    state: State | None = None
    delays: Vector | None = None
    wide: bool = False
    crowded: bool = False


@dataclass(frozen=True)
class AllPilots:
    """Fits all pilots of a single link, whose window and noise its methods take."""

    model: PilotModel
    settings: Settings

    def update(
        self, before: LinkFit | None, window: Window, noise: Noise, survey: Channel | None, *, review: bool
    ) -> LinkFit:
        """Fit the newest window.

        Args:
            survey: What the combs among the pilots show of this link, if there are any.
            review: Try the wide window of delays if the pilots disagree with the usual one.
        """
        model, settings = self.model, self.settings
        main = model.main_pattern
        if survey is None and main is not None and (window.pattern == main).any():
            # One pattern has a Kronecker form, so it finds the delays far more cheaply than all together.
            core = AllPilots(model.only(main), settings)
            first = core.update(before, window.only(main, len(core.model.tones)), noise, None, review=review)
            return first._replace(channel=self._extended(first.channel, window))
        # Screening makes the wide window as cheap as the usual one.
        if (before and before.wide) or (survey is None and self._is_screened):
            return self._on_wide_window(before, window, noise)
        if survey:
            usual = LinkFit(self._extended(survey, window))
        else:
            bounds = axis.window(model, settings.prefix, settings.max_delay)
            usual = self._on_window(before, window, noise, bounds)
        if review and self._worth_widening(usual, survey, window):
            widened = self._on_wide_window(None, window, noise)
            gain = self._score(widened.channel, window) - self._score(usual.channel, window)
            if gain > SIGNIFICANCE and not self._mimics_fading(widened.channel, survey, window):
                return widened
        return usual

    @property
    def _is_screened(self) -> bool:
        return self.model.counts.max() > MAX_UNSCREENED and len(self.model.weights) == 1

    def _on_wide_window(self, before: LinkFit | None, window: Window, noise: Noise) -> LinkFit:
        bounds = axis.wide_window(self.model, self.settings.prefix, self.settings.max_delay)
        return self._on_window(before, window, noise, bounds)._replace(wide=True)

    def _on_window(
        self, before: LinkFit | None, window: Window, noise: Noise, bounds: tuple[float, float]
    ) -> LinkFit:
        """Run the engine with the candidate delays within the bounds."""
        model = self.model
        step = axis.refined_step(model, self.settings.oversampling, np.ptp(bounds))
        atoms_per_cell = model.cell / step
        delays = axis.candidates(bounds, step)
        capacity = min(len(model.tones), len(delays) * len(model.weights) / atoms_per_cell)
        if self._is_screened and len(delays) > 1:
            delays = self._screened(delays, before, window)
        atoms = model.atoms(delays)
        cells = len(delays) * len(model.weights) / atoms_per_cell
        y, sensing = window.y, model.sensing(atoms)
        # With far more pilots than cells, most directions hold only noise, and matter only for measuring it.
        if y.shape[-1] > 1.5 * cells:
            snr = np.full(sensing.shape[-1], abs2(y).mean() / max(noise.variance[0], TINY))
            y, sensing = _reduced(window, sensing, snr)
            noise = self._noise_left_out(window, y, sensing, noise)
        resolved = cells <= CROWDED * window.y.shape[-1]
        passes = RESOLVED_PASSES if resolved else WIDE_PASSES
        engine = Engine(self.settings.doppler, atoms_per_cell, passes, self.settings.losses, resolved)
        same_delays = before and before.delays is not None and np.array_equal(before.delays, delays)
        state = before.state if before and same_delays else None
        state = engine.update(state, _observations(window, y, sensing), noise)
        channel = Channel(state.fit, atoms, delays[None], atoms_per_cell)
        paths = (channel.snr > CERTAIN_CELL).sum() / atoms_per_cell
        return LinkFit(channel, state, delays, crowded=paths > CROWDED * capacity)

    def _screened(self, delays: Vector, before: LinkFit | None, window: Window) -> Vector:
        """The delays that may hold a path. Those of the last fit stand if they are nearly the same."""
        noise_var = float(window.stated_noise.mean())
        found = delays[occupied(self.model, window, delays, noise_var)]
        if before is None or before.delays is None:
            return found
        unchanged = np.isin(found, before.delays).all() and len(before.delays) < 2 * len(found)
        return before.delays if unchanged else found

    def _noise_left_out(self, window: Window, y: Array, sensing: Array, noise: Noise) -> Noise:
        """Measure a noise that is in doubt on the directions that `_reduced` left out, if they are enough."""
        energy, count = self._left_out(window, _observations(window, y, sensing))
        if not noise.learn[0] or count < SIGNIFICANCE**2:
            return noise
        return Noise(np.array([max(energy / count, 0.0)]), np.array([False]))

    def _left_out(self, window: Window, seen: Observations) -> tuple[float, int]:
        """The energy and the number of the samples that `_reduced` left out."""
        pilots = np.count_nonzero(self.model.weights[0, window.pattern])
        kept = matrices(seen.sensing, len(seen.times)).any(axis=-1).sum()
        return abs2(window.y).sum() - abs2(seen.y).sum(), (pilots - kept) * seen.y.shape[1]

    def _extended(self, survey: Channel, window: Window) -> Channel:
        """Extend a fit to some of the pilots to all, with its statistics and its occupied delays."""
        channel = self._on_found_delays(survey, window)
        surveyed = survey.fit.observations
        # One symbol shows no fading, and short combs cannot be interpolated onto each other to show it.
        fading_unseen = len(surveyed.times) == 1 or surveyed.y.shape[-1] < QUIET_PILOTS
        searched = fading_unseen and len(window.times) > 1 and len(self.model.counts) > 1
        if searched:
            channel = self._with_new_fading(channel)
        # The powers stand if they are this stream's alone, and have nearly the resolution of the whole band.
        finer = (channel.atoms_per_cell or 1) < 0.8 * (survey.atoms_per_cell or 1)
        if len(self.model.weights) > 1 or finer:
            fit = settle(channel.fit, RESOLVED_PASSES, np.array([False]), channel.atoms_per_cell)
            channel = replace(channel, fit=fit)
        # The powers were learnt from the survey's pilots, and carry its error.
        inherited = max(survey.learning_error[0] - channel.learning_error[0], 0)
        channel = replace(channel, left_out=channel.left_out + inherited)
        if not searched and channel.misfit(self.model, window.newest(self.settings.doppler.block))[0] > 0:
            channel = self._with_new_fading(channel)
        return channel

    def _with_new_fading(self, channel: Channel) -> Channel:
        observations, statistics = channel.fit.observations, channel.fit.statistics
        fading = learn_fading(observations, statistics, self.settings.doppler, free=True)
        return replace(channel, fit=Fit.of(observations, statistics._replace(fading=fading)))

    def _on_found_delays(self, survey: Channel, window: Window) -> Channel:
        """All pilots, with a coefficient for each stream at each delay where the survey found power."""
        model = self.model
        streams = len(model.weights)
        power, delays = survey.fit.statistics.power[0], survey.delays[0]
        kept = np.flatnonzero((survey.snr[0] > WEAKEST_CELL) | (power == power.max()))
        kept = kept[np.argsort(delays[kept])]
        atoms = model.atoms(delays[kept])
        atoms_per_cell = model.cell / np.diff(np.sort(delays)).min() if len(delays) > 1 else 1.0
        # A comb measures the sum of all streams that share it.
        statistics = survey.fit.statistics._replace(power=np.tile(power[None, kept] / streams, streams))
        if survey.on_comb and model.combs:
            # The survey divided the combs by their weight.
            statistics = statistics._replace(noise_var=statistics.noise_var * model.combs.weight**2)

        snr = statistics.power[0] * len(window.times) / statistics.noise_var[0]
        observations = _observations(window, *_reduced(window, model.sensing(atoms), snr))
        surveyed = survey.fit.observations
        lost = np.isin(window.times, surveyed.times[~surveyed.received[0]])
        fit = Fit.of(replace(observations, received=~lost[None]), statistics)
        left_out = (power.sum() - power[kept].sum()) / streams
        return Channel(fit, atoms, delays[None, kept], atoms_per_cell, left_out)

    def _worth_widening(self, usual: LinkFit, survey: Channel | None, window: Window) -> bool:
        """Whether the wide window is clearly wider and affordable, and the usual fit suggests a need."""
        wide = axis.wide_window(self.model, self.settings.prefix, self.settings.max_delay)
        wider = np.ptp(wide) > 1.2 * np.ptp((survey or usual.channel).delays)
        affordable = np.count_nonzero(self.model.weights[0]) <= MAX_DENSE
        if not (wider and affordable):
            return False
        return usual.crowded or self._in_doubt(usual.channel, window, surveyed=survey is not None)

    def _in_doubt(self, channel: Channel, window: Window, *, surveyed: bool) -> bool:
        """Whether the fit leaves pilots unexplained, has paths at its window's ends, or has aliases."""
        newest = window.newest(self.settings.doppler.block)
        if channel.misfit(self.model, newest)[0] > 0:
            return True
        if not surveyed and channel.snr[0, [0, channel.delays.shape[1] - 1]].max() > SIGNIFICANCE**2:
            return True
        # Under staggered pilots, the phase of an alias jumps from one pattern to the next. A fade may do the
        # same, so this counts only where paths are to be expected beyond what one symbol resolves.
        staggered = len(self.model.positions) > 1
        return staggered and not self._one_comb_resolves() and _has_jumping_path(channel, newest.times)

    def _mimics_fading(self, wide: Channel, survey: Channel | None, window: Window) -> bool:
        """Whether the far paths of a fit to staggered combs are mostly weaker aliases of its near ones.

        Unless a comb comes twice, a still path and its still alias look exactly like one path that fades.
        """
        combs = self.model.combs
        if survey is None or combs is None:
            return False
        on_combs = [pattern for pattern in window.pattern if len(combs.rows[pattern])]
        if len(set(on_combs)) < len(on_combs):
            return False
        delays, first = wide.delays[0], survey.delays.min()
        snr = wide.snr[0, : len(delays)]
        folded = first + (delays - first) % (self.model.fft_size / combs.step)
        far = snr * ~np.isclose(folded, delays)
        return bool(far[np.interp(folded, delays, snr) > snr].sum() > far.sum() / 2)

    def _one_comb_resolves(self) -> bool:
        """Whether a single comb tells apart all the delays that are to be expected."""
        combs = self.model.combs
        latest = self.settings.max_delay or 1.5 * self.settings.prefix
        return combs is not None and 0 < latest < self.model.fft_size / combs.step

    def _score(self, channel: Channel, window: Window) -> float:
        """The log-likelihood of all pilots, less what the fitted powers gain by chance."""
        fit = channel.fit
        noise_var = fit.statistics.noise_var[0]
        energy, count = self._left_out(window, fit.observations)
        rest = count * np.log(noise_var) + energy / noise_var
        cells = (channel.snr / (1 + channel.snr)).sum() / (channel.atoms_per_cell or 1)
        return float(fit.evidence.log_likelihood[0] - rest - PARAMETER_COST / 2 * cells)


def _has_jumping_path(channel: Channel, times: Vector) -> bool:
    """Whether the gain of a significant cell loses nine tenths of its power when averaged over the times."""
    fit = channel.fit
    atoms_per_cell = channel.atoms_per_cell or 1
    gains = fit.posterior.mean(times)[0]
    energy = cell_sum(abs2(gains).mean(axis=(0, 1)), atoms_per_cell)
    steady = cell_sum(abs2(gains.mean(axis=1)).mean(axis=0), atoms_per_cell)
    heard = energy * fit.smoother.column_energy * len(times) > SIGNIFICANCE * fit.statistics.noise_var[0]
    return bool((heard & (steady < energy / 10)).any())


def _observations(window: Window, y: Array, sensing: Array) -> Observations:
    """From the A of each pattern, [patterns, m, N]."""
    if len(sensing) == 1:
        return Observations.of(y, window.times, sensing[0])
    return Observations.of(y, window.times, Patterns(sensing, window.pattern))


def _reduced(window: Window, sensing: Array, snr: Vector) -> tuple[Array, Array]:
    """Project y and each pattern's A on the directions that the columns reach at the SNR `snr` [N]."""
    weighted = sensing * np.sqrt(snr + 1 / abs2(sensing).sum(axis=1).max())
    if sensing.shape[1] <= sensing.shape[2]:
        strength, basis = np.linalg.eigh(weighted @ adjoint(weighted))
    else:
        strength, vectors = np.linalg.eigh(adjoint(weighted) @ weighted)
        basis = weighted @ vectors / np.sqrt(np.maximum(strength, NEGLIGIBLE))[:, None]
    heard = strength >= min(10 * NEGLIGIBLE, strength.max())
    basis = (basis * heard[:, None])[..., heard.any(axis=0)]
    y = np.empty((*window.y.shape[:-1], basis.shape[-1]), complex)
    for pattern, vectors in enumerate(basis):
        y[:, :, window.pattern == pattern] = window.y[:, :, window.pattern == pattern] @ vectors.conj()
    return y, adjoint(basis) @ sensing
