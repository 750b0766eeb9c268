from itertools import combinations

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import j0

import chanest
from chanest import InputError, pilots
from chanest.arrays import abs2, adjoint, gaussian
from chanest.dictionaries import delay_dictionary
from chanest.metrics import rmse, to_db
from chanest.pilots import AngularPrior, Band, Pattern, Prior, search
from chanest.pilots.criteria import MeanSquaredError

BAND = Band.centred(256, 200)
SMALL = Band.centred(20, 15, dc_null=True, forbidden=[3])
PRIOR = Prior(np.array([0, 1.3, 4, 7.5]), np.array([1, 0.5, 0.2, 0.05]), snr_db=10)


def gram_coherence(band, positions, taps):
    columns = np.exp(-2j * np.pi * np.outer(band.subcarriers[list(positions)], range(taps)) / band.fft_size)
    return np.abs(np.triu(adjoint(columns) @ columns, 1)).max() / len(positions)


def dense_mse(band, prior, energies):
    """Condition the joint Gaussian of all resource elements on the pilots. energies is [symbols, K]."""
    paths = delay_dictionary(band.frequencies, prior.delays)
    lags = np.subtract.outer(*[np.arange(len(energies))] * 2)
    cov = np.kron(j0(2 * np.pi * (prior.doppler or 0) * lags), (paths * prior.powers) @ adjoint(paths))
    at = np.flatnonzero(energies)
    total = cov[np.ix_(at, at)] + np.diag(prior.noise_var / energies.ravel()[at])
    return 1 - np.trace(cov[:, at] @ np.linalg.solve(total, cov[at])).real / len(cov)


@pytest.fixture(scope="module")
def designed():
    return pilots.design(BAND, 20, num_taps=59)


def test_twenty_of_two_hundred(designed):
    assert pilots.coherence(designed, BAND, 59) == pytest.approx(
        gram_coherence(BAND, designed.subcarriers, 59)
    )
    assert pilots.welch_bound(20, 59) < pilots.coherence(designed, BAND, 59) <= 0.245


def test_nine_of_seventy_three_meet_the_welch_bound():
    band = Band.centred(73)
    positions = pilots.design(band, 9, num_taps=73, effort=0.01).subcarriers
    assert gram_coherence(band, positions, 73) == pytest.approx(np.sqrt(64 / (9 * 72)))


@pytest.mark.parametrize("exhaustive", [True, False])
@pytest.mark.parametrize("count", [3, 5])
def test_small_designs_are_the_brute_force_optima(monkeypatch, exhaustive, count):
    if not exhaustive:
        monkeypatch.setattr(search, "_EXHAUSTIVE_WORK", 0)
    choices = list(combinations(SMALL.allowed, count))
    found = pilots.design(SMALL, count, num_taps=12, effort=0.03).subcarriers
    assert gram_coherence(SMALL, found, 12) == pytest.approx(
        min(gram_coherence(SMALL, c, 12) for c in choices)
    )
    found = pilots.design(SMALL, count, prior=PRIOR, effort=0.03).subcarriers
    errors = [dense_mse(SMALL, PRIOR, np.isin([range(15)], c) * 1.0) for c in [found, *choices]]
    assert errors[0] == pytest.approx(min(errors[1:]))


def test_the_fast_swap_costs_are_exact():
    error, chosen = MeanSquaredError(PRIOR.frequency_modes(SMALL), 100.0), np.array([0, 4, 9])
    slow = super(MeanSquaredError, error).swap_costs(chosen, chosen, np.array([1, 12]))
    assert_allclose(error.swap_costs(chosen, chosen, np.array([1, 12])), slow)


def test_the_predicted_error_of_a_slot_is_the_joint_gaussians():
    prior = Prior(PRIOR.delays, PRIOR.powers, 10, doppler=0.03, num_symbols=7)
    pattern = Pattern([[[0, 7], [4, 12, 14]]], symbols=[0, 2, 5], powers=[[[2, 1], [1, 0.5, 1]]])
    assert pilots.predicted_mse(pattern, SMALL, prior) == pytest.approx(
        dense_mse(SMALL, prior, pattern.energies(7, 15)[0])
    )


def test_the_chosen_symbols_are_the_best():
    prior = Prior(PRIOR.delays, PRIOR.powers, 10, doppler=0.03, num_symbols=8)
    pattern = pilots.design(SMALL, 4, prior=prior, num_pilot_symbols=2)
    rivals = [pattern, *map(pattern.on_symbols, combinations(range(8), 2))]
    errors = [dense_mse(SMALL, prior, rival.energies(8, 15)[0]) for rival in rivals]
    assert errors[0] == pytest.approx(min(errors[1:]))


