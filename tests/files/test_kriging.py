"""`doppler-sbl` on recordings: tones that are never seen, wide bands and gaps."""

from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from chanest.arrays import abs2, adjoint, gaussian
from chanest.channels import JakesFading, load
from chanest.dictionaries import delay_dictionary
from chanest.doppler.learning import Fit
from chanest.doppler.model import Comb, Fading, Observations, Statistics, matrices
from chanest.doppler.spectrum import Spectrum
from chanest.errors import AliasingWarning
from chanest.metrics import rmse, to_db
from chanest.recordings import estimate_response, holdout, long_records
from chanest.recordings.envelope import Envelope, likely_envelopes
from chanest.recordings.imputation import Imputer
from chanest.recordings.kriging import _wiener
from chanest.recordings.lattice import delay_transform

WIFI = np.r_[-28:0, 1:29]


def channel(seed, tones, packets, *, paths=5, longest=0.08, first=0.0, doppler=0.01):
    rng = np.random.default_rng(seed)
    delays = rng.uniform(0, longest, paths)
    gains = JakesFading(doppler, (paths,), rng)(packets) * np.exp(-2 * delays / longest)
    h = gains @ delay_dictionary(first + delays, tones)
    return h / np.sqrt(abs2(h).mean()), 0.05 * gaussian(rng, h.shape)


def scored(h, tones, seen=None):
    return holdout(partial(estimate_response, subcarriers=tones), h, tones, seen)


def gain_db(h, tones):
    score = scored(h, tones)
    return to_db(score.linear_rmse / score.rmse)


@pytest.mark.parametrize("tones", [np.arange(7.0), np.r_[-900:-3:3, 6:900:3], np.geomspace(1, 500, 400)])
def test_the_delay_transform_is_the_sum_that_it_stands_for(tones):
    h, delays = gaussian(np.random.default_rng(0), (2, len(tones))), np.linspace(-0.1, 0.2, 700)
    assert_allclose(
        delay_transform(tones, delays)(h), h @ np.exp(2j * np.pi * np.outer(tones, delays)), atol=1e-7
    )


@pytest.mark.parametrize("on_comb", [False, True])
def test_filled_gaps_give_the_posterior_of_a_dense_gaussian(on_comb):
    rng, times, comb = np.random.default_rng(0), np.array([0, 1, 2, 4, 5, 6]), Comb(8, 16)
    A, power, fading = matrices(comb, 1)[0], rng.random(16) ** 4, Fading.of(Spectrum.of(decay=[[0.1]]))
    y, gaps, sensing = gaussian(rng, (6, 8)), rng.random((6, 8)) < 0.3, comb if on_comb else A
    fit = Fit.of(
        Observations.of(y[None, None], times, sensing), Statistics(power[None], fading, np.array([0.1]))
    )
    prior, seen = np.kron(fading.kernel(times, times)[0], A * power @ adjoint(A)), ~gaps.ravel()
    wiener = prior[:, seen] @ np.linalg.inv(prior[np.ix_(seen, seen)] + 0.1 * np.eye(seen.sum()))
    imputer = Imputer(fit, sensing, gaps)
    assert_allclose(imputer.smooth(imputer.fill(y, 50)).ravel(), wiener @ y.ravel()[seen], atol=0.03)
    whole = prior @ np.linalg.inv(prior + 0.1 * np.eye(48))
    added = np.trace(whole @ prior - wiener @ prior[seen]).real / 48
    assert np.mean([imputer.extra_variance(rng, 50) for _ in range(60)]) == pytest.approx(added, rel=0.15)


