"""A Doppler spectrum for each path, and the search for the one that all paths share."""

import numpy as np
import pytest
from references import joint_gaussian

from chanest.arrays import abs2, gaussian
from chanest.doppler.doppler_search import DopplerLearner, DopplerPrior, learn_fading
from chanest.doppler.grid import delay_spectra
from chanest.doppler.learning import Fit
from chanest.doppler.model import Fading, Observations, Statistics
from chanest.doppler.path_posterior import PathPosterior
from chanest.doppler.path_spectra import Lines
from chanest.doppler.series import series_of
from chanest.doppler.spectrum import Spectrum
from chanest.metrics import to_db
from chanest.receivers.ofdm.grid_estimator import GridEstimator
from chanest.receivers.ofdm.layout import GridLayout

SLOTS, NOISE = 13, 0.01


def test_the_posterior_with_a_spectrum_for_each_path_is_the_joint_gaussians():
    rng, steps, times = np.random.default_rng(0), np.arange(8), np.array([0, 2, 3, 6])
    A, power, readout = gaussian(rng, (3, 5)), rng.random(5) + 0.5, gaussian(rng, (2, 5))
    lines, y = Lines(np.linspace(-0.4, 0.4, 6), rng.random((5, 6)) ** 2).normalised(), gaussian(rng, (8, 3))
    prior = np.einsum("nts,nm->tnsm", lines.covariance(steps, steps), np.diag(power)).reshape(40, 40)
    mean, covariance, _ = joint_gaussian(y, np.tile(A, (8, 1, 1)), prior, 0.01, np.isin(steps, times))

    posterior, cross = (
        PathPosterior(A, power, lines.covariance(times, times), 0.01),
        lines.covariance(steps, times),
    )
    np.testing.assert_allclose(posterior.mean(y[None, times], cross)[0], mean, atol=1e-9)
    expected = np.einsum("kn,tnl,kl->tk", readout, covariance, readout.conj()).real
    np.testing.assert_allclose(posterior.variance(cross, readout), expected, atol=1e-9)


def follow(angle_spread, *, null=False, **options):
    """In dB: the error of predicting a slot of two links, and `err_var` over it. The second link is still."""
    rng, size = np.random.default_rng(1), 64 + null
    angles = np.linspace(0.3, 2.9, 4)[:, None] + angle_spread * rng.standard_normal((4, 200))
    turns = np.multiply.outer(np.outer([0.025, 0], np.arange(14 * (SLOTS + 1))), np.cos(angles))
    gains = np.einsum("btcr,acr->batc", np.exp(2j * np.pi * turns), gaussian(rng, (4, 4, 200))) / np.sqrt(800)
    used = np.delete(np.arange(size), [size // 2] * null)
    h = (gains @ np.exp(-2j * np.pi * np.outer([0, 2.3, 4.4, 7.1], used) / size)).reshape(2, 4, -1, 14, 64)
    pilots = np.zeros((1, 1, 14, 64), complex)
    pilots[..., [2, 11], ::2] = 1
    estimator = GridEstimator(GridLayout(size, 30e3, 8, used, pilots), stateful=True, **options)
    for slot in range(SLOTS):
        y = np.sqrt(NOISE) * gaussian(rng, (2, 1, 4, 14, size))
        y[..., used] += h[:, None, :, slot] * pilots[0]
        estimator(y, np.array(NOISE))
    h_hat, err_var = (part[:, 0, :, 0, 0] for part in estimator.predict(1))
    error = abs2(h_hat - h[:, :, SLOTS]).mean(axis=(1, 2, 3))
    return np.array([to_db(one) for one in error]), to_db(err_var[0].mean() / error[0])


@pytest.mark.parametrize("options", [{}, {"null": True}, {"array_shape": 4}], ids=str)
def test_narrow_clusters_are_predicted_better_with_a_true_err_var(options, monkeypatch):
    errors, offset = follow(0.1, **options)
    monkeypatch.setattr(delay_spectra, "OWN_SPECTRA_TURNS", np.inf)
    gain = follow(0.1, **options)[0] - errors
    assert gain[0] > 4
    assert gain[1] == pytest.approx(0, abs=1e-6)
    assert -2 < offset < 4


def test_jakes_fading_keeps_its_one_spectrum(monkeypatch):
    errors = follow(10.0)[0]
    monkeypatch.setattr(delay_spectra, "OWN_SPECTRA_TURNS", np.inf)
    np.testing.assert_allclose(follow(10.0)[0], errors)


@pytest.mark.parametrize("seed", range(12))
def test_the_search_for_fast_fading_finds_the_valley_that_brute_force_finds(seed):
    rng, times = np.random.default_rng(seed), (14 * np.arange(16)[:, None] + [2, 11]).ravel()
    # Eight paths of a few rays each, as the clusters of a CDL channel are.
    angles = rng.uniform(0, np.pi, (8, 1)) + 0.3 * rng.standard_normal((8, 3))
    rays = np.exp(2j * np.pi * rng.uniform(0.018, 0.03) * np.multiply.outer(times, np.cos(angles)))
    y = (rays * gaussian(rng, (1, 2, 1, 8, 3))).sum(axis=-1) + 0.1 * gaussian(rng, (1, 2, 32, 8))
    observations = Observations.of(y, times, np.eye(8))
    start = Statistics(np.ones((1, 8)), Fading.of(Spectrum.of([[1.0]])), np.array([0.01]))
    series = series_of(Fit.of(observations, start))
    found = learn_fading(series, DopplerLearner(), DopplerPrior(), final=False).kernel(times, times)
    tried = Spectrum.of(spread=np.linspace(0.001, 0.06, 60)[:, None]).kernel(times, times)
    deviance = series.deviance(np.concatenate([found, tried])[None])[0]
    # The search resolves the width to a tenth, and so misses a little of the likelihood.
    assert deviance[0] < deviance[1:].min() + 0.1 * np.ptp(deviance[1:])
