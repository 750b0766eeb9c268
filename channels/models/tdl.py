"""The tapped delay lines of 3GPP TR 38.901, 7.7.2, and of the receiver tests in TS 38.104 and 38.101-4."""

import warnings
from functools import cache
from typing import Literal

import numpy as np
from pydantic import Field

from chanest import backend
from chanest.arrays import Matrix, Vector, phasor
from chanest.channels.angular import SECTOR_AZIMUTH, SECTOR_ELEVATION
from chanest.channels.base import Channel, Geometry, Source, Statistics
from chanest.channels.models.common import Moving, Profile
from chanest.channels.profiles import PROFILES, DelayProfile
from chanest.channels.tr38901.rays import RayChannel, check_size
from chanest.doppler.spectrum import Spectrum
from chanest.errors import ChanestWarning

# Each tap is the sum of this many sinusoids, as in Sionna's model.
SINUSOIDS = 20
# The Doppler shift of a line of sight, as a share of the maximum.
DIRECT_SHIFT = 0.7
# Between the outermost antennas of the receiver and of the sender. The two specifications agree on this, so
# with "medium" the base station has the 0.9 on an uplink, and the user on a downlink.
CORRELATIONS = {"low": (0.0, 0.0), "medium": (0.9, 0.3), "high": (0.9, 0.9)}


class TdlTable(Moving):
    """The tapped delay lines of 3GPP TR 38.901, and those of 3GPP's receiver tests."""

    personal_keys = ("profile", "delay_spread")

    model: Literal["tdl"] = "tdl"
    """Taps with Jakes fading. A line of sight has a random direction for each user."""
    profile: Literal[Profile, "A30", "B100", "C300"] = "C"
    """D and E have a line of sight. The last three are those of TS 38.104, and have fixed delays."""
    delay_spread: float = Field(default=100e-9, gt=0, le=1e-4)
    """The rms delay spread of the profiles A to E, in seconds."""
    correlation: Literal["low", "medium", "high"] = "low"
    """Between antennas, as in TS 38.104 and 38.101-4. "low" is none. "medium" is 0.9 at the receiver and 0.3
    at the sender, and "high" is 0.9 at both."""

    def source(self, link: Geometry) -> Source:
        users = self.of_users(link.users)
        check_size(link)
        profiles = [user._taps() for user in users]
        at_station, at_user = CORRELATIONS[self.correlation][:: 1 if link.uplink else -1]
        roots = _correlation_root(at_user, link.user.size), _correlation_root(at_station, link.station.size)
        if all(user.profile in PROFILES for user in users):
            self._warn_of_unused_spread(users)

        def draw(rng: np.random.Generator) -> list[Channel]:
            return [
                _draw(own, link, *taps, user.draw_speed(own), self.wavelength, *roots)
                for user, taps, own in zip(users, profiles, rng.spawn(len(users)), strict=True)
            ]

        return Source(draw, self.user_notes(link.users), has_statistics=True)

    def _taps(self) -> tuple[DelayProfile, float]:
        """The scattered taps, and the share of the power that a line of sight has beside them."""
        if self.profile in PROFILES:
            return PROFILES[self.profile], 0.0
        delays, powers, direct = _scalable_taps(self.profile)
        return DelayProfile(delays * self.delay_spread, powers), direct

    def _warn_of_unused_spread(self, users: list["TdlTable"]) -> None:
        default = type(self).model_fields["delay_spread"].default
        for user in users:
            if not np.isclose(user.delay_spread, [default, float(user.profile[1:]) * 1e-9], atol=0).any():
                text = (
                    f'The profile "{user.profile}" has fixed delays, so channel.delay_spread has no effect.'
                )
                warnings.warn(text, ChanestWarning, stacklevel=3)


@cache
def _scalable_taps(profile: str) -> tuple[Vector, Vector, float]:
    """Sionna's table for a delay spread of 1: delays, scattered powers, and the line of sight's power."""
    model = backend.phy().channel.tr38901.TDL(profile, 1.0, 2e9)
    delays, powers = (backend.to_numpy(part).real.astype(float) for part in (model.delays, model.mean_powers))
    direct = float(backend.to_numpy(model.mean_power_los).real) if model.los else 0.0
    powers[0] -= direct
    return delays, powers, direct


def _correlation_root(outermost: float, antennas: int) -> Matrix | None:
    """A root of the matrix whose entry (i, j) is `outermost` to the power ((i - j) / (antennas - 1))^2."""
    if not outermost or antennas == 1:
        return None
    places = np.linspace(0, 1, antennas)
    # The matrix is too near to singular for a Cholesky factor.
    weights, vectors = np.linalg.eigh(outermost ** np.subtract.outer(places, places) ** 2)
    return (vectors * np.sqrt(np.maximum(weights, 0)) @ vectors.T).astype(np.float32)


def _draw(
    rng: np.random.Generator,
    link: Geometry,
    taps: DelayProfile,
    direct: float,
    speed: float,
    wavelength: float,
    user_root: Matrix | None,
    station_root: Matrix | None,
) -> RayChannel:
    doppler, shape = speed / wavelength, (len(taps.delays), SINUSOIDS)
    # Each sinusoid arrives from its own part of the circle, which gives J0 on average.
    shifts = doppler * np.cos(2 * np.pi * (np.arange(SINUSOIDS) + 0.5 + rng.random(shape)) / SINUSOIDS)
    powers = (1 - direct) * taps.powers
    weights = phasor(rng.random((*shape, link.user.size, link.station.size), np.float32))
    weights *= np.sqrt(powers / SINUSOIDS, dtype=np.float32)[:, None, None, None]
    if user_root is not None:
        weights = user_root @ weights
    if station_root is not None:
        weights = weights @ station_root
    spectrum = Spectrum.of([1 - direct, direct], [0.0, DIRECT_SHIFT * doppler * bool(direct)], [doppler, 0.0])
    at_user = None if user_root is None else user_root @ user_root
    if direct:
        azimuth, elevation = np.radians(rng.uniform(-1, 1, 2) * (SECTOR_AZIMUTH, SECTOR_ELEVATION))
        wave = np.sqrt(direct) * link.station.steering(
            azimuth, np.pi / 2 - elevation * (link.station.rows > 1)
        )
        shifts, weights = np.pad(shifts, ((0, 0), (0, 1))), np.pad(weights, ((0, 0), (0, 1), (0, 0), (0, 0)))
        shifts[0, -1], weights[0, -1] = DIRECT_SHIFT * doppler, wave * np.exp(2j * np.pi * rng.random())
        powers[0] += direct
        scatter = np.sqrt(1 - direct) * (np.eye(len(wave)) if station_root is None else station_root)
        station_root = np.column_stack([wave, scatter])
        at_user = direct + (1 - direct) * (np.eye(link.user.size) if at_user is None else at_user)
    channel = RayChannel(taps.delays, shifts, weights)
    channel.statistics = Statistics(spectrum, powers, station_root, at_user, is_separable=not direct)
    channel.labels = {"line_of_sight": bool(direct), "speed": speed}
    return channel