def test_a_path_that_stands_out_enters_the_filter_as_in_the_direct_formula():
    seen, wanted, delays = np.arange(0.0, 60, 3), np.array([4.0, 31.0]), np.array([0.05, 0.12])
    smooth, atoms, readout = (
        Envelope(1.0, 2, 0.0, 0.002, 1.0, 0.01),
        *(delay_dictionary(k, delays) for k in (seen, wanted)),
    )
    rows = 1 + 0.5 * atoms[:, 1:].T
    covariance, a = smooth.covariance(seen, seen) + 0.01 * np.eye(20), atoms[:, 1]
    information = (a.conj() @ np.linalg.solve(covariance, a)).real
    power = abs2(a.conj() @ np.linalg.solve(covariance, rows[0])) / information**2 - 1 / information
    cross = smooth.covariance(wanted, seen) + power * np.outer(readout[:, 1], a.conj())
    expected = cross @ np.linalg.inv(covariance + power * np.outer(a, a.conj()))
    assert_allclose(_wiener(smooth, rows, seen, wanted, atoms, readout)[0], expected, atol=1e-9)


def test_the_envelope_finds_the_profile_and_the_ripple_of_its_data():
    rng, tones = np.random.default_rng(0), np.arange(0.0, 360, 3)
    h = gaussian(rng, (8, 300)) @ delay_dictionary(rng.normal(0.05, 0.015, 300), tones) / np.sqrt(300)
    best = max(likely_envelopes((h + 0.1 * gaussian(rng, h.shape)) / np.sqrt(8), tones, 0.04, 16))
    assert (best.centre, best.width) == pytest.approx((0.05, 0.015), abs=0.008)
    assert best.power * best.nugget == pytest.approx(0.01, rel=0.5)


@pytest.mark.parametrize("packets", [1, 3, 40, pytest.param(500, marks=pytest.mark.slow)])
@pytest.mark.parametrize("ripple", [0.02, 0.15])
def test_ripple_never_costs_more_than_it_costs_straight_lines(packets, ripple):
    gains = []
    for seed in range(3):
        h, noise = channel(seed, WIFI, packets, doppler=0.02 * (seed == 2))
        gains.append(
            gain_db(h * (1 + ripple * gaussian(np.random.default_rng([seed, 1]), 56)) + noise / 2, WIFI)
        )
    assert min(gains) > -0.3 and np.mean(gains) > 0


def test_the_variance_on_hidden_tones_counts_the_ripple():
    ratios = []
    for seed in range(4):
        h, noise = channel(seed, WIFI, 30)
        h = h * (1 + 0.1 * gaussian(np.random.default_rng([seed, 1]), 56))
        score = scored(h + noise, WIFI)
        ratios.append(
            abs2(score.estimate.h - h)[:, ~score.seen].mean() / score.estimate.var[:, ~score.seen].mean()
        )
    assert 0.5 < np.mean(ratios) < 2


def test_a_wide_band_without_noise_is_kept():
    h = np.ones((14, 1024)) * (0.3 + 1j)
    assert rmse(estimate_response(h, np.arange(1024)).h, h) < 1e-6


def test_a_lone_packet_is_never_lost():
    h, noise = channel(0, np.arange(11), 1, paths=30, longest=1.0)
    assert estimate_response(h + noise, np.arange(11)).coefficients.received.all()


def test_even_tones_that_were_asked_for_name_the_alias_and_a_number_that_resolves_it():
    tones = np.arange(-64, 63)
    h, noise = channel(0, tones, 4, first=0.7, longest=0.07)
    with pytest.warns(AliasingWarning, match=r"lies at an alias, -0.33 away.*--seen 48"):
        scored(h + noise, tones, 43)
    for seen in (44, 48):
        uneven = scored(h + noise, tones, seen)
        assert uneven.rmse < 0.005 and uneven.linear_rmse < 0.03


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("bulk", [0.17, 0.3, 0.5, 0.72])
@pytest.mark.parametrize(("tones", "packets"), [(np.arange(31), 3), (WIFI, 1), (np.arange(-110, 110), 1)])
def test_the_default_hold_out_does_not_alias_on_a_bulk_delay(tones, packets, bulk):
    h, noise = channel(1, tones, packets, longest=0.05)
    near, far = (scored((h + noise) * delay_dictionary(tones, delay), tones) for delay in (0, bulk))
    assert far.rmse < 1.5 * near.rmse and far.linear_rmse < 1.5 * near.linear_rmse
    assert near.seen.sum() == (len(tones) + 1) // 3 + 1 and far.seen.mean() < 0.43


