"""Sionna's urban micro- and macrocells of 3GPP TR 38.901."""

import warnings
from typing import Any, Literal

import numpy as np
from pydantic import Field, field_validator, model_validator

from chanest import backend
from chanest.channels.base import Channel, Geometry, Source
from chanest.channels.models.common import MOTION_KEYS
from chanest.channels.models.geometric import Geometric
from chanest.channels.panels import Mounted
from chanest.channels.tr38901.sector import Drop, random_floors, urban_sector
from chanest.errors import ChanestWarning, InputError

# Table 7.2-1, in metres.
SITE_DISTANCES = {"umi": 200.0, "uma": 500.0}


class UrbanTable(Geometric):
    """One sector of Sionna's urban micro- or macrocell of 3GPP TR 38.901, with users indoors and outdoors."""

    model: Literal["urban"] = "urban"
    """An urban model of TR 38.901."""
    carrier_frequency: float = Field(default=3.5e9, ge=5e8, le=1e11)
    """In Hz."""
    element: Literal["omni", "38.901"] = "38.901"
    """The pattern of the base station's elements."""
    cell: Literal["umi", "uma"] = "umi"
    """Micro or macro."""
    spec_version: Literal["16.1", "19.2", "newest"] = "16.1"
    """The version of TR 38.901. V19.2 needs Sionna 2. "newest" is the newest that is installed."""
    site_distance: float | None = Field(default=None, ge=100, le=5000)
    """The metres between base stations, which set the sector's size. Without it, 200, or 500 for "uma"."""
    downtilt: float | None = Field(default=None, ge=-90, le=90)
    """Of the base station's panel, in degrees. Without it, the panel points at the middle of the sector."""
    indoor_share: float = Field(default=0.8, ge=0, le=1)
    """The chance that a user is indoors."""
    indoor_speed: float | None = Field(default=None, ge=0, le=1e4)
    """Of the users indoors, in m/s. A stated `speed`, or a key in its place, unsets the default."""
    outdoor_speed: float | None = Field(default=None, ge=0, le=1e4)
    """The same outdoors."""
    floors: bool = False
    """Users indoors stand on a random floor of a building with 4 to 8. Otherwise all stand at 1.5 m."""
    path_loss: bool = False
    """Each user suffers its path loss, and indoors the loss of its building, after `normalise` has acted."""
    indoor_loss: Literal["low", "high"] = "low"
    """With `path_loss`: which of the two kinds of building in TR 38.901, 7.4.3.1."""
    reference_loss_db: float = Field(default=100.0, ge=0, le=200)
    """With `path_loss`: `snr_db` is the SNR of a user who suffers this loss."""
    shadowing: bool = False
    """Each user suffers log-normal shadowing, after `normalise` has acted."""

    @field_validator("spec_version", mode="before")
    @classmethod
    def _as_text(cls, version: Any) -> str:
        return str(version).lower().removeprefix("v").removesuffix(".0")

    @model_validator(mode="before")
    @classmethod
    def _two_speeds_replace_the_one(cls, keys: Any) -> Any:
        has_both = isinstance(keys, dict) and None not in (
            keys.get("indoor_speed"),
            keys.get("outdoor_speed"),
        )
        if has_both and (name := next((name for name in MOTION_KEYS if keys.get(name) is not None), None)):
            raise InputError(
                f"Give channel.{name}, or channel.indoor_speed and outdoor_speed, not all three; "
                '"none" unsets a key.'
            )
        return {"speed": None} | keys if has_both else keys

    def _has_other_speeds(self) -> bool:
        return self.indoor_speed is not None and self.outdoor_speed is not None

    def source(self, link: Geometry) -> Source:
        version, panel, users = self._version(), self.station_panel(link), self.of_users(link.users)
        sector = urban_sector(self.cell, self.carrier_frequency, link.users, version, self.indoor_loss)
        self._warn_of_idle_keys("path_loss", "indoor_loss", "reference_loss_db")
        site_distance = self.site_distance or SITE_DISTANCES[self.cell]

        def draw(rng: np.random.Generator) -> list[Channel]:
            # With streams of their own, floors and motion leave a seed's places as they are.
            (for_floors, for_motion), channels = rng.spawn(2), []
            floors = random_floors(for_floors, link.users) * self.floors
            for user, drop in zip(
                users, sector.drop(rng, site_distance, self.indoor_share, floors), strict=True
            ):
                downtilt = drop.station[1] if self.downtilt is None else np.radians(self.downtilt)
                ends = Mounted(panel, drop.station[0], downtilt), Mounted(link.user, *drop.orientation)
                drawn, seed = user.draw_speed(for_motion), int(for_motion.integers(2**63))
                stated = user.indoor_speed if drop.indoors else user.outdoor_speed
                speed = drawn if stated is None else stated
                channel = self._channel(
                    rng, drop.clusters, ends, speed, drop.surroundings, seed, self._level(drop)
                )
                channel.labels = {"indoors": drop.indoors, **channel.labels, **_place(drop)}
                channels.append(channel)
            return channels

        notes = [f"The urban channel follows 3GPP TR 38.901 V{version}."]
        if self.path_loss:
            notes.append(f"snr_db is the SNR of a user whose path loss is {self.reference_loss_db:g} dB.")
        return self._source(link, draw, *notes)

    def _level(self, drop: Drop) -> float:
        loss_db = (
            self.path_loss * (drop.path_loss_db - self.reference_loss_db) + self.shadowing * drop.shadowing_db
        )
        return float(10 ** (-loss_db / 10))

    def _version(self) -> str:
        offered = list(backend.urban_versions())
        lack = f"the installed Sionna has only V{' and V'.join(offered)} of TR 38.901. V19.2 needs Sionna 2."
        if self.spec_version == "newest":
            if "19.2" not in offered:
                warnings.warn(f'channel.spec_version is "newest", and {lack}', ChanestWarning, stacklevel=2)
            return offered[-1]
        if self.spec_version not in offered:
            raise InputError(f'channel.spec_version is "{self.spec_version}", but {lack}')
        return self.spec_version


def _place(drop: Drop) -> dict[str, float]:
    return {
        "distance": float(np.hypot(*drop.position[:2])),
        "height": float(drop.position[2]),
        "path_loss_db": drop.path_loss_db,
        "shadowing_db": drop.shadowing_db,
    }
