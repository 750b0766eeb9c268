"""The keys and steps that the CDL and urban models share: panels, power and motion."""

import warnings
from collections.abc import Callable
from typing import Literal

import numpy as np
from pydantic import Field

from chanest.channels.base import Channel, Geometry, Source, Statistics
from chanest.channels.models.common import Moving
from chanest.channels.panels import Mounted, Panel
from chanest.channels.tr38901.clusters import Clusters
from chanest.channels.tr38901.mobility import MovingRays, Surroundings
from chanest.channels.tr38901.rays import RayChannel, check_size, frozen, long_run_power
from chanest.doppler.spectrum import Spectrum
from chanest.errors import ChanestWarning

_FROZEN = (
    "Rays keep their angles and powers through a trial, which makes it easier to predict than reality. "
    "channel.spatial_consistency = true moves them."
)
_MOVING = "The delays, angles and powers of the clusters move with each user, after TR 38.901, 7.6.3.2."


class Geometric(Moving):
    """A model whose rays have angles at both ends."""

    element: Literal["omni", "38.901"] = "omni"
    """The pattern of the base station's elements."""
    elements_per_port: int = Field(default=1, ge=1, le=16)
    """One above the other."""
    tilt: float = Field(default=102.0, ge=60, le=150)
    """The zenith angle of the beam that a port's elements form, in degrees. 90 is the horizon."""
    horizontal_spacing: float = Field(default=0.5, gt=0, le=10)
    """Of the base station's elements, in wavelengths."""
    vertical_spacing: float = Field(default=0.5, gt=0, le=10)
    """Of the base station's elements, in wavelengths."""
    normalise: bool | Literal["long-run"] = True
    """True gives each user unit power in each trial. "long-run" gives it unit power on average, and keeps
    the fading of that power. False keeps the gain of the antennas too, and `snr_db` is then the SNR that a
    channel of unit power would give."""
    spatial_consistency: bool = False
    """The delays, angles and powers of the clusters move with the user. Otherwise only the phases do."""
    scatterer_distance: float | None = Field(default=None, ge=1, le=1e5)
    """With `spatial_consistency`: the metres from a user to its scatterers. Without it, a ray comes from as
    far away as its path is long, as in TR 38.901."""

    def station_panel(self, link: Geometry) -> Panel:
        return link.station._replace(
            spacing=(self.horizontal_spacing, self.vertical_spacing),
            elements=self.elements_per_port,
            tilt=self.tilt,
            sectored=self.element == "38.901",
        )

    def _source(
        self, link: Geometry, draw: Callable[[np.random.Generator], list[Channel]], *notes: str
    ) -> Source:
        check_size(link)
        self._warn_of_idle_keys("spatial_consistency", "scatterer_distance", "distance")
        # One slot is over before a frozen ray could show.
        motion = [_MOVING] if self.spatial_consistency else [_FROZEN] if link.duration > 1e-3 else []
        return Source(
            draw,
            (*notes, *motion, *self.user_notes(link.users)),
            "in each trial" if self.normalise is True else "never",
            has_statistics=True,
            has_angles=True,
        )

    def _warn_of_idle_keys(self, switch: str, *names: str) -> None:
        """They are not refused, so that the switch can be swept."""
        fields = type(self).model_fields
        for name in names:
            if name in fields and not getattr(self, switch) and getattr(self, name) != fields[name].default:
                text = f"channel.{name} has no effect where channel.{switch} is false."
                warnings.warn(text, ChanestWarning, stacklevel=3)

    def _channel(
        self,
        rng: np.random.Generator,
        clusters: Clusters,
        ends: tuple[Mounted, Mounted],
        speed: float,
        surroundings: Surroundings,
        seed: int,
        level: float = 1.0,
    ) -> Channel:
        """Of a user who moves in a random level direction. `ends` are the station's panel and its own."""
        station, user = ends
        heading, rays = rng.uniform(-np.pi, np.pi), clusters.rays()
        coupling = rays.coupling(rng.uniform(-np.pi, np.pi, (*clusters.angles.shape[1:], 2, 2)))
        coupling *= level**0.5
        velocity = speed * np.array([np.cos(heading), np.sin(heading), 0])
        channel: MovingRays | RayChannel
        if self.spatial_consistency and speed:
            around = surroundings._replace(scatterer_distance=self.scatterer_distance)
            channel = MovingRays(
                rays, coupling, station, user, velocity, self.wavelength, clusters.line_of_sight, around, seed
            )
        else:
            channel = frozen(rays, coupling, station, user, velocity / self.wavelength)
        if self.normalise == "long-run":
            channel.scale((level / long_run_power(channel.weights)) ** 0.5)
        channel.level, channel.statistics = level, Statistics(Spectrum.of(spread=speed / self.wavelength))
        channel.labels = {"line_of_sight": bool(clusters.k_factor), "speed": speed}
        return channel
