"""The clustered delay lines of 3GPP TR 38.901, 7.7.1.

A profile's angles are fixed, so the array is turned at random to give each user its own direction.
"""

from typing import Literal

import numpy as np
from pydantic import Field

from chanest.channels.angular import SECTOR_AZIMUTH, SECTOR_ELEVATION
from chanest.channels.base import Channel, Geometry, Source
from chanest.channels.models.common import Profile
from chanest.channels.models.geometric import Geometric
from chanest.channels.panels import Mounted
from chanest.channels.tr38901.mobility import Surroundings
from chanest.channels.tr38901.sector import CORRELATION_DISTANCES, cdl_clusters

# A CDL profile states no surroundings. It takes these from the urban macrocell without a line of sight.
CORRELATION_DISTANCE, DELAY_SCALING = CORRELATION_DISTANCES["uma"][1], 2.3


class CdlTable(Geometric):
    """The clustered delay lines of TR 38.901. Each user lies in a random direction, and moves in another."""

    personal_keys = ("profile", "delay_spread")

    model: Literal["cdl"] = "cdl"
    """A CDL model of TR 38.901."""
    profile: Profile = "C"
    """D and E have a line of sight."""
    delay_spread: float = Field(default=100e-9, ge=0, le=1e-4)
    """The rms delay spread, in seconds."""
    max_elevation: float = Field(default=SECTOR_ELEVATION, ge=0, le=90)
    """An array of several rows is tipped up or down by at most so many degrees, at random for each user."""
    user_bearing: Literal["facing", "random"] = "facing"
    """Whether a user's antennas face the base station, or are turned about the vertical at random."""
    distance: float = Field(default=100.0, ge=10, le=1e5)
    """With `spatial_consistency`: the metres from the base station to a user, as a trial starts."""

    def source(self, link: Geometry) -> Source:
        panel, users = self.station_panel(link), self.of_users(link.users)
        tables = [cdl_clusters(user.profile) for user in users]
        tipping = np.radians(self.max_elevation) * (panel.rows > 1)

        def draw(rng: np.random.Generator) -> list[Channel]:
            # With a stream of their own, the keys of the motion leave a seed's clusters as they are.
            (for_motion,), channels = rng.spawn(1), []
            for user, table in zip(users, tables, strict=True):
                coupled = rng.permuted(table.angles, axis=-1)
                clusters = table._replace(delays=table.delays * user.delay_spread, angles=coupled)
                bearing, turn = (
                    np.radians(rng.uniform(-SECTOR_AZIMUTH, SECTOR_AZIMUTH)),
                    rng.uniform(-np.pi, np.pi),
                )
                ends = (
                    Mounted(panel, bearing, tipping * for_motion.uniform(-1, 1)),
                    Mounted(link.user, np.pi if self.user_bearing == "facing" else turn),
                )
                around = Surroundings(self.distance, CORRELATION_DISTANCE, user.delay_spread, DELAY_SCALING)
                speed, seed = user.draw_speed(for_motion), int(for_motion.integers(2**63))
                channels.append(self._channel(rng, clusters, ends, speed, around, seed))
            return channels

        return self._source(link, draw)
