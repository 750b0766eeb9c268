"""Joseph and Murthy's online schemes against their equations, written out with dense matrices."""

import numpy as np
import pytest
from references import joint_gaussian, sparse_problem, state_covariance
from scipy.linalg import block_diag

import chanest
from chanest.arrays import gaussian
from chanest.channels.fading import JakesFading
from chanest.metrics import rmse, to_db

T, M, N, NOISE = 9, 3, 5, 0.2
START = np.linspace(0.5, 2, N)
PAPER = {"noise_var": NOISE, "init": "fixed", "initial_power": START, "update": "em", "rate_exponent": 1}


def draw(real):
    rng = np.random.default_rng(4)
    rho = rng.uniform(0.5, 0.95, N) * (1 if real else np.exp(1j * rng.random(N)))
    return gaussian(rng, (T, M), real=real), gaussian(rng, (T, M, N), real=real), rho


def stream(name, y, A, **options):
    tracker = chanest.make_tracker(name, **options)
    return [part for part in map(tracker.step, y, A) if part is not None]


def innovation_energy(y, A, rho, powers):
    """E|z_t|^2 / (1 - |rho|^2) given all of y, [T, N], where step t was drawn with powers[t]."""
    drive = np.array([np.ones(N)] + [1 - np.abs(rho) ** 2] * (len(y) - 1))
    response = np.block([[np.diag(rho ** (t - s)) * (s <= t) for s in range(len(y))] for t in range(len(y))])
    sensing, prior = block_diag(*A) @ response, np.diag((drive * powers).ravel())
    gain = (
        prior @ sensing.conj().T @ np.linalg.inv(sensing @ prior @ sensing.conj().T + NOISE * np.eye(y.size))
    )
    mean, var = gain @ y.ravel(), np.diag(prior - gain @ sensing @ prior).real
    return (np.abs(mean) ** 2 + var).reshape(-1, N) / drive, (response @ mean).reshape(-1, N)


@pytest.mark.parametrize("real", [True, False])
@pytest.mark.parametrize(("lag", "block"), [(0, 1), (3, 1), (3, 2), (2, 3)])
def test_sawtooth_follows_equation_22(real, lag, block):
    y, A, rho = draw(real)
    power, past = START, []
    parts = stream("km-sbl-sawtooth", y, A, rho=rho, lag=lag, block=block, **PAPER)
    assert len(parts) == (T - lag - 1) // block + 1
    for part in parts:
        done, end = len(past), len(past) + lag + 1
        energy, mean = innovation_energy(y[:end], A[:end], rho, np.array(past + [power] * (lag + 1)))
        past += [power] * block
        power = power + (energy[done : done + block] - power).sum(axis=0) / (done + block)
        np.testing.assert_allclose(part.learnt["power"], power, rtol=1e-8)
        np.testing.assert_allclose(part.mean, mean[done : done + block], atol=1e-9)


@pytest.mark.parametrize("real", [True, False])
def test_fixed_lag_follows_equations_13_to_21(real):
    y, A, rho = draw(real)
    lag, D, drive = 2, np.diag(rho), 1 - np.abs(rho) ** 2
    power, mean, cov = START, np.zeros(N), np.zeros((N, N))
    for k, part in enumerate(stream("km-sbl-fixed-lag", y, A, rho=rho, lag=lag, **PAPER)):
        sensing = A[k + lag] * rho**lag
        noise = (A[k + lag] * (1 - np.abs(rho) ** (2 * lag)) * power) @ A[k + lag].conj().T + NOISE * np.eye(
            M
        )
        Q = np.diag(power * (drive if k else 1))
        predicted = D @ cov @ D.conj().T + Q
        inverse = np.linalg.inv(sensing @ predicted @ sensing.conj().T + noise)
        error, back = y[k + lag] - sensing @ D @ mean, sensing.conj().T @ inverse
        energy = np.abs(Q @ back @ error) ** 2 + np.diag(Q - Q @ back @ sensing @ Q).real
        mean, cov = D @ mean + predicted @ back @ error, predicted - predicted @ back @ sensing @ predicted
        power = power + (energy / (drive if k else 1) - power) / (k + 1)
        np.testing.assert_allclose(part.learnt["power"], power, rtol=1e-8)


