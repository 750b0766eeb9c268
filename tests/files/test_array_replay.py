"""Recordings with antennas, subcarriers and time, as the channel of each link."""

import numpy as np
import pytest
from geometries import downlink, fdd_channels
from numpy.testing import assert_allclose

from chanest import ChanestWarning, InputError
from chanest.arrays import abs2, gaussian
from chanest.channels.fading import JakesFading
from chanest.channels.models.recorded import RecordedTable
from chanest.metrics import rmse

RNG = np.random.default_rng(0)
TONES, SPACING, STEPS = np.arange(32) - 16, 6e4, 14
GAINS = np.moveaxis(JakesFading(0.005, (2, 4, 3), RNG)(STEPS), 0, 2) * np.arange(1, 5)[:, None, None]
# Each of the four base station's antennas has delays of its own.
DELAYS = np.array([0, 3e-7, 8e-7]) + 2e-8 * np.arange(4)[:, None]


def response(frequencies):
    """[rx, tx, time, frequency]."""
    return GAINS @ np.exp(-2j * np.pi * DELAYS[:, :, None] * frequencies)


def unit(h):
    return h / np.sqrt(abs2(h).mean())


H = response(TONES * SPACING)
FACTS = {"subcarrier_spacing_hz": SPACING, "time_step_s": 1e-3}
FILES = {
    "axes": ({"h": H.transpose(3, 2, 1, 0), **FACTS}, {"axes": "subcarrier,time,tx,rx"}),
    "layout": ({"h": H.swapaxes(2, 3), **FACTS}, {"layout": "quadriga"}),
    "taps": ({"h": np.fft.ifft(np.fft.ifftshift(H, -1)), **FACTS}, {"axes": "rx,tx,time,tap"}),
    "paths": (
        {"coeff": GAINS.swapaxes(2, 3), "delay": np.tile(DELAYS[..., None], (2, 1, 1, STEPS)), **FACTS},
        {},
    ),
}


@pytest.fixture(params=FILES)
def keys(request, tmp_path):
    arrays, stated = FILES[request.param]
    np.savez(tmp_path / "h.npz", **arrays)
    return {"file": tmp_path / "h.npz", **stated}


def test_each_user_of_an_uplink_gets_a_whole_array_of_its_own(keys):
    replay = RecordedTable(**keys).open("frequency", 4)
    h = replay.responses(RNG, 4, 2, STEPS, TONES, SPACING).swapaxes(0, 1)
    first = int(rmse(h[0], unit(H[0])) > 0.1)
    assert_allclose(h[[first, 1 - first]], [unit(H[0]), unit(H[1])], atol=1e-9)
    assert "tx axis" in replay.note


def test_the_fdd_link_gets_the_centres_of_its_subbands(keys):
    (h,) = fdd_channels(RecordedTable(**keys, trace=1), RNG, antennas=4, subcarriers=4, slots=STEPS)
    tones = np.array([-12, -4, 4, 12] if "axes" in keys or "layout" in keys else [-2, -1, 0, 1])
    assert_allclose(h, unit(response(tones * SPACING)[1]).T, atol=1e-9)


def test_the_nr_link_gets_antennas_and_ports(keys):
    link = downlink(STEPS - 1)._replace(subcarriers=np.arange(96) - 47.5)
    (channel,) = RecordedTable(**keys, playback="timed").source(link).draw(RNG)
    frequencies = np.linspace(-7e5, 7e5, 9)
    # The link's carrier is the middle of the recorded band.
    truth = response(frequencies - (SPACING / 2 if len(keys) > 1 else 0)).transpose(2, 3, 0, 1)
    assert rmse(unit(channel.response(1e-3 * np.arange(STEPS), frequencies)), unit(truth)) < 1e-5


def test_alignment_keeps_the_phases_between_the_antennas(tmp_path):
    np.save(tmp_path / "h.npy", H[0] * np.exp(1j * np.angle(gaussian(RNG, (STEPS, 1)))))
    replay = RecordedTable(file=tmp_path / "h.npy", axes="antenna,time,subcarrier", align=True).open(
        antennas=4
    )
    h = replay.responses(RNG, 4, 1, STEPS, TONES, SPACING)[:, 0]
    assert rmse(h[:, 1:], h[:, :-1]) < 0.01
    assert_allclose(h / h[0], H[0] / H[0, 0])


def test_a_recording_without_enough_antennas_says_so(keys):
    with pytest.warns(ChanestWarning, match="independent"):
        RecordedTable(**keys).open("frequency", 8)
    with pytest.raises(InputError, match="axis of 8 antennas"):
        fdd_channels(RecordedTable(**keys), RNG, antennas=8, slots=STEPS)


@pytest.mark.sionna
def test_the_uplink_plays_the_array(tmp_path):
    from chanest.studies import load_study

    np.savez(tmp_path / "h.npz", **FILES["layout"][0])
    study = {
        "receivers": ["perfect"],
        "link": {
            "fft_size": 32,
            "subcarrier_spacing": SPACING,
            "cyclic_prefix": 8,
            "antennas": 4,
            "code": "none",
        },
        "channel": {"model": "recorded", "file": str(tmp_path / "h.npz"), "layout": "quadriga"},
        "pilots": {"spacing": 4},
    }
    assert "tx axis is the base station's array" in " ".join(
        load_study(study).points[0].setup.scenario.build().notes()
    )
