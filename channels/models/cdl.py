"""Sionna's clustered delay lines of 3GPP TR 38.901.

A profile's angles are fixed, so the array is turned at random to give each user its own direction.
"""

from functools import partial
from typing import Literal

import numpy as np
from pydantic import Field

from chanest import backend
from chanest.arrays import abs2
from chanest.channels.angular import SECTOR_AZIMUTH
from chanest.channels.antennas import panel, random_directions, user_panel
from chanest.channels.models.common import (
    DelayLine,
    FddMoving,
    Normalised,
    Profile,
    Subbands,
    check_cdl_size,
)
from chanest.channels.models.sources import FddGeometry, FddSource, Geometry, Multipath, Source, User
from chanest.channels.rays import CdlRays
from chanest.doppler.spectrum import Spectrum


class _Cdl(DelayLine):
    def _rays(
        self,
        array: tuple[int, int],
        pattern: str,
        direction: str,
        polarisations: int = 1,
        user_antennas: int = 1,
    ) -> CdlRays:
        """Between a user's omnidirectional antennas and an array."""
        carrier = self.carrier_frequency
        user, station = (
            user_panel(user_antennas, carrier, polarisations),
            panel(*array, carrier, pattern, polarisations),
        )
        model = backend.phy().channel.tr38901.CDL(
            **self.sionna_arguments(), ut_array=user, bs_array=station, direction=direction
        )
        return CdlRays(
            model,
            station,
            user,
            carrier,
            self.speed,
            uplink=direction == "uplink",
            sectored=pattern != "omni",
        )


class CdlChannel(Normalised, _Cdl):
    """Sionna's clustered delay lines of 3GPP TR 38.901."""

    model: Literal["cdl"] = "cdl"
    """Omnidirectional elements. Each user lies in a random direction, and moves in another."""

    def source(self, link: Geometry) -> Source:
        check_cdl_size(link.antennas * link.senders, link.steps)
        spectrum = Spectrum.of(spread=self.doppler(link.symbol_duration))
        rays = self._rays(link.array, "omni", "uplink", link.polarisations, link.user_antennas)
        draw = partial(self._draw, rays, link)
        return Source(draw, spectrum, unit_power=self.unit_power, has_angles=True)

    def _draw(self, rays: CdlRays, link: Geometry, rng: np.random.Generator) -> Multipath:
        if link.antennas == 1:
            gains = rays.gains(rays.draw(rng, link.users), link.steps, link.rate)
        else:
            turns = zip(*random_directions(rng, link.users, link.rows), strict=True)
            gains = np.concatenate(
                [rays.gains(rays.draw(rng, 1), link.steps, link.rate, *turn) for turn in turns]
            )
        return Multipath.measured(gains.swapaxes(0, 1), np.tile(rays.delays, (link.senders, 1)))


class FddCdlChannel(Subbands, FddMoving, _Cdl):
    """Sionna's 3GPP clustered delay line. Each user lies in its own direction and has unit mean power."""

    model: Literal["cdl"] = "cdl"
    """A CDL model of TR 38.901."""
    profile: Profile = "B"
    delay_spread: float = Field(default=100e-9, ge=0, le=1e-4)
    """The rms delay spread, in seconds."""

    def fdd_source(self, link: FddGeometry) -> FddSource:
        check_cdl_size(link.antennas, link.slots)
        return FddSource(partial(self._draw, self._rays(link.array, "38.901", "downlink"), link))

    def _draw(self, rays: CdlRays, link: FddGeometry, rng: np.random.Generator) -> User:
        bearing = np.radians(rng.uniform(-SECTOR_AZIMUTH, SECTOR_AZIMUTH))
        gains = rays.gains(rays.draw(rng, 1), link.slots, 1 / link.slot_duration, bearing)[0]
        h = link.response(gains, rays.delays, self.subcarrier_spacing)
        return User(h / np.sqrt(abs2(h).mean()))
