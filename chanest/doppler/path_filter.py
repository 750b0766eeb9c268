"""The Wiener filter of paths that are observed apart, each with the spectrum that its evidence favours."""

import numpy as np

from chanest.arrays import Array, Vector, abs2
from chanest.doppler.path_spectra import Lines, learn_lines, own_share
from chanest.doppler.tuning import MAX_OWN_SPECTRA, NOISE_FLOOR
from chanest.inference.kronecker import TimeBasis


class PathFilter:
    """Learns from the series z [C, L, o] of C paths, taken at `times` in white noise.

    The strongest paths may get spectra of their own. The others share the mean of those spectra.
    """

    def __init__(self, z: Array, times: Vector, noise_var: float) -> None:
        self._times = times
        energy = abs2(z).mean(axis=(1, 2))
        noise_var = max(noise_var, NOISE_FLOOR * energy.max()) or 1.0
        # One standard deviation of the measured energy is taken off too, so that few empty cells get power.
        deviation = noise_var / np.sqrt(z[0].size)
        power = np.maximum(energy - noise_var - deviation, 0.0)
        self._own = np.argsort(-energy)[: np.clip((power > 2 * deviation).sum(), 1, MAX_OWN_SPECTRA)]
        self._lines, self._shared = _spectra(z[self._own], times, power[self._own, None], noise_var)

        time = TimeBasis.of(self._shared.covariance(times, times)[0])
        gain = power[:, None] / (power[:, None] * time.weight + noise_var)
        # Both arrays hold C^-1 z. Here the path's power is included, since the shared spectrum has none.
        self._solved = (z @ time.vectors.conj() * gain[:, None]) @ time.vectors.T
        covariance = self._lines.covariance(times, times) + noise_var * np.eye(len(times))
        self._own_solved = np.linalg.solve(covariance, z[self._own].swapaxes(1, 2))

    def mean(self, at: float) -> Array:
        """The posterior mean of the paths at any time, [C, L]."""
        when = np.array([at])
        mean = self._solved @ self._shared.covariance(when, self._times)[0, 0]
        mean[self._own] = (self._lines.covariance(when, self._times) @ self._own_solved)[:, 0]
        return mean


def _spectra(z: Array, times: Vector, power: Array, noise_var: float) -> tuple[Lines, Lines]:
    """The spectra of paths with these powers [C, 1], and the spectrum of unit power that they share."""
    if len(times) == 1:
        return Lines(np.zeros(1), power), Lines(np.zeros(1), np.ones((1, 1)))
    own = learn_lines(z, times, noise_var)
    shared = own._replace(power=own.normalised().power.mean(axis=0, keepdims=True))
    alike = shared._replace(power=power * shared.power)
    share = own_share(z, own.covariance(times, times), alike.covariance(times, times), noise_var)[:, None]
    return own._replace(power=share * own.power + (1 - share) * alike.power), shared
