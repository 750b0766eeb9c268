"""The one interface between links and channels.

A link describes itself by a `Geometry`. A model's table turns that into a `Source`, which draws a `Channel`
for each user. Times are in seconds from the start of a trial, and frequencies in Hz from the carrier.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from itertools import pairwise
from typing import TYPE_CHECKING, Literal, NamedTuple

import numpy as np

from chanest.arrays import Array, Matrix, Vector, abs2, phasor
from chanest.channels.panels import Panel
from chanest.channels.pulses import Pulse
from chanest.errors import InputError

if TYPE_CHECKING:
    from chanest.doppler.spectrum import Spectrum

SPEED_OF_LIGHT = 299_792_458.0
# A moving delay's response is interpolated over stretches in which it turns the band's edge by at most the
# first of these angles, in radians. Below the second it is held. Either leaves an error under -70 dB.
INTERPOLATED_TURN, HELD_TURN = 0.05, 6e-4

UnitPower = Literal["on average", "in each trial", "never"]
# The times that a term covers, its basis [frequencies, N], and its gains [those times, N, antennas, ports].
Term = tuple[slice, Matrix, Array]


class Geometry(NamedTuple):
    """What a model needs to know of a link.

    Attributes:
        users: In a trial.
        station: The base station's ports, in the link's order.
        user: Each user's antennas.
        step: The seconds from one OFDM symbol to the next, or from one slot to the next on the FDD link.
        steps: In a trial.
        subcarriers: The link's own, as signed multiples of `spacing`.
        spacing: In Hz.
        uplink: The users send.
        fft_size: Of the link's receiver, where it has one.
        substeps: How often the link looks at the channel in each step.
        grid: Where the link looks at the channel. With "subcarriers" and "subbands" it looks at its own steps
            and subcarriers alone, and with "subbands" each of those stands for a part of the band.
    """

    users: int
    station: Panel
    user: Panel
    step: float
    steps: int
    subcarriers: Vector
    spacing: float
    uplink: bool = False
    fft_size: int | None = None
    substeps: int = 1
    grid: Literal["subcarriers", "subbands", "anywhere"] = "anywhere"

    @property
    def times(self) -> Vector:
        return np.arange(self.steps * self.substeps) * (self.step / self.substeps)

    @property
    def duration(self) -> float:
        """From the first of `times` to the last."""
        return (self.steps - 1 / self.substeps) * self.step

    @property
    def frequencies(self) -> Vector:
        return self.subcarriers * self.spacing

    @property
    def bandwidth(self) -> float:
        return float(np.ptp(self.subcarriers) + 1) * self.spacing

    @property
    def sample_rate(self) -> float:
        """One over the spacing of the taps."""
        return self.fft_size * self.spacing if self.fft_size else self.bandwidth


class Multipath(NamedTuple):
    """A channel's paths at some times.

    Attributes:
        delays: In seconds, [paths]. Delays that move are [times, paths].
        gains: [times, paths, the user's antennas, the base station's ports].

    >>> import numpy as np
    >>> from chanest.channels import Multipath
    >>> Multipath(np.array([0, 1e-7]), np.ones((14, 2, 1, 4))).gains.shape
    (14, 2, 1, 4)
    """

    delays: Array
    gains: Array


class Statistics(NamedTuple):
    """What a genie is told of one user's paths.

    Attributes:
        spectrum: Their Doppler spectrum, in Hz.
        powers: Their mean powers, [paths]. Without them, the genie gets the powers and the covariance of the
            ports that the trial itself has.
        station: The covariance of the ports is S S^H for this S, [ports, any]. By default it is the identity.
        user: The covariance of the user's antennas. By default it is the identity.
        is_separable: Every path has that covariance of the ports at every Doppler shift, for all users.

    >>> import numpy as np
    >>> from chanest.channels import Statistics
    >>> from chanest.doppler import Spectrum
    >>> Statistics(Spectrum.of(spread=100.0), np.array([0.8, 0.2])).powers.tolist()  # Jakes, up to 100 Hz
    [0.8, 0.2]
    """

    spectrum: "Spectrum"
    powers: Vector | None = None
    station: Matrix | None = None
    user: Matrix | None = None
    is_separable: bool = False


class Channel(ABC):
    """The channel between a base station's ports and one user's antennas. A subclass defines `response`.

    Attributes:
        labels: Facts about the user, such as its speed, which `chanest export` writes.
        level: The power that path loss leaves. A link that normalises the channel scales it to this.

    >>> import numpy as np
    >>> from chanest.channels import Channel
    >>> class Flat(Channel):
    ...     def response(self, times, frequencies):
    ...         return np.ones((len(times), len(frequencies), 2, 8))
    >>> Flat().uplink(np.zeros(1), np.zeros(12)).shape
    (1, 12, 8, 2)
    """

    statistics: Statistics | None = None
    labels: Mapping[str, float] = {}
    level: float = 1.0

    @abstractmethod
    def response(self, times: Vector, frequencies: Vector) -> Array:
        """The downlink's matrices, [times, frequencies, the user's antennas, the base station's ports].

        Times are in seconds and frequencies in Hz from the carrier. Each call must describe the same channel.
        """

    def uplink(self, times: Vector, frequencies: Vector) -> Array:
        """The same channel in the other direction, [times, frequencies, ports, antennas]."""
        return self.response(times, frequencies).swapaxes(-1, -2)

    def paths(self, times: Vector) -> Multipath | None:
        """The delays and gains at these times, if the channel is made of paths."""
        return None


class SeparableChannel(Channel):
    """A channel whose response is a sum of a few functions of frequency, each with its own gains."""

    @abstractmethod
    def terms(self, times: Vector, frequencies: Vector) -> Iterator[Term]:
        """They cover the times in order."""

    def response(self, times: Vector, frequencies: Vector) -> Array:
        parts = [
            (basis @ gains.reshape(*gains.shape[:2], -1)).reshape(len(gains), len(basis), *gains.shape[2:])
            for _, basis, gains in self.terms(np.asarray(times, float), np.asarray(frequencies, float))
        ]
        return parts[0] if len(parts) == 1 else np.concatenate(parts)


class PathChannel(SeparableChannel):
    """A channel that is made of paths. A subclass defines `paths`, and the response follows from those.

    >>> import numpy as np
    >>> from chanest.channels import Multipath, PathChannel
    >>> class Echo(PathChannel):
    ...     def paths(self, times):
    ...         return Multipath(np.array([0, 1e-6]), np.ones((len(times), 2, 1, 1)))
    >>> abs(Echo().response([0.0], [0.0, 500e3])).round(3).ravel().tolist()
    [2.0, 0.0]
    """

    @abstractmethod
    def paths(self, times: Vector) -> Multipath:
        """The delays and gains at these times, in seconds. Each call must describe the same channel."""

    def terms(self, times: Vector, frequencies: Vector) -> Iterator[Term]:
        def basis(delays: Vector) -> Matrix:
            return phasor(np.multiply.outer(-frequencies, delays))

        return path_terms(self.paths(times), basis, np.abs(frequencies).max())


class Source(NamedTuple):
    """Draws the users of a trial.

    Attributes:
        draw: Gives each user's channel. All randomness comes from its argument.
        notes: What the report says of the model.
        unit_power: When the link gives each user a power of 1. "never" keeps the channel as it is drawn.
        has_paths: Whether the channels offer paths.
        has_statistics: Whether they offer statistics.
        has_support: Whether a few taps hold each of them.
        has_angles: Whether their paths are plane waves on the base station's panel.
        pulse: What the link's filters make of each path.
    """

    draw: Callable[[np.random.Generator], list[Channel]]
    notes: tuple[str, ...] = ()
    unit_power: UnitPower = "never"
    has_paths: bool = True
    has_statistics: bool = False
    has_support: bool = False
    has_angles: bool = False
    pulse: Pulse = Pulse()


class Scaled(SeparableChannel):
    """Another channel times a factor."""

    def __init__(self, channel: Channel, factor: float) -> None:
        self._channel, self._factor = channel, factor
        self.labels, self.level = channel.labels, channel.level

    def terms(self, times: Vector, frequencies: Vector) -> Iterator[Term]:
        if not isinstance(self._channel, SeparableChannel):
            yield slice(None), np.eye(len(frequencies), dtype=np.float32), self.response(times, frequencies)
            return
        for rows, basis, gains in self._channel.terms(times, frequencies):
            yield rows, basis * self._factor, gains

    def response(self, times: Vector, frequencies: Vector) -> Array:
        return self._channel.response(times, frequencies) * self._factor


def normalising_factor(channel: Channel, h: Array) -> float:
    """What gives this sample of a channel's response unit power, apart from its path loss."""
    if not (power := abs2(h).mean(dtype=float)):
        raise InputError("A user's channel has no power, which channel.normalise cannot scale to 1.")
    return float(np.sqrt(channel.level / power))


