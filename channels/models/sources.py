"""What a link tells a channel model, and what it gets back."""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import numpy as np

from chanest.arrays import Array, Matrix, Vector, abs2
from chanest.channels.angular import AngularChannel, Cluster
from chanest.channels.antennas import row_by_row
from chanest.channels.pulses import Pulse
from chanest.dictionaries import delay_dictionary
from chanest.doppler.spectrum import Spectrum

UnitPower = Literal["on average", "in each trial", "never"]


class Geometry(NamedTuple):
    """What a channel needs to know of an uplink. It is sampled `substeps` times in each OFDM symbol.

    The receiver has `polarisations` antennas at each of its rows and columns.
    """

    users: int
    rows: int
    columns: int
    sample_rate: float
    symbol_duration: float
    symbols: int
    substeps: int
    polarisations: int = 1
    user_antennas: int = 1

    @property
    def array(self) -> tuple[int, int]:
        return self.rows, self.columns

    @property
    def antennas(self) -> int:
        return self.polarisations * self.rows * self.columns

    @property
    def senders(self) -> int:
        """The antennas of all users, which are counted user by user."""
        return self.users * self.user_antennas

    @property
    def steps(self) -> int:
        return self.symbols * self.substeps

    @property
    def rate(self) -> float:
        return self.substeps / self.symbol_duration

    @property
    def sampling(self) -> dict[str, Any]:
        """The arguments of a draw from one of Sionna's models."""
        return {"users": self.users, "steps": self.steps, "rate": self.rate}


class Multipath(NamedTuple):
    """One draw of a channel. Where users have several antennas, each of those stands on the users' axis.

    Attributes:
        gains: [antennas, users, paths, steps].
        delays: [users, paths], in seconds.
        powers: The mean of |gains|^2 that a genie is told, [users, paths].
        spatial: The antennas' covariance is S S^H for this S, [users, antennas, any], up to a
            factor. Without it, they are independent.
        is_measured: Whether those two are the draw's own.
    """

    gains: Array
    delays: Matrix
    powers: Matrix
    spatial: Array | None = None
    is_measured: bool = False

    @classmethod
    def measured(cls, gains: Array, delays: Matrix) -> "Multipath":
        """With the draw's own statistics, for a model that states none."""
        by_user = gains.swapaxes(0, 1).reshape(len(delays), len(gains), -1)
        return cls(gains, delays.astype(float), abs2(gains).mean(axis=(0, 3)), by_user, is_measured=True)

    def precoded(self, precoder: Matrix) -> "Multipath":
        """With each user's layers in place of its antennas, which share their delays and statistics."""
        antennas, layers = precoder.shape
        own = np.arange(0, len(self.delays), antennas).repeat(layers)
        gains = precode(self.gains, precoder)
        if self.is_measured:
            return self.measured(gains, self.delays[own])
        powers = self.powers[own] * np.resize(abs2(precoder).sum(axis=0), len(own))[:, None]
        return Multipath(gains, self.delays[own], powers, None if self.spatial is None else self.spatial[own])


def precode(values: Array, precoder: Matrix | None) -> Array:
    """From [antennas, the users' antennas, ...] to [antennas, the users' layers, ...]."""
    if precoder is None:
        return values
    by_user = values.reshape(len(values), -1, len(precoder), values[0, 0].size)
    return (precoder.T @ by_user).reshape(len(values), -1, *values.shape[2:])


class Source(NamedTuple):
    """A channel made of paths.

    Attributes:
        draw: One trial's paths.
        spectrum: How they fade, in cycles per OFDM symbol. None if the statistics are not known.
        pulse: What shapes them.
        has_support: Whether a few taps hold the channel.
        unit_power: When each user's channel has a power of 1: "on average", "in each trial", or
            "never" for a channel that keeps its own.
        notes: What the report says of it.
        has_angles: Whether its paths are plane waves on the link's array.
    """

    draw: Callable[[np.random.Generator], Multipath]
    spectrum: Spectrum | None
    pulse: Pulse = Pulse()
    has_support: bool = False
    unit_power: UnitPower = "on average"
    notes: tuple[str, ...] = ()
    has_angles: bool = False


class FddGeometry(NamedTuple):
    """What a channel needs to know of the FDD link. It is sampled once in each slot."""

    users: int
    array: tuple[int, int]
    subcarriers: int
    slots: int
    slot_duration: float

    @property
    def antennas(self) -> int:
        return self.array[0] * self.array[1]

    def response(self, gains: Array, delays: Vector, spacing: float) -> Array:
        """[subcarriers, slots, antennas], from gains [antennas in Sionna's order, paths, slots]."""
        frequencies = (np.arange(self.subcarriers) - self.subcarriers // 2) * spacing
        by_path = row_by_row(gains.transpose(1, 2, 0), self.array)
        return np.tensordot(delay_dictionary(frequencies, delays), by_path, axes=1)


class User(NamedTuple):
    """The true channel h [subcarriers, slots, antennas], and its paths where they are known."""

    h: Array
    cluster: Cluster | None = None


class FddSource(NamedTuple):
    """Draws users. `model` is their statistics where those are known, and `notes` go into the report."""

    draw: Callable[[np.random.Generator], User]
    model: AngularChannel | None = None
    notes: tuple[str, ...] = ()
