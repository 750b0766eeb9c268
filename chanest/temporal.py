"""Autocorrelations of fading: r[k] = E[x(t + k) conj(x(t))] at the lags 0, 1, ..."""

import numpy as np

from chanest.arrays import Matrix, Vector


def ar1_autocorrelation(rho: complex, steps: int) -> Vector:
    """rho^k."""
    return np.asarray(rho + 0.0) ** np.arange(steps)


def jakes_autocorrelation(doppler: float, steps: int) -> Vector:
    """J0(2 pi doppler k), for a maximum Doppler shift in cycles per step."""
    from scipy.special import j0

    return j0(2 * np.pi * doppler * np.arange(steps))


def kernel_matrix(autocorrelation: Vector) -> Matrix:
    """The Hermitian Toeplitz matrix R[t, s] = r[t - s]."""
    steps = np.arange(len(autocorrelation))
    two_sided = np.concatenate([autocorrelation[:0:-1].conj(), autocorrelation])
    return two_sided[np.subtract.outer(steps, steps) + len(steps) - 1]
