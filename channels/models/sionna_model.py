"""Any Sionna `ChannelModel`, named by its class or by a function that makes it."""

import json
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, Literal, TypeVar

import numpy as np
from pydantic import Field, field_validator

from chanest import backend
from chanest.arrays import Array, Matrix, abs2
from chanest.channels.models.common import Subbands
from chanest.channels.models.sources import (
    FddGeometry,
    FddSource,
    Geometry,
    Multipath,
    Source,
    UnitPower,
    User,
)
from chanest.errors import ChanestWarning, InputError
from chanest.plugins import import_object
from chanest.table import Table

Drawn = TypeVar("Drawn", Multipath, User)

_GAIN_AXES = "[batch, receivers, their antennas, transmitters, their antennas, paths, steps]"
_WRONG_DOPPLER = (
    "On an uplink, Sionna 1.2 takes the Doppler shifts from the base station's angles and not the user's, "
    'which makes the channel too easy to track. Use Sionna 2, or channel.model = "cdl" or "urban".'
)


class _SionnaModel(Table):
    model: Literal["sionna"] = "sionna"
    """A model that the study names."""
    factory: str
    """As "module:Name", a class of Sionna's `ChannelModel` or a function that returns such a model."""
    arguments: dict[str, Any] = Field(default_factory=dict)
    """Its keyword arguments."""
    normalise: bool = False
    """Give each user unit power in each trial, which also removes the fading of the total power. With false,
    `snr_db` is the SNR that a channel of unit power would give."""

    @field_validator("factory")
    @classmethod
    def _names_an_object(cls, path: str) -> str:
        module, _, name = path.partition(":")
        if not all(part.isidentifier() for part in (*module.split("."), name)):
            raise InputError(
                f'channel.factory must be "module:Name", like "sionna.phy.channel.tr38901:TDL"; got {path!r}.'
            )
        return path

    @field_validator("arguments")
    @classmethod
    def _can_be_stored(cls, arguments: dict[str, Any]) -> dict[str, Any]:
        try:
            json.dumps(arguments, allow_nan=False)
        except (TypeError, ValueError):
            raise InputError(
                "channel.arguments must be finite numbers, text, flags or lists of them. "
                "Make any other object in a function, and name that as channel.factory."
            ) from None
        return arguments

    def import_paths(self) -> list[str]:
        # Every worker has Sionna, and a process that only hands out trials need not load it.
        return [] if self.factory.startswith("sionna.") else [self.factory]

    def _sample(self, rng: np.random.Generator, steps: int, rate: float) -> tuple[Array, Array]:
        """Gains [rx, rx antennas, tx, tx antennas, paths, steps] and delays [rx, tx, paths]."""
        backend.seed_sionna(rng)
        factory = import_object(self.factory)
        try:
            # A new model for each draw carries no state from trial to trial, and may be random itself.
            model = factory(**self.arguments)
            if not callable(model):
                raise InputError(f"it returned {type(model).__name__}, and not a Sionna ChannelModel.")
            gains, delays = map(backend.to_numpy, model(1, steps, rate))
        except Exception as error:
            cause = error if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
            raise self._error(f"failed: {cause}") from error
        if backend.misplaces_doppler(model):
            warnings.warn(_WRONG_DOPPLER, ChanestWarning, stacklevel=2)
        return self._checked(gains, delays, steps)

    def _checked(self, gains: Array, delays: Array, steps: int) -> tuple[Array, Array]:
        if gains.ndim != 7 or gains.size == 0 or len(gains) != 1 or gains.shape[-1] not in (1, steps):
            raise self._error(
                f"gave gains of shape {list(gains.shape)}; they must be {_GAIN_AXES}, "
                f"here with a batch of 1 and {steps} steps."
            )
        if not (np.isfinite(gains).all() and np.isfinite(delays).all()):
            raise self._error("gave NaN or infinity.")
        if delays.shape == gains.shape[:-1]:
            if (delays != delays[:, :, :1, :, :1]).any():
                raise self._error("gave each antenna its own delays; the link needs them to be shared.")
            delays = delays[:, :, 0, :, 0]
        if delays.shape != (wanted := (1, *gains.shape[1:6:2])):
            raise self._error(f"gave delays of shape {list(delays.shape)}; its gains need {list(wanted)}.")
        power = abs2(gains).sum(axis=(2, 4, 6))
        if self.normalise and not power.any(axis=-1).all():
            raise self._error("gave a user no power, which channel.normalise cannot scale to 1.")
        # Sionna fills up its lists with powerless paths, whose delays are negative or seconds long.
        delays = np.where(power > 0, delays, 0.0).astype(float)
        return np.broadcast_to(gains[0], (*gains.shape[1:-1], steps)).astype(complex), delays[0]

    def _probed(self, draw: Callable[[np.random.Generator], Drawn]) -> Callable[[np.random.Generator], Drawn]:
        """Refuse a model that does not fit or ignores the seed now, and not in the first trial."""
        first, other, again = (draw(np.random.default_rng(seed))[0] for seed in (0, 1, 0))
        if first.shape != again.shape or not np.allclose(first, again, 0, 1e-5 * np.abs(first).max()):
            raise self._error(
                "gave two channels for one seed, so its trials could not be repeated. It must keep no "
                "state, and draw from the generators of sionna.phy.config, such as config.np_rng."
            )
        if np.array_equal(first, other):
            message = f"channel.factory {self.factory!r} gave the same channel in two trials."
            warnings.warn(f"{message} If it takes a seed, leave that out.", ChanestWarning, stacklevel=2)
        return draw

    def _error(self, complaint: str) -> InputError:
        return InputError(f"channel.factory {self.factory!r} {complaint}")

    def _require(self, count: int, what: str, allowed: set[int], reason: str) -> None:
        if count not in allowed:
            raise self._error(f"has {count} as its number of {what}, but {reason}.")


