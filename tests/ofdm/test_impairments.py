"""doppler-sbl under phase noise, spurs and a wrong noise variance, and on NR's cover codes."""

import warnings

import numpy as np
import pytest
from streams import SYMBOL, channel, dmrs, estimator_for, frequencies, received, scores

from chanest import AliasingWarning, ChanestWarning
from chanest.arrays import gaussian

pytestmark = pytest.mark.filterwarnings("error::chanest.ChanestWarning")


def with_data(rng, pilots, order):
    """Square QAM on the symbols without pilots."""
    levels = np.arange(1 - order**0.5, order**0.5, 2)
    data = rng.choice(levels, (*pilots.shape, 2)) @ [1, 1j] / np.sqrt(2 * np.mean(levels**2))
    return np.where(pilots.any(axis=(0, 2))[:, None], pilots, data)


def walk(rng, links, degrees, symbols=14):
    return np.exp(1j * np.radians(degrees) * rng.standard_normal((links, 1, 1, symbols, 1)).cumsum(axis=3))


@pytest.mark.parametrize(("order", "gain"), [(4, 12), (16, 4), (64, 2)])
def test_the_data_show_the_phase_noise_between_two_pilot_symbols(order, gain):
    rng, pilots = np.random.default_rng(0), dmrs(24)
    h = channel(rng, (24, 1, 1), 288, 0.0)(0) * walk(rng, 24, 2)
    y = received(rng, h, with_data(rng, pilots, order), 1e-3)
    error, stated = scores(estimator_for(pilots), y, h, 1e-3)
    assert error < scores(estimator_for(pilots, schedule={"phase_noise": False}), y, h, 1e-3)[0] - gain
    assert abs(stated - error) < 3


@pytest.mark.parametrize("order", [4, 256, None])
def test_looking_at_the_data_costs_nothing_without_phase_noise(order):
    rng, pilots = np.random.default_rng(0), dmrs(24)
    h = channel(rng, (24, 1, 1), 288)(0) * np.exp(0.02j * np.arange(14))[:, None]
    sent = (
        with_data(rng, pilots, order) if order else np.where(pilots != 0, pilots, gaussian(rng, pilots.shape))
    )
    y = received(rng, h, sent, 1e-3)
    errors = [
        scores(estimator_for(pilots, schedule={"phase_noise": on}), y, h, 1e-3)[0] for on in (True, False)
    ]
    assert errors[0] < errors[1] + 0.2


@pytest.mark.parametrize(("positions", "slots"), [((2, 5, 8, 11), 1), (range(14), 1), ((2, 11), 8)])
def test_the_pilots_show_the_phase_noise_of_several_ports(positions, slots):
    rng, pilots = np.random.default_rng(0), dmrs(24, 2, positions=positions)
    h, turns = channel(rng, (8, 2, 2), 288, 0.0)(0), walk(rng, 8, 2, 14 * slots)
    estimators = [estimator_for(pilots, stateful=True, schedule={"phase_noise": on}) for on in (True, False)]
    for turn in np.split(turns, slots, axis=3):
        y = received(rng, h * turn, pilots, 1e-3)
        with warnings.catch_warnings(action="ignore"):
            (error, stated), (without, _) = (scores(one, y, h * turn, 1e-3) for one in estimators)
    assert error < without + (-5 if len(positions) == 14 else 0.3)
    assert abs(stated - error) < 3


@pytest.mark.parametrize(("no", "least_squares"), [(0.1, -10.3), (0.316, -5.3)])
def test_a_noise_stated_ten_times_too_high_does_not_blind_one_resource_block(no, least_squares):
    rng, pilots = np.random.default_rng(0), dmrs(1)
    h = channel(rng, (48, 1, 1), 12, 0.0)(0)
    with warnings.catch_warnings(action="ignore"):
        assert scores(estimator_for(pilots), received(rng, h, pilots, no), h, 10 * no)[0] < least_squares - 2


