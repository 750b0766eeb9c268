import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from references import sparse_problem

import chanest
from chanest.arrays import gaussian
from chanest.inference.sparse import lasso, least_squares, unit_columns
from chanest.metrics import rmse, support_f1, to_db


@given(seed=st.integers(0, 10**6), real=st.booleans(), level=st.sampled_from([3.0, 1e4]))
def test_the_lasso_meets_its_optimality_conditions(seed, real, level):
    rng = np.random.default_rng(seed)
    atoms, _ = unit_columns(gaussian(rng, (15, 30), real=real))
    y = atoms[:, :3] @ (level * gaussian(rng, 3, real=real)) + gaussian(rng, 15, real=real)
    penalty = rng.uniform(0.5, 2, 30)
    x, converged = lasso(y, atoms, penalty)
    slope, used = atoms.conj().T @ (y - atoms @ x), x != 0
    assert converged
    assert (np.abs(slope) < penalty + 0.02).all()
    np.testing.assert_allclose(slope[used], (penalty * x / np.abs(x + ~used))[used], atol=0.02)


def test_least_squares_drops_what_is_not_significant():
    rng = np.random.default_rng(0)
    atoms, _ = unit_columns(gaussian(rng, (20, 8)))
    y = atoms[:, :2] @ [30, -20j] + gaussian(rng, 20)
    found = least_squares(y, atoms, np.arange(8) < 6, threshold=8)
    np.testing.assert_array_equal(found.support, np.arange(8) < 2)
    np.testing.assert_allclose(found.mean[:2], np.linalg.lstsq(atoms[:, :2], y, rcond=None)[0], rtol=1e-4)
    np.testing.assert_allclose(
        found.var[:2], np.diag(np.linalg.inv(atoms[:, :2].conj().T @ atoms[:, :2])), rtol=1e-4
    )


def test_omp_equals_the_textbook_loop():
    rng = np.random.default_rng(0)
    y, A = gaussian(rng, 12), gaussian(rng, (12, 30)) * rng.uniform(0.1, 10, 30)
    chosen, residual = [], y
    for _ in range(6):
        chosen.append(np.argmax(np.abs(A.conj().T @ residual) / np.linalg.norm(A, axis=0)))
        fitted = np.linalg.lstsq(A[:, chosen], y, rcond=None)[0]
        residual = y - A[:, chosen] @ fitted
    mean = chanest.track("omp", y[None], A, noise_var=1e-9, density=0.2).mean[0]
    np.testing.assert_allclose(mean[chosen], fitted, atol=1e-8)
    assert np.count_nonzero(mean) == 6


def test_sage_on_orthogonal_atoms_is_a_thresholded_wiener_gain():
    y = np.array([[10.0, -4.0, 1.0, 0.5]])
    np.testing.assert_allclose(chanest.track("sage", y, np.eye(4), noise_var=1).mean, [[9.9, -3.75, 0, 0]])


@pytest.mark.parametrize(("name", "loss_db"), [("kf-cs", 1.5), ("ls-cs", 5), ("rl1-df", 3)])
def test_the_dynamic_baselines_come_close_to_the_known_support(name, loss_db):
    y, A, x, noise_var = sparse_problem(0, real=True, varying=True, T=80)
    genie = chanest.track("kalman", y, A, noise_var=noise_var, rho=0.9, power=1.0 * x.any(axis=0), lag=0)
    mean = chanest.track(name, y, A, noise_var=noise_var).mean
    assert to_db(rmse(mean[20:], x[20:]) / rmse(genie.mean[20:], x[20:])) < loss_db


def test_kf_cs_follows_a_support_that_changes():
    (_, A, first, noise_var), (_, _, second, _) = (sparse_problem(seed, m=30, T=40) for seed in (0, 1))
    x = np.concatenate([first, second])
    y = x @ A.T + np.sqrt(noise_var) * gaussian(np.random.default_rng(0), (80, 30))
    support = chanest.track("kf-cs", y, A, noise_var=noise_var, rho=0.9).support
    assert support_f1(support[20:40], x[20:40] != 0) > 0.95
    assert support_f1(support[65:], x[65:] != 0) > 0.95


@pytest.mark.parametrize(
    ("name", "options", "tolerance"),
    [("enkf", {"members": 20_000}, 0.04), ("mcc-kf", {"bandwidth": 1e6}, 1e-9)],
)
def test_in_the_limit_they_are_the_kalman_filter(name, options, tolerance):
    rng = np.random.default_rng(0)
    y, A = gaussian(rng, (5, 3)), gaussian(rng, (5, 3, 4))
    model = {"noise_var": 0.5, "power": rng.random(4), "transition": gaussian(rng, (4, 4)) / 3}
    ours, kalman = (
        chanest.track(name, y, A, **model, **options),
        chanest.track("kalman", y, A, lag=0, **model),
    )
    np.testing.assert_allclose(ours.mean, kalman.mean, atol=tolerance)
    np.testing.assert_allclose(ours.var, kalman.var, atol=tolerance)


def test_mcc_kf_follows_the_published_gain_and_covariance():
    y, A, bandwidth = np.array([3.0, -1.0]), np.array([[1.0, 0.5], [0.2, 2.0]]), 0.7
    weight = np.exp(-(y @ y) / (2 * bandwidth**2 * np.trace(A @ A.T + 0.5 * np.eye(2))))
    gain = np.linalg.solve(np.eye(2) + weight * A.T @ A / 0.5, weight * A.T / 0.5)
    kept = np.eye(2) - gain @ A
    estimate = chanest.track("mcc-kf", y[None], A, noise_var=0.5, power=1, bandwidth=bandwidth)
    np.testing.assert_allclose(estimate.mean[0], gain @ y)
    np.testing.assert_allclose(estimate.var[0], np.diag(kept @ kept.T + 0.5 * gain @ gain.T))


def test_mcc_kf_shrugs_off_an_outlier():
    y, A, x, noise_var = sparse_problem(0, N=4, m=8, k=4, T=20, rho=0.99)
    y[12] += 100
    model = {"noise_var": noise_var, "rho": 0.99, "power": 1}
    robust, plain = chanest.track("mcc-kf", y, A, **model), chanest.track("kalman", y, A, lag=0, **model)
    assert rmse(robust.mean, x) < 0.05 < 1 < rmse(plain.mean, x)
