"""The sum of rays against Sionna's own models, and its Doppler shifts against TR 38.901."""

import numpy as np
import pytest
from geometries import downlink, fdd_channels, geometry
from scipy.special import j0

from chanest import ChanestWarning, backend
from chanest.arrays import abs2
from chanest.channels import Panel
from chanest.channels.base import SPEED_OF_LIGHT
from chanest.channels.models.cdl import CdlTable
from chanest.channels.models.sionna_model import SionnaTable
from chanest.channels.models.urban import UrbanTable
from chanest.channels.panels import CROSSED, Mounted
from chanest.channels.tr38901.rays import frozen
from chanest.channels.tr38901.sector import as_clusters, cdl_clusters, sample_rays
from chanest.link.fdd.channels import FddCdlTable
from chanest.link.nr.channels import NrCdlTable, NrUrbanTable

TIMES, FREQUENCIES = np.linspace(0, 0.01, 7), np.linspace(-2e6, 2e6, 9)
pytestmark = pytest.mark.sionna

# TR 38.901, Table 7.5-3: the rms of the rays' offsets is 1 for a cluster's spread of 1.
OFFSETS = np.outer([0.0447, 0.1413, 0.2492, 0.3715, 0.5129, 0.6797, 0.8844, 1.1481, 1.5195, 2.1551], [1, -1])


def sionnas_draw(batch, clusters):
    """The random numbers that Sionna's CDL takes next: speed, heading, climb, coupling and phases."""
    config, rays = backend.phy().config, (batch, clusters, 20)

    def draw(kind, *shape):
        if not backend.uses_torch():
            return getattr(config.tf_rng, kind)(shape).numpy()
        import torch

        return (torch.rand if kind == "uniform" else torch.randn)(shape, generator=config.torch_rng()).numpy()

    _, heading, _ = (draw("uniform", batch) for _ in range(3))
    order = np.argsort([draw("normal", *rays) for _ in range(4)])
    return (2 * np.pi * heading, order, np.pi * (2 * draw("uniform", *rays, 4) - 1))


@pytest.fixture
def level_motion(monkeypatch):
    """Sionna's CDL keeps its speed and heading, but neither climbs nor falls."""
    topology = backend.phy().channel.tr38901.Topology
    build = topology.__init__

    def level(self, velocities, *others, **named):
        velocities = backend.to_numpy(velocities)
        flat = velocities * [1, 1, 0]
        speed, flat_speed = (np.linalg.norm(one, axis=-1, keepdims=True) for one in (velocities, flat))
        build(self, backend.to_tensor(flat * speed / flat_speed), *others, **named)

    monkeypatch.setattr(topology, "__init__", level)


