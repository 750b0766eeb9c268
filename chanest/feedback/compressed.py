"""Compressed feedback: the user sends quantised projections, and a tracker at the station inverts them.

The method is that of Joseph and Varshney, "State Estimation of Linear Systems With Sparse Inputs and
Markov-Modulated Missing Outputs", 2022, applied to the eigenvectors. It is not a 3GPP format.
"""

from collections import deque
from dataclasses import dataclass, field
from functools import cache, cached_property
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from chanest import checks
from chanest.arrays import TINY, Array, Matrix, Vector, abs2, gaussian
from chanest.errors import InputError
from chanest.feedback.base import Scheme, Station, User
from chanest.feedback.beams import dft_bases
from chanest.feedback.bits import check_bits, pack
from chanest.feedback.subbands import eigenvectors, nearest_precoder
from chanest.plugins import option_names
from chanest.trackers.base import OnlineTracker, Tracker
from chanest.trackers.registry import DEFAULT_TRACKER, make_tracker, tracker_class

MAX_BITS, MAX_COEFFICIENTS, MAX_RESOLUTION = 8192, 2048, 4
# The reports to which a tracker that cannot stream is refitted.
WINDOW = 32


@dataclass(kw_only=True)
class Compressed(Scheme):
    """Each report holds the same random projections of the eigenvectors in beams and delays.

    Attributes:
        bits: The most that a report may have. The layers share them equally.
        resolution: The bits of each real number.
        delays: How many are projected, of those nearest to zero. By default, about as many coefficients
            are projected as there are projections.
        scramble: Rotate the projections by the report's number before rounding them. Otherwise a slow
            channel meets the same error in every report, and no tracker can average it away.
        tracker: The station's, as `chanest.make_tracker` takes it.
        tracker_options: For that.

    >>> Compressed(ports=(8, 2), subbands=13, bits=62).sensing.shape
    (31, 32)
    """

    bits: int = 62
    resolution: int = 1
    delays: int | None = None
    scramble: bool = True
    tracker: str | type[Tracker] = DEFAULT_TRACKER
    tracker_options: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        super().__post_init__()
        self.resolution = checks.integer("resolution", self.resolution, 1, MAX_RESOLUTION)
        self.bits = checks.integer("bits", self.bits, 2 * self.resolution * self.rank, MAX_BITS)
        self.scramble = checks.flag("scramble", self.scramble)
        usual = min(max(round(self.projections / self.num_ports), 1), self.subbands)
        self.delays = checks.integer(
            "delays", usual if self.delays is None else self.delays, 1, self.subbands
        )
        checks.integer("The number of ports times delays", self.num_ports * self.delays, 1, MAX_COEFFICIENTS)
        if not isinstance(self.tracker_options, dict):
            raise InputError(f"tracker_options must be a table of options, got {self.tracker_options!r}.")
        self.new_tracker()  # refuses bad options now

    @property
    def projections(self) -> int:
        """The complex numbers that each layer sends."""
        return self.bits // (2 * self.resolution * self.rank)

    @property
    def pmi_bits(self) -> int:
        return 2 * self.resolution * self.rank * self.projections

    def user(self) -> "CompressedUser":
        return CompressedUser(self)

    def station(self) -> "CompressedStation":
        return CompressedStation(self)

    @cached_property
    def dictionary(self) -> Matrix:
        """Orthonormal columns, from delays times beams to subbands times ports."""
        delays = sorted(np.fft.fftfreq(self.subbands), key=abs)[: self.delays]
        over_band = np.exp(-2j * np.pi * np.outer(np.arange(self.subbands), delays)) / np.sqrt(self.subbands)
        return np.kron(over_band, dft_bases(self.ports)[0])

    @cached_property
    def sensing(self) -> Matrix:
        """[projections, coefficients], random, with orthonormal rows or columns."""
        shape = self.projections, self.dictionary.shape[1]
        left, _, right = np.linalg.svd(gaussian(np.random.default_rng(0), shape), full_matrices=False)
        return left @ right

    def phases(self, number: int) -> Vector:
        """Those that scramble the report of this number."""
        return np.exp(2j * np.pi * np.random.default_rng(number * self.scramble).random(self.projections))

    def new_tracker(self) -> Tracker:
        """It is told the variance of the rounding error, and which reports are lost."""
        distortion = lloyd_max(self.resolution).distortion
        given = {"noise_var": distortion / (1 - distortion), "lag": 0, "detect_losses": False}
        accepted = option_names(tracker_class(self.tracker))
        options = {name: value for name, value in given.items() if name in accepted}
        return make_tracker(self.tracker, **options | self.tracker_options)


