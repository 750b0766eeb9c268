"""The posterior of one link whose coefficients each have a Doppler spectrum of their own.

The covariance of the observations is then the sum over n of power[n] R_n (x) a_n a_n^H, plus noise, which
is no Kronecker product. It is factored whole, on the pairs of a time mode and a pilot mode that hold signal.
"""

from functools import cached_property

import numpy as np
from scipy.linalg import solve_triangular

from chanest.arrays import Array, Matrix, Vector, abs2, adjoint
from chanest.doppler.tuning import NEGLIGIBLE


class PathPosterior:
    """From A [m, N], the powers [N] and each coefficient's R_n among the snapshots, [N, o, o].

    Attributes:
        size: The pairs of modes. The work grows with its cube, and begins with the first estimate.
    """

    def __init__(self, sensing: Matrix, power: Vector, kernels: Array, noise_var: float) -> None:
        self._power, self._kernels, self._noise_var = power, kernels, noise_var
        basis, strength, _ = np.linalg.svd(sensing * np.sqrt(power), full_matrices=False)
        weight, vectors = np.linalg.eigh(np.average(kernels, axis=0, weights=power))
        gain = np.outer(weight, strength**2)
        heard = gain >= min(10 * NEGLIGIBLE * noise_var, gain.max())
        self._time_vectors, self._basis = vectors[:, heard.any(axis=1)], basis[:, heard.any(axis=0)]
        self._time_mode, self._mode = np.nonzero(heard[heard.any(axis=1)][:, heard.any(axis=0)])
        self._rows = (adjoint(self._basis) @ sensing)[self._mode]
        self.size = len(self._mode)

    def mean(self, y: Array, cross: Array) -> Array:
        """The mean [L, at, N] from y [L, o, m], at the steps whose R_n with the snapshots is [N, at, o]."""
        z = (adjoint(self._time_vectors) @ y @ self._basis.conj())[:, self._time_mode, self._mode]
        whitened = solve_triangular(self._root, z.T, lower=True)
        solved = solve_triangular(self._root, whitened, lower=True, trans="C")
        return (self._cross_covariance(cross) @ solved).transpose(2, 1, 0)

    def variance(self, cross: Array, readout: Matrix) -> Matrix:
        """The variance [at, K] of readout @ x at those steps."""
        covariance = np.tensordot(readout, self._cross_covariance(cross), axes=1)
        whitened = solve_triangular(self._root, adjoint(covariance.reshape(-1, self.size)), lower=True)
        explained = abs2(whitened).sum(axis=0).reshape(len(readout), -1).T
        return np.maximum(abs2(readout) @ self._power - explained, 0.0)

    def _cross_covariance(self, cross: Array) -> Array:
        """Between each coefficient and the observations in the modes, [N, at, size]."""
        return (cross @ self._time_vectors)[..., self._time_mode] * (self._rows.conj() * self._power).T[
            :, None
        ]

    @cached_property
    def _root(self) -> Matrix:
        """The Cholesky factor of the covariance, built for one time mode after another."""
        in_modes = adjoint(self._time_vectors) @ self._kernels @ self._time_vectors
        columns = (self._rows.conj() * self._power).T
        covariance = np.vstack(
            [
                self._rows[self._time_mode == own] @ (in_modes[:, own, self._time_mode] * columns)
                for own in range(in_modes.shape[1])
            ]
        )
        return np.linalg.cholesky(covariance + self._noise_var * np.eye(self.size))