@pytest.mark.usefixtures("level_motion")
@pytest.mark.parametrize(
    ("profile", "pattern", "direction", "batch", "turn", "polarisations", "user_antennas"),
    [
        ("A", "38.901", "downlink", 1, (0.9, 0.0), 1, 1),
        ("B", "omni", "uplink", 1, (-0.7, 0.2), 1, 1),
        ("C", "omni", "uplink", 3, (0.0, 0.0), 1, 1),
        ("D", "omni", "uplink", 2, (0.4, -0.25), 1, 1),
        ("E", "38.901", "downlink", 2, (-1.0, 0.1), 1, 1),
        ("B", "omni", "uplink", 2, (0.5, -0.2), 2, 1),
        ("C", "omni", "uplink", 2, (0.5, -0.2), 1, 2),
        ("D", "omni", "uplink", 2, (0.5, -0.2), 2, 4),
    ],
)
def test_cdl(profile, pattern, direction, batch, turn, polarisations, user_antennas):
    slants = CROSSED if polarisations == 2 else (0.0,)
    own = slants if user_antennas > 1 else (0.0,)
    station = Panel(slants, 3, 2, "sionna", sectored=pattern != "omni")
    user = Panel(own, user_antennas // len(own))
    model = backend.phy().channel.tr38901.CDL(
        *(profile, 1e-7, 3.5e9, sionnas_array(user), sionnas_array(station), direction),
        bs_orientation=backend.to_tensor([*turn, 0.0]),
        min_speed=30.0,
        max_speed=30.0,
    )
    # Sionna 1.2's uplink starts from the right channel, and then moves wrongly.
    steps = 1 if direction == "uplink" and not backend.uses_torch() else 5
    backend.seed_sionna(np.random.default_rng(0))
    gains, delays = map(backend.to_numpy, model(batch, steps, 1e3))
    by_path = np.exp(-2j * np.pi * np.outer(FREQUENCIES, delays[0, 0, 0].astype(float)))
    expected = np.einsum("brspt,fp->btfrs", gains[:, 0, :, 0], by_path)

    table = cdl_clusters(profile)
    backend.seed_sionna(np.random.default_rng(0))
    headings, orders, phases = sionnas_draw(batch, len(table.delays))
    for index, heading in enumerate(headings):
        order, matrices = orders[:, index], phases[index].reshape(-1, 20, 2, 2)
        if direction == "uplink":
            order, matrices = order[[1, 0, 3, 2]], matrices.swapaxes(-1, -2)
        angles = np.take_along_axis(table.angles, order, axis=-1)
        rays = table._replace(delays=1e-7 * table.delays, angles=angles).rays()
        velocity = 30 * 3.5e9 / SPEED_OF_LIGHT * np.array([np.cos(heading), np.sin(heading), 0])
        channel = frozen(
            rays, rays.coupling(matrices), Mounted(station, *turn), Mounted(user, np.pi), velocity
        )
        ours = (channel.uplink if direction == "uplink" else channel.response)(
            np.arange(steps) / 1e3, FREQUENCIES
        )
        np.testing.assert_allclose(ours, expected[index], atol=1e-4)


def sionnas_array(panel):
    kind = ("dual", "cross") if len(panel.slants) == 2 else ("single", "V")
    pattern = "38.901" if panel.sectored else "omni"
    return backend.phy().channel.tr38901.PanelArray(panel.rows, panel.columns, *kind, pattern, 3.5e9)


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


@pytest.mark.parametrize(("cell", "version"), [("UMa", 0), ("UMi", -1)])
def test_urban_rays_sum_to_the_channel_that_sionna_makes_of_them(cell, version):
    channel, rng = backend.phy().channel, np.random.default_rng(0)
    backend.seed_sionna(rng)
    station = channel.tr38901.PanelArray(4, 3, "dual", "cross", "38.901", 2e9, element_vertical_spacing=0.8)
    handset = channel.tr38901.PanelArray(1, 2, "dual", "VH", "omni", 2e9)
    model = getattr(channel.tr38901, cell)(
        2e9,
        "low",
        handset,
        station,
        "downlink",
        False,
        False,
        **list(backend.urban_versions().values())[version],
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
    if not backend.uses_torch():  # Sionna 2 has this, which is the standard's, by itself.
        model._scenario._los_zoa = 180 - model._scenario.los_zod
    gains, delays = (backend.to_numpy(part)[0] for part in model(len(TIMES), 1 / TIMES[1]))

    _, _, orientations, towards, velocities, _ = (backend.to_numpy(part)[0] for part in topology)
    panel = Mounted(NrUrbanTable(elements_per_port=2).station_panel(downlink(1, ports=[3, 2])), *towards[0])
    drawn = [backend.to_numpy(part)[0, 0].astype(float) for part in sample_rays(model)[2]]
    users = list(map(as_clusters, zip(*drawn, strict=True)))
    assert {bool(clusters.k_factor) for clusters in users} == {True, False}
    for user, clusters in enumerate(users):
        by_path = np.exp(-2j * np.pi * np.outer(FREQUENCIES, delays[user, 0].astype(float)))
        factors = gains[user, :, 0], by_path, to_ports(handset, 1, 90), to_ports(station, 2, 102)
        expected = np.einsum("rept,fp,ra,eq->tfaq", *factors, optimize=True)
        ends = (
            panel,
            Mounted(Panel((0.0, 90.0), 2), *orientations[user]),
            velocities[user] * 2e9 / SPEED_OF_LIGHT,
        )
        own, ours = phases[0, 0, user].reshape(-1, 20, 2, 2), clusters.rays()
        plus, minus = (
            frozen(ours, ours.coupling(own + turn), *ends).response(TIMES, FREQUENCIES) for turn in (0, np.pi)
        )
        # Sionna gives the line of sight the phase of its length, which is as good as any other.
        scattered, direct = (plus - minus) / 2, (plus + minus) / 2
        direct = direct * np.exp(1j * np.angle(np.vdot(direct, expected - scattered)))
        assert abs2(scattered + direct - expected).sum() < 1e-5 * abs2(expected).sum()


@pytest.mark.parametrize("profile", ["C", "D"])
def test_a_cdl_user_of_the_nr_downlink_has_unit_power_and_the_stated_delay_spread_and_speed(profile):
    source = NrCdlTable(profile=profile, delay_spread=2e-7, speed=15.0).source(downlink(10, users=2))
    first, second = source.draw(np.random.default_rng(0))
    assert abs2(first.response(np.linspace(0, 20, 3000), FREQUENCIES)).mean() == pytest.approx(1, rel=0.1)
    assert 80 < np.abs(first.shifts).max() <= 15 * 2e9 / SPEED_OF_LIGHT
    assert first.delays.max() == pytest.approx(2e-7 * {"C": 8.6523, "D": 12.525}[profile])
    assert not np.allclose(first.weights, second.weights)
    assert np.array_equal(source.draw(np.random.default_rng(0))[0].weights, first.weights)


def uplink(channel, users, steps, doppler):
    """Gains [users times paths, steps] at one antenna, where the largest shift is so many cycles a step."""
    link = geometry(users, step=doppler * channel.wavelength / channel.speed, steps=steps, uplink=True)
    drawn = channel.source(link).draw(np.random.default_rng(0))
    return np.concatenate([one.paths(link.times).gains[..., 0, 0].T for one in drawn])


def doppler_spreads(gains, doppler):
    """Each path's rms spread about its own mean shift, as a share of the largest shift."""
    gains = gains.astype(complex)
    correlation = (gains[..., 1:] * gains[..., :-1].conj()).sum(axis=-1)
    power = np.sqrt(abs2(gains[..., 1:]).sum(axis=-1) * abs2(gains[..., :-1]).sum(axis=-1))
    return np.sqrt(2 * np.maximum(1 - abs(correlation) / power, 0)) / (2 * np.pi * doppler)


def test_a_cdl_clusters_doppler_spread_is_that_of_its_angles_at_the_user():
    """CDL-C spreads a cluster by 15 and 7 degrees at the user, and by 2 and 3 at the base station."""
    spreads = doppler_spreads(uplink(CdlTable(profile="C", speed=30.0), 32, 500, 0.1), 0.1)
    # The zeniths of arrival lie near 72 degrees. Half of each ray's sideways offset is along the heading.
    azimuths, zeniths = np.meshgrid(np.radians(15 * OFFSETS), np.radians(72 + 7 * OFFSETS))
    expected = np.sqrt(np.var(np.sin(zeniths) * np.exp(1j * azimuths)) / 2)
    assert np.sqrt(np.mean(spreads**2)) == pytest.approx(expected, rel=0.1)


def test_an_urban_clusters_doppler_spread_is_that_of_its_angles_at_the_user():
    """UMa spreads a cluster by 8 to 15 degrees at the user, and by 2 to 5 at the base station."""
    gains = uplink(UrbanTable(cell="uma", speed=30.0, carrier_frequency=2e9), 16, 200, 0.2)
    spreads = doppler_spreads(gains[abs2(gains).mean(axis=-1) > 1e-6], 0.2)
    assert np.radians(7) < np.sqrt(2 * np.mean(spreads**2)) < np.radians(15)


def test_users_move_level_on_the_uplink_and_the_fdd_downlink():
    """CDL-E is mostly a line of sight at a zenith of 80.4 degrees, whose correlation is then J0."""
    doppler, expected = 0.3, j0(2 * np.pi * 0.3 * np.sin(np.radians(80.4)))
    up = uplink(CdlTable(profile="E", speed=30.0), 1000, 2, doppler).reshape(1000, -1, 2).sum(axis=1)
    table, rng = FddCdlTable(profile="E", speed=30.0), np.random.default_rng(0)
    link = {"antennas": 1, "users": 50, "slots": 2, "slot_duration": doppler * table.wavelength / 30}
    down = np.concatenate([fdd_channels(table, rng, **link)[:, 0, :, 0] for _ in range(20)])
    for h in (up, down):  # Climbing and falling would give 0.64, where this is 0.30.
        assert np.vdot(h[:, 0], h[:, 1]).real / abs2(h).mean(axis=1).sum() == pytest.approx(
            expected, abs=0.05
        )


def sionnas_uplink(speed):
    arrays, speeds = [sionnas_array(Panel())] * 2, {"min_speed": speed, "max_speed": speed}
    return backend.phy().channel.tr38901.CDL("C", 1e-7, 3.5e9, *arrays, "uplink", **speeds)


@pytest.mark.parametrize("speed", [0.0, 30.0])
def test_sionnas_own_uplink_warns_where_its_doppler_shifts_are_wrong(speed, recwarn, monkeypatch):
    monkeypatch.setattr(backend, "own_model", sionnas_uplink, raising=False)
    channel = SionnaTable(factory="chanest.backend:own_model", arguments={"speed": speed})
    channel.source(geometry(uplink=True))
    heard = [str(one.message) for one in recwarn if one.category is ChanestWarning]
    assert any("Doppler shifts" in text for text in heard) == (speed > 0 and not backend.uses_torch())
