"""The schedule of `doppler-sbl`: a state and the newest window of observations in, the next state out.

A whole record is one update from no state. A stream of snapshots or of slots is one update for each.
"""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from chanest.arrays import TINY, Vector, abs2
from chanest.doppler.doppler_search import DopplerPrior, learn_fading
from chanest.doppler.learning import Fit, concentrate, noise_floor, settle, smoother_for
from chanest.doppler.losses import follow_losses, guess_losses, mute_silent_links, revise_losses
from chanest.doppler.model import Fading, Observations, Statistics
from chanest.doppler.powers import newcomers
from chanest.doppler.spectrum import Spectrum
from chanest.doppler.tuning import (
    COMPRESSED_PASSES,
    LONG_RECORD,
    POWER_PERIOD,
    RESOLVED_PASSES,
    REVIEW_PERIOD,
    SIGNIFICANCE,
    YOUTH,
)
from chanest.inference.loss_chain import LossChain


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
        converged: Whether the powers did.
    """

    fit: Fit
    noise: Noise
    age: int
    surprised: Vector
    converged: bool = True


@dataclass(frozen=True)
class Engine:
    """Learns the powers, the Doppler spectrum and the noise, and holds what is known of them beforehand.

    Attributes:
        doppler: The prior on the fading.
        atoms_per_cell: For a dictionary of delays in order, how many share a resolution cell.
        passes: The most passes over the powers from a cold start.
        losses: The Markov chain of lost snapshots, if any are to be looked for.
        resolved: The observations resolve the delays, so the prior on clusters applies from the first pass.
            Otherwise the problem is one of compressed sensing, and plain SBL finds the support first.
    """

    doppler: DopplerPrior = field(default_factory=DopplerPrior)
    atoms_per_cell: float | None = None
    passes: int = COMPRESSED_PASSES
    losses: LossChain | None = None
    resolved: bool = False

    def update(self, state: State | None, observations: Observations, noise: Noise) -> State:
        """Fit a window that ends in new snapshots.

        Args:
            state: From the window before, which may overlap this one.
        """
        noise = noise._replace(variance=np.maximum(noise.variance, noise_floor(observations)))
        age = state.age + 1 if state else 1
        # Early mistakes would confirm themselves, so a young stream restarts whenever its data have doubled.
        doubled = is_review(age) and age <= min(YOUTH, len(observations.times))
        if state is None or doubled or not state.fit.statistics.power.any():
            fit, converged = self._from_cold(observations, noise)
            return State(fit, noise, age, np.zeros(len(noise.learn), int), converged)
        return self._follow(state, observations, noise)

    def _from_cold(self, observations: Observations, noise: Noise) -> tuple[Fit, bool]:
        """A cold start: the fit, and whether its powers converged."""
        noise_var = noise.variance
        if self.losses:
            received, noise_var = guess_losses(observations, noise.variance, noise.learn, self.losses)
            observations = replace(observations, received=received)
            noise_var = np.maximum(noise_var, noise_floor(observations))
        statistics = self._rough_statistics(observations, noise_var, noise.learn)
        # The prior on clusters needs to know roughly where they are, which plain SBL must find first.
        first = self if self.resolved else replace(self, atoms_per_cell=None)
        fit = first._refit(observations, statistics, noise, self.passes, free=False)
        converged = fit.settled
        if len(observations.times) > LONG_RECORD or not self.resolved:
            fit = self._refit(observations, fit.statistics, noise, passes=2)
        if self.losses:
            fit = self._with_losses(fit, noise, self.losses)
        return fit, converged

    def _rough_statistics(self, observations: Observations, noise_var: Vector, learn: Vector) -> Statistics:
        """Powers that are near enough for a first search of the spectrum."""
        fit = _flat_start(observations, noise_var)
        fit = concentrate(concentrate(fit, learn), learn)
        if self.resolved:
            fit = settle(fit, 1, learn, self.atoms_per_cell)
        return fit.statistics

    def _refit(
        self, observations: Observations, statistics: Statistics, noise: Noise, passes: int, free: bool = True
    ) -> Fit:
        """Search the spectrum, and then move the powers. `free` allows a spectrum of any shape."""
        fading = learn_fading(observations, statistics, self.doppler, free=free)
        fit = Fit.of(observations, statistics._replace(fading=fading))
        return settle(fit, passes, noise.learn, self.atoms_per_cell)

    def _with_losses(self, fit: Fit, noise: Noise, chain: LossChain) -> Fit:
        """Alternate a few times between deciding which snapshots were lost and learning the statistics."""
        for _ in range(3):
            received = revise_losses(fit, chain)
            if np.array_equal(received, fit.observations.received):
                break
            fit = self._refit(replace(fit.observations, received=received), fit.statistics, noise, passes=4)
        never_lost = chain.p1 == 1 or chain.p0 == 0
        return fit if never_lost else mute_silent_links(fit, noise.learn)

    def _follow(self, state: State, observations: Observations, noise: Noise) -> State:
        """A warm start. The statistics move seldom, unless the new snapshots contradict them."""
        last, age = state.fit, state.age + 1
        noise_var = np.where(noise.learn & state.noise.learn, last.statistics.noise_var, noise.variance)
        statistics = last.statistics._replace(noise_var=noise_var)
        if self.losses:
            fit = follow_losses(last, observations, statistics, self.losses, revise=age % POWER_PERIOD == 0)
        else:
            fit = Fit.of(observations, statistics)
        if fit is None:
            return state
        surprise = _misfit(fit) > _misfit(last) + SIGNIFICANCE
        review = surprise | self._is_due(age, state.surprised)
        fit = self._adapt(fit, review, noise.learn, age)
        return State(fit, noise, age, np.where(surprise, age, state.surprised))

    def _is_due(self, age: int, surprised: Vector) -> Vector:
        """The links whose spectrum the schedule searches at this update, [B]."""
        # A few single snapshots show little of the spectrum, so each few more may change it.
        growing = not self.doppler.block and age < REVIEW_PERIOD / 2 and age % (1 + age // YOUTH) == 0
        # A sudden change spoils the spectrum until the snapshots before it have left the window.
        recovering = [calm > YOUTH and is_review(calm) for calm in (age - surprised).tolist()]
        return np.array(recovering) | is_review(age) | growing

    def _adapt(self, fit: Fit, review: Vector, learn: Vector, age: int) -> Fit:
        """Search the spectrum of the links to `review`, and move the powers where they are due."""
        new_paths = np.asarray(newcomers(fit.evidence, fit.smoother).any(axis=1))
        if new_paths.any():
            # The spectrum is searched on the paths that have power, so new ones come first.
            fit = settle(fit, 1, learn, self.atoms_per_cell, new_paths)
        if review.any():
            fit = self._with_new_fading(fit, np.flatnonzero(review))
        changed = review | new_paths
        due = changed | (age <= YOUTH or age % POWER_PERIOD == 0)
        if due.any():
            fit = settle(fit, np.where(changed, RESOLVED_PASSES, 1), learn, self.atoms_per_cell, due)
        return fit

    def _with_new_fading(self, fit: Fit, links: Vector) -> Fit:
        """Search the spectrum again for the links with these indices."""
        observations, statistics = fit.observations, fit.statistics
        fading = learn_fading(observations.take(links), statistics.take(links), self.doppler, free=True)
        return Fit.of(observations, statistics._replace(fading=statistics.fading.updated(links, fading)))


def _flat_start(observations: Observations, noise_var: Vector) -> Fit:
    """Equal powers that add up to the received energy, and AR(1) fading that decorrelates in one snapshot."""
    shortest_gap = np.diff(observations.times, append=np.inf).min()
    fading = Fading.of(Spectrum.of(decay=np.full((len(noise_var), 1), 1 / shortest_gap)))
    smoother = smoother_for(observations, fading)
    energy = (abs2(observations.y).sum(axis=(1, 3)) * observations.received).sum(axis=1)
    snapshots = observations.y.shape[1] * observations.received.sum(axis=1)
    level = energy / (snapshots * smoother.column_energy.sum() + TINY)
    return Fit(smoother, Statistics(np.outer(level, smoother.column_energy > 0), fading, noise_var))


def is_review(age: int) -> bool:
    """Whether the spectrum is searched at this update: whenever the data have doubled, and periodically."""
    return age.bit_count() == 1 or age % REVIEW_PERIOD == 0


def _misfit(fit: Fit) -> Vector:
    """By how many standard deviations the leave-one-out residuals exceed what the model expects, [B]."""
    evidence = fit.evidence
    degrees_of_freedom = evidence.noise_expected * fit.statistics.noise_var
    return (evidence.noise_observed / evidence.noise_expected - 1) * np.sqrt(degrees_of_freedom)
