"""A few Rayleigh-fading paths, with flat fading and no fading as special cases."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Literal, Self

import numpy as np
from pydantic import Field, model_validator

from chanest import checks
from chanest.arrays import Array, Vector
from chanest.channels.base import Channel, Geometry, Multipath, PathChannel, Source, Statistics
from chanest.channels.fading import AR1Fading, JakesFading
from chanest.channels.files import read_profile
from chanest.channels.models.common import ChannelTable
from chanest.channels.profiles import PROFILES, DelayProfile
from chanest.channels.pulses import Pulse, PulseShape
from chanest.channels.tr38901.rays import RayChannel
from chanest.channels.turnover import free_place, replacements
from chanest.doppler.spectrum import Spectrum
from chanest.errors import InputError


class FadingPaths(PathChannel):
    """Paths that fade independently at each pair of antennas.

    Args:
        fading: From steps, which may be fractions, to unit-power gains [steps, ports, antennas, paths].
        step: In seconds.
        changes: Where paths come and go: their delays and phasors at each step, both [steps, paths].
    """

    def __init__(
        self,
        profile: DelayProfile,
        fading: Callable[[Vector], Array],
        step: float,
        changes: tuple[Array, Array] | None,
    ) -> None:
        self._profile, self._fading, self._step, self._changes = profile, fading, step, changes

    def paths(self, times: Vector) -> Multipath:
        steps, amplitudes = times / self._step, np.sqrt(self._profile.powers, dtype=np.float32)
        gains = (self._fading(steps) * amplitudes).transpose(0, 3, 2, 1)
        if self._changes is None:
            return Multipath(self._profile.delays, gains)
        delays, phasors = (_held(values, steps) for values in self._changes)
        return Multipath(delays, gains * phasors[..., None, None].astype(np.complex64))


def _held(values: Array, steps: Vector) -> Array:
    """The values of the whole steps that these fall in."""
    return values[np.clip(steps + 1e-6, 0, len(values) - 1).astype(int)]


class AwgnTable(ChannelTable):
    """No fading: every gain is 1."""

    model: Literal["awgn"] = "awgn"
    """Noise alone."""

    def source(self, link: Geometry) -> Source:
        channel = RayChannel(
            np.zeros(1), np.zeros((1, 1)), np.ones((1, 1, link.user.size, link.station.size))
        )
        channel.statistics = Statistics(Spectrum.of(), np.ones(1), user=np.ones((link.user.size,) * 2))
        return Source(lambda _: [channel] * link.users, has_statistics=True)


class RayleighTable(ChannelTable):
    """Flat Rayleigh fading, independent between antennas."""

    model: Literal["rayleigh"] = "rayleigh"
    """One path."""
    rho: float = Field(default=0.0, ge=0, le=1)
    """The correlation from one OFDM symbol or FDD slot to the next: 0 draws each anew, and 1 holds."""

    def source(self, link: Geometry) -> Source:
        flat = SparseTable(delays=[0.0], powers_db=[0.0], rho=self.rho)
        return flat.source(link)._replace(has_support=False)


class SparseTable(ChannelTable):
    """A few Rayleigh-fading paths: Pedestrian B, Vehicular A, random, or your own."""

    model: Literal["sparse"] = "sparse"
    """A tapped delay line, independent between antennas."""
    profile: Literal["pedestrian-b", "vehicular-a", "random"] = "pedestrian-b"
    """The paths, unless `delays` or `file` gives them. "random" draws new ones in each trial."""
    num_paths: int = Field(default=6, ge=1, le=4096)
    """Of a random profile. They are equally strong."""
    num_taps: int = Field(default=20, ge=1, le=16384)
    """The taps that a random profile, and `turnover`, choose from."""
    delays: list[float] | None = None
    """Your own paths, in seconds."""
    powers_db: list[float] | None = None
    """Their relative powers."""
    file: Path | None = None
    """Your own paths as a CSV file of delays and powers."""
    doppler: float = Field(default=1e-3, ge=0, le=0.5)
    """The maximum Doppler shift of Jakes fading, times the duration of an OFDM symbol, or of an FDD slot."""
    rho: float | None = Field(default=None, ge=0, le=1)
    """For AR(1) fading instead: the correlation from one OFDM symbol or FDD slot to the next."""
    rolloff: float | None = Field(default=None, ge=0, le=1)
    """Shape the paths with a pulse of this roll-off, sampled at the FFT's rate."""
    pulse: PulseShape = "raised-cosine"
    """The shape of that pulse. A triangle is two samples wide, whatever the `rolloff`."""
    turnover: float = Field(default=0.0, ge=0, le=1e6)
    """How often each path vanishes in a second. A new one of the same power then appears on a free tap."""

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
        shaped = bool(self.rolloff) or self.pulse == "triangle"
        if shaped and link.fft_size is None:
            raise InputError("channel.rolloff and channel.pulse need the FFT of the OFDM or PUSCH link.")
        fixed = self._fixed_profile()
        if self.turnover and (count := len(fixed.delays) if fixed else self.num_paths) >= self.num_taps:
            raise InputError(f"channel.turnover needs a free tap, so channel.num_taps must exceed {count}.")
        taps = np.zeros(1) if fixed is None else fixed.delays * link.sample_rate
        return Source(
            partial(self._draw, link, fixed),
            unit_power="on average" if link.fft_size else "never",
            has_statistics=True,
            has_support=shaped or np.allclose(taps, taps.round(), 0, 1e-3),
            pulse=Pulse(self.pulse, self.rolloff or 0.0),
        )

    def _draw(self, link: Geometry, fixed: DelayProfile | None, rng: np.random.Generator) -> list[Channel]:
        tap, antennas = 1 / link.sample_rate, link.user.size
        profiles = [
            fixed or DelayProfile.random(rng, self.num_paths, self.num_taps, tap) for _ in range(link.users)
        ]
        shape = (link.station.size, link.users * antennas, len(profiles[0].delays))
        if self.rho is None:
            jakes, spectrum = (
                JakesFading(self.doppler, shape, rng),
                Spectrum.of(spread=self.doppler / link.step),
            )
        else:
            samples = AR1Fading(self.rho, shape, rng)(link.steps).astype(np.complex64)
            spectrum = Spectrum.of(decay=-np.log(max(self.rho, 1e-30)) / link.step)
        channels: list[Channel] = []
        for user, (profile, own) in enumerate(zip(profiles, rng.spawn(link.users), strict=True)):
            index, changes = (slice(None), slice(user * antennas, (user + 1) * antennas)), None
            fading = (
                partial(jakes.at, index=index) if self.rho is None else partial(_held, samples[:, *index])
            )
            if self.turnover:
                choose = partial(free_place, own, self.num_taps)
                places, phasors = replacements(
                    own, self.turnover * link.step, link.steps, profile.delays / tap, choose
                )
                changes = places * tap, phasors
            channels.append(FadingPaths(profile, fading, link.step, changes))
            channels[-1].statistics = Statistics(
                spectrum._replace(decay=spectrum.decay + self.turnover), profile.powers
            )
        return channels

    def _fixed_profile(self) -> DelayProfile | None:
        if self.delays is not None:
            return DelayProfile.from_db(self.delays, self.powers_db or [])
        return read_profile(self.file) if self.file else PROFILES.get(self.profile)
