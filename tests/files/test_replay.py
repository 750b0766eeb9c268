import numpy as np
import pytest
from numpy.testing import assert_allclose

from chanest import ChanestWarning, InputError
from chanest.arrays import abs2, gaussian
from chanest.channels.fading import JakesFading
from chanest.channels.models.recorded import RecordedTable
from chanest.channels.recording import Recording
from chanest.channels.replay import SAMPLES, Replay
from chanest.dictionaries import delay_dictionary
from chanest.metrics import rmse

GAINS, DELAYS = JakesFading(0.01, (3,), np.random.default_rng(0))(40), np.array([0, 0.4e-6, 1.1e-6])
LINK = np.r_[-12:0, 1:13]


def response(tones, spacing=15e3):
    return GAINS @ delay_dictionary(tones * spacing, DELAYS).T


def played(recording, steps=40, **options):
    return Replay(recording, **options).frequency_response(np.random.default_rng(0), steps, LINK, 15e3)


def with_gaps(h):
    h = h.copy()
    h[7] = h[:, 20] = h[3, 5] = np.nan
    return h


IRREGULAR = np.array([9, 7, 4, 3, 1, -1, -2, -4, -6, -7, -9])
FORMS = {
    "wider": Recording(response(np.arange(-16, 16))),
    "the used tones": Recording(1e-6 * response(LINK)),
    "gaps": Recording(with_gaps(response(np.arange(-16, 16)))),
    "other spacing": Recording(response(IRREGULAR, 3e4), subcarriers=IRREGULAR, spacing=3e4),
    "late paths": Recording(np.c_[GAINS, GAINS[:, 0]], kind="paths", delays=np.r_[DELAYS + 2e-6, -1]),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("form", FORMS)
def test_every_form_plays_the_same_channel_at_unit_power(form):
    truth = response(LINK)
    assert rmse(played(FORMS[form]), truth / np.sqrt(abs2(truth).mean())) < 1e-6


def test_the_path_loss_is_reported():
    replay = Replay(Recording(1e-3 * np.ones((2, 4, 8)), gain_db=np.array([-10, -20])))
    assert "70.0 to 80.0 dB" in replay.note


def test_trials_cover_all_traces_and_starts_and_keep_the_fading():
    h = np.arange(1, 9).reshape(2, 4, 1) * np.ones(3)
    replay, rng = Replay(Recording(h, kind="array")), np.random.default_rng(0)
    drawn = {replay.array_response(rng, 3, 2)[0, 0].real for _ in range(40)}
    assert_allclose(sorted(drawn), sorted([1 / 7.5**0.5, 2 / 7.5**0.5, 5 / 43.5**0.5, 6 / 43.5**0.5]))


def test_a_static_recording_is_held():
    h = played(Recording(response(LINK)[0]), steps=5)
    assert h.shape == (5, 24) and (h == h[0]).all()


def test_offsets_are_warned_of_or_removed():
    rough = Recording(response(LINK) * np.exp(1j * np.angle(gaussian(np.random.default_rng(1), (40, 1)))))
    with pytest.warns(ChanestWarning, match="align = true"):
        played(rough)
    h = played(rough, align=True)
    assert rmse(h[1:], h[:-1]) < 0.01


@pytest.mark.parametrize(
    ("recording", "options", "cause"),
    [
        (FORMS["wider"], {"steps": 41}, "has 40 steps"),
        (FORMS["wider"], {"trace": 1}, "trace"),
        (Recording(response(np.arange(-8, 8))), {}, "covers the link's subcarriers -8 to 7"),
        (Recording(response(LINK), kind="array"), {}, "runs over antennas"),
        (Recording(np.zeros((40, 24))), {}, "all zero"),
    ],
)
def test_a_recording_that_does_not_fit_is_refused(recording, options, cause):
    with pytest.raises(InputError, match=cause):
        played(recording, **options)


@pytest.mark.filterwarnings("error")
def test_the_shipped_samples():
    rng = np.random.default_rng(0)
    assert sum(file.stat().st_size for file in SAMPLES.values()) < 500_000
    assert RecordedTable().open("frequency").frequency_response(rng, 150, LINK, 15e3).shape == (150, 24)
    assert abs2(RecordedTable().open("array").array_response(rng, 150, 64)).mean() == pytest.approx(1)
