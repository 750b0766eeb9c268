"""The downlink's channels against Sionna's own, and recordings against the rays that made them."""

import numpy as np
import pytest

from chanest import ChanestWarning, InputError, backend
from chanest.arrays import abs2, gaussian
from chanest.channels.clusters import Mounted, RayChannel
from chanest.channels.downlink import DownlinkGeometry
from chanest.channels.models.nr import NrCdlChannel, NrUrbanChannel
from chanest.channels.models.nr_recorded import NrRecordedChannel
from chanest.channels.panels import Panel
from chanest.channels.rays import SPEED_OF_LIGHT
from chanest.channels.urban_sector import as_clusters, sample_rays

GEOMETRY = DownlinkGeometry(2, (2, 1), 2, 0.01, 4.32e6)
TIMES, FREQUENCIES = np.linspace(0, 0.01, 7), np.linspace(-2e6, 2e6, 9)


def to_ports(array, elements_per_port, tilt):
    """From Sionna's elements to ports, by their positions: [elements, ports]."""
    positions = backend.to_numpy(array.ant_pos) * 2e9 / SPEED_OF_LIGHT
    column, row = (np.unique(positions[:, axis].round(2), return_inverse=True)[1] for axis in (1, 2))
    second = np.isin(np.arange(len(positions)), backend.to_numpy(array.ant_ind_pol2))
    shape = 2, column.max() + 1, (row.max() + 1) // elements_per_port
    port = np.ravel_multi_index((second.astype(int), column, row // elements_per_port), shape)
    height = 0.8 * (row % elements_per_port - (elements_per_port - 1) / 2)
    weights = np.exp(-2j * np.pi * height * np.cos(np.radians(tilt))) / np.sqrt(elements_per_port)
    return np.eye(np.prod(shape))[port] * weights[:, None]


@pytest.mark.sionna
@pytest.mark.parametrize("cell", ["UMa", pytest.param("UMi", marks=pytest.mark.slow)])
def test_the_rays_sum_to_the_channel_that_sionna_makes_of_them(cell):
    channel, rng = backend.phy().channel, np.random.default_rng(0)
    backend.seed_sionna(rng)
    station = channel.tr38901.PanelArray(4, 3, "dual", "cross", "38.901", 2e9, element_vertical_spacing=0.8)
    handset = channel.tr38901.PanelArray(1, 2, "dual", "VH", "omni", 2e9)
    model = getattr(channel.tr38901, cell)(
        2e9, "low", handset, station, "downlink", False, False, **backend.urban_versions()["16.1"]
    )
    topology = channel.gen_single_sector_topology(
        1, 10, cell.lower(), isd=150.0, min_ut_velocity=8.0, max_ut_velocity=8.0
    )
    model.set_topology(*topology[:5], backend.to_tensor(np.arange(10)[None] < 2))
    rays = model._ray_sampler(model._lsp)
    phases = rng.uniform(-np.pi, np.pi, (*rays.aoa.shape, 4))
    rays.phases = None
    vars(model)["_ray_sampler"] = lambda _: rays
    model._cir_sampler._step_10 = lambda *_: backend.to_tensor(phases)
    gains, delays = (backend.to_numpy(part)[0] for part in model(len(TIMES), 1 / TIMES[1]))

    _, _, orientations, towards, velocities, _ = (backend.to_numpy(part)[0] for part in topology)
    panel = Mounted(NrUrbanChannel(elements_per_port=2).station_panel((3, 2)), towards[0])
    users = as_clusters(sample_rays(model))
    assert {bool(clusters.k_factor) for clusters in users} == {True, False}
    for user, clusters in enumerate(users):
        by_path = np.exp(-2j * np.pi * np.outer(FREQUENCIES, delays[user, 0].astype(float)))
        factors = gains[user, :, 0], by_path, to_ports(handset, 1, 90), to_ports(station, 2, 102)
        expected = np.einsum("rept,fp,ra,eq->tfaq", *factors, optimize=True)
        ends = panel, Mounted(Panel.of_user(4), orientations[user]), velocities[user] * 2e9 / SPEED_OF_LIGHT
        own = phases[0, 0, user].reshape(-1, 20, 2, 2)
        plus, minus = (
            RayChannel.of(clusters, own + turn, *ends).response(TIMES, FREQUENCIES) for turn in (0, np.pi)
        )
        # Sionna gives the line of sight the phase of its length, which is as good as any other.
        scattered, direct = (plus - minus) / 2, (plus + minus) / 2
        direct = direct * np.exp(1j * np.angle(np.vdot(direct, expected - scattered)))
        assert abs2(scattered + direct - expected).sum() < 1e-5 * abs2(expected).sum()


@pytest.mark.sionna
@pytest.mark.parametrize("profile", ["C", "D"])
def test_a_cdl_user_has_unit_power_and_the_stated_delay_spread_and_speed(profile):
    table = NrCdlChannel(profile=profile, delay_spread=2e-7, speed=15.0)
    source = table.downlink_source(GEOMETRY)
    first, second = source.draw(np.random.default_rng(0))
    assert abs2(first.response(np.linspace(0, 20, 3000), FREQUENCIES)).mean() == pytest.approx(1, rel=0.1)
    assert 80 < np.abs(first.shifts).max() <= 15 * 2e9 / SPEED_OF_LIGHT
    assert first.delays.max() == pytest.approx(2e-7 * {"C": 8.6523, "D": 12.525}[profile])
    assert not np.allclose(first.weights, second.weights)
    assert np.array_equal(source.draw(np.random.default_rng(0))[0].weights, first.weights)


@pytest.mark.sionna
@pytest.mark.slow
def test_an_urban_trial_follows_from_its_seed_and_users_move_at_their_own_speeds():
    source = NrUrbanChannel(indoor_share=0.5).downlink_source(GEOMETRY._replace(users=4))
    trials = [source.draw(np.random.default_rng(seed)) for seed in (*range(20), 0)]
    assert np.array_equal(trials[0][1].weights, trials[-1][1].weights)
    fastest = np.array([np.abs(user.shifts).max() for trial in trials for user in trial])
    assert 0.3 < np.mean(fastest < 5.56) < 0.7
    assert 50 < fastest.max() < 55.6


def test_the_precoded_channel_is_the_response_times_each_bundles_precoder(rays):
    rng = np.random.default_rng(0)
    channel, w = rays(rng, 2, 4), gaussian(rng, (3, 4, 2))
    expected = np.einsum("tfap,fpl->altf", channel.response(TIMES, FREQUENCIES), w[np.arange(9) // 4])
    assert np.allclose(channel.precoded(TIMES, FREQUENCIES, w, 4), expected, atol=1e-5)


@pytest.fixture
def recorded(rays, tmp_path):
    """Rays sampled every millisecond and resource block, and the table that plays them."""

    def save(doppler=30.0, order=(0, 1, 2, 3, 4), **keys):
        channel = rays(np.random.default_rng(0), 2, 4, doppler)
        h = 1e-4 * channel.response(1e-3 * np.arange(11), 180e3 * (np.arange(24) - 11.5))[None]
        np.savez(tmp_path / "h.npz", h=h.transpose(order), time_step_s=1e-3, frequency_step_hz=180e3)
        return channel, NrRecordedChannel(file=tmp_path / "h.npz", **keys)

    return save


def test_a_recording_is_interpolated_whatever_the_order_of_its_axes(recorded):
    channel, table = recorded(order=(4, 2, 0, 3, 1), axes="Port, frequency,user,antenna,time")
    (played,) = table.downlink_source(GEOMETRY._replace(users=1)).draw(np.random.default_rng(0))
    h, expected = (one.response(TIMES, FREQUENCIES) for one in (played, channel))
    assert abs2(h).mean() == pytest.approx(1, rel=0.1)
    assert np.allclose(h / np.linalg.norm(h), expected / np.linalg.norm(expected), atol=2e-4)


def test_a_recording_that_is_too_coarse_to_interpolate_gets_a_warning(recorded):
    with pytest.warns(ChanestWarning, match="coarsely in time"):
        recorded(doppler=450.0)[1].downlink_source(GEOMETRY._replace(users=1))


@pytest.mark.parametrize(
    ("keys", "needs", "message"),
    [
        ({}, {"users": 2}, "axis 'user', but the link needs 2"),
        ({}, {"ports": (4, 1)}, "axis 'port', but the link needs 8"),
        ({}, {"duration": 0.02}, "lasts 10 ms, but a trial needs 20 ms"),
        ({}, {"bandwidth": 9e6}, "covers 4.32 MHz"),
        ({"axes": "time,port"}, {}, "does not fit the axes"),
    ],
)
def test_a_recording_that_does_not_fit_is_refused(recorded, keys, needs, message):
    with pytest.raises(InputError, match=message):
        recorded(**keys)[1].downlink_source(GEOMETRY._replace(**{"users": 1} | needs))
