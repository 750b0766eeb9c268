"""The settings of tracked feedback, and its two ends."""

import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from numpy.typing import ArrayLike

from chanest import checks
from chanest.arrays import Array
from chanest.errors import ChanestWarning, InputError
from chanest.feedback.base import Codebook, Scheme, Station, User
from chanest.feedback.bits import check_bits, width
from chanest.feedback.etype2 import EnhancedTypeII
from chanest.feedback.subbands import eigenvectors, nearest_precoder
from chanest.feedback.tracked.belief import Belief, LeakyBelief, SparseBelief
from chanest.feedback.tracked.innovation import apply, decode, encode
from chanest.feedback.tracked.search import best_innovation
from chanest.feedback.type1 import TypeI

MAX_PORTS, MAX_SUBBANDS, MAX_BITS = 256, 275, 20_000
# A report must hold its three indices and one value, beside that value's position.
OVERHEAD_BITS = 13


@dataclass(kw_only=True)
class Tracked(Scheme):
    """Both ends run the same tracker, and a report carries only what it does not know. Not a 3GPP format.

    Attributes:
        bits: The length of each report. The first is that of the largest NR codebook that fits, if one does.
        acknowledged: Whether the user learns of each report's fate before it sends the next.

    >>> import numpy as np
    >>> from chanest.feedback import eigenvectors, sgcs
    >>> from chanest.feedback.tracked import Tracked
    >>> scheme = Tracked(ports=(2, 1), subbands=4, bits=24)
    >>> user, station, h = scheme.user(), scheme.station(), np.cos(np.arange(16.0) ** 2).reshape(4, 1, 4)
    >>> for _ in range(20):
    ...     w = station.receive(user.report(h))
    ...     user.acknowledge(True)
    >>> bool(sgcs(w, eigenvectors(h, subbands=4)) > 0.99)
    True
    """

    bits: int = 62
    acknowledged: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.integer("The number of ports", self.num_ports, 2, MAX_PORTS)
        checks.integer("subbands", self.subbands, 1, MAX_SUBBANDS)
        fewest = OVERHEAD_BITS + width(self.rank * self.subbands * self.num_ports)
        self.bits = checks.integer("bits", self.bits, fewest, MAX_BITS)
        self.acknowledged = checks.flag("acknowledged", self.acknowledged)

    @property
    def pmi_bits(self) -> int:
        return self.bits

    def user(self) -> "TrackedUser":
        return TrackedUser(self)

    def station(self) -> "TrackedStation":
        return TrackedStation(self)

    @cached_property
    def opening(self) -> Codebook | None:
        """The codebook of the first report. With nothing known yet, there is nothing to gain on it."""
        rows = range(1, len(EnhancedTypeII.COMBINATIONS) + 1)
        kinds: list[Callable[..., Codebook]] = [
            TypeI,
            *(partial(EnhancedTypeII, combination=n) for n in rows),
        ]
        allowed: list[Codebook] = []
        for kind in kinds:
            with suppress(InputError):
                allowed.append(kind(ports=self.ports, subbands=self.subbands, rank=self.rank))
        fitting = {size: one for one in allowed if (size := one.pmi_bits or 0) <= self.bits}
        return fitting[max(fitting)] if fitting else None

    def empty_belief(self) -> Belief:
        return (SparseBelief if self.acknowledged else LeakyBelief).empty(
            self.ports, self.subbands, self.rank
        )

    def believe(self, belief: Belief, bits: Array) -> Belief:
        """The belief after a report, from its bits alone."""
        if belief.age == 0 and self.opening:
            return belief.opened(_by_layer(np.asarray(self.opening.decode(bits)) * np.sqrt(self.rank)))
        if len(bits) != self.bits:
            raise InputError(f"This tracked report must have {self.bits} bits, got {len(bits)}.")
        return apply(decode(bits, belief), belief)


class TrackedUser(User):
    """Keeps the station's `belief`, as it is if the latest report arrived."""

    def __init__(self, scheme: Tracked) -> None:
        self._scheme = scheme
        self.belief = scheme.empty_belief()
        self._before: Belief | None = None  # Until the latest report is acknowledged.

    def report(self, h: ArrayLike) -> Array:
        scheme, belief = self._scheme, self.belief
        channel = scheme.check_channel(h)
        if self._before and scheme.acknowledged:
            warnings.warn(
                "The last report was not acknowledged, so it is taken to have arrived. If it was lost, the "
                "station misreads all later ones. Call acknowledge after each, or give acknowledged=False.",
                ChanestWarning,
                stacklevel=2,
            )
        if belief.age == 0 and scheme.opening:
            bits = check_bits(scheme.opening.encode(channel))
            self.belief = scheme.believe(belief, bits)
        else:
            targets = _by_layer(eigenvectors(channel, scheme.subbands, scheme.rank))
            innovation = best_innovation(targets, belief, scheme.bits)
            bits, self.belief = encode(innovation, belief, scheme.bits), apply(innovation, belief)
        self._before = belief
        return bits

    def acknowledge(self, received: bool) -> None:
        received = checks.flag("received", received)
        if self._before is None:
            raise InputError("There is no report to acknowledge; call acknowledge once after each report.")
        if not received:
            self.belief = self._before.after_loss()
        self._before = None


class TrackedStation(Station):
    """Precodes with the orthonormal layers nearest to its `belief`. A lost report leaves the precoder."""

    def __init__(self, scheme: Tracked) -> None:
        self._scheme = scheme
        self.belief = scheme.empty_belief()
        self._precoder = scheme.default_precoder()

    def receive(self, bits: ArrayLike | None) -> Array:
        if bits is None:
            self.belief = self.belief.after_loss()
            return self.precoder()
        self.belief = self._scheme.believe(self.belief, check_bits(bits))
        self._precoder = nearest_precoder(self.belief.mean.transpose(1, 2, 0), self._precoder)
        return self.precoder()

    def precoder(self, interval: int = 0) -> Array:
        checks.integer("interval", interval)
        return self._precoder.copy()


def _by_layer(vectors: Array) -> Array:
    """From unit vectors [subbands, ports, rank] to layers of unit energy, [rank, subbands, ports]."""
    return vectors.transpose(2, 0, 1) / np.sqrt(len(vectors))
