"""What links tell the channel models, for tests that need no link."""

import numpy as np

from chanest.arrays import abs2
from chanest.channels import Panel, RayChannel
from chanest.channels.base import Geometry
from chanest.link.fdd.channels import TrueChannel
from chanest.link.fdd.tables import FddSettings
from chanest.link.nr.tables import NrSettings

ONE = Panel()


def geometry(users=1, station=ONE, user=ONE, step=1e-3, steps=2, **others):
    return Geometry(users, station, user, step, steps, np.arange(-6, 6), 30e3, **others)


def downlink(slots, **link):
    return NrSettings.model_validate({"ports": [2, 1], "user_antennas": 2, "prbs": 24} | link).geometry(slots)


def fdd_channels(table, rng, spacing=720e3, **link):
    """[users, subcarriers, slots, antennas]."""
    grid = FddSettings.model_validate({"warmup": 0, "slot_duration": 1e-3} | link).geometry(spacing)
    source = table.source(grid)
    return np.array([TrueChannel.of(one, grid, source).h for one in source.draw(rng)])


def random_rays(rng, antennas, ports, doppler=20.0, delay=5e-7):
    """Six paths of one ray each, with unit power in all."""
    beams = np.exp(2j * np.pi * rng.random((6, 1, 1, 1)) * np.arange(ports))
    gains = rng.normal(size=(6, 1, antennas, 1)) * np.exp(2j * np.pi * rng.random((6, 1, antennas, 1)))
    shifts = doppler * rng.uniform(-1, 1, (6, 1))
    return RayChannel(delay * rng.random(6), shifts, gains * beams / np.sqrt(abs2(gains).sum() / antennas))
