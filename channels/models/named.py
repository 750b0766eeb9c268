"""What the models that a study names as "module:Name" share."""

import json
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from pydantic import Field, field_validator

from chanest.channels.base import Channel, Geometry, Source
from chanest.channels.models.common import ChannelTable
from chanest.errors import ChanestWarning, InputError


class Named(ChannelTable):
    """A model that `factory` makes."""

    factory: str
    """As "module:Name", the model's class or a function that returns the model."""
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

    def _probed(
        self, link: Geometry, draw: Callable[[np.random.Generator], list[Channel]], advice: str
    ) -> Source:
        """Refuse a model that does not fit or ignores the seed now, and not in the first trial."""
        drawn = [draw(np.random.default_rng(seed)) for seed in (0, 1, 0)]
        places = link.times[[0, -1]], link.frequencies[[0, -1]]
        first, other, again = (np.array([user.response(*places) for user in users]) for users in drawn)
        if not np.allclose(first, again, 0, 1e-5 * np.abs(first).max()):
            raise self._error(
                "gave two channels for one seed, so its trials could not be repeated. It must keep no "
                f"state, and draw from {advice}."
            )
        if np.array_equal(first, other):
            message = f"channel.factory {self.factory!r} gave the same channel in two trials."
            warnings.warn(f"{message} If it takes a seed, leave that out.", ChanestWarning, stacklevel=2)
        return Source(draw, unit_power="in each trial" if self.normalise else "never")

    @contextmanager
    def _blamed(self) -> Iterator[None]:
        """Name the factory in an error of its code."""
        try:
            yield
        except Exception as error:
            cause = error if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
            raise self._error(f"failed: {cause}") from error

    def _error(self, complaint: str) -> InputError:
        return InputError(f"channel.factory {self.factory!r} {complaint}")