def precoded(channel: Channel, times: Vector, frequencies: Vector, w: Array, bundle_size: int) -> Array:
    """h @ w as [antennas, layers, times, frequencies], for w [bundles, ports, layers]."""
    w = w.astype(np.complex64)
    if not isinstance(channel, SeparableChannel):
        by_tone = w[np.arange(len(frequencies)) // bundle_size]
        return (channel.response(times, frequencies) @ by_tone).transpose(2, 3, 0, 1).astype(np.complex64)
    parts = []
    # Precoding the gains first spares the response of every port on every subcarrier.
    for _, basis, gains in channel.terms(times, frequencies):
        count, terms, antennas, ports = gains.shape
        by_port = gains.transpose(3, 2, 0, 1).reshape(ports, -1)
        h = np.empty((w.shape[-1], antennas, count, len(frequencies)), np.complex64)
        for index, precoder in enumerate(w):
            bundle = slice(index * bundle_size, (index + 1) * bundle_size)
            by_layer = (precoder.T @ by_port).reshape(-1, terms)
            h[..., bundle] = (by_layer @ basis[bundle].T).reshape(*h.shape[:3], -1)
        parts.append(h.swapaxes(0, 1))
    return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=2)


def stretches(delays: Array, edge: float) -> list[slice]:
    """The stretches of time in which no delay turns the frequency `edge` by more than `INTERPOLATED_TURN`."""
    if delays.ndim == 1:
        return [slice(None)]
    turned = 2 * np.pi * edge * np.abs(np.diff(delays, axis=0)).max(axis=1).cumsum()
    starts = np.flatnonzero(np.diff(turned // INTERPOLATED_TURN, prepend=0)) + 1
    return [slice(*ends) for ends in pairwise([0, *starts.tolist(), len(delays)])]


def path_terms(paths: Multipath, basis: Callable[[Vector], Matrix], edge: float) -> Iterator[Term]:
    """Paths as terms, where `basis` gives the response of each delay on frequencies up to `edge`."""
    if paths.delays.ndim == 1:
        yield slice(None), basis(paths.delays), paths.gains
        return
    for rows in stretches(paths.delays, edge):
        delays, gains = paths.delays[rows], paths.gains[rows]
        least, width = delays.min(axis=0), np.ptp(delays, axis=0)
        if 2 * np.pi * edge * width.max() <= HELD_TURN:
            yield rows, basis(least + width / 2), gains
            continue
        share = ((delays - least) / np.where(width > 0, width, 1)).astype(np.float32)
        first, last = basis(least), basis(least + width)
        both = np.concatenate([gains, gains * share[..., None, None]], axis=1)
        yield rows, np.hstack([first, last - first]), both
