"""A stateful doppler-sbl under the faults of real transmitters. Its memory must never hurt."""

import numpy as np
import pytest
from streams import BREAKS, STEADY, STEPS, channel, dmrs, estimator_for, follow, received, scores

from chanest import InputError

pytestmark = pytest.mark.filterwarnings("ignore::chanest.ChanestWarning")

PILOTS, NO = dmrs(12, positions=(2, 11)), 1e-3


@pytest.fixture(scope="module")
def steady():
    return follow(STEADY, PILOTS, NO)


def test_a_steady_channel_gains_from_the_memory(steady):
    error, _, alone = steady
    assert (error - alone)[12:].mean() < -4.5


@pytest.mark.parametrize("name", STEPS)
def test_steps_of_phase_timing_and_gain_are_followed(name, steady):
    error, stated, alone = follow(STEPS[name], PILOTS, NO)
    assert (error < alone + 0.5).all()
    assert error[12:].mean() < steady[0, 12:].mean() + 2.5
    assert np.abs(stated - error).max() < 3


@pytest.mark.parametrize("name", BREAKS)
def test_no_slot_of_a_broken_stream_is_behind_its_own_estimate(name):
    error, stated, alone = follow(BREAKS[name], PILOTS, NO, slots=16)
    assert (error < alone + 0.5).all()
    assert np.abs(stated - error).max() < 3


@pytest.mark.parametrize(
    "pilots", [dmrs(12, 2), dmrs(12, 4, 2, 2), dmrs(12) * (np.arange(144) != 70)], ids=range(3)
)
def test_each_port_has_steps_of_its_own_on_any_pilots(pilots):
    error, stated, alone = follow(STEPS["all three"], pilots, NO, links=3, slots=10)
    assert (error - alone)[6:].mean() < -2
    assert abs((stated - error)[6:].mean()) < 3


def test_a_frequency_offset_is_not_taken_for_steps():
    def turning(rng, shape, count):
        slot = channel(rng, shape, count, 0.0)
        return lambda number: slot(number) * np.exp(0.03j * (14 * number + np.arange(14)))[:, None]

    assert follow(turning, dmrs(4, positions=(2,)), NO, slots=10)[0, 5:].max() < -35


@pytest.mark.parametrize(
    "options",
    [{}, {"tracker": "km-sbl", "memory": 8}, {"tracker": "kalman", "rho": 0.9999, "power": 0.02, "lag": 14}],
    ids=["doppler-sbl", "refitted", "online"],
)
def test_a_stated_gap_is_better_than_an_unstated_one(options):
    errors, pilots = [], dmrs(4)
    for skipped in (0, 4):
        rng = np.random.default_rng(0)
        slot = channel(rng, (1 if options else 6, 1, 1), 48, 40.0)
        estimator, rows = estimator_for(pilots, stateful=True, **options), []
        for h in map(slot, range(0, 15 if options else 50, 5)):
            rows.append(scores(estimator, received(rng, h, pilots, 0.01), h, 0.01)[0])
            estimator.skip(skipped)
        errors.append(np.mean(rows[len(rows) // 2 :]))
    assert errors[1] < errors[0] - 0.5


def test_a_prediction_counts_from_the_last_skipped_slot_and_a_long_gap_forgets():
    rng, estimator = np.random.default_rng(0), estimator_for(PILOTS, stateful=True)
    slot = channel(rng, (2, 1, 1), 144, 50.0)
    for number in range(3):
        estimator(received(rng, slot(number), PILOTS, NO), np.array(NO))
    expected = estimator.predict(3)[0]
    estimator.skip(2)
    np.testing.assert_allclose(estimator.predict(1)[0], expected)
    estimator.skip(10**6)
    y = received(rng, slot(7), PILOTS, NO)
    np.testing.assert_allclose(
        estimator(y, np.array(NO))[0], estimator_for(PILOTS)(y, np.array(NO))[0], atol=1e-6
    )


@pytest.mark.parametrize(
    ("stateful", "slots", "message"), [(False, 1, "stateful=True"), (True, -1, "slots must")]
)
def test_a_bad_skip_is_refused(stateful, slots, message):
    with pytest.raises(InputError, match=message):
        estimator_for(PILOTS, stateful=stateful).skip(slots)


@pytest.mark.parametrize("kind", ["hopping comb", "anywhere"])
def test_pilots_may_move_from_slot_to_slot(kind):
    rng, rows = np.random.default_rng(0), []
    slot, stateful = channel(rng, (3, 1, 1), 96), None
    for number in range(10):
        pilots = np.roll(dmrs(8) * (np.arange(96) % 4 == 0), number % 4, axis=-1)
        if kind == "anywhere":
            pilots = (rng.random(pilots.shape) < 0.036) + 0j
        stateful, h = stateful or estimator_for(pilots, stateful=True), slot(number)
        y = received(rng, h, pilots, 0.01)
        rows.append([*scores(stateful, y, h, 0.01, pilots), scores(estimator_for(pilots), y, h, 0.01)[0]])
    error, stated, alone = np.mean(rows[5:], axis=0)
    assert error < alone - 3
    assert abs(stated - error) < 3
