"""A seed draws the channel that Sionna's own CDL and TDL models draw."""

import numpy as np
import pytest

from chanest import backend
from chanest.channels.antennas import panel, user_panel
from chanest.channels.models.cdl import CdlChannel
from chanest.channels.models.sources import Geometry
from chanest.channels.models.tdl import TdlChannel

pytestmark = pytest.mark.sionna


def seeded(draw, *arguments):
    """Two draws, since the second shows that the first took all of its random numbers."""
    backend.seed_sionna(np.random.default_rng(0))
    draw(*arguments)
    return draw(*arguments)


@pytest.mark.parametrize(
    ("profile", "pattern", "direction", "batch", "turn"),
    [
        ("A", "38.901", "downlink", 1, (0.9, 0.0)),
        ("B", "omni", "uplink", 1, (-0.7, 0.2)),
        ("C", "omni", "uplink", 3, (0.0, 0.0)),
        ("D", "omni", "uplink", 2, (0.4, -0.25)),
        ("E", "38.901", "downlink", 2, (-1.0, 0.1)),
    ],
)
def test_cdl(profile, pattern, direction, batch, turn):
    channel = CdlChannel(profile=profile, speed=30.0)
    model = backend.phy().channel.tr38901.CDL(
        **channel.sionna_arguments(),
        ut_array=panel(1, 1, channel.carrier_frequency, "omni"),
        bs_array=panel(2, 3, channel.carrier_frequency, pattern),
        direction=direction,
        bs_orientation=backend.to_tensor([*turn, 0.0]),
    )
    gains, delays = map(backend.to_numpy, seeded(model, batch, 5, 1e3))
    rays = channel._rays((2, 3), pattern, direction)
    ours = seeded(rays.draw, batch, 5, 1e3, *turn)
    np.testing.assert_allclose(ours, gains.reshape(ours.shape), atol=2e-5)
    np.testing.assert_array_equal(rays.delays, delays[0, 0, 0])


@pytest.mark.parametrize(
    ("profile", "polarisations", "user_antennas"), [("B", 2, 1), ("C", 1, 2), ("D", 2, 4)]
)
def test_cdl_between_panels(profile, polarisations, user_antennas):
    channel = CdlChannel(profile=profile, speed=30.0)
    model = backend.phy().channel.tr38901.CDL(
        **channel.sionna_arguments(),
        ut_array=user_panel(user_antennas, channel.carrier_frequency, polarisations),
        bs_array=panel(2, 3, channel.carrier_frequency, "omni", polarisations),
        direction="uplink",
        bs_orientation=backend.to_tensor([0.5, -0.2, 0.0]),
    )
    gains = backend.to_numpy(seeded(model, 2, 5, 1e3)[0])[:, 0, :, 0].swapaxes(1, 2)
    ours = seeded(
        channel._rays((2, 3), "omni", "uplink", polarisations, user_antennas).draw, 2, 5, 1e3, 0.5, -0.2
    )
    np.testing.assert_allclose(ours, np.concatenate(gains), atol=2e-5)


def test_tdl():
    channel, link = TdlChannel(profile="A", speed=30.0), Geometry(2, 1, 3, 1e6, 1e-3, 5, 1)
    source = channel.source(link)
    source.draw(np.random.default_rng(1))
    model = backend.phy().channel.tr38901.TDL(**channel.sionna_arguments(), num_rx_ant=3)
    backend.seed_sionna(np.random.default_rng(0))
    expected = backend.to_numpy(model(2, 5, 1e3)[0])[:, 0, :, 0, 0].swapaxes(0, 1)
    np.testing.assert_allclose(source.draw(np.random.default_rng(0)).gains, expected, atol=2e-5)