@pytest.mark.parametrize("criterion", ["coherence", "mse"])
def test_no_nearby_powers_do_better(criterion):
    def cost(powers):
        pattern = Pattern(best.subcarriers, powers=powers / powers.mean())
        return (
            pilots.predicted_mse(pattern, SMALL, PRIOR)
            if criterion == "mse"
            else pilots.coherence(pattern, SMALL, 12)
        )

    best = pilots.design(SMALL, 5, num_taps=12, prior=PRIOR, criterion=criterion, optimise_powers=True)
    powers, rng = np.array(best.powers), np.random.default_rng(0)
    assert powers.mean() == pytest.approx(1) and cost(powers) < cost(np.ones(5))
    assert cost(powers) < 1.002 * min(cost(powers * np.exp(0.1 * rng.normal(size=5))) for _ in range(100))


def test_streams_get_disjoint_sets_that_all_beat_random_ones():
    band = Band.centred(128, 96, dc_null=True, forbidden=range(40, 48))
    pattern = pilots.design(band, 14, num_taps=30, num_streams=4, effort=0.1)
    assert len(set(np.ravel(pattern.subcarriers)) - set(range(40, 48))) == 56
    assert pattern == pilots.design(band, 14, num_taps=30, num_streams=4, effort=0.1)
    assert pilots.coherence(pattern, band, 30) < min(
        pilots.coherence(pilots.random(band, 14, seed=seed), band, 30) for seed in range(30)
    )


def simulated(pattern, channels, tracker, dictionary, **options):
    at, noise = pattern.subcarriers, 0.1 * gaussian(np.random.default_rng(1), channels.shape)
    estimate = chanest.track(tracker, (channels + noise)[..., at], dictionary[at], noise_var=0.01, **options)
    return estimate, to_db(rmse(estimate.mean @ dictionary.T, channels))


def test_the_predicted_error_is_the_simulated_one_and_a_profile_can_be_learnt():
    paths, prior = delay_dictionary(BAND.frequencies, PRIOR.delays), Prior(PRIOR.delays, PRIOR.powers, 20)
    pattern = pilots.design(BAND, 8, prior=prior, effort=0.02)
    h = (gaussian(np.random.default_rng(0), (500, 4)) * np.sqrt(prior.powers)) @ paths.T
    estimate, error = simulated(pattern, h, "m-sbl", paths)
    assert error == pytest.approx(to_db(pilots.predicted_mse(pattern, BAND, prior)), abs=0.3)
    assert_allclose(Prior.learnt(estimate, prior.delays).powers, prior.powers, rtol=0.15)


def test_designed_pilots_beat_uniform_and_random_ones_on_sparse_channels(designed):
    rng, taps = np.random.default_rng(0), delay_dictionary(BAND.frequencies, np.arange(0, 58.1, 0.25))
    paths = [delay_dictionary(58 * rng.random(6), BAND.frequencies) / 6**0.5 for _ in range(12)]
    h = np.array([gaussian(rng, (8, 6)) @ one for one in paths])
    rivals = [designed, pilots.uniform(BAND, 20), *(pilots.random(BAND, 20, seed=seed) for seed in range(5))]
    ours, uniform, *randoms = (simulated(pattern, h, "m-sbl", taps)[1] for pattern in rivals)
    assert ours < uniform - 10 and ours < np.median(randoms)


def test_the_water_filled_matrix_beats_any_nearby_one():
    prior, rng = AngularPrior.sector((2, 8), (10, 40), (-5, 5), snr_db=0), np.random.default_rng(0)
    best = pilots.design_matrix(prior, 6, criterion="mse")
    assert_allclose(abs2(best).sum(axis=1), 1)
    for _ in range(50):
        other = best + 0.01 * gaussian(rng, best.shape)
        assert pilots.matrix_mse(other * np.sqrt(6 / abs2(other).sum()), prior) > pilots.matrix_mse(
            best, prior
        )
    gains, vectors = np.linalg.eigh(prior.covariance)
    h = vectors * np.sqrt(np.abs(gains)) @ gaussian(rng, (16, 5000))
    y = best @ h + gaussian(rng, (6, 5000))
    fitted = np.linalg.lstsq(y.T, h.T, rcond=None)[0].T @ y
    assert rmse(fitted, h) == pytest.approx(pilots.matrix_mse(best, prior), rel=0.05)
    assert rmse(AngularPrior.learnt((2, 8), h.T).covariance, prior.covariance) < 0.01


def test_the_incoherent_matrix_finds_a_frame_at_the_welch_bound():
    prior = AngularPrior(16, np.eye(16))
    assert pilots.matrix_coherence(pilots.design_matrix(prior, 4), prior) == pytest.approx(5**-0.5, abs=2e-3)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"num_pilots": 15, "num_taps": 8}, "do not fit on 14"),
        ({"num_pilots": 0, "num_taps": 8}, "at least 1"),
        ({"num_pilots": 4}, "needs num_taps"),
        ({"num_pilots": 4, "num_taps": 21}, "num_taps"),
        ({"num_pilots": 4, "num_taps": 8, "criterion": "coherance"}, "Did you mean"),
        ({"num_pilots": 4, "prior": PRIOR, "num_pilot_symbols": 2}, "Doppler"),
    ],
)
def test_a_bad_request_names_the_cause(options, cause):
    with pytest.raises(InputError, match=cause):
        pilots.design(SMALL, **options)
