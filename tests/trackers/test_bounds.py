import numpy as np
import pytest
from references import joint_gaussian, state_covariance

import chanest
from chanest import bounds
from chanest.arrays import gaussian
from chanest.channels.fading import AR1Fading
from chanest.inference.denoisers import BernoulliGaussian


def test_the_bound_is_the_posterior_variance_of_the_joint_gaussian():
    rng = np.random.default_rng(0)
    A, power, rho = gaussian(rng, (5, 2, 4)), np.array([1, 0, 0.5, 2]), np.array([0.9, 0.2, 1, 0.5j])
    exact = bounds.bayesian_crb(A, noise_var=0.3, power=power, rho=rho).exact
    prior = state_covariance(np.diag(rho), power, (1 - np.abs(rho) ** 2) * power, 5)
    for t in range(5):
        cov = joint_gaussian(np.zeros((5, 2), complex), A, prior, 0.3, np.arange(5) <= t)[1][t]
        np.testing.assert_allclose(exact[t], np.diag(cov).real, atol=1e-12)


def test_the_bounds_follow_the_information_recursion_with_its_last_term_subtracted():
    rng = np.random.default_rng(1)
    A, F = rng.standard_normal((3, 4)), np.diag(rng.uniform(0.5, 0.9, 4))
    bound = bounds.bayesian_crb(A, noise_var=0.3, power=1, rho=np.diag(F), steps=4)
    L, information = np.linalg.inv(np.eye(4) - F @ F), np.eye(4) + A.T @ A / 0.3
    for exact, mean_field in zip(*bound, strict=True):
        np.testing.assert_allclose(exact, np.diag(np.linalg.inv(information)))
        np.testing.assert_allclose(mean_field, 1 / np.diag(information))
        information = L + A.T @ A / 0.3 - L @ F @ np.linalg.inv(F @ L @ F + information) @ F @ L


def test_the_mismatched_bounds_agree_only_if_the_blocks_are_decoupled():
    fisher = np.array([[2.0, 1, 0], [1, 2, 0], [0, 0, 4]])
    np.testing.assert_allclose(bounds.mismatched_crb(fisher), [[2 / 3, 2 / 3, 1 / 4], [1 / 2, 1 / 2, 1 / 4]])
    np.testing.assert_allclose(*bounds.mismatched_crb(fisher, [2, 1]))


@pytest.mark.parametrize("real", [True, False])
def test_maximum_likelihood_on_known_states_attains_the_parameter_bounds(real):
    rng = np.random.default_rng(0)
    x = np.sqrt(2) * AR1Fading(0.6, (3000,), rng, real=real)(300)
    rho = (x[1:] * x[:-1].conj()).sum(axis=0) / (np.abs(x[:-1]) ** 2).sum(axis=0)
    innovation = (np.abs(x[1:] - rho * x[:-1]) ** 2).mean(axis=0)
    noise = 0.5 * (np.abs(gaussian(rng, (600, 3000), real=real)) ** 2).mean(axis=0)
    bound = bounds.parameter_crb(rho=0.6, power=2, noise_var=0.5, rows=2, steps=300, real=real)
    np.testing.assert_allclose([rho.var(), innovation.var(), noise.var()], np.hstack(bound), rtol=0.1)


def test_the_state_evolution_of_a_gaussian_innovation_is_the_scalar_kalman_filter():
    errors = bounds.state_evolution(
        2 * np.eye(3), noise_var=0.5, denoiser=BernoulliGaussian(1, 1), rho=0.8, steps=4
    )
    exact = bounds.bayesian_crb([[2]], noise_var=0.5, power=1, rho=0.8, steps=4).exact
    np.testing.assert_allclose(errors, exact[:, 0])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: bounds.bayesian_crb(np.eye(2), noise_var=1, power=1), "Give rho or transition"),
        (lambda: bounds.bayesian_crb(np.eye(2), noise_var=0, power=1, rho=0), "noise_var must be positive"),
        (lambda: bounds.bayesian_crb(np.eye(2), noise_var=1, power=[1, 2, 3], rho=0), "power has shape"),
        (lambda: bounds.bayesian_crb(np.eye(2), noise_var=1, power=1, rho=0, steps=10**12), "the limit is"),
        (lambda: bounds.mismatched_crb([[1, 2], [2, 1]]), "positive definite"),
        (lambda: bounds.mismatched_crb(np.eye(3), [2, 2]), "add up to 4"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(chanest.InputError, match=message):
        call()
