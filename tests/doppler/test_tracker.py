import numpy as np
import pytest
from references import sparse_problem

import chanest
from chanest.arrays import gaussian
from chanest.channels import JakesFading
from chanest.dictionaries import angular_dictionary
from chanest.doppler.engine import Engine, Noise, Parts, Schedule
from chanest.doppler.model import Observations
from chanest.inference.modal import KernelSmoother
from chanest.metrics import rmse, to_db
from chanest.temporal import jakes_autocorrelation, kernel_matrix


def jakes_problem(seed, snr_db=20, steps=150, doppler=0.025, loss=0.0):
    rng = np.random.default_rng(seed)
    A, x = gaussian(rng, (30, 128)) / np.sqrt(8), np.zeros((steps, 128), complex)
    x[:, 40:48] = JakesFading(doppler, (8,), rng)(steps)
    received, noise_var = rng.random(steps) >= loss, 10 ** (-snr_db / 10)
    return received[:, None] * (x @ A.T) + np.sqrt(noise_var) * gaussian(rng, (steps, 30)), A, x, received


@pytest.mark.parametrize("snr_db", [10, 20])
def test_knowing_nothing_it_nears_the_wiener_smoother_that_knows_everything(snr_db):
    ours = reference = 0
    for seed in range(3):
        y, A, x, received = jakes_problem(seed, snr_db, loss=0.3)
        kernel, noise_var = kernel_matrix(jakes_autocorrelation(0.025, 150)), 10 ** (-snr_db / 10)
        wiener = KernelSmoother(chanest.Snapshots(y, A, received), kernel).posterior(
            1.0 * (x[0] != 0), noise_var
        )
        estimate = chanest.track("doppler-sbl", y, A)
        ours, reference = ours + rmse(estimate.mean, x), reference + rmse(wiener.mean, x)
        np.testing.assert_array_equal(estimate.received, received)
        np.testing.assert_array_equal(estimate.support, x[0] != 0)
        assert estimate.learnt["noise_var"] == pytest.approx(noise_var, rel=0.1)
    assert to_db(ours / reference) < 1.5


def test_it_learns_a_one_sided_spectrum():
    y, A, x, _ = jakes_problem(0, doppler=0.01)
    turn = np.exp(2j * np.pi * 0.08 * np.arange(150))[:, None]
    moved, still = chanest.track("doppler-sbl", y * turn, A), chanest.track("doppler-sbl", y, A)
    near = np.abs(moved.learnt["doppler"] - 0.08) < 0.02
    assert moved.learnt["doppler_power"][near].sum() > 0.95
    assert abs(to_db(rmse(moved.mean, x * turn) / rmse(still.mean, x))) < 0.5


@pytest.mark.parametrize(
    ("rho", "real", "varying"), [(0.0, False, False), (0.99, True, False), (0.9, True, True)]
)
def test_on_ar1_fading_it_matches_the_tracker_that_assumes_it(rho, real, varying):
    y, A, x, noise_var = sparse_problem(0, T=60, rho=rho, real=real, varying=varying)
    ours, matched = (
        chanest.track("doppler-sbl", y, A),
        chanest.track("km-sbl", y, A, noise_var=noise_var, rho=rho),
    )
    assert np.isrealobj(ours.mean) == real
    assert to_db(rmse(ours.mean, x) / rmse(matched.mean, x)) < 0.7


def test_a_long_record_has_no_seams():
    y, A, x, _ = jakes_problem(0, steps=700)
    error = np.abs(chanest.track("doppler-sbl", y, A).mean - x).sum(axis=1)[20:-20]
    assert error.max() < 2.5 * error.mean()


def test_a_causal_estimate_ignores_the_future():
    y, A, _, _ = jakes_problem(0, steps=30)
    changed = np.concatenate([y[:20], 5 * y[20:]])
    first, second = (chanest.track("doppler-sbl", data, A, lag=2).mean for data in (y, changed))
    np.testing.assert_array_equal(first[:18], second[:18])
    assert not np.array_equal(first[18], second[18])


def test_it_predicts_far_better_than_holding_and_follows_a_new_support():
    y, A, x, _ = jakes_problem(0, steps=124)
    x[60:] = np.roll(x[60:], 50, axis=1)
    y[60:] = x[60:] @ A.T + 0.1 * gaussian(np.random.default_rng(1), (64, 30))
    tracker, ahead = chanest.make_tracker("doppler-sbl", lag=0, memory=32), []
    for snapshot in y[:120]:
        newest = tracker.step(snapshot, A)
        ahead.append(tracker.predict(4).mean[0])
    for span in (slice(35, 55), slice(100, 120)):
        assert rmse(ahead[span], x[4:][span]) < rmse(x[span], x[4:][span]) / 5
    np.testing.assert_array_equal(newest.support, x[-1] != 0)


def test_ray_traced_angles_off_the_grid(data_folder):
    rng, beams, errors = np.random.default_rng(0), angular_dictionary(128, 4), []
    for h in np.load(data_folder / "rt_munich_ula.npz")["h"]:
        pilots = np.exp(2j * np.pi * rng.random((30, 128)))
        clean = h @ pilots.T
        y = clean + 0.1 * clean.std() * gaussian(rng, clean.shape)
        errors.append(rmse(chanest.track("doppler-sbl", y, pilots @ beams).mean @ beams.T, h))
    assert to_db(np.mean(errors)) < -27


@pytest.mark.parametrize("options", [{}, {"noise_var": 0.01}, {"noise_var": 0.01, "lag": 0}])
def test_a_record_of_noise_alone_is_all_lost(options):
    y, A, _, _ = jakes_problem(0, steps=20, loss=1.0)
    assert chanest.track("doppler-sbl", y, A, **options).received.mean() <= 0.1


def test_a_search_that_is_cut_short_is_not_called_converged():
    y, A, _, _ = jakes_problem(0, steps=40)
    observations, noise = (
        Observations.of(y[None, None], np.arange(40), A),
        Noise(np.ones(1), np.ones(1, bool)),
    )
    assert Engine().update(None, observations, noise).converged
    assert not Engine(Parts(schedule=Schedule(sparse_passes=4))).update(None, observations, noise).converged
