"""A user's own model: an object whose `draw` gives one user's channel."""

from typing import Any, Literal

import numpy as np

from chanest.arrays import Array, Vector
from chanest.channels.base import Channel, Geometry, Multipath, PathChannel, Source, Statistics
from chanest.channels.models.named import Named
from chanest.channels.profiles import MAX_DELAY
from chanest.errors import InputError
from chanest.plugins import import_object


class OwnTable(Named):
    """A model of your own, with a method `draw(rng, station, user)` that returns one user's `Channel`."""

    model: Literal["own"] = "own"
    """A model with chanest's interface."""

    def source(self, link: Geometry) -> Source:
        factory = import_object(self.factory)
        with self._blamed():
            model = factory(**self.arguments)
        if not callable(getattr(model, "draw", None)):
            hint = ' A Sionna model needs channel.model = "sionna".' * callable(model)
            raise self._error(f"made a {type(model).__name__}, which has no method draw.{hint}")

        def draw(rng: np.random.Generator) -> list[Channel]:
            with self._blamed():
                drawn = [model.draw(own, link.station, link.user) for own in rng.spawn(link.users)]
                return [_guarded(channel, self, link) for channel in drawn]

        source = self._probed(link, draw, "the rng that it is given")
        (channel, *_), times = draw(np.random.default_rng(0)), link.times[[0, -1]]
        both, last = (channel.response(at, link.frequencies[:1])[-1] for at in (times, times[1:]))
        if not np.allclose(both, last, 0, 1e-4 * np.abs(both).max()):
            raise self._error(
                "gave two responses for one time. All that is random belongs in draw, and a channel may be "
                "asked for any times in any order."
            )
        if (paths := channel.paths(times)) is None:
            return source._replace(has_paths=False)
        taps = paths.delays * link.sample_rate
        on_taps = np.allclose(taps, taps.round(), 0, 1e-3)
        return source._replace(has_statistics=channel.statistics is not None, has_support=on_taps)


class _Guard:
    """Checks what a user's channel returns."""

    def __init__(self, channel: Channel, table: OwnTable, link: Geometry) -> None:
        self._channel, self._table, self._ends = channel, table, (link.user.size, link.station.size)
        self.statistics, self.labels, self.level = channel.statistics, channel.labels, channel.level

    def _checked(self, what: str, values: Any, axes: str, *shapes: tuple[int, ...]) -> Array:
        array = np.asarray(values)
        if array.shape not in shapes:
            raise InputError(f"its {what} must be [{axes}], here {list(shapes[0])}; got {list(array.shape)}.")
        if not np.isfinite(array).all():
            raise InputError(f"there is NaN or infinity in its {what}.")
        return array


class _GuardedResponse(_Guard, Channel):
    def response(self, times: Vector, frequencies: Vector) -> Array:
        with self._table._blamed():
            h, shape = self._channel.response(times, frequencies), (len(times), len(frequencies), *self._ends)
            return self._checked("response", h, "times, frequencies, user.size, station.size", shape) + 0j


class _GuardedPaths(_Guard, PathChannel):
    def paths(self, times: Vector) -> Multipath:
        with self._table._blamed():
            if (paths := self._channel.paths(times)) is None:
                raise InputError("its channel has paths at some times, and none at others.")
            delays, gains = paths
            shape = len(times), np.atleast_1d(delays).shape[-1]
            delays = self._checked("delays", delays, "paths] or [times, paths", shape[1:], shape)
            gains = self._checked("gains", gains, "times, paths, user.size, station.size", shape + self._ends)
            if np.abs(delays).max() > MAX_DELAY:
                raise InputError(f"delays are in seconds, up to {MAX_DELAY:g}; got {np.abs(delays).max():g}.")
            if self.statistics is not None and self.statistics.powers is not None:
                self._checked("statistics.powers", self.statistics.powers, "paths", shape[1:])
            return Multipath(delays.astype(float), gains + 0j)


def _guarded(channel: Any, table: OwnTable, link: Geometry) -> Channel:
    if not isinstance(channel, Channel):
        raise InputError(f"draw returned {type(channel).__name__}, and not a chanest.channels.Channel.")
    if not isinstance(channel.statistics, Statistics | None):
        raise InputError("a channel's statistics must be a chanest.channels.Statistics.")
    return (_GuardedResponse if channel.paths(link.times[:1]) is None else _GuardedPaths)(
        channel, table, link
    )
