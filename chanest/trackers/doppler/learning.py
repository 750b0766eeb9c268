"""Learn powers, Doppler spectrum and noise together."""

from dataclasses import dataclass

import numpy as np

from chanest.arrays import Array, Vector, abs2
from chanest.trackers.doppler.doppler_search import learn_spectrum
from chanest.trackers.doppler.model import Observations, Slopes, Statistics
from chanest.trackers.doppler.powers import revived_power, stands_out, update_power
from chanest.trackers.doppler.scattered import ScatteredObservations
from chanest.trackers.doppler.separable import SeparableObservations
from chanest.trackers.doppler.spectrum import Spectrum

# Eigenvalues of the kernels are exact to about 1e-14, so less noise than this cannot be told from none.
NOISE_FLOOR = 1e-10


def observe(y: Array, sensing: Array, times: Vector) -> SeparableObservations | ScatteredObservations:
    """y [L, o, m] through A [m, N] or [o, m, N]."""
    return (SeparableObservations if sensing.ndim == 2 else ScatteredObservations)(y, sensing, times)


@dataclass(frozen=True)
class Learner:
    """The schedule of passes.

    Attributes:
        learn_noise: Otherwise the noise variance stays as it starts.
        atoms_per_cell: See `stands_out`.
        passes: The most passes over the powers from a cold start.
        tolerance: The gain in log-likelihood per pass below which the powers have settled.
    """

    learn_noise: bool
    atoms_per_cell: float | None = None
    passes: int = 30
    tolerance: float = 0.3

    def from_cold(self, observations: Observations, flat_power: Vector, noise_var: float) -> Statistics:
        """Start from equal powers and a broad spectrum, which assume nothing."""
        broad = Spectrum.of(decay=1 / np.diff(observations.times, append=np.inf).min())
        statistics = Statistics(flat_power, broad, noise_var)
        for _ in range(2):
            statistics = self._moved(statistics, observations.slopes(statistics), observations)
        statistics = statistics._replace(spectrum=learn_spectrum(observations, statistics, free=False))
        statistics = self.settle(observations, statistics, self.passes - 4)
        statistics = statistics._replace(spectrum=learn_spectrum(observations, statistics))
        return self.settle(observations, statistics, 2)

    def from_warm(self, observations: Observations, statistics: Statistics, *, young: bool) -> Statistics:
        """Follow a small change of the data. `young` statistics rest on little, and get more passes."""
        statistics = statistics._replace(spectrum=learn_spectrum(observations, statistics))
        statistics, born = self.step(observations, statistics, observations.slopes(statistics))
        return self.settle(observations, statistics, 4) if born or young else statistics

    def settle(self, observations: Observations, statistics: Statistics, passes: int) -> Statistics:
        """Move the powers and the noise for a fixed spectrum."""
        previous = -np.inf
        for _ in range(passes):
            slopes = observations.slopes(statistics)
            statistics, born = self.step(observations, statistics, slopes)
            if abs(slopes.evidence.log_likelihood - previous) < self.tolerance and not born:
                break
            previous = slopes.evidence.log_likelihood
        return statistics

    def step(
        self, observations: Observations, statistics: Statistics, slopes: Slopes
    ) -> tuple[Statistics, bool]:
        """One pass that also drops and revives coefficients. The flag tells of a strong newcomer."""
        moved = self._moved(statistics, slopes, observations)
        surprise = slopes.evidence.observed / (slopes.evidence.expected + 1e-300)
        newcomer = (surprise - 1) * np.sqrt(slopes.looks) > 8
        revive = newcomer | (statistics.power == 0)
        power = np.where(
            revive, np.maximum(moved.power, revived_power(slopes, self.atoms_per_cell)), moved.power
        )
        return moved._replace(power=power * stands_out(slopes, self.atoms_per_cell)), bool(newcomer.any())

    def _moved(self, statistics: Statistics, slopes: Slopes, observations: Observations) -> Statistics:
        noise_var = statistics.noise_var
        if self.learn_noise:
            evidence = slopes.evidence
            # Each fitted power soaks up noise too, by about half a sample for every coefficient in use.
            spare = noise_var * evidence.noise_expected
            fitted = 0.5 * np.minimum(statistics.power * evidence.expected, 1.0).sum()
            noise_var *= noise_var * evidence.noise_observed / max(spare - fitted, spare / 2)
            noise_var = max(noise_var, NOISE_FLOOR * float(abs2(observations.y).mean()))
        return Statistics(update_power(statistics.power, slopes), statistics.spectrum, noise_var)
