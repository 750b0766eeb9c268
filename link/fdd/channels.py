"""The [channel] table of an FDD study, and the users that it draws."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import numpy as np
from pydantic import Field

from chanest.arrays import Array
from chanest.channels.angular import AngularChannel, Cluster
from chanest.channels.cdl import cdl_response, check_cdl_size
from chanest.errors import InputError
from chanest.link.base import Table
from chanest.link.recorded import RecordedChannel

if TYPE_CHECKING:
    from chanest.link.fdd.settings import FddSettings

SPEED_OF_LIGHT = 299_792_458.0


class User(NamedTuple):
    """The true channel h [subcarriers, slots, antennas], and its paths where they are known."""

    h: Array
    cluster: Cluster | None = None


class Source(NamedTuple):
    """Draws users. `model` is their statistics where those are known, and `notes` go into the report."""

    draw: Callable[[np.random.Generator], User]
    model: AngularChannel | None = None
    notes: tuple[str, ...] = ()


class _Moving(Table):
    carrier_frequency: float = Field(default=2e9, ge=1e6, le=1e12)
    """In Hz."""
    speed: float = Field(default=7.5, ge=0, le=1e4)
    """Of each user, in m/s."""


class AngularSettings(_Moving):
    """One cluster of paths for each user. Subcarriers share its angles and fade independently."""

    model: Literal["angular"] = "angular"
    """A sparse angular channel."""
    angle_spread: float = Field(default=10.0, ge=0, le=180)
    """The full width of the cluster, in degrees."""
    on_grid: bool = True
    """The paths are adjacent DFT beams. If false, their angles are uniform within the spread."""
    paths: int | None = Field(default=None, ge=1, le=1024)
    """By default, as many as there are DFT beams within the spread."""
    fading: Literal["jakes", "ar1"] = "jakes"
    """AR(1) has the same correlation from slot to slot as Jakes."""

    def source(self, link: "FddSettings") -> Source:
        doppler = self.speed * self.carrier_frequency / SPEED_OF_LIGHT * link.slot_duration
        model = AngularChannel(
            link.array_shape, self.angle_spread, doppler, self.on_grid, self.paths, self.fading
        )

        def draw(rng: np.random.Generator) -> User:
            cluster = model.cluster(rng)
            return User(model.response(cluster, rng, link.slots, link.subcarriers), cluster)

        note = (
            f"The maximum Doppler shift is {doppler / link.slot_duration:.3g} Hz, so successive slots "
            f"correlate by {model.autocorrelation(2)[1]:.4f}."
        )
        return Source(draw, model, (note,))


class CdlSettings(_Moving):
    """Sionna's 3GPP clustered delay line. Each user lies in its own direction and has unit mean power."""

    model: Literal["cdl"] = "cdl"
    """A CDL model of TR 38.901."""
    profile: Literal["A", "B", "C", "D", "E"] = "B"
    """D and E have a line of sight."""
    delay_spread: float = Field(default=100e-9, ge=0, le=1e-4)
    """In seconds."""
    subcarrier_spacing: float = Field(default=720e3, gt=0, le=1e10)
    """Between the link's subcarriers, in Hz. Each stands for one subband."""

    def source(self, link: "FddSettings") -> Source:
        check_cdl_size(link.antennas, link.slots)
        frequencies = (np.arange(link.subcarriers) - link.subcarriers // 2) * self.subcarrier_spacing
        options: dict[str, Any] = self.model_dump(exclude={"model", "subcarrier_spacing"}) | {
            "step_duration": link.slot_duration
        }
        return Source(
            lambda rng: User(cdl_response(rng, link.array_shape, link.slots, frequencies, **options))
        )


def recorded_source(channel: RecordedChannel, link: "FddSettings") -> Source:
    """Each user is a random stretch of a random trace."""
    if link.subcarriers > 1:
        raise InputError(f"A recorded array has one subcarrier, but link.subcarriers is {link.subcarriers}.")
    replay = channel.open("array")

    def draw(rng: np.random.Generator) -> User:
        return User(replay.array_response(rng, link.slots, link.antennas)[None])

    # A recording that is too small is refused now, and not in the first trial.
    draw(np.random.default_rng(0))
    notes = [replay.note]
    if link.users > 1:
        notes.append("Users draw their traces independently, so two of them may share one.")
    return Source(draw, notes=tuple(notes))