@pytest.mark.parametrize(("doppler", "burst"), [(0, 0), (0.003, 0), (0.15, 0), (0.003, 1)])
def test_a_spectrum_from_samples_serves_as_well_as_one_from_all_packets(monkeypatch, doppler, burst):
    h, noise = channel(0, WIFI[:20], 140, doppler=doppler)
    h += (
        burst
        * channel(0, WIFI[:20], 140, doppler=0.1)[0]
        * np.exp(-(((np.arange(140) - 70) / 8) ** 2))[:, None]
    )
    sampled = estimate_response(h + noise, WIFI[:20], align=False).h
    monkeypatch.setattr(long_records, "_SHORT", 140)
    whole = estimate_response(h + noise, WIFI[:20], align=False).h
    assert not np.array_equal(sampled, whole) and to_db(rmse(sampled, h) / rmse(whole, h)) < 0.3


def test_a_phase_jump_at_dc_is_not_taken_for_a_bulk_delay():
    tones = np.r_[-59:-1, 2:60]
    h, noise = channel(0, tones, 4, longest=0.02)
    assert scored(h * np.exp(2j * np.pi / 3 * (tones > 0)) + noise, tones, np.abs(tones) % 3 == 2).rmse < 0.1


@pytest.mark.parametrize(
    "tones",
    [np.r_[-150:-1, 2:150], np.arange(300) * 2.5 + 1, np.sort(np.random.default_rng(0).uniform(0, 200, 150))],
)
def test_a_wide_band_is_denoised_and_shows_its_delay(tones):
    tones = np.random.default_rng(0).permutation(tones)
    h, noise = channel(0, tones, 2, paths=1, first=0.1, longest=1e-9)
    estimate = estimate_response(h + noise, tones)
    assert rmse(estimate.h, h) < 0.25 * rmse(h + noise, h)
    assert estimate.delays[np.argmax(estimate.profile)] == pytest.approx(0.1, abs=0.004)
    if np.ptp(tones) > 200:
        assert np.abs(estimate.delays - 0.1).max() < 0.03
        assert rmse(estimate.coefficients.mean @ estimate.dictionary.T, estimate.h) < 1e-4


@pytest.mark.parametrize("count", [40, 100])
def test_gaps_cost_little_accuracy_and_hide_no_lost_packet(count):
    (h, noise), rng, shares = channel(0, np.arange(count), 40), np.random.default_rng(1), []
    received = ~np.isin(np.arange(40), [11, 12, 30])
    y = h * received[:, None] + noise
    whole = estimate_response(y, np.arange(count))
    gappy = estimate_response(
        np.where(rng.random(h.shape) < 0.3, np.nan, y), np.arange(count), progress=shares.append
    )
    assert_array_equal(gappy.coefficients.received, received)
    assert rmse(gappy.h, h) < 2.5 * rmse(whole.h, h)
    assert 0.5 < abs2(gappy.h - h).mean() / gappy.var.mean() < 2
    assert shares[-1] == 1


@pytest.mark.parametrize("packets", [1, 20])
def test_measured_files_beat_straight_lines(data_folder, packets):
    for name in ("wifi_robot_5300.npz", "wifi_walk_nexmon80.npz"):
        recording = load(data_folder / name, axes="trace,time,subcarrier" if "robot" in name else None)
        assert min(gain_db(h[:packets], recording.tones) for h in recording.traces) > -0.3


def test_a_measured_sweep_beats_straight_lines(data_folder):
    sweeps = load(data_folder / "matlab" / "CTF.mat", axes="rx,tx,subcarrier")
    assert gain_db(sweeps.traces[5], sweeps.tones) > 1
