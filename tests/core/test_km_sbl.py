import numpy as np
import pytest
from references import joint_gaussian, sparse_problem, state_covariance

import chanest
from chanest.inference.learning import initial_fit, learn_power
from chanest.inference.model import Dynamics
from chanest.inference.smoothers import choose_smoother
from chanest.metrics import rmse, srr, to_db

OFFLINE = ["m-sbl", "km-sbl"]


def known_support(y, A, x, noise_var, rho):
    return chanest.track("kalman", y, A, noise_var=noise_var, rho=rho, power=1.0 * (x[0] != 0)).mean


@pytest.mark.parametrize("real", [False, True])
@pytest.mark.parametrize("given", [True, False], ids=["given", "learnt"])
def test_km_sbl_is_within_half_a_db_of_the_known_support_smoother(real, given):
    ours = reference = 0
    for seed in range(4):
        y, A, x, noise_var = sparse_problem(seed, N=128, m=30, k=8, rho=0.9938, real=real)
        estimate = chanest.track("km-sbl", y, A, **({"noise_var": noise_var, "rho": 0.9938} if given else {}))
        ours += rmse(estimate.mean, x)
        reference += rmse(known_support(y, A, x, noise_var, 0.9938), x)
        assert srr(estimate.support, x[0] != 0) > 0.99
        assert estimate.learnt["noise_var"] == pytest.approx(noise_var, rel=0.15)
        assert 0.96 < estimate.learnt["rho"] < 0.998
    assert to_db(ours / reference) < 0.5


def test_noise_is_learnt_through_orthogonal_rows_at_low_snr():
    _, _, x, _ = sparse_problem(0, N=128, m=30, k=8, rho=0.99)
    rng = np.random.default_rng(1)
    A = np.fft.fft(np.eye(128))[rng.choice(128, 30, replace=False)]
    noise = 4 * (rng.standard_normal((150, 30)) + 1j * rng.standard_normal((150, 30)))
    assert chanest.track("km-sbl", x @ A.T + noise, A).learnt["noise_var"] == pytest.approx(32, rel=0.15)


@pytest.mark.parametrize("varying", [False, True])
def test_an_em_pass_is_the_papers_update_and_raises_the_likelihood(varying):
    y, A, _, noise_var = sparse_problem(0, N=6, m=3, k=2, T=5, rho=0.0, snr_db=5, varying=varying)
    data = chanest.Snapshots(y, A, np.ones(5, bool))
    smoother, fit = choose_smoother(data, Dynamics.ar1(0.0)), initial_fit(data, noise_var)
    previous = -np.inf
    for _ in range(5):
        prior = state_covariance(np.zeros((6, 6)), fit.power, fit.power, 5)
        mean, cov, log_likelihood = joint_gaussian(y, A, prior, noise_var)
        assert log_likelihood > previous
        previous, fit = log_likelihood, learn_power(smoother, data, fit, rule="em", max_iterations=1)
        np.testing.assert_allclose(
            fit.power, (np.abs(mean) ** 2 + np.einsum("tnn->tn", cov).real).mean(axis=0)
        )


def test_the_dense_and_the_modal_fit_agree():
    y, A, _, noise_var = sparse_problem(0, N=20, m=8, k=3, T=30)
    signs = np.resize([1.0, -1.0], 30)
    modal = chanest.track("km-sbl", y, A, noise_var=noise_var, rho=0.9)
    dense = chanest.track(
        "km-sbl", y * signs[:, None], A * signs[:, None, None], noise_var=noise_var, rho=0.9
    )
    np.testing.assert_allclose(dense.mean, modal.mean, atol=1e-8)
    np.testing.assert_allclose(dense.var, modal.var, atol=1e-8)


def test_a_long_record_is_as_accurate_as_the_known_support_smoother():
    y, A, x, noise_var = sparse_problem(0, T=1500)
    estimate = chanest.track("km-sbl", y, A, noise_var=noise_var, rho=0.9)
    assert to_db(rmse(estimate.mean, x) / rmse(known_support(y, A, x, noise_var, 0.9), x)) < 0.1


