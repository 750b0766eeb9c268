import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from references import joint_gaussian, state_covariance

import chanest
from chanest.arrays import gaussian
from chanest.inference.dense import DenseSmoother
from chanest.inference.modal import KernelSmoother
from chanest.inference.model import Dynamics
from chanest.inference.recursive import RecursiveSmoother
from chanest.temporal import ar1_autocorrelation, kernel_matrix

T, M, N, NOISE = 7, 3, 5, 0.3
SMOOTHERS = {
    "dense": lambda data, rho: DenseSmoother(data, Dynamics.ar1(rho)),
    "kernel": lambda data, rho: KernelSmoother(data, kernel_matrix(ar1_autocorrelation(rho, T))),
    "recursive": RecursiveSmoother,
}


def draw(seed, real, varying=False):
    rng = np.random.default_rng(seed)
    received = rng.random(T) < 0.7
    y = gaussian(rng, (T, M), real=real) * received[:, None]
    power = rng.random(N) * (rng.random(N) < 0.7)
    return y, gaussian(rng, (T, M, N) if varying else (M, N), real=real), received, power, rng


def ar1_prior(rho, power):
    return state_covariance(np.eye(N) * rho, power, (1 - np.abs(rho) ** 2) * power, T)


@pytest.mark.parametrize("name", SMOOTHERS)
@given(seed=st.integers(0, 10**6), real=st.booleans(), rho=st.sampled_from([0.0, 0.6, -0.9, 1.0, 0.8j]))
def test_smoothers_equal_the_joint_gaussian(name, seed, real, rho):
    y, A, received, power, rng = draw(seed, real and not isinstance(rho, complex))
    smoother = SMOOTHERS[name](chanest.Snapshots(y, A, received), rho)
    mean, cov, log_likelihood = joint_gaussian(y, A, ar1_prior(rho, power), NOISE, received)
    posterior, evidence = smoother.posterior(power, NOISE), smoother.evidence(power, NOISE)
    readout = gaussian(rng, (4, N))
    np.testing.assert_allclose(posterior.mean, mean, atol=1e-10)
    np.testing.assert_allclose(posterior.var, np.einsum("tnn->tn", cov).real, atol=1e-10)
    expected = np.einsum("kn,tnl,kl->tk", readout, cov, readout.conj()).real
    np.testing.assert_allclose(posterior.readout_var(readout), expected, atol=1e-10)
    assert evidence.log_likelihood == pytest.approx(log_likelihood, abs=1e-9)


@pytest.mark.parametrize("name", SMOOTHERS)
def test_evidence_holds_the_slopes_of_the_likelihood_of_joint_sequences(name):
    y, A, received, power, rng = draw(1, real=False)
    both, power, rho = np.stack([y, gaussian(rng, y.shape) * received[:, None]]), power + 0.1, 0.7 + 0.3j

    def likelihood(power, noise):
        return sum(joint_gaussian(one, A, ar1_prior(rho, power), noise, received)[2] for one in both)

    evidence = SMOOTHERS[name](chanest.Snapshots(both, A, received), rho).evidence(power, NOISE)
    slopes = [(likelihood(power + d, NOISE) - likelihood(power - d, NOISE)) / 2e-6 for d in 1e-6 * np.eye(N)]
    noise_slope = (likelihood(power, NOISE + 1e-6) - likelihood(power, NOISE - 1e-6)) / 2e-6
    np.testing.assert_allclose(evidence.observed - evidence.expected, slopes, rtol=1e-5)
    assert evidence.noise_observed - evidence.noise_expected == pytest.approx(noise_slope, rel=1e-5)


@pytest.mark.parametrize("lag", [None, 0, 2, 20])
@pytest.mark.parametrize("matrix", [False, True])
def test_kalman_conditions_on_exactly_the_snapshots_within_its_lag(lag, matrix):
    y, A, received, power, rng = draw(2, real=False, varying=True)
    if matrix:
        options = {"transition": gaussian(rng, (N, N)) / 3}
        prior = state_covariance(options["transition"], power, power, T)
    else:
        options = {"rho": rng.random(N) * np.exp(1j * rng.random(N))}
        prior = ar1_prior(options["rho"], power)
    estimate = chanest.track(
        "kalman", y, A, received=received, noise_var=NOISE, power=power, lag=lag, **options
    )
    for t in range(T):
        usable = received & (np.arange(T) <= t + (T if lag is None else lag))
        mean, cov, _ = joint_gaussian(y, A, prior, NOISE, usable)
        np.testing.assert_allclose(estimate.mean[t], mean[t], atol=1e-10)
        np.testing.assert_allclose(estimate.var[t], cov[t].diagonal().real, atol=1e-10)
    np.testing.assert_array_equal(estimate.received, received)


def test_kalman_predicts_as_the_joint_gaussian_does():
    y, A, _, power, _ = draw(3, real=True)
    tracker = chanest.make_tracker("kalman", noise_var=NOISE, power=power, rho=0.9)
    for snapshot in y[:4]:
        tracker.step(snapshot, A)
    mean, _, _ = joint_gaussian(y, A, ar1_prior(0.9, power), NOISE, np.arange(T) < 4)
    np.testing.assert_allclose(tracker.predict(3).mean[0], mean[6], atol=1e-12)