def test_the_noise_that_the_pilots_show_is_offered_to_the_equaliser():
    rng, pilots = np.random.default_rng(0), dmrs(24)
    estimator, h = estimator_for(pilots), channel(rng, (2, 2, 1), 288)(0)
    estimator(received(rng, h, pilots, 0.01), np.array(0.01))
    np.testing.assert_allclose(estimator.noise_var, np.full((2, 1, 2), 0.01))
    with pytest.warns(ChanestWarning, match="between subcarriers"):
        estimator(received(rng, h, pilots, 0.1), np.array(0.01))
    np.testing.assert_allclose(estimator.noise_var, 0.1, rtol=0.2)


@pytest.mark.parametrize(("ports", "kind"), [(1, 1), (2, 1), (1, 2)])
@pytest.mark.parametrize(("tone", "cause"), [(144, "carrier leakage"), (48, "narrowband interference")])
def test_a_spur_is_named_and_left_out(ports, kind, tone, cause):
    rng, pilots = np.random.default_rng(0), dmrs(24, ports, kind)
    h = channel(rng, (3, 1, ports), 288)(0)
    y = received(rng, h, pilots, 1e-4)
    clean = scores(estimator_for(pilots), y, h, 1e-4)[0]
    y[..., tone] += 0.5
    with pytest.warns(ChanestWarning, match=cause):
        assert scores(estimator_for(pilots), y, h, 1e-4)[0] < clean + 1


@pytest.mark.parametrize(
    ("kind", "length", "ports"), [(1, 1, 4), (2, 1, 6), (1, 2, 8), (2, 2, 12), (1, 2, 3)]
)
def test_despread_ports_have_no_error_floor_beside_a_much_stronger_one(kind, length, ports):
    rng, pilots = np.random.default_rng(0), dmrs(24, ports, kind, length)
    h = channel(rng, (2, 1, ports), 288, 10.0)(0) * np.where(np.arange(ports) == 1, 10, 1)[:, None, None]
    h_hat, _ = estimator_for(pilots)(received(rng, h, pilots, 1e-4), np.array(1e-4))
    assert np.mean(np.abs(h_hat[:, 0, :, 0, 0] - h[:, :, 0]) ** 2) < 2e-5


def test_more_pilot_symbols_never_raise_the_error():
    rng = np.random.default_rng(0)
    h, noise = channel(rng, (24, 1, 1), 96, 150.0)(0), 0.03 * gaussian(rng, (24, 1, 1, 14, 96))
    order, errors = [2, 11, 7, 0, 13, 4, 9, 5, 1, 12, 3, 8, 6, 10], []
    for count in range(3, 15):
        pilots = dmrs(8, positions=order[:count])
        with warnings.catch_warnings(action="ignore"):
            errors.append(scores(estimator_for(pilots), ((h[:, None, :, 0] + noise) * pilots[0]), h, 9e-4)[0])
    assert np.diff(errors).max() < 0.1


def test_ports_whose_delays_run_into_each_other_give_a_finite_estimate_and_a_warning():
    rng, pilots = np.random.default_rng(0), dmrs(24, 2) * (np.arange(288) != 100)
    h = gaussian(rng, (1, 2, 2, 1, 40)) @ np.exp(-2j * np.pi * np.outer(rng.random(40) / 3, np.arange(288)))
    with pytest.warns(ChanestWarning):
        error, _ = scores(estimator_for(pilots), received(rng, h, pilots, 1e-3), h, 1e-3)
    assert error < 10 * np.log10(4 * 40)


@pytest.mark.parametrize(("ports", "spacing"), [(1, 24), (2, 24), (2, 12)])
def test_phase_tracking_pilots_show_the_fading_beside_a_single_dmrs_symbol_on_a_wide_band(ports, spacing):
    rng, pilots = np.random.default_rng(0), dmrs(52, ports, 2, positions=(2,))
    pilots[0, np.arange(14) != 2, ::spacing] = 1
    h = channel(rng, (4, 1, ports), 624, 200.0)(0)
    with warnings.catch_warnings(action="ignore"):
        h_hat, err_var = estimator_for(pilots)(received(rng, h, pilots, 3e-3), np.array(3e-3))
    error = np.mean(np.abs(h_hat[:, 0, :, 0, 0] - h[:, :, 0]) ** 2)
    assert error < 10**-2.2
    assert 0.4 < err_var[:, 0, :, 0, 0].mean() / error < 2.5


