"""Sionna's urban micro- and macrocells of 3GPP TR 38.901."""

import warnings
from functools import partial
from typing import Any, Literal

import numpy as np
from pydantic import field_validator

from chanest import backend
from chanest.channels.antennas import panel, user_panel
from chanest.channels.models.common import (
    Moving,
    Normalised,
    check_cdl_size,
)
from chanest.channels.models.sources import (
    Geometry,
    Multipath,
    Source,
)
from chanest.doppler.spectrum import Spectrum
from chanest.errors import ChanestWarning, InputError

# Sionna's urban models fill up their list of clusters with powerless ones that are seconds late.
LATEST_PATH = 1e-3


class UrbanChannel(Normalised, Moving):
    """Sionna's urban micro- and macrocells of 3GPP TR 38.901."""

    model: Literal["urban"] = "urban"
    """One sector with the 38.901 element pattern, without path loss or shadowing."""
    cell: Literal["umi", "uma"] = "umi"
    """Micro or macro."""
    spec_version: Literal["16.1", "19.2", "newest"] = "16.1"
    """The version of TR 38.901. V19.2 needs Sionna 2. "newest" is the newest that is installed."""

    @field_validator("spec_version", mode="before")
    @classmethod
    def _as_text(cls, version: Any) -> str:
        return str(version).lower().removeprefix("v").removesuffix(".0")

    def source(self, link: Geometry) -> Source:
        check_cdl_size(link.antennas * link.senders, link.steps)
        models, carrier, version = backend.phy().channel.tr38901, self.carrier_frequency, self._version()
        station = panel(link.rows, link.columns, carrier, "38.901", link.polarisations)
        arrays = user_panel(link.user_antennas, carrier, link.polarisations), station
        urban = partial(models.UMi if self.cell == "umi" else models.UMa, **backend.urban_versions()[version])
        # The uplink is the downlink transposed. Sionna 1.2's own uplink has the wrong Doppler shifts.
        model = urban(carrier, "low", *arrays, "downlink", enable_pathloss=False, enable_shadow_fading=False)
        return Source(
            partial(_draw, model, self.cell, self.speed, **link.sampling),
            Spectrum.of(spread=self.doppler(link.symbol_duration)),
            unit_power=self.unit_power,
            notes=(f"The urban channel follows 3GPP TR 38.901 V{version}.",),
            has_angles=True,
        )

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


def _draw(
    model: Any, scenario: str, speed: float, rng: np.random.Generator, users: int, steps: int, rate: float
) -> Multipath:
    """From the downlink of a UMi or UMa model, with the users dropped at random in one sector."""
    backend.forget_topology(model)
    backend.seed_sionna(rng)
    drop = backend.phy().channel.gen_single_sector_topology
    model.set_topology(*drop(1, users, scenario, min_ut_velocity=speed, max_ut_velocity=speed))
    gains, delays = map(backend.to_numpy, model(steps, rate))
    gains, delays = np.moveaxis(gains[0, :, :, 0], 2, 0), delays[0, :, 0]
    delays = np.where(delays < LATEST_PATH, delays, 0.0).repeat(gains.shape[2], axis=0)
    return Multipath.measured(gains.reshape(-1, *delays.shape, steps), delays)
