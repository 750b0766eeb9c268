"""Each form of the posterior against one dense joint Gaussian."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from references import joint_gaussian
from scipy.linalg import toeplitz

from chanest.arrays import gaussian
from chanest.doppler.learning import Fit
from chanest.doppler.model import Comb, Fading, Observations, Patterns, Statistics, matrices
from chanest.doppler.series import series_of
from chanest.doppler.spectrum import Spectrum
from chanest.doppler.tiles import tiles
from chanest.inference.toeplitz import ToeplitzInverse

STEPS, TIMES, LINKS, ROWS, ATOMS = np.arange(9), np.array([0, 2, 3, 6]), 2, 4, 10
SPECTRUM = Spectrum.of(
    [[0.6, 0.3, 0.1], [0.2, 0.3, 0.5]], [0.05, -0.1, 0.0], [0.04, 0.0, 0.0], [0.0, 0.0, 0.5]
)


def dense(observations, statistics, link):
    """Mean, covariance and log-likelihood for each sequence of a link. A lost snapshot has an A of zero."""
    A = np.zeros((9, ROWS, ATOMS), complex)
    A[TIMES] = matrices(observations.sensing, 4) * observations.received[link, :, None, None]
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
    }[form]
    received = np.array([[True] * 4, [True, False, True, True]])
    observations = Observations(gaussian(rng, (LINKS, 2, 4, ROWS)), TIMES, sensing, received)
    # The second link's channel is drawn anew every five steps.
    fading = Fading.of(SPECTRUM, np.array([0, 5]))
    return observations, Statistics(rng.random((LINKS, ATOMS)) + 0.1, fading, np.array([0.3, 0.05]))


every_form = pytest.mark.parametrize("form", ["comb", "matrix", "patterns"])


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


def test_the_doppler_search_on_changing_pilots_ranks_kernels_by_the_joint_gaussians_likelihood():
    observations, statistics = problem("patterns")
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
    series = series_of(observations, statistics._replace(power=statistics.power + 1))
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
