"""Thomas and Slock's trackers, and the measurement updates that they are built from."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from references import joint_gaussian, sparse_problem, state_covariance

import chanest
from chanest.arrays import gaussian
from chanest.channels.innovations import random_support, sparse_fading
from chanest.inference import marginals
from chanest.metrics import rmse, to_db

DYNAMIC = ["gsave-kf", "vb-kf", "dar-sbl", "dar-sbl-vector"]


def one_update(seed, real, m=30, count=40):
    rng = np.random.default_rng(seed)
    mean, var = gaussian(rng, count, real=real), rng.random(count) * (rng.random(count) < 0.8)
    A, y = gaussian(rng, (m, count), real=real), 4 * gaussian(rng, m, real=real)
    shift, cov, _ = joint_gaussian((y - A @ mean)[None], A, np.diag(var), 2.0)
    return (mean, var, y, A, 2.0), mean + shift[0], cov[0]


@given(seed=st.integers(0, 10**6), real=st.booleans())
def test_the_exact_update_equals_the_joint_gaussian(seed, real):
    arguments, mean, cov = one_update(seed, real)
    y, A = arguments[2:4]
    result = marginals.exact_update(*arguments)
    np.testing.assert_allclose(result.mean, mean, atol=1e-10)
    np.testing.assert_allclose(result.var, np.diag(cov).real, atol=1e-10)
    assert result.misfit == pytest.approx(
        np.linalg.norm(y - A @ mean) ** 2 + np.trace(A @ cov @ A.conj().T).real
    )


@pytest.mark.parametrize("real", [True, False])
def test_sweeps_find_the_exact_mean_and_only_belief_propagation_the_variance(real, monkeypatch):
    monkeypatch.setattr(marginals, "SWEEP_TOLERANCE", 1e-14)
    arguments, mean, cov = one_update(0, real, m=60, count=80)
    var, A = arguments[1], arguments[3]
    field, belief = marginals.mean_field_update(*arguments), marginals.BeliefPropagation()(*arguments)
    for result in (field, belief):
        assert result.converged
        np.testing.assert_allclose(result.mean, mean, atol=1e-5)
        np.testing.assert_allclose(result.var, var - var**2 * result.information, atol=1e-12)
    np.testing.assert_allclose(field.var, var / (1 + var * (np.abs(A) ** 2).sum(axis=0) / 2))
    assert belief.var.sum() == pytest.approx(np.trace(cov).real, rel=0.05)
    assert belief.misfit == pytest.approx(marginals.exact_update(*arguments).misfit, rel=0.05)
    assert field.var.sum() < 0.5 * np.trace(cov).real


def test_belief_propagation_is_exact_on_one_row():
    arguments, _, _ = one_update(1, real=False, m=1)
    for ours, exact in zip(
        marginals.BeliefPropagation()(*arguments), marginals.exact_update(*arguments), strict=True
    ):
        np.testing.assert_allclose(ours, exact, atol=1e-12)


@pytest.mark.parametrize(("name", "steps"), [("dar-sbl", 60), ("bp-mf", 2)])
def test_belief_propagation_reports_its_divergence_on_contiguous_dft_rows(name, steps):
    rng = np.random.default_rng(0)
    A = np.exp(-2j * np.pi * np.outer(np.arange(30), np.arange(128)) / 128)
    y = sparse_fading(rng, np.arange(128) < 8, steps, 0.9) @ A.T + 0.1 * gaussian(rng, (steps, 30))
    with pytest.warns(chanest.ConvergenceWarning):
        estimate = chanest.track(name, y, A, noise_var=0.01)
    assert not estimate.converged
    assert rmse(estimate.mean @ A.T, y) < 0.05


def test_vb_kf_with_a_known_model_is_the_kalman_filter_across_losses():
    rng = np.random.default_rng(0)
    y, A = gaussian(rng, (8, 3)), gaussian(rng, (8, 3, 5))
    power, rho, received = rng.random(5), rng.random(5) * np.exp(1j * rng.random(5)), np.arange(8) % 4 < 2
    estimate = chanest.track("vb-kf", y, A, received=received, noise_var=0.3, power=power, rho=rho)
    prior = state_covariance(np.diag(rho), power, (1 - np.abs(rho) ** 2) * power, 8)
    for t in range(8):
        mean, cov, _ = joint_gaussian(y, A, prior, 0.3, received & (np.arange(8) <= t))
        np.testing.assert_allclose(estimate.mean[t], mean[t], atol=1e-10)
        np.testing.assert_allclose(estimate.var[t], np.diag(cov[t]).real, atol=1e-10)


@pytest.mark.parametrize(("name", "rows"), [("vb-kf", 3), ("dar-sbl-vector", 0)])
def test_the_em_rule_averages_the_innovation_energy_of_the_lag_one_posterior(name, rows):
    rng = np.random.default_rng(1)
    # Orthogonal columns keep the covariance diagonal, so that the diagonal tracker is exact too.
    A = gaussian(rng, (rows, 4)) if rows else np.diag(gaussian(rng, 4))
    y, rho = gaussian(rng, (2, len(A))), 0.8 * np.exp(1j * rng.random(4))
    learnt = chanest.track(name, y, A, noise_var=0.3, rho=rho, update="em", rate=1).learnt["innovation_var"]
    start = np.linalg.norm(y[0]) ** 2 / np.linalg.norm(A) ** 2
    sensing = np.block([[A, 0 * A], [A * rho, A]])
    mean, cov, _ = joint_gaussian(y.reshape(1, -1), sensing, start * np.eye(8), 0.3)
    np.testing.assert_allclose(learnt, (np.abs(mean[0]) ** 2 + np.diag(cov[0]).real)[4:])


def papers_set_up(rows, steps, count=200, nonzeros=30):
    rng = np.random.default_rng(0)
    support, rho = random_support(rng, count, nonzeros), rng.uniform(0.9, 1, count)
    x, A = sparse_fading(rng, support, steps, rho, real=True), rng.standard_normal((steps, rows, count))
    y = (A @ x[..., None])[..., 0] + np.sqrt(nonzeros / 100) * rng.standard_normal((steps, rows))
    genie = chanest.track(
        "kalman", y, A[..., support], noise_var=nonzeros / 100, rho=rho[support], power=1, lag=0
    )
    return y, A, x, np.where(support, rho, np.nan), rmse(genie.mean[-50:], x[-50:, support])


@pytest.fixture(scope="module")
def hundred_rows():
    return papers_set_up(100, 200)


@pytest.mark.parametrize("name", DYNAMIC)
def test_learning_everything_costs_under_half_a_decibel(name, hundred_rows):
    y, A, x, rho, genie = hundred_rows
    estimate = chanest.track(name, y, A)
    assert estimate.converged
    assert to_db(rmse(estimate.mean[150:], x[150:]) / genie) < 0.5
    assert np.sqrt(np.nanmean((estimate.learnt["rho"] - rho) ** 2)) < 0.05
    assert estimate.learnt["noise_var"] == pytest.approx(0.3, rel=0.2)
    np.testing.assert_array_equal(estimate.support, x.any(axis=0))


def test_with_thirty_rows_belief_propagation_stays_close_and_mean_field_does_not():
    y, A, x, _, genie = papers_set_up(30, 400)
    belief, field = (rmse(chanest.track(name, y, A).mean[-50:], x[-50:]) for name in ("dar-sbl", "gsave-kf"))
    assert to_db(belief / genie) < 2 < to_db(field / genie)


def test_a_complex_coefficient_is_learnt_through_gaps():
    rho = 0.97 * np.exp(0.2j)
    y, A, x, noise_var = sparse_problem(0, N=12, m=10, k=2, T=600, rho=rho)
    learnt = chanest.track("dar-sbl", y, A, received=np.arange(600) % 3 == 0, noise_var=noise_var).learnt
    np.testing.assert_allclose(learnt["rho"][x.any(axis=0)], rho, atol=0.03)


def test_a_change_of_support_is_followed():
    (first, A, _, noise_var), (_, _, x, _) = (sparse_problem(seed, m=30, T=100) for seed in (0, 1))
    second = x @ A.T + np.sqrt(noise_var) * gaussian(np.random.default_rng(0), (100, 30))
    estimate = chanest.track("gsave-kf", np.concatenate([first, second]), A)
    assert rmse(estimate.mean[-20:], x[-20:]) < 0.02


@pytest.mark.parametrize("name", ["save", "bp-mf"])
def test_the_gamma_prior_keeps_static_sbl_from_fitting_the_noise(name):
    y, A, x, _ = sparse_problem(0, N=200, m=100, k=30, T=4, rho=0.0, varying=True)
    guarded = rmse(chanest.track(name, y, A).mean, x)
    with pytest.warns(chanest.ConvergenceWarning):
        unguarded = rmse(chanest.track(name, y, A, shape=0, max_iterations=60, tolerance=0).mean, x)
    assert to_db(guarded) < min(-20, to_db(unguarded) - 1)
