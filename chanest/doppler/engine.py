"""The schedule of `doppler-sbl`: a state and the newest window of observations in, the next state out.

A whole record is one update from no state. A stream of snapshots or of slots is one update for each.
"""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from scipy import fft

from chanest import checks
from chanest.arrays import TINY, Vector, abs2
from chanest.doppler.doppler_search import DopplerLearner, DopplerPrior, learn_fading
from chanest.doppler.elements import on_window
from chanest.doppler.learning import Fit, concentrate, noise_floor, settle, smoother_for
from chanest.doppler.losses import follow_losses, guess_losses, mute_silent_links, revise_losses
from chanest.doppler.model import Comb, Elements, Fading, Observations, Statistics, full_symbols
from chanest.doppler.priors import ClusterPrior, Prior, SparsePrior
from chanest.doppler.series import series_of, taper
from chanest.doppler.spectrum import Spectrum
from chanest.doppler.tuning import SIGNIFICANCE
from chanest.inference.loss_chain import LossChain


@dataclass(frozen=True)
class Schedule:
    """How much work is done, and when. An update is a slot on a resource grid, and else a snapshot.

    Attributes:
        passes: The most passes over the powers, where the pilots resolve the delays.
        wide_passes: The same for more candidate delays than the pilots resolve.
        sparse_passes: The same for any other dictionary. Compressed sensing needs many.
        acquisition: For so many updates, the powers move in each, and restart when the data have doubled.
        power_period: After that, they move once in so many.
        spectrum_period: The spectrum is re-estimated when the data have doubled, and once in so many.
        check_period: A stateful estimate is compared with that of its slot alone once in so many, and
            whenever the pilots call for it. 0 is never.
        steps: Follow steps of the gain, the phase and the timing between slots.
        phase_noise: Follow a phase that walks from symbol to symbol.

    >>> import chanest
    >>> from chanest.doppler import Schedule
    >>> tracker = chanest.make_tracker("doppler-sbl", schedule=Schedule(power_period=1))
    """

    passes: int = 3
    wide_passes: int = 30
    sparse_passes: int = 80
    acquisition: int = 8
    power_period: int = 4
    spectrum_period: int = 64
    check_period: int = 8
    steps: bool = True
    phase_noise: bool = True

    def __post_init__(self) -> None:
        for name in (
            "passes",
            "wide_passes",
            "sparse_passes",
            "acquisition",
            "power_period",
            "spectrum_period",
        ):
            checks.integer(name, getattr(self, name), 1, 10_000)
        checks.integer("check_period", self.check_period, 0, 10_000)
        checks.flag("steps", self.steps)
        checks.flag("phase_noise", self.phase_noise)

    def moves_powers(self, age: int) -> bool:
        return age <= self.acquisition or age % self.power_period == 0

    def searches_spectrum(self, age: int) -> bool:
        return age.bit_count() == 1 or age % self.spectrum_period == 0


class Parts(NamedTuple):
    """What a user may replace. Without a prior, delays get `ClusterPrior` and others `SparsePrior`."""

    prior: Prior | None = None
    learner: DopplerLearner = DopplerLearner()
    schedule: Schedule = Schedule()


class Noise(NamedTuple):
    """The noise variance of each link, and whether that is only the start for learning it: both [B]."""

    variance: Vector
    learn: Vector


class State(NamedTuple):
    """What one update hands to the next.

    Attributes:
        fit: To the newest window.
        noise: As it was given.
        age: The number of updates.
        surprised: The last update whose snapshots contradicted each link's statistics, or 0: [B].
        searched: Whether this update searched each link's spectrum, [B].
        converged: Whether the powers did.
    """

    fit: Fit
    noise: Noise
    age: int
    surprised: Vector
    searched: Vector
    converged: bool = True

    def take(self, links: Vector) -> "State":
        noise = Noise(self.noise.variance[links], self.noise.learn[links])
        return State(
            self.fit.take(links), noise, self.age, self.surprised[links], self.searched[links], self.converged
        )