class CompressedUser(User):
    """Keeps nothing of the channel. It only counts its reports, as the frame timing would."""

    def __init__(self, scheme: Compressed) -> None:
        self._scheme, self._number = scheme, 0

    def report(self, h: ArrayLike) -> Array:
        scheme = self._scheme
        layers = eigenvectors(scheme.check_channel(h), scheme.subbands, scheme.rank).transpose(2, 0, 1)
        # Eigenvectors have no phase. That of their wideband direction gathers the power near delay zero.
        wideband = np.linalg.svd(layers, full_matrices=False)[2][:, :1]
        layers = layers * np.exp(1j * np.angle((layers.conj() * wideband).sum(axis=-1, keepdims=True)))
        y = layers.reshape(scheme.rank, -1) @ scheme.dictionary.conj() @ scheme.sensing.T
        y = np.fft.fft(y * scheme.phases(self._number))
        self._number += 1
        # A precoder has no gain either, so no scale is sent.
        parts = np.array([y.real, y.imag]) / np.sqrt(abs2(y).mean(axis=-1, keepdims=True) / 2 + TINY)
        indices = np.searchsorted(lloyd_max(scheme.resolution).thresholds, parts.ravel())
        return pack((index, scheme.resolution) for index in indices)


class CompressedStation(Station):
    """Runs a tracker for each layer, one step for each report."""

    def __init__(self, scheme: Compressed) -> None:
        self._scheme, self._number = scheme, 0
        self._layers = [_Layer(scheme) for _ in range(scheme.rank)]
        self._precoder = scheme.default_precoder()

    def receive(self, bits: ArrayLike | None) -> Array:
        scheme = self._scheme
        projections = [None] * scheme.rank if bits is None else self._read(check_bits(bits))
        self._number += 1
        coefficients = np.array([layer.step(y) for layer, y in zip(self._layers, projections, strict=True)])
        estimate = (scheme.dictionary @ coefficients.T).reshape(self._precoder.shape)
        self._precoder = nearest_precoder(estimate, self._precoder)
        return self.precoder()

    def precoder(self, interval: int = 0) -> Array:
        checks.integer("interval", interval)
        return self._precoder.copy()

    def _read(self, bits: Array) -> Matrix:
        """[rank, projections], scaled so that the rounding error is uncorrelated with them."""
        scheme, quantiser = self._scheme, lloyd_max(self._scheme.resolution)
        if len(bits) != scheme.pmi_bits:
            raise InputError(f"This compressed report must have {scheme.pmi_bits} bits, got {len(bits)}.")
        indices = (
            bits.reshape(2, scheme.rank, -1, scheme.resolution) @ 2 ** np.arange(scheme.resolution)[::-1]
        )
        real, imaginary = quantiser.levels[indices] / (1 - quantiser.distortion) / np.sqrt(2)
        return np.fft.ifft(real + 1j * imaginary, norm="ortho") / scheme.phases(self._number)


class _Layer:
    """The tracker of one layer's coefficients."""

    def __init__(self, scheme: Compressed) -> None:
        self._scheme, self._tracker = scheme, scheme.new_tracker()
        self._window: deque[tuple[Vector, bool]] = deque(maxlen=WINDOW)
        self._mean = np.zeros(scheme.sensing.shape[1], complex)

    def step(self, y: Vector | None) -> Vector:
        """The estimate after these projections, or after a lost report."""
        sensing, received = self._scheme.sensing, y is not None
        if y is None:
            y = np.zeros(len(sensing), complex)
        # The common phase of a report is arbitrary, so it is turned to that of the last estimate.
        y = y * np.exp(1j * np.angle(np.vdot(y, sensing @ self._mean)))
        if isinstance(self._tracker, OnlineTracker):
            self._tracker.step(y, sensing, received=received)
            estimate = self._tracker.predict(0)
        else:
            self._window.append((y, received))
            snapshots, arrived = zip(*self._window, strict=True)
            estimate = self._tracker.track(snapshots, sensing, received=arrived) if received else None
        if estimate is not None and estimate.mean[-1].any():
            self._mean = estimate.mean[-1]
        return self._mean


class Quantiser(NamedTuple):
    """For a standard normal number: the cells' inner edges, their means, and the mean squared error."""

    thresholds: Vector
    levels: Vector
    distortion: float


@cache
def lloyd_max(bits: int) -> Quantiser:
    """The scalar quantiser with the least mean squared error, by Lloyd's iteration.

    >>> round(lloyd_max(2).distortion, 4)
    0.1175
    """
    normal, levels = NormalDist(), np.linspace(-2, 2, 2**bits)
    for _ in range(500):
        edges = [-np.inf, *(levels[1:] + levels[:-1]) / 2, np.inf]
        chances = np.diff([normal.cdf(edge) for edge in edges])
        levels = -np.diff([normal.pdf(edge) for edge in edges]) / chances
    return Quantiser(np.array(edges[1:-1]), levels, float(1 - chances @ levels**2))
