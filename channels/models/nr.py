"""The channels of 3GPP TR 38.901 for the NR downlink. The defaults are those of 3GPP's CSI studies."""

from functools import partial
from typing import Literal

import numpy as np
from pydantic import Field

from chanest import backend
from chanest.arrays import Vector
from chanest.channels.angular import SECTOR_AZIMUTH
from chanest.channels.clusters import Clusters, Mounted, RayChannel
from chanest.channels.downlink import DownlinkChannel, DownlinkGeometry, DownlinkSource
from chanest.channels.models.common import DelayLine, Speed
from chanest.channels.panels import Panel
from chanest.channels.rays import SPEED_OF_LIGHT
from chanest.channels.urban_sector import UrbanSector, lone_elements, urban_sector
from chanest.table import Table

WALKING, DRIVING = 3 / 3.6, 30 / 3.6

_RAYS_NOTE = (
    "Rays keep their angles and powers through a trial, which makes it easier to predict than reality."
)


class _PanelChannel(Table):
    carrier_frequency: float = Field(default=2e9, ge=5e8, le=1e11)
    """In Hz."""
    elements_per_port: int = Field(default=4, ge=1, le=16)
    """One above the other. They have the pattern of TR 38.901, and slants of -45 and 45 degrees."""
    tilt: float = Field(default=102.0, ge=60, le=150)
    """The zenith angle of a port's beam, in degrees. 90 is the horizon."""
    horizontal_spacing: float = Field(default=0.5, gt=0, le=10)
    """Of the base station's elements, in wavelengths."""
    vertical_spacing: float = Field(default=0.8, gt=0, le=10)
    """Of the base station's elements, in wavelengths."""

    def station_panel(self, ports: tuple[int, int]) -> Panel:
        spacing = self.horizontal_spacing, self.vertical_spacing
        return Panel((-45.0, 45.0), *ports, spacing, self.elements_per_port, self.tilt, sectored=True)

    def _user(
        self,
        link: DownlinkGeometry,
        rng: np.random.Generator,
        clusters: Clusters,
        bearing: float,
        orientation: Vector,
        speed: float,
    ) -> RayChannel:
        """One who moves in a random level direction, seen from an upright panel with this bearing."""
        heading = rng.uniform(-np.pi, np.pi)
        wavelengths = speed * self.carrier_frequency / SPEED_OF_LIGHT
        return RayChannel.of(
            clusters,
            rng.uniform(-np.pi, np.pi, (*clusters.angles.shape[1:], 2, 2)),
            Mounted(self.station_panel(link.ports), np.array([bearing, 0, 0])),
            Mounted(Panel.of_user(link.antennas), orientation),
            wavelengths * np.array([np.cos(heading), np.sin(heading), 0]),
        ).normalised()


class NrUrbanChannel(_PanelChannel):
    """Sionna's urban macro- and microcells of 3GPP TR 38.901 V16.1, with users indoors and outdoors."""

    model: Literal["urban"] = "urban"
    """One sector, without path loss or shadowing."""
    cell: Literal["uma", "umi"] = "uma"
    """Macro or micro."""
    site_distance: float = Field(default=200.0, ge=100, le=5000)
    """Between base stations, in metres. It sets the size of the sector."""
    indoor_share: float = Field(default=0.8, ge=0, le=1)
    """The chance that a user is indoors."""
    indoor_speed: float = Field(default=WALKING, ge=0, le=1e4)
    """In m/s. The default is 3 km/h."""
    outdoor_speed: float = Field(default=DRIVING, ge=0, le=1e4)
    """In m/s. The default is 30 km/h."""

    def downlink_source(self, link: DownlinkGeometry) -> DownlinkSource:
        sector = urban_sector(self.cell, self.carrier_frequency, link.users)
        notes = ("The urban channel follows 3GPP TR 38.901 V16.1.", _RAYS_NOTE)
        return DownlinkSource(partial(self._draw, sector, link), notes)

    def _draw(
        self, sector: UrbanSector, link: DownlinkGeometry, rng: np.random.Generator
    ) -> list[DownlinkChannel]:
        users: list[DownlinkChannel] = []
        for drop in sector.drop(rng, self.site_distance, self.indoor_share):
            speed = self.indoor_speed if drop.indoors else self.outdoor_speed
            users.append(self._user(link, rng, drop.clusters, drop.station_bearing, drop.orientation, speed))
        return users


class NrCdlChannel(_PanelChannel, DelayLine):
    """Sionna's clustered delay lines of 3GPP TR 38.901. Each user lies in its own direction in the sector."""

    model: Literal["cdl"] = "cdl"
    """A CDL model of TR 38.901."""
    delay_spread: float = Field(default=300e-9, gt=0, le=1e-4)
    """The rms delay spread, in seconds."""
    speed: Speed = WALKING

    def downlink_source(self, link: DownlinkGeometry) -> DownlinkSource:
        model = backend.phy().channel.tr38901.CDL(
            **self.sionna_arguments(), **lone_elements(self.carrier_frequency), direction="downlink"
        )
        return DownlinkSource(partial(self._draw, Clusters(*backend.cdl_tables(model)), link), (_RAYS_NOTE,))

    def _draw(
        self, tables: Clusters, link: DownlinkGeometry, rng: np.random.Generator
    ) -> list[DownlinkChannel]:
        users: list[DownlinkChannel] = []
        for _ in range(link.users):
            coupled = tables._replace(angles=rng.permuted(tables.angles, axis=-1))
            bearing = np.radians(rng.uniform(-SECTOR_AZIMUTH, SECTOR_AZIMUTH))
            orientation = np.array([rng.uniform(-np.pi, np.pi), 0, 0])
            users.append(self._user(link, rng, coupled, bearing, orientation, self.speed))
        return users
