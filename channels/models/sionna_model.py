"""Any Sionna `ChannelModel`, named by its class or by a function that makes it."""

import math
import warnings
from functools import partial
from typing import Literal

import numpy as np
from pydantic import Field

from chanest import backend
from chanest.arrays import Array, abs2
from chanest.channels.base import Channel, Geometry, Source
from chanest.channels.models.named import Named
from chanest.channels.panels import sionna_indices
from chanest.channels.sampled import COARSE_ERROR, SampledPaths, coarseness
from chanest.errors import ChanestWarning, InputError
from chanest.plugins import import_object

_GAIN_AXES = "[batch, receivers, their antennas, transmitters, their antennas, paths, steps]"
_WRONG_DOPPLER = (
    "On an uplink, Sionna 1.2 takes the Doppler shifts from the base station's angles and not the user's, "
    'which makes the channel too easy to track. Use Sionna 2, or channel.model = "cdl" or "urban".'
)


class SionnaTable(Named):
    """Any Sionna `ChannelModel` with one base station. If it has one user, it is drawn once for each."""

    model: Literal["sionna"] = "sionna"
    """A model with Sionna's interface."""
    direction: Literal["uplink", "downlink"] | None = None
    """The direction that the model was built for, if that is not the link's. The channel is then reversed."""
    time_step: float | None = Field(default=None, gt=0)
    """The seconds between the model's samples, which cubic splines join. Without it, the link's own steps."""

    def source(self, link: Geometry) -> Source:
        return self._probed(
            link, partial(self._draw, link), "the generators of sionna.phy.config, such as config.np_rng"
        )

    def _draw(self, link: Geometry, rng: np.random.Generator) -> list[Channel]:
        channels: list[Channel] = []
        streams = [rng] * link.users if link.uplink else rng.spawn(link.users)
        while len(channels) < link.users:
            channels += self._users(link, streams[len(channels)])
        return channels

    def _users(self, link: Geometry, rng: np.random.Generator) -> list[SampledPaths]:
        step = self.time_step or link.step / link.substeps
        gains, delays = self._sample(rng, math.ceil(link.duration / step - 1e-6) + 1, 1 / step)
        ends = [("transmitters", "transmit antennas"), ("receivers", "receive antennas")]
        if (self.direction == "uplink") if self.direction else link.uplink:
            gains, delays, ends = gains.transpose(2, 3, 0, 1, 4, 5), delays.swapaxes(0, 1), ends[::-1]
        users, antennas, stations, ports = gains.shape[:4]
        size, hint = link.station.size, " If it was built for the other direction, set channel.direction."
        has_ports = (
            f"the base station has {size} ports" if link.grid == "anywhere" else f"link.antennas is {size}"
        )
        own = f"each user of this {'uplink' if link.uplink else 'downlink'} has {link.user.size}"
        for count, what, allowed, reason in (
            (stations, ends[0][0], {1}, "the link has one base station"),
            (antennas, ends[1][1], {link.user.size}, own),
            (ports, ends[0][1], {size}, has_ports),
            (users, ends[1][0], {1, link.users}, f"link.users is {link.users}"),
        ):
            if count not in allowed:
                is_reversed = (antennas, ports) == (size, link.user.size)
                raise self._error(f"has {count} as its number of {what}, but {reason}.{hint * is_reversed}")
        gains = gains[:, :, 0, sionna_indices(link.station)].transpose(0, 4, 3, 1, 2)
        if self.time_step and coarseness(gains[0, :65]) > COARSE_ERROR:
            text = f"fades too fast for a channel.time_step of {step:g}. Lower that."
            warnings.warn(f"channel.factory {self.factory!r} {text}", ChanestWarning, stacklevel=2)
        return [SampledPaths(*user, step) for user in zip(delays[:, 0], gains, strict=True)]

    def _sample(self, rng: np.random.Generator, steps: int, rate: float) -> tuple[Array, Array]:
        """Gains [rx, rx antennas, tx, tx antennas, paths, steps] and delays [rx, tx, paths]."""
        backend.seed_sionna(rng)
        factory = import_object(self.factory)
        with self._blamed():
            # A new model for each draw carries no state from trial to trial, and may be random itself.
            model = factory(**self.arguments)
            if not callable(model):
                raise InputError(f"it returned {type(model).__name__}, and not a Sionna ChannelModel.")
            gains, delays = map(backend.to_numpy, model(1, steps, rate))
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