@pytest.mark.parametrize("name", OFFLINE)
def test_a_batch_equals_its_members(name):
    y, A, _, noise_var = sparse_problem(0, T=20)
    batch = np.stack([y, 3 * y[::-1], 0 * y]).reshape(3, 1, 20, -1)
    together, alone = (chanest.track(name, data, A, noise_var=noise_var) for data in (batch, batch[1, 0]))
    assert together.support.shape == (3, 1, 60)
    np.testing.assert_array_equal(together.mean[1, 0], alone.mean)
    np.testing.assert_allclose(together.project(A)[1][1, 0], alone.project(A)[1])
    assert not together.mean[2].any()


def test_joint_sequences_find_a_support_that_one_alone_cannot():
    y, A, x, noise_var = sparse_problem(0, m=12, k=8, T=40, rho=0.0)
    alone, joint = (
        chanest.track("m-sbl", y[:, None], A, noise_var=noise_var, joint=j) for j in (False, True)
    )
    assert rmse(joint.mean[:, 0], x) < 0.1 < rmse(alone.mean[:, 0], x)


def test_coloured_noise_equals_whitening_by_hand():
    y, A, _, _ = sparse_problem(0, N=8, m=4, k=2, T=6)
    root = np.tril(np.random.default_rng(0).random((4, 4))) + np.eye(4)
    options = {"power": 1.0, "rho": 0.5}
    coloured = chanest.track("kalman", y, A, noise_cov=root @ root.T, **options)
    white = chanest.track(
        "kalman", np.linalg.solve(root, y.T).T, np.linalg.solve(root, A), noise_var=1, **options
    )
    np.testing.assert_allclose(coloured.mean, white.mean)


def test_stopping_early_is_reported():
    y, A, _, noise_var = sparse_problem(0, T=20)
    with pytest.warns(chanest.ConvergenceWarning, match="did not converge"):
        assert not chanest.track("m-sbl", y, A, noise_var=noise_var, max_iterations=2).converged


Y, SENSING = np.ones((5, 3)), np.eye(3, 4)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"name": "km_sbl"}, "Did you mean 'km-sbl'"),
        ({"noise_variance": 1}, "Did you mean 'noise_var'"),
        ({"noise_var": -1}, "noise_var must be at least 0, got -1"),
        ({"noise_var": np.nan}, "noise_var must be a finite"),
        ({"rho": 1.5}, "rho must have magnitude at most 1"),
        ({"rho": [0.5, 0.5]}, r"rho has shape \[2\]"),
        ({"rho": 0.5, "transition": np.eye(4)}, "not both"),
        ({"update": "EM "}, "Did you mean 'em'"),
        ({"y": Y.T}, "must match the 3 rows of A"),
        ({"y": Y[0]}, r"y must be \[..., T, m\]"),
        ({"y": Y[:0]}, "not empty"),
        ({"y": np.where(np.eye(5, 3, -2), np.nan, 1)}, r"y holds NaN or infinity at index \[2, 0\]"),
        ({"y": [["a"] * 3]}, "y must hold numbers"),
        ({"y": [[1, 2, 3], [1]]}, "rectangular"),
        ({"A": np.ones((4, 3, 4))}, "A holds 4 matrices but y has 5"),
        ({"A": np.ones((3, 20_000))}, "the limit for m and N"),
        ({"y": np.broadcast_to(1.0, (10**9, 3))}, "the limit is"),
        ({"received": [True, False]}, r"received has shape \[2\]"),
        ({"received": [0, 1, 2, 3, 4]}, "True or False"),
        ({"noise_cov": -np.eye(3)}, "positive definite"),
    ],
)
def test_bad_input_names_its_cause(arguments, message):
    with pytest.raises(ValueError, match=message):
        chanest.track(**{"name": "km-sbl", "y": Y, "A": SENSING, **arguments})


def test_a_shared_option_without_a_use_warns():
    with pytest.warns(chanest.ChanestWarning, match="m-sbl has no use for rho"):
        chanest.track("m-sbl", Y, SENSING, noise_var=0.1, rho=0.9)
