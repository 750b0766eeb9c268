"""The paths of a channel model for users with one antenna, for benchmarks that need no link."""

from typing import NamedTuple

import numpy as np

from chanest.arrays import abs2
from chanest.channels import Panel
from chanest.channels.base import Geometry
from chanest.channels.models.common import ChannelTable


class Drawn(NamedTuple):
    """The delays that all users share, each path's share of the power, and gains [users, paths, steps]."""

    delays: np.ndarray
    shares: np.ndarray
    gains: np.ndarray


def draw_paths(table: ChannelTable, users: int, step: float, steps: int, rng: np.random.Generator) -> Drawn:
    link = Geometry(users, Panel(), Panel(), step, steps, np.zeros(1), 1 / step, uplink=True)
    channels = table.source(link).draw(rng)
    paths = [channel.paths(link.times) for channel in channels]
    gains = np.array([own.gains[..., 0, 0].T for own in paths])
    stated = channels[0].statistics.powers
    powers = abs2(gains).mean(axis=(0, 2)) if stated is None else stated
    return Drawn(paths[0].delays, powers / powers.sum(), gains)
