"""doppler-sbl on the signals of LTE and NR, beside Sionna's least squares."""

import warnings

import numpy as np
import pytest
from grids import comb, error_db, grid_with, multipath, receive, run, scene

import chanest
from chanest import backend, receivers
from chanest.arrays import abs2, gaussian
from chanest.metrics import to_db
from chanest.receivers.ofdm.layout import GridLayout

pytestmark = [pytest.mark.sionna, pytest.mark.filterwarnings("error::chanest.ChanestWarning")]

CLUSTER = np.array([0.0, 0.4, 0.9, 1.5, 2.4, 3.8])


def block(grid, **options):
    return receivers.SBLChannelEstimator(grid, **options)


def score(grid, h, y, no, **options):
    """In dB: the gain over linear interpolation, and `err_var` over the real error."""
    h_hat, err_var = run(block(grid, **options), y, no)
    linear = run(backend.phy().ofdm.LSChannelEstimator(grid, interpolation_type="lin"), y, no)[0]
    return error_db(linear, h) - error_db(h_hat, h), to_db(err_var.mean() / abs2(h_hat - h).mean())


def staggered(symbols, spacing=6, subcarriers=96):
    mask = np.zeros((14, subcarriers), bool)
    for turn, symbol in enumerate(symbols):
        mask[symbol, turn % 2 * (spacing // 2) :: spacing] = True
    return mask


def with_ptrs(mask):
    return mask | (np.arange(mask.shape[1]) % 24 == 0)


def irregular():
    return comb(1) & (np.random.default_rng(0).random(96) < 0.4)


MASKS = {
    "comb": comb,
    "staggered twice": lambda: staggered([1, 8]),
    "staggered four times": lambda: staggered([0, 4, 7, 11]),
    "type 2": lambda: comb(1) & (np.arange(96) % 6 < 2),
    "PT-RS": lambda: with_ptrs(comb(2, [2])),
    "irregular": irregular,
    "irregular with PT-RS": lambda: with_ptrs(irregular()),
}


@pytest.mark.parametrize(("timing", "shift", "null"), [(0, 0, False), (-3.5, 0, True), (3.5, 0.01, False)])
@pytest.mark.parametrize("name", MASKS)
def test_any_pilots_beat_linear_interpolation_with_a_true_err_var(name, timing, shift, null):
    guards = {"fft_size": 112, "num_guard_carriers": (8, 7), "dc_null": True} if null else {}
    grid, rng = grid_with(MASKS[name](), cyclic_prefix_length=7, **guards), np.random.default_rng(1)
    layout = GridLayout.of(grid)
    # Four phase-tracking pilots see the fading by chance, so their error varies widely from slot to slot.
    slots = 36 if name == "PT-RS" else 12
    h = multipath(rng, layout, (slots, 1, 1), delays=CLUSTER + timing, doppler=4e-3)[0]
    h = h * np.exp(2j * np.pi * shift * np.arange(14))[:, None]
    gain, offset = score(grid, h, receive(rng, layout, h, 3e-3), 3e-3)
    assert gain > 2
    assert abs(offset) < 3


@pytest.mark.parametrize("no", [1.0, 1e-3])
@pytest.mark.parametrize("symbols", [[2], [2, 11]])
def test_phase_tracking_pilots_cost_nothing(symbols, no):
    errors, mask = [], comb(2, symbols)
    for grid in (grid_with(mask), grid_with(with_ptrs(mask))):
        rng, layout = np.random.default_rng(0), GridLayout.of(grid)
        h = multipath(rng, layout, (12, 1, 1), doppler=3e-4)[0]
        y = (h[:, :, :, 0, 0] + np.sqrt(no) * gaussian(rng, (12, 1, 1, 14, 96))) * layout.pilots[0, 0]
        errors.append(error_db(run(block(grid, max_doppler=10.0), y, no)[0], h))
    assert errors[1] < errors[0] + 0.1


def errors_with(masks, no, slots, options=None, **channel):
    """The error in dB under each mask, on the same channels and noise."""
    for mask in masks:
        grid, rng = grid_with(mask, cyclic_prefix_length=mask.shape[1] // 14), np.random.default_rng(0)
        layout = GridLayout.of(grid)
        h = multipath(rng, layout, (slots, 1, 1), **channel)[0]
        y = (h[:, :, :, 0, 0] + np.sqrt(no) * gaussian(rng, (slots, 1, 1, *mask.shape))) * layout.pilots[0, 0]
        yield error_db(run(block(grid, **options or {}), y, no)[0], h)


def test_a_channel_stated_to_be_static_gains_from_an_adjacent_symbol():
    one, two = errors_with([comb(4, [2]), comb(4, [1, 2])], 0.1, 32, {"max_doppler": 0}, doppler=0.0)
    assert two < one - 2


def test_an_adjacent_symbol_costs_short_staggered_combs_nothing():
    usual = staggered([0, 4, 7, 11], 3, 12)
    more = usual.copy()
    more[5] = usual[0]
    before, after = errors_with([usual, more], 2e-4, 16, delays=[0.3, 0.4, 0.6], doppler=0.028)
    assert after < before + 0.5


@pytest.mark.slow
@pytest.mark.parametrize("no", [1.0, 1e-3])
def test_iterating_on_many_irregular_pilots_costs_no_accuracy(no, monkeypatch):
    mask = comb(1, shape=(14, 480)) & (np.random.default_rng(0).random(480) < 0.3)
    delays = np.r_[CLUSTER - 9, 14.3, 31.7]
    (iterated,) = errors_with([mask], no, 16, delays=delays)
    monkeypatch.setattr("chanest.doppler.learning.FEW_PILOTS", 480)
    (factored,) = errors_with([mask], no, 16, delays=delays)
    assert iterated < factored + 0.5


def test_irregular_pilots_on_273_resource_blocks_are_nearly_as_good_as_a_comb():
    regular = comb(4, shape=(14, 3276))
    drawn = comb(1, shape=(14, 3276)) & (np.random.default_rng(0).random(3276) < 0.25)
    errors = errors_with([regular, drawn], 0.01, 3, delays=[-80.4, -78.9, 3.3, 120.7, 210.2], doppler=1e-4)
    on_comb, on_irregular = errors
    assert on_irregular < on_comb + 3 < -35


def test_staggered_pilots_resolve_paths_beyond_what_one_symbol_does():
    grid = grid_with(staggered([0, 4, 7, 11], 12, 192), cyclic_prefix_length=24)
    h, y = scene(grid, (6, 1, 1), 1e-3, delays=[0.0, 5.2, 19.4], doppler=5e-4)
    assert error_db(run(block(grid), y, 1e-3)[0], h) < -33


@pytest.mark.parametrize("mask", [comb(), irregular()], ids=["comb", "irregular"])
def test_a_max_delay_that_is_too_short_is_overruled(mask):
    grid = grid_with(mask, cyclic_prefix_length=7)
    h, y = scene(grid, (6, 1, 1), 1e-3, delays=[0.0, 1.1, 6.5, 9.0])
    gain, offset = score(grid, h, y, 1e-3, max_delay=3e-7)
    assert gain > 5
    assert abs(offset) < 3


@pytest.mark.parametrize("tracker", ["doppler-sbl", "km-sbl"])
def test_the_pilots_are_read_at_each_call_and_the_state_survives_a_new_sequence(tracker):
    errors = []
    for changing in (False, True):
        grid, rng = grid_with(comb()), np.random.default_rng(0)
        estimator, layout = block(grid, tracker=tracker, stateful=True, memory=3), GridLayout.of(grid)
        for slot, h in enumerate(multipath(rng, layout, (2, 1, 1), slots=3, doppler=3e-4)):
            if changing:
                sequence = 1j ** np.random.default_rng(slot + 1).integers(4, size=(1, 1, 48))
                grid.pilot_pattern.pilots = backend.to_tensor(sequence)
            y = (h[:, :, :, 0, 0] + 0.1 * gaussian(rng, (2, 1, 1, 14, 96))) * GridLayout.of(grid).pilots[0, 0]
            error = error_db(run(estimator, y, 0.01)[0], h)
        errors.append(error)
    assert errors[1] == pytest.approx(errors[0], abs=0.01)
    assert errors[1] < -27


def test_pilots_that_hop_to_other_subcarriers_are_followed():
    grid, rng = grid_with(comb(2), powers=np.resize([1.0, 0.0], 96)), np.random.default_rng(0)
    estimator = block(grid, stateful=True)
    for slot, h in enumerate(multipath(rng, GridLayout.of(grid), (4, 1, 1), slots=3)):
        grid.pilot_pattern.pilots = backend.to_tensor(np.resize([1.0 + 0j, 0.0][:: (-1) ** slot], (1, 1, 96)))
        assert error_db(run(estimator, receive(rng, GridLayout.of(grid), h, 0.01), 0.01)[0], h) < -23


def bundled(size):
    grid, rng = grid_with(comb(2, shape=(14, 180))), np.random.default_rng(0)
    h = multipath(rng, GridLayout.of(grid), (4, 1, 2))[0]
    h = h * np.exp(2j * np.pi * rng.random((4, 1, 1, 1, 1, 1, 8))).repeat(size, axis=-1)[..., :180]
    return grid, h, receive(rng, GridLayout.of(grid), h, 1e-3)


@pytest.mark.parametrize("size", [24, 48])
def test_bundles_are_estimated_apart_whether_stated_or_found(size):
    grid, h, y = bundled(size)
    stated = run(block(grid, bundle_size=size), y, 1e-3)[0]
    assert error_db(stated, h) < -35
    with pytest.warns(chanest.ChanestWarning, match=f"bundle_size = {size}"):
        np.testing.assert_array_equal(run(block(grid), y, 1e-3)[0], stated)


def test_other_trackers_take_bundles_too():
    grid, h, y = bundled(48)
    assert error_db(run(block(grid, tracker="km-sbl", bundle_size=48), y[:1], 1e-3)[0], h[:1]) < -28


def test_with_one_pilot_symbol_err_var_rests_on_max_doppler():
    grid = grid_with(comb(2, [2]))
    h, y = scene(grid, (48, 1, 1), 1e-4, doppler=300 / 30e3)
    gain, offset = score(grid, h, y, 1e-4, max_doppler=300.0)
    assert gain > -0.1
    assert abs(offset) < 1
    with pytest.warns(chanest.ChanestWarning, match="Give max_doppler"):
        run(block(grid), y, 1e-4)


def test_a_max_doppler_of_zero_keeps_a_few_noisy_pilots_from_passing_for_fading():
    errors, mask = [], comb(2, [2])
    for grid in (grid_with(mask), grid_with(mask | np.eye(14, 96, dtype=bool))):
        rng, layout = np.random.default_rng(0), GridLayout.of(grid)
        h = multipath(rng, layout, (12, 1, 1), doppler=0.0)[0]
        y = (h[:, :, :, 0, 0] + gaussian(rng, (12, 1, 1, 14, 96))) * layout.pilots[0, 0]
        errors.append(error_db(run(block(grid, max_doppler=0.0), y, 1.0)[0], h))
    assert errors[1] < errors[0] + 0.3


def test_a_max_doppler_that_the_pilots_contradict_is_overruled():
    grid = grid_with(comb())
    h, y = scene(grid, (2, 1, 4), 1e-3, doppler=0.01)
    with pytest.warns(chanest.ChanestWarning, match="faster than max_doppler"):
        assert score(grid, h, y, 1e-3, max_doppler=5.0)[0] > 0


def test_the_wrong_pilots_are_reported():
    grid = grid_with(comb(2, shape=(14, 192)))
    _, y = scene(grid)
    scrambled = y * 1j ** np.random.default_rng(5).integers(4, size=(14, 192))
    with warnings.catch_warnings(record=True, action="always") as caught:
        run(block(grid), scrambled, 0.01)
    assert any("pilots other than those of the resource grid" in str(one.message) for one in caught)


def test_the_whole_band_of_273_resource_blocks_is_one_fit():
    grid = grid_with(comb(2, shape=(14, 3276)))
    h, y = scene(grid, (4, 1, 2), 0.01, delays=[0.0, 40.3, 171.7], doppler=0.0)
    # Three paths among 3276 pilots allow -50 dB at best, and among parts of 384 pilots -41 dB.
    assert error_db(run(block(grid), y, 0.01)[0], h) < -43


@pytest.mark.parametrize(
    "options", [{"detect_losses": False}, {"detect_losses": True}, {"joint": True}, {"lag": 14}]
)
def test_no_option_switches_to_another_method(options):
    grid = grid_with(comb())
    h, y = scene(grid, (3, 1, 2))
    plain, other = (error_db(run(block(grid, array_shape=2, **own), y, 0.01)[0], h) for own in ({}, options))
    assert other == pytest.approx(plain, abs=0.3)


def test_with_a_lag_an_estimate_ignores_later_pilots():
    grid = grid_with(comb(symbols=[0, 4, 8, 12]))
    _, y = scene(grid)
    changed = y * np.where(np.arange(14) < 8, 1, 1.05)[:, None]
    first, second = (run(block(grid, lag=1), one, 0.01)[0] for one in (y, changed))
    np.testing.assert_array_equal(first[..., :7, :], second[..., :7, :])
    assert not np.allclose(first[..., 7, :], second[..., 7, :], atol=0.01)


def test_a_pilot_symbol_of_noise_alone_is_left_out_on_request():
    grid, rng = grid_with(comb(symbols=range(0, 14, 2))), np.random.default_rng(0)
    h = multipath(rng, GridLayout.of(grid), (2, 1, 1))[0]
    y = receive(rng, GridLayout.of(grid), h * (np.arange(14) != 6)[:, None], 0.01)
    with warnings.catch_warnings(action="ignore"):
        assert error_db(run(block(grid, detect_losses=True), y, 0.01)[0], h) < -28


def test_the_block_takes_sionnas_device():
    _, y = scene(grid := grid_with(comb()))
    np.testing.assert_array_equal(run(block(grid, device="cpu"), y, 0.01)[0], run(block(grid), y, 0.01)[0])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bundle_size": 0}, "bundle_size must be"),
        ({"bundle_size": 2}, "no pilot on the subcarriers 2 to 3"),
        ({"max_doppler": 1e6}, "max_doppler is in Hz"),
        ({"max_dopler": 100}, "Did you mean 'max_doppler'"),
    ],
)
def test_bad_arguments_name_their_cause(options, message):
    with pytest.raises(ValueError, match=message):
        block(grid_with(comb()), **options)


def test_two_symbols_warn_where_the_fading_between_them_sets_the_error():
    two, three = (grid_with(comb(2, symbols)) for symbols in ([2, 11], [2, 7, 11]))
    with pytest.warns(chanest.ChanestWarning, match="third symbol"):
        run(block(two), scene(two, no=1e-4, doppler=0.025)[1], 1e-4)
    run(block(two), scene(two, no=0.1, doppler=0.025)[1], 0.1)
    run(block(three), scene(three, no=1e-4, doppler=0.025)[1], 1e-4)


@pytest.mark.parametrize("options", [{}, {"tracker": "km-sbl", "rho": 0.999}], ids=["doppler-sbl", "km-sbl"])
def test_a_design_serves_the_last_delays_of_its_window(options):
    """These pilots have the least coherence over 40 taps, and a partial alias at 41."""
    mask = np.zeros((14, 144), bool)
    mask[np.ix_([1, 5, 8, 12], [0, 4, 9, 13, 33, 47, 51, 55, 70, 79, 89, 103, 107, 117, 130, 134])] = True
    grid = grid_with(mask, fft_size=192, num_guard_carriers=(24, 24), cyclic_prefix_length=48)
    h, y = scene(grid, delays=(0, 20, 39))
    assert error_db(run(block(grid, **options), y, 0.01)[0], h) < -20


def test_err_var_counts_the_paths_that_hide_in_the_noise():
    grid = grid_with(comb(8, shape=(14, 128)))
    h, y = scene(grid, links=(64, 1, 1), no=3.0, delays=CLUSTER, doppler=0.03)
    with warnings.catch_warnings(action="ignore"):
        assert abs(score(grid, h, y, 3.0)[1]) < 3
