"""The Kalman filter's two steps, and the backward pass that smooths them."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from chanest.arrays import Array, Matrix, Vector, abs2, adjoint, hermitian
from chanest.inference.model import Dynamics


class Gaussian(NamedTuple):
    """Mean [..., N] and covariance [N, N]. Leading axes are sequences that share the covariance."""

    mean: Array
    cov: Matrix

    @property
    def var(self) -> Vector:
        return np.maximum(self.cov.diagonal().real, 0.0)


class Update(NamedTuple):
    """One measurement update, whitened by L with L L^H = A P A^H + R.

    Attributes:
        prior: Before the measurement.
        posterior: After it.
        whitener: L^-1, [m, m].
        sensing: L^-1 A, [m, N].
        residual: L^-1 (y - A mean), [..., m].
        gain: P A^H L^-H, [N, m].
        log_likelihood: Of y given the past, without its constant term.
    """

    prior: Gaussian
    posterior: Gaussian
    whitener: Matrix
    sensing: Matrix
    residual: Array
    gain: Matrix
    log_likelihood: float


class Adjoint(NamedTuple):
    """What snapshots from t on say about the prior of x_t: a score [..., N] and its covariance [N, N]."""

    score: Array
    information: Matrix

    def smooth(self, state: Gaussian) -> Gaussian:
        """The smoothed state, from the prior that this adjoint belongs to."""
        mean, cov = state
        return Gaussian(mean + self.score @ cov.T, cov - cov @ self.information @ cov)


def time_update(state: Gaussian, dynamics: Dynamics, power: Vector) -> Gaussian:
    """Predict the next state."""
    cov = dynamics.spread(state.cov)
    cov[np.diag_indices_from(cov)] += dynamics.drive * power
    return Gaussian(dynamics.move(state.mean), cov)


def measurement_update(prior: Gaussian, y: Array, sensing: Matrix, noise: float | Matrix) -> Update:
    """Condition on y = A x + noise, for y [..., m] and a noise variance or covariance.

    A lost snapshot is one with no rows.
    """
    cross = prior.cov @ adjoint(sensing)
    whitener, log_det = inverse_root(
        sensing @ cross + (noise if np.ndim(noise) else noise * np.eye(len(sensing)))
    )
    residual = (y - prior.mean @ sensing.T) @ whitener.T
    gain = cross @ adjoint(whitener)
    cov = prior.cov - gain @ adjoint(gain)
    posterior = Gaussian(prior.mean + residual @ gain.T, hermitian(cov))
    log_likelihood = -(abs2(residual).sum() + log_det * np.prod(y.shape[:-1]))
    if not np.iscomplexobj(residual):
        log_likelihood /= 2
    return Update(prior, posterior, whitener, whitener @ sensing, residual, gain, float(log_likelihood))


def inverse_root(cov: Matrix) -> tuple[Matrix, float]:
    """W with W C W^H = I, and log det C."""
    try:
        root = np.linalg.cholesky(cov)
    except np.linalg.LinAlgError:
        # At extreme SNR rounding leaves C slightly indefinite.
        values, vectors = np.linalg.eigh(cov)
        values = np.maximum(values, 1e-14 * np.abs(values).max())
        return adjoint(vectors / np.sqrt(values)), float(np.log(values).sum())
    return np.linalg.inv(root), 2 * float(np.log(root.diagonal().real).sum())


def backward_pass(updates: Sequence[Update], dynamics: Dynamics) -> Iterator[tuple[Update, Adjoint, Adjoint]]:
    """Yield, newest first, each update with the adjoints of its prior and of its posterior.

    This is the Bryson-Frazier form. It inverts no state covariance, so powers may be zero.
    """
    last = updates[-1].posterior
    after = Adjoint(np.zeros_like(last.mean), np.zeros_like(last.cov))
    backwards = dynamics.reversed()
    for update in reversed(updates):
        sensing, gain = update.sensing, update.gain
        score = after.score + (update.residual - after.score @ gain.conj()) @ sensing.conj()
        kept = after.information - after.information @ gain @ sensing
        before = Adjoint(score, kept + adjoint(sensing) @ (sensing - adjoint(gain) @ kept))
        yield update, before, after
        after = Adjoint(backwards.move(before.score), backwards.spread(before.information))
