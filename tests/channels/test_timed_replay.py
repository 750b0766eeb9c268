"""Recordings at their own speed, against the rays that made them."""

import numpy as np
import pytest
from geometries import downlink, geometry, random_rays

from chanest import ChanestWarning, InputError
from chanest.arrays import abs2
from chanest.channels import Panel
from chanest.channels.models.recorded import RecordedTable

TIMES, FREQUENCIES = np.linspace(0, 0.01, 7), np.linspace(-2e6, 2e6, 9)


@pytest.fixture
def recorded(tmp_path):
    """Rays sampled every millisecond and resource block, and the table that plays them."""

    def save(doppler=30.0, order=(0, 1, 2, 3, 4), **keys):
        channel = random_rays(np.random.default_rng(0), 2, 4, doppler)
        h = 1e-4 * channel.response(1e-3 * np.arange(11), 180e3 * (np.arange(24) - 11.5))[None]
        np.savez(tmp_path / "h.npz", h=h.transpose(order), time_step_s=1e-3, frequency_step_hz=180e3)
        return channel, RecordedTable(playback="timed", file=tmp_path / "h.npz", **keys)

    return save


def test_a_recording_is_interpolated_whatever_the_order_of_its_axes(recorded):
    channel, table = recorded(order=(4, 2, 0, 3, 1), axes="Port, frequency,user,antenna,time")
    (played,) = table.source(downlink(10)).draw(np.random.default_rng(0))
    h, expected = (one.response(TIMES, FREQUENCIES) for one in (played, channel))
    assert abs2(h).mean() == pytest.approx(1, rel=0.1)
    assert np.allclose(h / np.linalg.norm(h), expected / np.linalg.norm(expected), atol=2e-4)


def test_a_recording_that_is_too_coarse_to_interpolate_gets_a_warning(recorded):
    with pytest.warns(ChanestWarning, match="coarsely in time"):
        recorded(doppler=450.0)[1].source(downlink(10))


@pytest.mark.parametrize(
    ("keys", "needs", "message"),
    [
        ({}, {"users": 2}, "axis 'user', but the link needs 2"),
        ({}, {"ports": [4, 1]}, "axis 'port', but the link needs 8"),
        ({}, {"slots": 20}, "lasts 10 ms, but a trial needs 20 ms"),
        ({}, {"prbs": 50}, "covers 4.32 MHz"),
        ({"trace": 1}, {}, "channel.trace"),
        ({"axes": "time,port"}, {}, "does not fit the axes"),
    ],
)
def test_a_recording_that_does_not_fit_is_refused(recorded, keys, needs, message):
    with pytest.raises(InputError, match=message):
        recorded(**keys)[1].source(downlink(**{"slots": 10} | needs))


def test_an_uplink_plays_the_same_file_at_its_own_symbols(recorded):
    channel, table = recorded()
    link = geometry(1, Panel(columns=4), Panel(columns=2), 1e-3 / 14, 141, uplink=True, grid="subcarriers")
    (played,) = table.source(link).draw(np.random.default_rng(0))
    h, expected = (one.uplink(link.times, link.frequencies) for one in (played, channel))
    assert h.shape == (141, 12, 4, 2)
    assert np.allclose(h / np.linalg.norm(h), expected / np.linalg.norm(expected), atol=2e-5)


def test_a_file_without_antennas_serves_a_link_with_one(tmp_path):
    h = random_rays(np.random.default_rng(0), 1, 1).response(1e-3 * np.arange(3), 30e3 * np.arange(-8, 9))
    np.savez(tmp_path / "h.npz", h=h[..., 0, 0], time_step_s=1e-3, subcarrier_spacing_hz=30e3)
    link = geometry(steps=3, uplink=True)
    (played,) = (
        RecordedTable(playback="timed", file=tmp_path / "h.npz", axes="time,subcarrier")
        .source(link)
        .draw(np.random.default_rng(0))
    )
    assert np.allclose(
        played.response(link.times, link.frequencies), h[:, 2:14] / np.sqrt(abs2(h).mean()), atol=1e-5
    )
