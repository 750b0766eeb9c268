"""Slow and obvious computations that the fast ones are held against."""

import numpy as np
from scipy.linalg import block_diag

from chanest.arrays import gaussian
from chanest.channels.fading import AR1Fading


def state_covariance(transition, first, drive, steps):
    """Covariance of the stacked states of x_t = D x_{t-1} + u_t, from the variances of x_1 and u_t."""
    size = len(first)
    response = np.block(
        [
            [
                np.linalg.matrix_power(transition, t - s) if s <= t else np.zeros((size, size))
                for s in range(steps)
            ]
            for t in range(steps)
        ]
    )
    return response @ np.diag(np.concatenate([first, *[drive] * (steps - 1)])) @ response.conj().T


def joint_gaussian(y, A, prior, noise_var, received=None):
    """Mean [T, N], covariances [T, N, N] and log-likelihood, by conditioning one big Gaussian."""
    steps, rows = y.shape
    keep = np.repeat(np.ones(steps, bool) if received is None else received, rows)
    sensing = block_diag(*np.broadcast_to(A, (steps, *A.shape[-2:])))[keep]
    observed = y.ravel()[keep]
    total = sensing @ prior @ sensing.conj().T + noise_var * np.eye(keep.sum())
    gain = prior @ sensing.conj().T @ np.linalg.inv(total)
    cov = (prior - gain @ sensing @ prior).reshape(steps, A.shape[-1], steps, -1)
    deviance = np.linalg.slogdet(total)[1] + (observed.conj() @ np.linalg.solve(total, observed)).real
    log_likelihood = -deviance if np.iscomplexobj(y) else -deviance / 2
    return (gain @ observed).reshape(steps, -1), np.einsum("tntk->tnk", cov), log_likelihood


def sparse_problem(seed, *, N=60, m=20, k=6, T=150, rho=0.9, snr_db=20, real=False, varying=False):
    """y, A, x and the noise variance, for k unit-power AR(1) coefficients and unit-norm columns."""
    rng = np.random.default_rng(seed)
    A = gaussian(rng, (T, m, N) if varying else (m, N), real=real)
    A /= np.linalg.norm(A, axis=-2, keepdims=True)
    x = np.zeros((T, N), A.dtype)
    x[:, rng.choice(N, k, replace=False)] = AR1Fading(rho, (k,), rng, real=real)(T)
    noise_var = k / m * 10 ** (-snr_db / 10)
    y = (A @ x[..., None])[..., 0] + np.sqrt(noise_var) * gaussian(rng, (T, m), real=real)
    return y, A, x, noise_var
