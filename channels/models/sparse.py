"""A few Rayleigh-fading paths, with flat fading and no fading as special cases."""

from functools import partial
from pathlib import Path
from typing import Literal, Self

import numpy as np
from pydantic import Field, model_validator

from chanest import checks
from chanest.channels.fading import AR1Fading, JakesFading
from chanest.channels.files import read_profile
from chanest.channels.models.sources import Geometry, Multipath, Source
from chanest.channels.profiles import PROFILES, DelayProfile
from chanest.channels.pulses import Pulse, PulseShape
from chanest.doppler.spectrum import Spectrum
from chanest.errors import InputError
from chanest.table import Table


class AwgnChannel(Table):
    """No fading: every gain is 1."""

    model: Literal["awgn"] = "awgn"
    """Noise alone."""

    def source(self, link: Geometry) -> Source:
        gains = np.ones((link.antennas, link.senders, 1, link.steps), complex)
        paths = Multipath(gains, np.zeros((link.senders, 1)), np.ones((link.senders, 1)))
        return Source(lambda _: paths, Spectrum.of())


class RayleighChannel(Table):
    """Flat Rayleigh fading, independent between antennas."""

    model: Literal["rayleigh"] = "rayleigh"
    """One path."""
    rho: float = Field(default=0.0, ge=0, le=1)
    """The correlation from one OFDM symbol to the next: 0 draws each anew, 1 holds for the trial."""

    def source(self, link: Geometry) -> Source:
        return (
            SparseChannel(delays=[0.0], powers_db=[0.0], rho=self.rho)
            .source(link)
            ._replace(has_support=False)
        )


class SparseChannel(Table):
    """A few Rayleigh-fading paths: Pedestrian B, Vehicular A, random, or your own."""

    model: Literal["sparse"] = "sparse"
    """A tapped delay line, independent between antennas."""
    profile: Literal["pedestrian-b", "vehicular-a", "random"] = "pedestrian-b"
    """The paths, unless `delays` or `file` gives them. "random" draws new ones in each trial."""
    num_paths: int = Field(default=6, ge=1, le=4096)
    """Of a random profile. They are equally strong."""
    num_taps: int = Field(default=20, ge=1, le=16384)
    """The taps that a random profile chooses from."""
    delays: list[float] | None = None
    """Your own paths, in seconds."""
    powers_db: list[float] | None = None
    """Their relative powers."""
    file: Path | None = None
    """Your own paths as a CSV file of delays and powers."""
    doppler: float = Field(default=1e-3, ge=0, le=0.5)
    """The maximum Doppler shift of Jakes fading, times the duration of an OFDM symbol."""
    rho: float | None = Field(default=None, ge=0, le=1)
    """For AR(1) fading instead: the correlation from one OFDM symbol to the next."""
    rolloff: float | None = Field(default=None, ge=0, le=1)
    """Shape the paths with a pulse of this roll-off, sampled at the FFT's rate."""
    pulse: PulseShape = "raised-cosine"
    """The shape of that pulse. A triangle is two samples wide, whatever the `rolloff`."""

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if (self.delays is None) != (self.powers_db is None):
            raise InputError("channel.delays and channel.powers_db go together; one is missing.")
        if self.delays is not None and self.file is not None:
            raise InputError("Give channel.delays or channel.file, not both.")
        if self.delays is not None:
            DelayProfile.from_db(self.delays, self.powers_db or [])
        if self.pulse == "root-raised-cosine" and self.rolloff is None:
            raise InputError('channel.pulse = "root-raised-cosine" needs channel.rolloff.')
        if self.profile == "random":
            checks.integer("channel.num_paths", self.num_paths, 1, self.num_taps)
        return self

    def source(self, link: Geometry) -> Source:
        if self.rho is not None and link.substeps > 1:
            raise InputError('AR(1) fading steps once a symbol, so link.domain = "time" needs Jakes fading.')
        fixed = self._fixed_profile()

        def draw(rng: np.random.Generator) -> Multipath:
            new = partial(DelayProfile.random, rng, self.num_paths, self.num_taps, 1 / link.sample_rate)
            profiles = [fixed or new() for _ in range(link.users)]
            by_user = np.array([(one.delays, one.powers) for one in profiles])
            delays, powers = by_user.repeat(link.user_antennas, axis=0).swapaxes(0, 1)
            shape = (link.antennas, *delays.shape)
            fading = (
                JakesFading(self.doppler / link.substeps, shape, rng)
                if self.rho is None
                else AR1Fading(self.rho, shape, rng)
            )
            return Multipath(np.moveaxis(fading(link.steps) * np.sqrt(powers), 0, -1), delays, powers)

        taps = np.zeros(1) if fixed is None else fixed.delays * link.sample_rate
        shaped = bool(self.rolloff) or self.pulse == "triangle"
        has_support = shaped or np.allclose(taps, taps.round(), 0, 1e-3)
        spectrum = (
            Spectrum.of(spread=self.doppler)
            if self.rho is None
            else Spectrum.of(decay=-np.log(max(self.rho, 1e-30)))
        )
        return Source(draw, spectrum, Pulse(self.pulse, self.rolloff or 0.0), has_support)

    def _fixed_profile(self) -> DelayProfile | None:
        if self.delays is not None:
            return DelayProfile.from_db(self.delays, self.powers_db or [])
        return read_profile(self.file) if self.file else PROFILES.get(self.profile)
