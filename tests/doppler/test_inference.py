"""Each form of the posterior against one dense joint Gaussian."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from references import joint_gaussian
from scipy.linalg import toeplitz

from chanest.arrays import abs2, gaussian
from chanest.channels import JakesFading
from chanest.doppler.elements import DenseSmoother
from chanest.doppler.iterative import IterativeSmoother
from chanest.doppler.learning import Fit
from chanest.doppler.model import (
    Comb,
    Elements,
    Fading,
    Observations,
    Patterns,
    Statistics,
    comb_columns,
    matrices,
)
from chanest.doppler.series import series_of
from chanest.doppler.spectrum import Spectrum
from chanest.doppler.tiles import tiles
from chanest.inference.toeplitz import ToeplitzInverse
from chanest.metrics import to_db

STEPS, TIMES, LINKS, ROWS, ATOMS = np.arange(9), np.array([0, 2, 3, 6]), 2, 4, 10
SPECTRUM = Spectrum.of(
    [[0.6, 0.3, 0.1], [0.2, 0.3, 0.5]], [0.05, -0.1, 0.0], [0.04, 0.0, 0.0], [0.0, 0.0, 0.5]
)


def dense(observations, statistics, link):
    """Mean, covariance and log-likelihood for each sequence of a link. A lost snapshot has an A of zero."""
    A = np.zeros((9, ROWS, ATOMS), complex)
    A[TIMES] = matrices(observations.sensing, 4) * observations.amplitude[link, :, None, None]
    prior = np.kron(statistics.fading.kernel(STEPS, STEPS)[link], np.diag(statistics.power[link]))
    y = np.zeros((observations.y.shape[1], 9, ROWS), complex)
    y[:, TIMES] = observations.y[link]
    return [joint_gaussian(one, A, prior, statistics.noise_var[link], np.isin(STEPS, TIMES)) for one in y]


def problem(form, seed=0):
    rng = np.random.default_rng(seed)
    sensing = {
        "comb": Comb(ROWS, ATOMS),
        "matrix": gaussian(rng, (ROWS, ATOMS)),
        "patterns": Patterns(gaussian(rng, (3, ROWS, ATOMS)), np.array([0, 1, 0, 2])),
        "elements": Elements(gaussian(rng, (2, 4, ROWS)), 7, np.arange(-1, 4)),
    }[form]
    received = np.array([[True] * 4, [True, False, True, True]])
    observations = Observations(
        gaussian(rng, (LINKS, 2, 4, ROWS)), TIMES, sensing, received, rng.uniform(0.5, 2, (2, 4))
    )
    # Most of the second link's channel is drawn anew every five steps.
    fading = Fading.of(SPECTRUM, np.array([0, 0.8]), 5)
    return observations, Statistics(rng.random((LINKS, ATOMS)) + 0.1, fading, np.array([0.3, 0.05]))


every_form = pytest.mark.parametrize("form", ["comb", "matrix", "patterns", "elements"])


@every_form
def test_the_posterior_between_and_beyond_the_snapshots_is_the_joint_gaussians(form):
    observations, statistics = problem(form)
    fit, readout = Fit.of(observations, statistics), gaussian(np.random.default_rng(1), (5, ATOMS))
    for link in range(LINKS):
        means, covariances, log_likelihoods = zip(*dense(observations, statistics, link), strict=True)
        np.testing.assert_allclose(fit.posterior.mean(STEPS)[link], means, atol=1e-9)
        np.testing.assert_allclose(
            fit.posterior.variance(STEPS)[link], np.einsum("tnn->tn", covariances[0]).real, atol=1e-9
        )
        expected = np.einsum("kn,tnl,kl->tk", readout, covariances[0], readout.conj()).real
        np.testing.assert_allclose(fit.posterior.variance(STEPS, readout)[link], expected, atol=1e-9)
        assert fit.evidence.log_likelihood[link] == pytest.approx(sum(log_likelihoods))


@every_form
def test_the_slopes_are_those_of_the_likelihood(form):
    observations, at = problem(form)
    evidence = Fit.of(observations, at).evidence

    def slope(change):
        above, below = (sum(one[2] for one in dense(observations, change(h), 1)) for h in (1e-6, -1e-6))
        return (above - below) / 2e-6

    by_power = [slope(lambda h, e=e: at._replace(power=at.power + h * e)) for e in np.eye(ATOMS)]
    np.testing.assert_allclose((evidence.quality - evidence.sparsity)[1], by_power, rtol=1e-4)
    by_noise = slope(lambda h: at._replace(noise_var=at.noise_var + h))
    assert (evidence.noise_quality - evidence.noise_sparsity)[1] == pytest.approx(by_noise, rel=1e-4)


@pytest.mark.parametrize(
    ("step", "offsets"), [(1, np.arange(4)), (3, np.r_[-4:2, 3:14]), (5, np.arange(2, 30))]
)
def test_a_combs_response_by_fft_is_the_joint_gaussians(step, offsets):
    observations, statistics = problem("comb")
    first = np.array([-3, 2])
    response, variance = Fit.of(observations, statistics).posterior.response(STEPS, offsets, step, first)
    for link in range(LINKS):
        delays = first[link] + (np.arange(ATOMS) - first[link]) % ATOMS
        readout = np.exp(-2j * np.pi * np.outer(offsets, delays) / (ATOMS * step))
        means, covariances, _ = zip(*dense(observations, statistics, link), strict=True)
        np.testing.assert_allclose(response[link], np.array(means) @ readout.T, atol=1e-9)
        expected = np.einsum("kn,tnl,kl->tk", readout, covariances[0], readout.conj()).real
        np.testing.assert_allclose(variance[link], expected, atol=1e-9)


@every_form
def test_slow_fading_loses_nothing_by_the_time_modes_that_are_left_out(form):
    observations, statistics = problem(form)
    statistics = statistics._replace(fading=Fading.of(Spectrum.of(spread=[[2e-3], [2e-3]])))
    # Observations that the model could have given: constant gains, and noise.
    gains = gaussian(np.random.default_rng(2), (LINKS, 2, 1, ATOMS, 1))
    signal = (matrices(observations.sensing, 4) @ gains)[..., 0] * observations.received[:, None, :, None]
    observations = Observations(
        signal + 0.2 * observations.y, TIMES, observations.sensing, observations.received
    )
    means = [one[0] for one in dense(observations, statistics, 1)]
    np.testing.assert_allclose(Fit.of(observations, statistics).posterior.mean(STEPS)[1], means, atol=2e-3)


@every_form
def test_an_observation_may_have_a_variance_of_its_own(form):
    (observations, statistics), rng = problem(form), np.random.default_rng(3)
    variance = rng.uniform(0.2, 5, (4, ROWS))
    variance[1, 2] = np.inf
    fit = Fit.of(Observations.of(observations.y, TIMES, observations.sensing, variance), statistics)
    A, seen = matrices(observations.sensing, 4), np.isfinite(variance)
    kernel, power = statistics.fading.kernel(TIMES, TIMES)[0], statistics.power[0]
    cross = np.einsum("ts,n,smn->tnsm", kernel, power, A.conj())[..., seen]
    covariance = np.einsum("tmn,tnp->tmp", A, cross)[seen] + np.diag(statistics.noise_var[0] * variance[seen])
    expected = cross @ np.linalg.solve(covariance, observations.y[0, 0][seen])
    np.testing.assert_allclose(fit.posterior.mean(TIMES)[0, 0], expected, atol=1e-9)


@every_form
def test_the_precision_of_the_last_snapshots_is_the_joint_gaussians(form):
    observations, statistics = problem(form)
    A = matrices(observations.sensing, 4) * observations.amplitude[0, :, None, None]
    kernel, noise_var = statistics.fading.kernel(TIMES, TIMES)[0], statistics.noise_var[0]
    covariance = np.einsum("ts,tmn,n,skn->tmsk", kernel, A, statistics.power[0], A.conj()).reshape(16, 16)
    precision = np.linalg.inv(covariance + noise_var * np.eye(16))[8:, 8:]
    values = gaussian(np.random.default_rng(4), (LINKS, 3, 2, ROWS))
    unexplained = (values - Fit.of(observations, statistics).posterior.smoothed(values))[0].reshape(3, 8)
    np.testing.assert_allclose(unexplained / noise_var, values[0].reshape(3, 8) @ precision.T, atol=1e-9)


@pytest.mark.parametrize("pattern", ["anywhere", "staggered", "phase-tracking", "two streams"])
@pytest.mark.parametrize("noise_var", [0.1, 1e-4])
def test_conjugate_gradients_find_the_exact_mean_and_nearly_the_exact_variance(pattern, noise_var):
    rng, times, tones = np.random.default_rng(0), np.arange(14), np.arange(98)
    on_dmrs = np.isin(times, [2, 11])[:, None] & (tones % 2 == 0)
    weights = {
        "anywhere": [rng.random((14, 98)) < 0.15],
        "staggered": [(tones + 3 * times[:, None]) % 6 == 0],
        "phase-tracking": [on_dmrs | (tones % 24 == 0)],
        "two streams": np.array([tones % 6 < 2, (tones % 6 < 2) * (-1) ** tones])[:, None].repeat(14, 1),
    }[pattern]
    sensing = Elements(np.array(weights, complex), 288, np.arange(-3, 24))
    power = np.tile(np.exp(-np.abs(sensing.bins) / 3) / 6, (1, len(weights)))
    fading = Fading.of(Spectrum.of(spread=[[4e-3]]))
    gains = JakesFading(4e-3, (3, power.size), rng)(14).swapaxes(0, 1) * np.sqrt(power)
    y = (matrices(sensing, 14) @ gains[..., None])[..., 0] + np.sqrt(noise_var) * gaussian(rng, (3, 14, 98))
    observations = Observations.of(y[None] * sensing.weights.any(axis=0), times, sensing)
    exact, iterated = (
        smoother(observations, fading).solve(power, np.array([noise_var]))
        for smoother in (DenseSmoother, IterativeSmoother)
    )
    readout = np.pad(comb_columns(98, 288, sensing.bins), ((0, 0), (0, power.size - 27)))
    variance = exact.variance(times, readout).mean()
    assert abs2((iterated.mean(times) - exact.mean(times)) @ readout.T).mean() < 0.03 * variance
    assert abs(to_db(iterated.variance(times, readout).mean() / variance)) < 1.5


@pytest.mark.parametrize("form", ["patterns", "elements"])
def test_the_doppler_search_on_changing_pilots_ranks_kernels_by_the_joint_gaussians_likelihood(form):
    observations, statistics = problem(form)
    observations = replace(observations, gain=None)
    A, y = matrices(observations.sensing, 4), observations.y[0].reshape(2, -1)
    static = np.einsum("tmn,n,skn->tmsk", A, statistics.power[0] + 1, A.conj())
    # The search scales the powers to the measured energy, and the whole covariance to its best fit.
    noise = statistics.noise_var[0] * np.eye(y.shape[1])
    static *= ((abs(y) ** 2).sum() / 2 - noise.trace()) / np.einsum("tmtm", static).real
    kernels, expected = SPECTRUM.kernel(TIMES, TIMES), []
    for kernel in kernels:
        covariance = (static * kernel[:, None, :, None]).reshape(noise.shape) + noise
        energy = (y.conj().T * np.linalg.solve(covariance, y.T)).real.sum()
        expected.append(2 * np.linalg.slogdet(covariance)[1] + y.size * np.log(energy))
    series = series_of(Fit.of(observations, statistics._replace(power=statistics.power + 1)))
    np.testing.assert_allclose(series.deviance(kernels[None])[0], expected)


@pytest.mark.parametrize(
    ("size", "noise", "tolerance"), [(1, 1.0, 1e-12), (7, 1e-2, 1e-10), (200, 1e-5, 1e-5)]
)
def test_the_toeplitz_inverse_is_the_dense_one(size, noise, tolerance):
    rng = np.random.default_rng(size)
    power = rng.random((2, 3 * size)) ** 8 * (np.arange(3 * size) < size) / size
    columns, values = np.fft.fft(power)[:, :size] + noise * np.eye(size)[0], gaussian(rng, (2, 3, size))
    inverse, covariance = ToeplitzInverse(columns), toeplitz(columns[1])
    expected, atoms = np.linalg.inv(covariance), matrices(Comb(size, 3 * size), 1)[0]
    np.testing.assert_allclose(inverse.solve(values)[1], values[1] @ expected.T, atol=tolerance / noise)
    np.testing.assert_allclose(
        inverse.quadratic_forms(3 * size)[1], (atoms.conj() * (expected @ atoms)).sum(0).real, 100 * tolerance
    )
    assert inverse.trace()[1] == pytest.approx(expected.trace().real, rel=tolerance)
    assert inverse.log_det[1] == pytest.approx(np.linalg.slogdet(covariance)[1], abs=tolerance)


@given(count=st.integers(1, 900), size=st.integers(4, 300))
def test_tiles_serve_each_position_once_within_their_size(count, size):
    observed, wanted = 3 * np.arange(count), np.arange(-2, 3 * count + 2)
    parts = list(tiles(observed, wanted, size))
    np.testing.assert_array_equal(np.concatenate([served for _, served in parts]), np.arange(len(wanted)))
    assert all(0 < len(observed[seen]) <= size for seen, _ in parts)