def paths_at(rng, count, delays, powers_db, doppler=0.0, links=16):
    """h [links, 1, 1, symbols, K], in which each path has a Doppler shift of its own."""
    shifts = doppler * np.cos(rng.uniform(0, 2 * np.pi, (links, 1, len(delays))))
    phases = rng.random(shifts.shape) + shifts * SYMBOL * np.arange(14)[:, None]
    gains = 10 ** (np.array(powers_db) / 20) * np.exp(2j * np.pi * phases)
    return (gains @ np.exp(-2j * np.pi * np.outer(delays, frequencies(count))))[:, None, None]


def staggered(count, spacing, symbols):
    pilots = np.zeros((1, 14, count), complex)
    for turn, symbol in enumerate(symbols):
        pilots[0, symbol, turn % 2 * spacing // 2 :: spacing] = 1
    return pilots


def quiet_scores(pilots, h, no, **options):
    y = received(np.random.default_rng(1), h, pilots, no)
    with warnings.catch_warnings(action="ignore"):
        return scores(estimator_for(pilots, **options), y, h, no)


def test_a_strong_early_path_is_not_taken_for_the_last_one():
    delays = np.array([-1.2, -1.1, -0.8, 0.05, 0.5, 1.1, 2.2]) * 1e-6
    h = paths_at(np.random.default_rng(0), 1200, delays, [-35, 0, -10, -20, -15, -20, -15])
    # The weak first path may as well be a late echo, which costs twice its power.
    assert quiet_scores(dmrs(100, 1, 2), h, 1e-3)[0] < -31


def test_an_early_path_under_staggered_pilots_is_not_taken_for_fast_fading():
    pilots = staggered(264, 12, [0, 4, 7, 11])
    pilots[0, :, ::48] = 1
    h = paths_at(np.random.default_rng(0), 264, np.array([-0.8, -0.5, 0.4, 1.0]) * 1e-6, [0, -12, -20, -20])
    error, stated = quiet_scores(pilots, h, 1e-3)
    assert error < -33
    assert abs(stated - error) < 3


def test_despread_ports_have_no_error_floor_in_narrow_bundles():
    rng, pilots = np.random.default_rng(0), dmrs(24, 2, positions=(2, 7, 11))
    h = np.concatenate(
        [paths_at(rng, 288, [-1e-6, -0.8e-6, 0.5e-6], [0, -10, -25]) for _ in range(2)], axis=2
    )
    assert quiet_scores(pilots, h, 1e-4, bundle_size=24)[0] < -40


def test_a_noise_that_is_learnt_does_not_fill_the_window_of_staggered_pilots():
    pilots = staggered(96, 2, [1, 8]) * (np.arange(96) != 47)
    h = channel(np.random.default_rng(0), (16, 1, 1), 96, 10.0)(0)
    assert quiet_scores(pilots, h, 1e-4, noise_var=0.0)[0] < quiet_scores(pilots, h, 1e-4)[0] + 1


def test_irregular_pilots_that_are_too_few_for_the_paths_bring_a_warning():
    rng, pilots = np.random.default_rng(0), np.zeros((1, 14, 216), complex)
    pilots[0, [2, 11], rng.choice(216, (18, 1), replace=False)] = 1
    h = paths_at(rng, 216, np.linspace(0, 1.8e-6, 14), np.linspace(0, -36, 14))
    with pytest.warns(AliasingWarning, match="too many paths"):
        scores(estimator_for(pilots), received(rng, h, pilots, 1e-3), h, 1e-3)


def test_a_lone_path_well_above_the_noise_is_never_let_go():
    rng, pilots = np.random.default_rng(0), dmrs(37)
    h = paths_at(rng, 444, [0.0], [-3], links=200)
    with warnings.catch_warnings(action="ignore"):
        h_hat, _ = estimator_for(pilots)(received(rng, h, pilots, 2.6), np.array(2.6))
    assert np.mean(np.abs(h_hat) ** 2, axis=tuple(range(1, h_hat.ndim))).min() > 0.1
