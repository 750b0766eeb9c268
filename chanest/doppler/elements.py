"""Exact inference on a few pilots that lie on any elements.

The covariance of two pilots depends only on their distances in time and in frequency. So it is looked up in
R and in the FFT of the powers, and the slopes are sums over equal distances. No dictionary is ever formed.
"""

from functools import cached_property

import numpy as np
from scipy import fft
from scipy.linalg import get_lapack_funcs

from chanest.arrays import Array, Matrix, Vector, abs2, adjoint
from chanest.doppler.model import Elements, Evidence, Fading, Observations, observed_kernel


def on_circle(values: Array, sensing: Elements) -> Array:
    """From the coefficients [..., S times delays] to all the comb's delays, [..., S, atoms]."""
    spread = np.zeros((*values.shape[:-1], len(sensing.weights), sensing.atoms), values.dtype)
    spread[..., sensing.bins] = values.reshape(*spread.shape[:-1], -1)
    return spread


def on_window(values: Array, sensing: Elements) -> Array:
    """The inverse of `on_circle`."""
    return values[..., sensing.bins].reshape(*values.shape[:-2], -1)


def column_energy(sensing: Elements) -> Vector:
    return abs2(sensing.weights).sum(axis=2).mean(axis=1).repeat(len(sensing.bins))


class DenseSmoother:
    """The `Smoother` for P pilots. `pilots` [B, L, P] holds them, and `snapshot` and `tone` their places."""

    def __init__(self, observations: Observations, fading: Fading) -> None:
        assert isinstance(observations.sensing, Elements)
        self.observations, self.fading, self.sensing = observations, fading, observations.sensing
        self.snapshot, self.tone = np.nonzero(self.sensing.weights.any(axis=0))
        self.pilots = observations.y[:, :, self.snapshot, self.tone]
        self.weights = self.sensing.weights[:, self.snapshot, self.tone]
        self.distance = np.subtract.outer(self.tone, self.tone) % self.sensing.atoms
        self.column_energy = column_energy(self.sensing)
        self.kernel = observed_kernel(observations, fading)
        share = np.sqrt(abs2(self.sensing.weights).mean(axis=0).sum(axis=1) / self.column_energy.mean())
        self.time_weights = np.maximum(np.linalg.eigvalsh(self.kernel * np.outer(share, share)), 0.0)

    def solve(self, power: Array, noise_var: Vector) -> "DensePosterior":
        return DensePosterior(self, power, noise_var)

    @cached_property
    def products(self) -> Array:
        """Of each stream's weights on two pilots, [S, P, P]."""
        return self.weights[:, :, None] * self.weights[:, None].conj()

    @cached_property
    def temporal(self) -> Array:
        """R between the pilots, [B, P, P]."""
        return self.kernel[:, self.snapshot][..., self.snapshot]

    def static_covariance(self, power: Array) -> Array:
        """Of the pilots' signal if it did not fade, [B, P, P]."""
        by_stream = fft.fft(on_circle(power, self.sensing)).take(self.distance, axis=-1)
        by_stream *= self.products
        return by_stream.sum(axis=1) if len(self.weights) > 1 else by_stream[:, 0]

    def matched(self, values: Array) -> Array:
        """A_t^H times values [B, L, o, m], which gives [B, L, o, N]."""
        by_stream = values[..., None, :] * self.sensing.weights.swapaxes(0, 1).conj()
        return on_window(fft.ifft(by_stream, self.sensing.atoms, norm="forward"), self.sensing)


