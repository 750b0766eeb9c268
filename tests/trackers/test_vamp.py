"""VAMP, VAMP-KF, their denoiser and their state evolution."""

import numpy as np
import pytest
from references import joint_gaussian

import chanest
from chanest.arrays import gaussian
from chanest.bounds import state_evolution
from chanest.channels.innovations import haar_matrix, sparse_innovations
from chanest.inference.denoisers import BernoulliGaussian
from chanest.inference.vamp import Belief, Spectrum
from chanest.metrics import rmse, tnrmse

KNOWN = {"rho": 0.7, "density": 0.1, "power": 0.1}


def thesis(seed, m=100, count=200, snr_db=20, steps=20, real=False, **signal):
    rng = np.random.default_rng(seed)
    x = sparse_innovations(rng, count, steps, real=real, **{"density": 0.1, "rho": 0.7} | signal)
    A, noise_var = gaussian(rng, (m, count), real=real), 0.1 * count * 10 ** (-snr_db / 10)
    return x @ A.T + np.sqrt(noise_var) * gaussian(rng, (steps, m), real=real), A, x, noise_var


@pytest.mark.parametrize("real", [True, False])
@pytest.mark.parametrize("noise_var", [1e-6, 0.05, 3.0])
def test_the_denoiser_is_calibrated_and_its_quadrature_matches_simulation(real, noise_var):
    rng, denoiser = np.random.default_rng(0), BernoulliGaussian(0.2, 0.4)
    v = np.sqrt(2) * gaussian(rng, 200_000, real=real) * (rng.random(200_000) < 0.2)
    mean, var = denoiser(v + np.sqrt(noise_var) * gaussian(rng, v.shape, real=real), noise_var)
    error = np.mean(np.abs(mean - v) ** 2)
    assert var.mean() == pytest.approx(error, rel=0.03)
    assert denoiser.mse(noise_var, real) == pytest.approx(error, rel=0.03)


@pytest.mark.parametrize("shape", [(3, 7), (7, 3)])
def test_the_svd_form_is_the_linear_mmse_estimate(shape):
    rng = np.random.default_rng(0)
    A, y, prior = gaussian(rng, shape), gaussian(rng, shape[0]), Belief(gaussian(rng, shape[1]), 0.8)
    shift, cov, _ = joint_gaussian((y - A @ prior.mean)[None], A, 0.8 * np.eye(shape[1]), 0.3)
    posterior, extrinsic = Spectrum.of(A).condition(prior, y, 0.3), Spectrum.of(A).extrinsic(prior, y, 0.3)
    np.testing.assert_allclose(posterior.mean, prior.mean + shift[0])
    assert posterior.var == pytest.approx(np.diag(cov[0]).real.mean())
    np.testing.assert_allclose(
        extrinsic.mean / extrinsic.var + prior.mean / prior.var, posterior.mean / posterior.var
    )


def test_with_gaussian_innovations_and_a_unitary_matrix_it_is_the_kalman_filter():
    rng = np.random.default_rng(0)
    y, A = gaussian(rng, (6, 8)), haar_matrix(rng, 8)
    model = {
        "noise_var": 0.4,
        "power": 0.7,
        "transition": 0.9 * haar_matrix(rng, 8),
        "received": np.arange(6) != 2,
    }
    ours, kalman = (
        chanest.track("vamp-kf", y, A, density=1, **model),
        chanest.track("kalman", y, A, lag=0, **model),
    )
    np.testing.assert_allclose(ours.mean, kalman.mean, atol=1e-10)
    np.testing.assert_allclose(ours.var, kalman.var, atol=1e-10)


@pytest.mark.parametrize(
    ("m", "count", "snr_db", "real"),
    [(100, 200, 20, False), (100, 200, 5, False), (200, 100, 20, False), (100, 200, 20, True)],
)
def test_the_state_evolution_predicts_the_error(m, count, snr_db, real):
    measured = []
    for seed in range(4):
        y, A, x, noise_var = thesis(seed, m, count, snr_db, real=real)
        measured.append(tnrmse(chanest.track("vamp-kf", y, A, noise_var=noise_var, **KNOWN).mean, x))
    theory = state_evolution(
        A, noise_var=noise_var, denoiser=BernoulliGaussian(0.1, 0.1), rho=0.7, steps=20, real=real
    )
    assert np.mean(measured) == pytest.approx(np.sqrt(theory / 0.1).mean(), rel=0.15)
    assert snr_db < 20 or np.mean(measured) < 0.16


def test_the_first_state_need_not_be_sparse():
    y, A, x, noise_var = thesis(0)
    leftover = np.outer(0.7 ** np.arange(1, 21), np.sqrt(0.1) * gaussian(np.random.default_rng(1), 200))
    estimate = chanest.track("vamp-kf", y + leftover @ A.T, A, noise_var=noise_var, **KNOWN)
    assert tnrmse(estimate.mean[12:], (x + leftover)[12:]) < 0.1


def test_any_transition_matrix():
    mixing = haar_matrix(np.random.default_rng(9), 200) * np.linspace(0.3, 1.3, 200)
    y, A, x, noise_var = thesis(0, mixing=mixing, from_rest=True)
    estimate = chanest.track(
        "vamp-kf", y, A, noise_var=noise_var, transition=0.7 * mixing, power=0.051, density=0.1
    )
    theory = state_evolution(
        A, noise_var=noise_var, denoiser=BernoulliGaussian(0.1, 0.051), transition=0.7 * mixing, steps=20
    )
    assert np.mean(np.abs(estimate.mean - x) ** 2) == pytest.approx(theory.mean(), rel=0.25)


def test_the_density_and_the_memory_are_learnt():
    y, A, x, noise_var = thesis(0)
    estimate = chanest.track("vamp-kf", y, A, noise_var=noise_var)
    assert estimate.learnt["density"] == pytest.approx(0.1, abs=0.04)
    assert estimate.learnt["rho"] == pytest.approx(0.7, abs=0.03)
    assert tnrmse(estimate.mean, x) < 0.16


def sign_denoiser(noisy, noise_var):
    mean = np.tanh(noisy / noise_var)
    return mean, 1 - mean**2


def test_another_denoiser_recovers_signs_that_are_not_sparse():
    rng = np.random.default_rng(0)
    x, A = np.sign(rng.standard_normal((3, 200))), rng.standard_normal((150, 200))
    y = x @ A.T + rng.standard_normal((3, 150))
    assert rmse(chanest.track("vamp", y, A, noise_var=1, denoiser=sign_denoiser).mean, x) < 1e-6
    assert rmse(chanest.track("vamp-kf", y, A, noise_var=1, rho=0, denoiser=sign_denoiser).mean, x) < 1e-6


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"denoiser": 3}, "must be a function"),
        ({"denoiser": "nowhere:thing"}, "Cannot import"),
        ({"denoiser": lambda r, v: r}, "must return a mean"),
        ({"denoiser": lambda r, v: (r * np.nan, v)}, "NaN"),
        ({"denoiser": sign_denoiser, "density": 0.1}, "not both"),
        ({"density": 0}, "density must be positive"),
    ],
)
def test_bad_denoisers_are_named(options, message):
    with pytest.raises(chanest.InputError, match=message):
        chanest.track("vamp", np.ones((1, 3)), np.eye(3), noise_var=1, **options)
