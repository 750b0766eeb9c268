"""What every feedback scheme is: settings that make a user and a station, which share only bits."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from chanest import checks
from chanest.arrays import Array
from chanest.errors import InputError
from chanest.feedback.bits import Field, check_bits
from chanest.feedback.subbands import subband_index, unit_peak

MAX_RANK = 4


class User(ABC):
    """The end that measures the channel.

    >>> import numpy as np
    >>> from chanest.feedback import make_scheme
    >>> user = make_scheme("nr-type1", ports=(8, 2), subbands=13).user()
    >>> len(user.report(np.ones((52, 4, 32))))
    34
    """

    @abstractmethod
    def report(self, h: ArrayLike) -> Array:
        """A 1-D array of 0 and 1, for the channel h [resource blocks, receive antennas, ports]."""

    def report_in_noise(self, h: Array, noise_var: float) -> Array:
        """What a full report calls in place of `report`. Define it if the noise changes the best precoder."""
        return self.report(h)

    def acknowledge(self, received: bool) -> None:
        """Learn whether the latest report arrived. A link without acknowledgements never calls this."""
        checks.flag("received", received)


class Station(ABC):
    """The end that precodes.

    >>> from chanest.feedback import make_scheme
    >>> station = make_scheme("nr-type1", ports=(8, 2), subbands=13).station()
    >>> station.receive(None).shape  # a lost report still gives a precoder
    (13, 32, 1)
    """

    @abstractmethod
    def receive(self, bits: ArrayLike | None) -> Array:
        """The precoder [subbands, ports, rank] after this report, for h @ w. None is a lost report."""

    def precoder(self, interval: int = 0) -> Array:
        """The precoder of a later slot interval. Only a scheme with several `intervals` must define it."""
        raise NotImplementedError(f"{type(self).__name__} does not define precoder(interval).")


@dataclass(kw_only=True)
class Scheme(ABC):
    """The settings that both ends know. All that changes from report to report belongs in the ends.

    Attributes:
        ports: (N1, N2), for 2 N1 N2 ports in 3GPP's order: polarisation slowest, then N1, then N2.
        subbands: The number of precoders across the band. `subband_index` maps resource blocks to them.
        rank: The number of layers.
        intervals: The number of slot intervals that one report describes. It is 1 unless a scheme sets it.

    >>> from chanest.feedback import make_scheme
    >>> scheme = make_scheme("nr-etype2", ports=(8, 2), subbands=13, combination=1)
    >>> scheme.num_ports, scheme.pmi_bits
    (32, 62)
    """

    ports: tuple[int, int]
    subbands: int
    rank: int = 1
    intervals = 1

    def __post_init__(self) -> None:
        if not isinstance(self.ports, tuple | list | np.ndarray) or np.shape(self.ports) != (2,):
            raise InputError(f"ports must be (N1, N2), such as (8, 2) for 32 ports, got {self.ports!r}.")
        self.ports = checks.integer("N1", self.ports[0], 1), checks.integer("N2", self.ports[1], 1)
        self.subbands = checks.integer("subbands", self.subbands, 1)
        self.rank = checks.integer("rank", self.rank, 1, min(MAX_RANK, self.num_ports))

    @abstractmethod
    def user(self) -> User:
        """A new user, which has sent nothing."""

    @abstractmethod
    def station(self) -> Station:
        """A new station, which has received nothing."""

    @property
    def num_ports(self) -> int:
        """The number of antenna ports, 2 N1 N2."""
        return 2 * self.ports[0] * self.ports[1]

    @property
    def pmi_bits(self) -> int | None:
        """The length of the longest report, if the scheme states one."""
        return None

    @property
    def subbands_per_cqi(self) -> int:
        """How many neighbouring subbands share one subband CQI."""
        return 1

    def size_field(self, bits: Array | None, max_rank: int) -> Field:
        """What Part 1 of a full report says about the length of `bits`. With None, only its width counts."""
        return 0, 0

    def default_precoder(self) -> Array:
        """The precoder before any report: one port for each layer, which favours no direction."""
        layers = np.eye(self.num_ports, self.rank, dtype=complex) / np.sqrt(self.rank)
        return np.tile(layers, (self.subbands, 1, 1))

    def check_channel(self, h: Any) -> Array:
        """h as a complex array. With several `intervals`, it gets them as its first axis."""
        channel = checks.finite_array("h", h).astype(complex)
        shape = channel.shape
        if shape[:-3] not in ((), (self.intervals,)) or len(shape) < 3 or shape[-1] != self.num_ports:
            optional = f", or {self.intervals} intervals of that" if self.intervals > 1 else ""
            raise InputError(
                f"h must be [resource blocks, receive antennas, {self.num_ports} ports]{optional}, "
                f"got shape {list(shape)}."
            )
        if shape[-2] < self.rank:
            raise InputError(f"Rank {self.rank} needs as many receive antennas, but h has {shape[-2]}.")
        subband_index(shape[-3], self.subbands)
        if self.intervals == 1:
            return channel.reshape(shape[-3:])
        return np.broadcast_to(channel, (self.intervals, *shape[-3:]))

    def check_precoder(self, w: Any, batch: tuple[int, ...] = ()) -> Array:
        """w scaled to unit power on each subband. A subband of zeros gets the default precoder."""
        name, shape = f"The precoder of {type(self).__name__}", (self.subbands, self.num_ports, self.rank)
        precoder = checks.finite_array(name, w)
        if precoder.shape != (*batch, *shape):
            raise InputError(f"{name} must have shape {[*batch, *shape]}, got {list(precoder.shape)}.")
        used = precoder.any(axis=(-2, -1), keepdims=True)
        precoder = np.where(used, unit_peak(precoder, axis=(-2, -1)), self.default_precoder())
        return precoder / np.linalg.norm(precoder, axis=(-2, -1), keepdims=True)


@dataclass(kw_only=True)
class Codebook(Scheme):
    """A scheme in which each report stands alone, such as the standard's codebooks or an autoencoder.

    A subclass defines `encode` and `decode`. Its ends check the channel and the bits, scale the precoder to
    unit power, and keep the last precoder when a report is lost.

    >>> import numpy as np
    >>> from chanest.feedback import Codebook
    >>> class BestPort(Codebook):
    ...     def encode(self, h):
    ...         return np.arange(self.num_ports) == abs(h).sum(axis=(0, 1)).argmax()
    ...     def decode(self, bits):
    ...         return np.tile(bits[:, None], (self.subbands, 1, 1))
    >>> scheme = BestPort(ports=(2, 1), subbands=1)
    >>> bits = scheme.user().report([[[0.1, 0.2, 0.9, 0.3]]])
    >>> abs(scheme.station().receive(bits)).ravel().tolist()
    [0.0, 0.0, 1.0, 0.0]
    """

    @abstractmethod
    def encode(self, h: Array) -> ArrayLike:
        """The bits for h [resource blocks, receive antennas, ports], with several `intervals` in front."""

    @abstractmethod
    def decode(self, bits: Array) -> ArrayLike:
        """The precoder [subbands, ports, rank], with several `intervals` in front."""

    def user(self) -> User:
        return CodebookUser(self)

    def station(self) -> Station:
        return CodebookStation(self)


class CodebookUser(User):
    """Encodes each channel by itself."""

    def __init__(self, codebook: Codebook) -> None:
        self._codebook = codebook

    def report(self, h: ArrayLike) -> Array:
        return check_bits(self._codebook.encode(self._codebook.check_channel(h)))


class CodebookStation(Station):
    """Holds the last report's precoders. After a lost report, that of the last interval stands for all."""

    def __init__(self, codebook: Codebook) -> None:
        self._codebook = codebook
        self._precoders = codebook.default_precoder()[None]  # one for each interval

    def receive(self, bits: ArrayLike | None) -> Array:
        codebook = self._codebook
        if bits is None:
            self._precoders = self._precoders[-1:]
        elif codebook.intervals == 1:
            self._precoders = codebook.check_precoder(codebook.decode(check_bits(bits)))[None]
        else:
            self._precoders = codebook.check_precoder(
                codebook.decode(check_bits(bits)), (codebook.intervals,)
            )
        return self.precoder()

    def precoder(self, interval: int = 0) -> Array:
        last = len(self._precoders) - 1
        return self._precoders[min(checks.integer("interval", interval), last)].copy()