class DensePosterior:
    """The `Posterior` of a few pilots, from the Cholesky factor of their covariance."""

    def __init__(self, smoother: DenseSmoother, power: Array, noise_var: Vector) -> None:
        self._smoother, self._power, self._noise_var = smoother, power, noise_var
        covariance = smoother.static_covariance(power)
        covariance *= smoother.temporal
        count = covariance.shape[1]
        covariance[:, range(count), range(count)] += noise_var[:, None]
        factor, invert = get_lapack_funcs(("potrf", "trtri"), [covariance])
        # LAPACK works in place on the transposes. That leaves the lower-triangular W with C^-1 = W^H W.
        for own in covariance:
            invert(factor(own.T, overwrite_a=True)[0], overwrite_c=True)
        self._whitener = covariance
        self._solved = self._solve(smoother.pilots)

    def _solve(self, values: Array) -> Array:
        return ((values @ self._whitener.swapaxes(1, 2)).conj() @ self._whitener).conj()

    def _on_grid(self, values: Array) -> Array:
        grid = np.zeros((*values.shape[:2], *self._smoother.observations.y.shape[2:]), complex)
        grid[:, :, self._smoother.snapshot, self._smoother.tone] = values
        return grid

    @cached_property
    def _scores(self) -> Array:
        return self._smoother.matched(self._on_grid(self._solved))

    def evidence(self) -> Evidence:
        smoother, sequences = self._smoother, self._solved.shape[1]
        forms = np.array(list(map(self._forms, self._whitener, smoother.temporal)))
        sparsity = np.maximum(on_window(forms, smoother.sensing), 0.0)
        log_det = -2 * np.log(self._whitener.diagonal(0, 1, 2).real).sum(axis=1)
        energy = (smoother.pilots.conj() * self._solved).real.sum(axis=(1, 2))
        quality = (self._scores.conj() * (smoother.kernel[:, None] @ self._scores)).real.sum(axis=(1, 2))
        exposure = smoother.time_weights.sum(axis=1, keepdims=True) * smoother.column_energy
        return Evidence(
            log_likelihood=-(sequences * log_det + energy),
            quality=np.maximum(quality, 0.0),
            sparsity=sequences * sparsity,
            # This takes each column of A for an eigenvector, as on a comb.
            from_noise=sequences * self._noise_var[:, None] * sparsity**2 / np.maximum(exposure, 1e-300),
            noise_quality=abs2(self._solved).sum(axis=(1, 2)),
            noise_sparsity=sequences * np.einsum("bij,bij->b", *2 * [self._whitener.view(float)]),
        )

    def _forms(self, whitener: Matrix, temporal: Matrix) -> Matrix:
        """tr(C^-1 C') for the power of each stream and delay, [S, atoms], from one triangle of C^-1."""
        smoother, atoms = self._smoother, self._smoother.sensing.atoms
        triangle = get_lapack_funcs("lauum", [whitener])(whitener.T)[0].T
        triangle.flat[:: len(triangle) + 1] /= 2
        distance, terms = smoother.distance.ravel(), (triangle.conj() * temporal * smoother.products)
        sums = [
            np.bincount(distance, one.real, atoms) + 1j * np.bincount(distance, one.imag, atoms)
            for one in terms.reshape(len(terms), -1)
        ]
        return 2 * fft.fft(sums).real

    def smoothed(self, values: Array) -> Array:
        smoother, count = self._smoother, values.shape[2]
        padded = np.pad(values, ((0, 0), (0, 0), (len(smoother.observations.times) - count, 0), (0, 0)))
        solved = self._on_grid(self._solve(padded[:, :, smoother.snapshot, smoother.tone]))
        return values - self._noise_var[:, None, None, None] * solved[:, :, -count:]

    def mean(self, at: Vector) -> Array:
        cross = observed_kernel(self._smoother.observations, self._smoother.fading, at)
        return cross[:, None] @ self._scores * self._power[:, None, None]

    def variance(self, at: Vector, readout: Array | None = None) -> Array:
        smoother, power = self._smoother, self._power
        readout = np.eye(power.shape[1]) if readout is None else readout
        by_tone = fft.fft(on_circle(power[:, None] * readout.conj(), smoother.sensing))[..., smoother.tone]
        spectral = (by_tone * smoother.weights).sum(axis=2)
        cross = observed_kernel(smoother.observations, smoother.fading, at).conj()
        explained = []
        for whitener, own_cross, own_spectral in zip(self._whitener, cross, spectral, strict=True):
            # Few time modes are left to whiten, however many the steps.
            steps, strength, terms = np.linalg.svd(own_cross, full_matrices=False)
            kept = strength > 1e-7 * strength[0]
            whitened = (own_spectral[:, None] * terms[kept][:, smoother.snapshot]).reshape(-1, len(whitener))
            whitened = (whitened @ whitener.T).reshape(len(own_spectral), -1, len(whitener))
            steps = (steps * strength)[:, kept]
            explained.append((steps @ (whitened @ adjoint(whitened)) * steps.conj()).real.sum(axis=-1).T)
        return np.maximum((power[:, None] * abs2(readout)).sum(axis=2)[:, None] - np.array(explained), 0.0)