@pytest.mark.parametrize("improved", [False, True])
def test_online_m_sbl_follows_equations_33_and_38(improved):
    y, A, _ = draw(real=False)
    lag, block, power = 3, 2, START

    def posterior(t, power):
        mean, cov, _ = joint_gaussian(y[t : t + 1], A[t], np.diag(power), NOISE)
        return mean[0], np.abs(mean[0]) ** 2 + np.diag(cov[0]).real

    for i, part in enumerate(stream("m-sbl-online", y, A, lag=lag, block=block, improved=improved, **PAPER)):
        first, before = i * block + improved * (lag + 1 - block), power
        power = power + sum(posterior(t, power)[1] - power for t in (first, first + 1)) / ((i + 1) * block)
        np.testing.assert_allclose(part.learnt["power"], power, rtol=1e-9)
        np.testing.assert_allclose(part.mean[1], posterior(i * block + 1, power if improved else before)[0])


def test_the_iterative_scheme_ends_a_window_at_a_maximum_of_its_likelihood():
    y, A, rho = draw(real=False)
    (part,) = stream("km-sbl-iterative", y, A, rho=rho, lag=T - 1, tolerance=1e-4, **PAPER)

    def likelihood(power):
        prior = state_covariance(np.diag(rho), power, (1 - np.abs(rho) ** 2) * power, T)
        return joint_gaussian(y, A, prior, NOISE)[2]

    best = part.learnt["power"]
    for step in 0.2 * np.concatenate([np.eye(N), -np.eye(N)]):
        assert likelihood(best * (1 + step)) < likelihood(best) + 0.01


def test_a_thousand_em_iterations_stay_finite_and_say_that_they_did_not_settle():
    y, A, x, noise_var = sparse_problem(0, N=12, m=8, k=2, T=2, rho=1.0)
    with pytest.warns(chanest.ConvergenceWarning):
        estimate = chanest.track("km-sbl-iterative", y, A, noise_var=noise_var, rho=1.0, tolerance=0)
    assert rmse(estimate.mean, x) < 0.05


@pytest.mark.parametrize(
    ("name", "rho"),
    [("m-sbl-online", 0.0), ("km-sbl-sawtooth", 0.9), ("km-sbl-fixed-lag", 0.9), ("km-sbl-fixed-lag", 0.0)],
)
def test_the_papers_set_up_comes_close_to_the_known_support(name, rho):
    y, A, x, noise_var = sparse_problem(0, rho=rho, real=True, varying=True)
    options = {"noise_var": noise_var} | ({} if name == "m-sbl-online" else {"rho": rho})
    genie = chanest.track("kalman", y, A, noise_var=noise_var, rho=rho, power=1.0 * x.any(axis=0))
    estimate = chanest.track(name, y, A, **options)
    assert to_db(rmse(estimate.mean[75:], x[75:]) / rmse(genie.mean[75:], x[75:])) < 1.5
    np.testing.assert_array_equal(estimate.support, x.any(axis=0))


def test_a_coefficient_that_the_first_window_did_not_show_is_found_later():
    y, A, x, noise_var = sparse_problem(2, rho=0.9)
    late = np.flatnonzero(x.any(axis=0))[0]
    y[:40] -= np.outer(x[:40, late], A[:, late])
    estimate = chanest.track("km-sbl-sawtooth", y, A, noise_var=noise_var, rho=0.9)
    assert rmse(estimate.mean[70:, late], x[70:, late]) < 0.03


def test_rho_is_learnt_from_the_first_snapshots():
    y, A, _, noise_var = sparse_problem(0, rho=0.97, T=40)
    assert chanest.track("km-sbl-sawtooth", y, A, noise_var=noise_var).learnt["rho"] == pytest.approx(
        0.97, abs=0.015
    )


@pytest.mark.parametrize("name", ["km-sbl-sawtooth", "kf-cs"])
def test_a_channel_that_looks_constant_at_first_is_still_followed(name):
    rng = np.random.default_rng(0)
    x, A = JakesFading(2e-4, (3,), rng)(1000), gaussian(rng, (10, 3))
    estimate = chanest.track(name, x @ A.T + 0.5 * gaussian(rng, (1000, 10)), A, noise_var=0.25)
    assert rmse(estimate.mean[500:], x[500:]) < 0.01


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"lag": 2, "block": 4}, r"block must be in \[1, 3\]"),
        ({"lag": None}, "lag must be a whole number"),
        ({"init": "propper"}, "Did you mean 'proper'"),
        ({"initial_power": 4}, 'needs init="fixed"'),
        ({"init": "fixed", "initial_power": 0}, "initial_power must be positive"),
        ({"rate_exponent": 2}, "rate_exponent"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(chanest.InputError, match=message):
        chanest.make_tracker("km-sbl-sawtooth", noise_var=1, **options)
