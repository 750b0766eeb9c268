"""The CDL, TDL and urban channels against Sionna's own models, and their motion against TR 38.901."""

import numpy as np
import pytest
from scipy.special import j0

from chanest import ChanestWarning, backend
from chanest.arrays import abs2
from chanest.channels.antennas import panel, user_panel
from chanest.channels.models.cdl import CdlChannel, FddCdlChannel
from chanest.channels.models.sionna_model import SionnaChannel
from chanest.channels.models.sources import FddGeometry, Geometry
from chanest.channels.models.tdl import TdlChannel
from chanest.channels.models.urban import UrbanChannel
from chanest.channels.rays import RayDraw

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
    return RayDraw(2 * np.pi * heading, order, np.pi * (2 * draw("uniform", *rays, 4) - 1))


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
    channel = CdlChannel(profile=profile, speed=30.0)
    model = backend.phy().channel.tr38901.CDL(
        **channel.sionna_arguments(),
        ut_array=user_panel(user_antennas, channel.carrier_frequency, polarisations),
        bs_array=panel(2, 3, channel.carrier_frequency, pattern, polarisations),
        direction=direction,
        bs_orientation=backend.to_tensor([*turn, 0.0]),
    )
    # Sionna 1.2's uplink starts from the right channel, and then moves wrongly.
    steps = 1 if direction == "uplink" and not backend.uses_torch() else 5
    backend.seed_sionna(np.random.default_rng(0))
    gains, delays = map(backend.to_numpy, model(batch, steps, 1e3))
    gains = gains[:, 0, :, 0].swapaxes(1, 2) if direction == "uplink" else gains[:, 0, :, 0]
    rays = channel._rays((2, 3), pattern, direction, polarisations, user_antennas)
    backend.seed_sionna(np.random.default_rng(0))
    ours = rays.gains(sionnas_draw(batch, len(rays.delays)), steps, 1e3, *turn)
    np.testing.assert_allclose(ours, np.concatenate(gains), atol=2e-5)
    np.testing.assert_array_equal(rays.delays, delays[0, 0, 0])


def uplink(channel, users, steps, doppler):
    """Gains [users, paths, steps] at one antenna, where the largest shift is so many cycles a step."""
    link = Geometry(users, 1, 1, 1e6, doppler / channel.doppler(1.0), steps, 1)
    return channel.source(link).draw(np.random.default_rng(0)).gains[0]


def doppler_spreads(gains, doppler):
    """Each path's rms spread about its own mean shift, as a share of the largest shift."""
    correlation = (gains[..., 1:] * gains[..., :-1].conj()).sum(axis=-1)
    power = np.sqrt(abs2(gains[..., 1:]).sum(axis=-1) * abs2(gains[..., :-1]).sum(axis=-1))
    return np.sqrt(2 * (1 - abs(correlation) / power)) / (2 * np.pi * doppler)


def test_a_cdl_clusters_doppler_spread_is_that_of_its_angles_at_the_user():
    """CDL-C spreads a cluster by 15 and 7 degrees at the user, and by 2 and 3 at the base station."""
    spreads = doppler_spreads(uplink(CdlChannel(profile="C", speed=30.0), 32, 500, 0.1), 0.1)
    # The zeniths of arrival lie near 72 degrees. Half of each ray's sideways offset is along the heading.
    azimuths, zeniths = np.meshgrid(np.radians(15 * OFFSETS), np.radians(72 + 7 * OFFSETS))
    expected = np.sqrt(np.var(np.sin(zeniths) * np.exp(1j * azimuths)) / 2)
    assert np.sqrt(np.mean(spreads**2)) == pytest.approx(expected, rel=0.1)


def test_an_urban_clusters_doppler_spread_is_that_of_its_angles_at_the_user():
    """UMa spreads a cluster by 8 to 15 degrees at the user, and by 2 to 5 at the base station."""
    gains = uplink(UrbanChannel(cell="uma", speed=30.0), 8, 200, 0.2)
    spreads = doppler_spreads(gains[abs2(gains).mean(axis=-1) > 1e-6], 0.2)
    assert np.radians(7) < np.sqrt(2 * np.mean(spreads**2)) < np.radians(15)


def test_users_move_level_on_the_uplink_and_the_fdd_downlink():
    """CDL-E is mostly a line of sight at a zenith of 80.4 degrees, whose correlation is then J0."""
    doppler, expected = 0.3, j0(2 * np.pi * 0.3 * np.sin(np.radians(80.4)))
    up = uplink(CdlChannel(profile="E", speed=30.0), 1000, 2, doppler).sum(axis=1)
    channel, rng = FddCdlChannel(profile="E", speed=30.0), np.random.default_rng(0)
    source = channel.fdd_source(FddGeometry(1, (1, 1), 1, 2, doppler / channel.doppler(1.0)))
    down = np.array([source.draw(rng).h[0, :, 0] for _ in range(1000)])
    for h in (up, down):  # Climbing and falling would give 0.64, where this is 0.30.
        assert np.vdot(h[:, 0], h[:, 1]).real / abs2(h).mean(axis=1).sum() == pytest.approx(
            expected, abs=0.05
        )


def sionnas_uplink(speed):
    arrays = dict.fromkeys(("ut_array", "bs_array"), panel(1, 1, 3.5e9, "omni"))
    channel = CdlChannel(speed=speed).sionna_arguments()
    return backend.phy().channel.tr38901.CDL(**channel, **arrays, direction="uplink")


@pytest.mark.parametrize("speed", [0.0, 30.0])
def test_sionnas_own_uplink_warns_where_its_doppler_shifts_are_wrong(speed, recwarn):
    channel = SionnaChannel(factory="ofdm.test_rays:sionnas_uplink", arguments={"speed": speed})
    channel.source(Geometry(1, 1, 1, 1e6, 1e-4, 2, 1))
    heard = [str(one.message) for one in recwarn if one.category is ChanestWarning]
    assert any("Doppler shifts" in text for text in heard) == (speed > 0 and not backend.uses_torch())


def test_tdl():
    channel, link = TdlChannel(profile="A", speed=30.0), Geometry(2, 1, 3, 1e6, 1e-3, 5, 1)
    source = channel.source(link)
    source.draw(np.random.default_rng(1))
    model = backend.phy().channel.tr38901.TDL(**channel.sionna_arguments(), num_rx_ant=3)
    backend.seed_sionna(np.random.default_rng(0))
    expected = backend.to_numpy(model(2, 5, 1e3)[0])[:, 0, :, 0, 0].swapaxes(0, 1)
    np.testing.assert_allclose(source.draw(np.random.default_rng(0)).gains, expected, atol=2e-5)