class SionnaChannel(_SionnaModel):
    """Any Sionna `ChannelModel` of an uplink. With one transmitter, it is drawn once for each user."""

    def source(self, link: Geometry) -> Source:
        unit_power: UnitPower = "in each trial" if self.normalise else "never"
        return Source(self._probed(partial(self._draw, link)), None, unit_power=unit_power)

    def _draw(self, link: Geometry, rng: np.random.Generator) -> Multipath:
        parts = [self._users(link, rng)]
        while sum(len(delays) for _, delays in parts) < link.senders:
            parts.append(self._users(link, rng))
        # Separate draws may differ in their number of paths.
        paths = max(delays.shape[1] for _, delays in parts)
        gains = [np.pad(g, ((0, 0), (0, 0), (0, paths - d.shape[1]), (0, 0))) for g, d in parts]
        delays = [np.pad(d, ((0, 0), (0, paths - d.shape[1]))) for _, d in parts]
        return Multipath.measured(np.concatenate(gains, axis=1), np.concatenate(delays))

    def _users(self, link: Geometry, rng: np.random.Generator) -> tuple[Array, Matrix]:
        gains, delays = self._sample(rng, link.steps, link.rate)
        receivers, antennas, users, user_antennas = gains.shape[:4]
        self._require(receivers, "receivers", {1}, "the link has one base station")
        self._require(
            user_antennas,
            "transmit antennas",
            {link.user_antennas},
            f"each user of this uplink has {link.user_antennas}",
        )
        self._require(antennas, "receive antennas", {link.antennas}, f"link.antennas is {link.antennas}")
        self._require(users, "transmitters", {1, link.users}, f"link.users is {link.users}")
        return gains[0].reshape(antennas, -1, *gains.shape[4:]), delays[0].repeat(user_antennas, axis=0)


class FddSionnaChannel(Subbands, _SionnaModel):
    """Any Sionna `ChannelModel` of the downlink to one user. It is drawn once for each."""

    def fdd_source(self, link: FddGeometry) -> FddSource:
        return FddSource(self._probed(partial(self._draw, link)))

    def _draw(self, link: FddGeometry, rng: np.random.Generator) -> User:
        gains, delays = self._sample(rng, link.slots, 1 / link.slot_duration)
        users, user_antennas, stations, antennas = gains.shape[:4]
        self._require(stations, "transmitters", {1}, "the link has one base station")
        self._require(user_antennas, "receive antennas", {1}, "each user of this downlink has one")
        self._require(antennas, "transmit antennas", {link.antennas}, f"link.antennas is {link.antennas}")
        self._require(users, "receivers", {1}, "the link draws its users one at a time")
        h = link.response(gains[0, 0, 0], delays[0, 0], self.subcarrier_spacing)
        return User(h / np.sqrt(abs2(h).mean()) if self.normalise else h)
