"""The base of the [channel] tables, and the keys that several of them share."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Annotated, Any, ClassVar, Literal, Self, TypeVar

import numpy as np
from pydantic import Field, ValidationError, create_model, model_validator

from chanest.channels.base import SPEED_OF_LIGHT, Geometry, Source
from chanest.errors import InputError, unknown_name
from chanest.table import Table

Speed = Annotated[float, Field(ge=0, le=1e4)]
Doppler = Annotated[float, Field(ge=0, le=1e6)]
Profile = Literal["A", "B", "C", "D", "E"]
MOTION_KEYS = ("speed", "max_doppler", "speed_range", "max_doppler_range")


class ChannelTable(Table, ABC):
    """The settings of one model."""

    model: str

    @abstractmethod
    def source(self, link: Geometry) -> Source:
        """What draws this model's users on a link. A link that it cannot serve gets an `InputError`."""


TableT = TypeVar("TableT", bound=ChannelTable)


def with_defaults(**defaults: Any) -> Callable[[type[TableT]], type[TableT]]:
    """Give a subclass other defaults. Its keys keep their types, ranges and help."""

    def decorate(table: type[TableT]) -> type[TableT]:
        fields: dict[str, Any] = {}
        for name, default in defaults.items():
            field = table.model_fields[name]
            fields[name] = field.rebuild_annotation(), Field(default, description=field.description)
        return create_model(table.__name__, __base__=table, __module__=table.__module__, **fields)

    return decorate


class Moving(ChannelTable):
    """A model whose users have speeds."""

    # The keys beside those of the motion in which the users of a study may differ.
    personal_keys: ClassVar[tuple[str, ...]] = ()

    carrier_frequency: float = Field(default=3.5e9, ge=1e6, le=1e12)
    """In Hz."""
    speed: float | None = Field(default=3.0, ge=0, le=1e4)
    """Of each user, in m/s."""
    max_doppler: float | None = Field(default=None, ge=0, le=1e6)
    """In place of `speed`: the maximum Doppler shift, in Hz."""
    speed_range: list[Speed] | None = Field(default=None, min_length=2, max_length=2)
    """In place of `speed`: [low, high], from which each user draws its own in each trial."""
    max_doppler_range: list[Doppler] | None = Field(default=None, min_length=2, max_length=2)
    """The same for the maximum Doppler shift."""
    per_user: list[dict[str, Any]] = Field(default=[], max_length=64)
    """Tables that the users take in turn, such as [{ speed = 1 }, { speed = 30 }]. Each may set one of the
    four keys above, and `profile` and `delay_spread` where the model has them."""

    @model_validator(mode="before")
    @classmethod
    def _stated_motion_replaces_the_default(cls, keys: Any) -> Any:
        if isinstance(keys, dict) and any(keys.get(name) is not None for name in MOTION_KEYS):
            return dict.fromkeys(cls._speed_keys()) | keys
        return keys

    @model_validator(mode="after")
    def _motion_is_stated_once(self) -> Self:
        given = [name for name in MOTION_KEYS if getattr(self, name) is not None]
        if len(given) > 1:
            raise InputError(f'Give channel.{given[0]} or channel.{given[1]}, not both; "none" unsets a key.')
        if not given and not self._has_other_speeds():
            raise InputError("channel.speed is unset, and no other key gives every user a speed.")
        for name in MOTION_KEYS[2:]:
            if (bounds := getattr(self, name)) and bounds[0] > bounds[1]:
                raise InputError(f"channel.{name} must be [low, high], got {bounds}.")
        self.of_users(len(self.per_user))
        return self

    @classmethod
    def _speed_keys(cls) -> list[str]:
        return [name for name in cls.model_fields if name in MOTION_KEYS or name.endswith("_speed")]

    def _has_other_speeds(self) -> bool:
        return False

    @property
    def wavelength(self) -> float:
        return SPEED_OF_LIGHT / self.carrier_frequency

    @property
    def speeds(self) -> tuple[float, float]:
        """The least and the greatest, in m/s."""
        in_hertz = self.max_doppler if self.max_doppler_range is None else self.max_doppler_range
        given = (
            self.speed_range or self.speed or 0.0
            if in_hertz is None
            else np.multiply(in_hertz, self.wavelength)
        )
        low, high = np.broadcast_to(given, 2).tolist()
        return low, high

    def draw_speed(self, rng: np.random.Generator) -> float:
        return rng.uniform(*self.speeds)

    def of_users(self, count: int) -> list[Self]:
        """Each user's own table."""
        tables = [self._with(entry, number) for number, entry in enumerate(self.per_user[:count], 1)] or [
            self
        ]
        return [tables[user % len(tables)] for user in range(count)]

    def user_notes(self, users: int) -> tuple[str, ...]:
        if len(self.per_user) <= users:
            return ()
        return (f"With link.users = {users}, only the first {users} of channel.per_user are used.",)

    def _with(self, entry: dict[str, Any], number: int) -> Self:
        where, allowed = f"Entry {number} of channel.per_user", (*MOTION_KEYS, *self.personal_keys)
        for name, value in entry.items():
            if name not in allowed:
                raise InputError(f"{where}: {unknown_name('setting', name, allowed)}")
            if isinstance(value, bool):
                raise InputError(f"{where}: {name} does not take true or false.")
        replaced = self._speed_keys() if any(name in MOTION_KEYS for name in entry) else []
        own = {name: value.upper() if isinstance(value, str) else value for name, value in entry.items()}
        try:
            return self.model_validate(dict(self) | dict.fromkeys(replaced) | own | {"per_user": []})
        except ValidationError as error:
            problem = error.errors()[0]
            cause = problem["msg"].removeprefix("Value error, ").replace("Input should", "must").rstrip(".")
            name = f"{problem['loc'][0]} " if problem["loc"] else ""
            raise InputError(f"{where}: {name}{cause}.") from None
