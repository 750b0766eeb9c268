from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose

from chanest.arrays import abs2, gaussian
from chanest.channels.fading import JakesFading
from chanest.dictionaries import delay_dictionary
from chanest.metrics import rmse, to_db
from chanest.recordings import estimate_response, holdout
from chanest.recordings.alignment import Offsets, fit_offsets
from chanest.recordings.delay_window import occupied_delays
from chanest.recordings.diagnosis import diagnose
from chanest.recordings.interpolation import interpolate

TONES = np.r_[-28:0:2, -1:28:2, 28]
STEPS = 120


def channel(doppler, paths=4, seed=0):
    gains = JakesFading(doppler, (paths,), np.random.default_rng(seed))(STEPS) / paths**0.5
    return gains @ delay_dictionary(np.arange(paths) / 64, TONES)


def offsets(phase=np.pi, timing=0.05, gain=0.3):
    draws = np.random.default_rng(1).uniform(-1, 1, (3, STEPS))
    return Offsets(phase * draws[0], timing * draws[1], np.exp(gain * draws[2]))


def noisy(h, snr_db):
    return h + np.sqrt(abs2(h).mean() / 10 ** (snr_db / 10)) * gaussian(np.random.default_rng(2), h.shape)


def test_the_offsets_of_a_static_channel_are_recovered():
    true = offsets()
    found = fit_offsets(noisy(channel(0) * true.response(TONES), 40), TONES)
    assert np.std(found.timing - true.timing) < 2e-4
    assert abs(np.exp(1j * (found.phase - true.phase)).mean()) > 0.999
    assert np.std(np.log(found.gain / true.gain)) < 0.05


@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_gaps_order_and_scale_do_not_matter(scale):
    h = noisy(channel(0.005) * offsets().response(TONES), 30)
    h[[0, 50]] = h[:, 3] = np.nan
    h[np.random.default_rng(3).random(h.shape) < 0.1] = np.nan
    aligned = h / fit_offsets(h, TONES).response(TONES)
    assert np.nanmean(abs2(np.diff(aligned, axis=0))) < 0.01 * np.nanmean(abs2(aligned))
    assert_allclose(h / fit_offsets(scale * h[:, ::-1], TONES[::-1]).response(TONES), aligned, rtol=1e-6)


@pytest.mark.parametrize("snr_db", [5, 30])
@pytest.mark.parametrize("paths", [1, 4])
@pytest.mark.parametrize("doppler", [0, 0.01, 0.08])
def test_fading_is_not_taken_for_offsets_and_offsets_are_found(doppler, paths, snr_db):
    def needed(h):
        return diagnose(h, TONES, fit_offsets(h, TONES), replayed=True).needs_alignment

    h = channel(doppler, paths)
    assert not needed(noisy(h, snr_db))
    assert needed(noisy(h * offsets().response(TONES), snr_db))


@pytest.mark.parametrize(
    "only", [{"timing": 0, "gain": 0, "phase": 0.4}, {"phase": 0, "gain": 0}, {"phase": 0, "timing": 0}]
)
def test_each_kind_of_offset_is_found_alone(only):
    h = noisy(channel(0.005) * offsets(**only).response(TONES), 30)
    assert diagnose(h, TONES, fit_offsets(h, TONES)).needs_alignment


def different_channels(kind, seed, packets=12):
    """Packets that share no more than their delays, if that."""
    rng = np.random.default_rng(seed)
    paths = delay_dictionary(rng.uniform(0, 0.06, 4), TONES)
    if kind == "beams":
        angles = rng.uniform(-1, 1, 4) - rng.permutation(np.linspace(-1, 1, packets))[:, None]
        return np.exp(1j * np.pi * angles[..., None] * np.arange(3)).mean(axis=-1) @ paths
    if kind == "places":
        return np.array(
            [gaussian(rng, 3) @ delay_dictionary(rng.uniform(0, 0.06, 3), TONES) for _ in range(packets)]
        )
    return (gaussian(rng, (packets, 4)) @ paths)[
        np.arange(packets) % {"two in turn": 2, "draws": packets}[kind]
    ]


@pytest.mark.parametrize("kind", ["beams", "places", "two in turn", "draws"])
def test_packets_that_are_different_channels_are_not_aligned(kind):
    costs = []
    for seed in range(3):
        h = noisy(different_channels(kind, seed), 35)
        default, forced = (
            holdout(partial(estimate_response, subcarriers=TONES, align=align), h, TONES)
            for align in (None, True)
        )
        assert default.estimate.offsets is None and not default.estimate.diagnosis.needs_alignment
        assert not diagnose(h, TONES, fit_offsets(h, TONES), replayed=True).needs_alignment
        costs.append(to_db(forced.rmse / default.rmse))
    assert max(costs) > 1


@pytest.mark.parametrize(("doppler", "snr_db", "packets"), [(0, 5, 60), (0.01, 15, 30), (0.002, 30, 8)])
def test_one_channel_behind_offsets_is_aligned_and_gains_by_it(doppler, snr_db, packets):
    h = (channel(doppler) * offsets().response(TONES))[:packets]
    default, stored = (estimate_response(noisy(h, snr_db), TONES, align=align) for align in (None, False))
    assert stored.diagnosis.needs_alignment
    assert to_db(rmse(stored.h, h) / rmse(default.h, h)) > 2


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("tones", "missing"), [(3, 0), (4, 0.4), (30, 0.8)])
def test_alignment_is_tried_on_few_entries_too(tones, missing):
    h = noisy(channel(0) * offsets(timing=0).response(TONES), 30)[:10, :tones]
    h[np.random.default_rng(0).random(h.shape) < missing] = np.nan
    assert np.isfinite(estimate_response(h, TONES[:tones]).h).all()


@pytest.mark.parametrize("h", [np.zeros((5, 30)), np.ones((1, 30)), np.eye(2, 30), np.ones((4, 1))])
def test_degenerate_packets_give_finite_offsets(h):
    tones = TONES[: h.shape[1]]
    found = fit_offsets(h, tones)
    assert np.isfinite(1 / found.response(tones)).all()
    assert not diagnose(h, tones, found).needs_alignment


def test_linear_interpolation_is_numpys():
    h = channel(0.01)[:3]
    h[0, 1::3] = h[1] = h[2, :4] = np.nan
    filled = interpolate(h[:, ::-1], TONES[::-1], TONES)
    for step in (0, 2):
        seen = ~np.isnan(h[step])
        assert rmse(filled[step], np.interp(TONES, TONES[seen], h[step, seen])) < 1e-25
    assert_allclose(filled[1], (filled[0] + filled[2]) / 2)


@pytest.mark.parametrize(("gaps", "longest"), [((1, 0), 0.25), ((256, 0.5), 1.01), (((50, 256), 0.5), 0.25)])
def test_the_window_holds_a_weak_late_path_and_little_else(gaps, longest):
    tones, rng = np.arange(256), np.random.default_rng(0)
    h = noisy((gaussian(rng, (50, 2)) * [1, 0.03]) @ delay_dictionary([-0.02, 0.15], tones), 20)
    first, last = occupied_delays(np.where(rng.random(gaps[0]) < gaps[1], np.nan, h), tones)
    assert first < -0.02 and 0.15 < last < first + longest
