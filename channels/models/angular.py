"""The sparse angular channel of the FDD link."""

from typing import Literal

import numpy as np
from pydantic import Field

from chanest.arrays import Array
from chanest.channels.angular import AngularChannel, Cluster
from chanest.channels.base import Channel, Geometry, Source
from chanest.channels.models.common import Moving, with_defaults
from chanest.channels.sampled import SampledChannel


class DrawnCluster(SampledChannel):
    """A draw of `model` on the link's slots and subcarriers, with its paths for the genie and the scores."""

    def __init__(self, link: Geometry, model: AngularChannel, cluster: Cluster, h: Array) -> None:
        super().__init__(h.swapaxes(0, 1)[:, :, None], link.step, link.frequencies)
        self.model, self.cluster = model, cluster


@with_defaults(carrier_frequency=2e9, speed=7.5)
class AngularTable(Moving):
    """One cluster of paths for each user. Subcarriers share its angles and fade independently."""

    model: Literal["angular"] = "angular"
    """A sparse angular channel."""
    angle_spread: float = Field(default=10.0, ge=0, le=180)
    """The full width of the cluster, in degrees."""
    on_grid: bool = True
    """The paths are adjacent DFT beams. If false, their angles are uniform within the spread."""
    paths: int | None = Field(default=None, ge=1, le=1024)
    """By default, as many as there are DFT beams within the spread."""
    fading: Literal["jakes", "ar1"] = "jakes"
    """AR(1) has the same correlation from slot to slot as Jakes."""
    turnover: float = Field(default=0.0, ge=0, le=1e6)
    """How often each path vanishes in a second. A new one then appears on any free beam, or, off the grid,
    within the spread."""

    def source(self, link: Geometry) -> Source:
        users = self.of_users(link.users)

        def model(speed: float) -> AngularChannel:
            doppler, array = speed / self.wavelength * link.step, (link.station.rows, link.station.columns)
            rest = self.on_grid, self.paths, self.fading, self.turnover * link.step
            return AngularChannel(array, self.angle_spread, doppler, *rest)

        def draw(rng: np.random.Generator) -> list[Channel]:
            channels: list[Channel] = []
            for user, own in zip(users, rng.spawn(link.users), strict=True):
                drawn = model(user.draw_speed(own.spawn(1)[0]))
                channels.append(
                    DrawnCluster(link, drawn, *drawn.draw(own, link.steps, len(link.subcarriers)))
                )
            return channels

        speeds = sorted({speed for user in users for speed in user.speeds})
        fastest = model(speeds[-1])
        note = (
            f"The maximum Doppler shift is {'up to ' * (len(speeds) > 1)}"
            f"{fastest.doppler / link.step:.3g} Hz, so successive slots correlate by "
            f"{fastest.autocorrelation(2)[1]:.4f}."
        )
        return Source(draw, (note, *self.user_notes(link.users)), has_paths=False)