@dataclass(frozen=True)
class Engine:
    """Learns the powers, the Doppler spectrum and the noise, and holds what is known of them beforehand.

    Attributes:
        doppler: The prior on the fading.
        oversampling: For a dictionary of delays in order, how many share a resolution cell.
        losses: The Markov chain of lost snapshots, if any are to be looked for.
        resolved: The observations resolve the delays, so the prior on clusters applies from the first pass.
            Otherwise the problem is one of compressed sensing, and plain SBL finds the support first.
        head_start: A factor on each coefficient's first power, which decides between those that look alike.
    """

    parts: Parts = field(default_factory=Parts)
    doppler: DopplerPrior = field(default_factory=DopplerPrior)
    oversampling: float | None = None
    losses: LossChain | None = None
    resolved: bool = False
    head_start: Vector | float = 1.0

    def update(
        self, state: State | None, observations: Observations, noise: Noise, carried: Fit | None = None
    ) -> State:
        """Fit a window that ends in new snapshots.

        Args:
            state: From the window before, which may overlap this one.
            carried: The result of `carry` for the same arguments, if the caller has it.
        """
        noise = noise._replace(variance=np.maximum(noise.variance, noise_floor(observations)))
        age = state.age + 1 if state else 1
        # Early mistakes would confirm themselves, so acquisition restarts whenever the data have doubled.
        doubled = age.bit_count() == 1 and age <= min(
            self.parts.schedule.acquisition, len(observations.times)
        )
        if state is None or doubled or not state.fit.statistics.power.any():
            fit, converged = self._from_cold(observations, noise)
            return State(
                fit, noise, age, np.zeros(len(noise.learn), int), np.ones(len(noise.learn), bool), converged
            )
        return self._follow(state, carried or self.carry(state, observations, noise), noise)

    def carry(self, state: State, observations: Observations, noise: Noise) -> Fit:
        """The new window under the old statistics."""
        statistics, stated = state.fit.statistics, np.maximum(noise.variance, noise_floor(observations))
        noise_var = np.where(noise.learn & state.noise.learn, statistics.noise_var, stated)
        return Fit.of(observations, statistics._replace(noise_var=noise_var))

    def settle(self, fit: Fit, passes: int | Vector, learn: Vector, links: Vector | None = None) -> Fit:
        """Move the powers under the prior, and the noise of the links that `learn` it."""
        prior = self.parts.prior or (SparsePrior() if self.oversampling is None else ClusterPrior())
        return settle(fit, passes, learn, prior, self.oversampling, links)

    def fading(self, fit: Fit, *, final: bool = True) -> Fading:
        return learn_fading(series_of(fit), self.parts.learner, self.doppler, final=final)

    def _from_cold(self, observations: Observations, noise: Noise) -> tuple[Fit, bool]:
        """A cold start: the fit, and whether its powers converged."""
        noise_var, schedule = noise.variance, self.parts.schedule
        if self.losses:
            received, noise_var = guess_losses(observations, noise.variance, noise.learn, self.losses)
            observations = replace(observations, received=received)
            noise_var = np.maximum(noise_var, noise_floor(observations))
        fit = self._rough_fit(observations, noise_var, noise.learn)
        if self.resolved:
            fit = self._refit(fit, noise, schedule.passes, final=False)
        elif self.oversampling is None:
            fit = self._refit(fit, noise, schedule.sparse_passes, final=False)
        else:
            # The prior on clusters needs to know roughly where they are, which plain SBL must find first.
            plain = replace(self, parts=self.parts._replace(prior=None), oversampling=None)
            fit = plain._refit(fit, noise, schedule.wide_passes, final=False)
        converged = fit.settled
        if self.doppler.is_long(observations.times) or not self.resolved:
            fit = self._refit(fit, noise, passes=2)
        if self.losses:
            fit = self._with_losses(fit, noise, self.losses)
        return fit, converged

    def _rough_fit(self, observations: Observations, noise_var: Vector, learn: Vector) -> Fit:
        """Powers that are near enough for a first search of the spectrum."""
        fit = first_fit(observations, noise_var)
        if isinstance(observations.sensing, Comb):
            return fit
        fit = Fit(fit.smoother, fit.statistics._replace(power=self.head_start * fit.statistics.power))
        # Rough powers would take the noise in, and then stay. Only compressed sensing has passes to recover.
        learn = learn & (not self.resolved)
        fit = concentrate(concentrate(fit, learn), learn)
        # Where pilots differ from symbol to symbol, a wrong delay would pass for fading in the search.
        return (
            self.settle(fit, 3 if isinstance(observations.sensing, Elements) else 1, learn)
            if self.resolved
            else fit
        )

    def _refit(self, fit: Fit, noise: Noise, passes: int, *, final: bool = True) -> Fit:
        """Search the spectrum, and then move the powers."""
        return self.settle(fit.with_fading(self.fading(fit, final=final)), passes, noise.learn)

    def _with_losses(self, fit: Fit, noise: Noise, chain: LossChain) -> Fit:
        """Alternate a few times between deciding which snapshots were lost and learning the statistics."""
        for _ in range(3):
            received = revise_losses(fit, chain)
            if np.array_equal(received, fit.observations.received):
                break
            fit = self._refit(Fit.of(replace(fit.observations, received=received), fit.statistics), noise, 4)
        never_lost = chain.p1 == 1 or chain.p0 == 0
        return fit if never_lost else mute_silent_links(fit, noise.learn)

    def _follow(self, state: State, fit: Fit, noise: Noise) -> State:
        """A warm start. The statistics move seldom, unless the new snapshots contradict them."""
        last, age = state.fit, state.age + 1
        if self.losses:
            revise = age % self.parts.schedule.power_period == 0
            followed = follow_losses(last, fit.observations, fit.statistics, self.losses, revise=revise)
            if followed is None:
                return state
            fit = followed
        surprise = _misfit(fit) > _misfit(last) + SIGNIFICANCE
        search = surprise | self._is_due(age, state.surprised)
        fit = self._adapt(fit, search, noise.learn, age)
        return State(fit, noise, age, np.where(surprise, age, state.surprised), search)

    def _is_due(self, age: int, surprised: Vector) -> Vector:
        """The links whose spectrum the schedule searches at this update, [B]."""
        schedule = self.parts.schedule
        # A few single snapshots show little of the spectrum, so each few more may change it.
        is_early = not self.doppler.slot and age < schedule.spectrum_period / 2
        growing = is_early and age % (1 + age // schedule.acquisition) == 0
        # A sudden change spoils the spectrum until the snapshots before it have left the window.
        calm = (age - surprised).tolist()
        recovering = [one > schedule.acquisition and schedule.searches_spectrum(one) for one in calm]
        return np.array(recovering) | schedule.searches_spectrum(age) | growing

    def _adapt(self, fit: Fit, search: Vector, learn: Vector, age: int) -> Fit:
        """Re-estimate the spectrum of the links to `search`, and move the powers where they are due."""
        new_paths = np.asarray(fit.power_evidence().new_paths().any(axis=1))
        if new_paths.any():
            # The spectrum is searched on the paths that have power, so new ones come first.
            fit = self.settle(fit, 1, learn, new_paths)
        if search.any():
            links = np.flatnonzero(search)
            fit = fit.with_fading(fit.statistics.fading.updated(links, self.fading(fit.take(links))))
        changed = search | new_paths
        due = changed | self.parts.schedule.moves_powers(age)
        return (
            self.settle(fit, np.where(changed, self.parts.schedule.passes, 1), learn, due)
            if due.any()
            else fit
        )


def first_fit(observations: Observations, noise_var: Vector) -> Fit:
    """With the powers that a tapered FFT of the pilots shows. Any other dictionary gets equal powers."""
    sensing, y, (links, times) = observations.sensing, observations.y, (len(noise_var), observations.times)
    if isinstance(sensing, Elements):
        # Single pilots need a channel that is smooth in time to add up to anything.
        fading = Fading.of(Spectrum.of(np.tile([0.9, 0.1], (links, 1)), spread=[0.005, 0.02]))
    else:
        fading = Fading.of(Spectrum.of(decay=np.full((links, 1), 1 / np.diff(times, append=np.inf).min())))
    smoother = smoother_for(observations, fading)
    exposure = (observations.amplitude**2).sum(axis=1, keepdims=True) + TINY
    if isinstance(sensing, Comb | Elements):
        weights = sensing.weights if isinstance(sensing, Elements) else np.ones((1, 1, 1))
        fill = abs2(weights).mean(axis=(0, 2))[:, None]
        # Symbols with few pilots would add aliases, which their own fading could then keep alive.
        weights, fill = (one * full_symbols(fill) for one in (weights, fill))
        tapered = y[:, None] * (weights.conj() * taper(y.shape[-1]))[:, None]
        energy = abs2(fft.ifft(tapered, sensing.atoms, norm="forward")).mean(axis=2)
        energy = (energy - noise_var[:, None, None, None] * fill) * observations.received[:, None, :, None]
        power = np.maximum(energy.sum(axis=2), 0.1 * noise_var[:, None, None] * fill.mean())
        power /= exposure[..., None] * np.mean(fill**2) * sensing.atoms
        power = on_window(power, sensing) if isinstance(sensing, Elements) else power[:, 0]
    else:
        energy = (abs2(y).mean(axis=1).sum(axis=2) * observations.received).sum(axis=1, keepdims=True)
        power = energy / (exposure * smoother.column_energy.sum() + TINY) * (smoother.column_energy > 0)
    return Fit(smoother, Statistics(power, fading, noise_var))


def _misfit(fit: Fit) -> Vector:
    """By how many standard deviations the leave-one-out residuals exceed what the model expects, [B]."""
    evidence = fit.evidence
    degrees_of_freedom = evidence.noise_sparsity * fit.statistics.noise_var
    return (evidence.noise_quality / evidence.noise_sparsity - 1) * np.sqrt(degrees_of_freedom)
