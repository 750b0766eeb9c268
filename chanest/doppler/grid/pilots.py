"""The pilot measurement model: one stream's pilots on a resource grid, as a sparse problem over delays.

Subcarriers are counted from DC, and delays are in samples of the FFT.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from chanest.arrays import TINY, Array, Matrix, Vector, abs2
from chanest.dictionaries import ALIAS_LEVEL, resolvable_span
from chanest.doppler.grid.window import Window
from chanest.doppler.model import full_symbols
from chanest.doppler.tuning import FULL_ALIAS
from chanest.errors import InputError


@dataclass(frozen=True, eq=False)
class PilotModel:
    """How one stream's pilots measure the channel h.

    y[t, i] = sum over streams of weights[stream, pattern[t], i] h(t, positions[pattern[t], i]) + noise.

    The stream's own weights are real, since its pilots' phases are taken out of y. So a new pilot sequence
    on the same elements gives the same model.

    Attributes:
        fft_size: Guards and DC included.
        subcarriers: The used ones, [K].
        symbols: Those that carry pilots, [o].
        pattern: Which pattern each has, [o].
        positions: Each pattern's pilots as indices of `subcarriers`, [patterns, m].
        weights: Of the stream and then of those that share its elements, [streams, patterns, m].
            Zeros pad a pattern with fewer pilots.
        amplitude: The rms of the stream's pilots, by which the weights and y are divided.
        streams: The indices of those streams among the ones that the model was made from.
        limit: The stretch of delays that belongs to this stream, if others were taken out of its pilots.
    """

    fft_size: int
    subcarriers: Vector
    symbols: Vector
    pattern: Vector
    positions: Matrix
    weights: Array
    amplitude: float
    streams: Vector
    limit: float = np.inf

    @classmethod
    def of(cls, pilots: Array, subcarriers: Vector, fft_size: int) -> "PilotModel":
        """From what each stream sends, [streams, symbols, K], with the stream of interest first."""
        own = pilots[0] != 0
        symbols = np.flatnonzero(own.any(axis=1))
        positions = np.argsort(~own[symbols], axis=1, kind="stable")[:, : own.sum(axis=1).max()]
        values = (pilots * own)[:, symbols[:, None], positions]
        streams = np.flatnonzero(values.any(axis=(1, 2)))
        values = values[streams]
        amplitude = float(np.sqrt(abs2(values[0]).sum() / own.sum()))
        weights = values * _unwinding(values[0]) / amplitude
        # Pilots in single precision have slightly unequal magnitudes.
        rounded = np.round(weights, 4).swapaxes(0, 1).reshape(len(symbols), -1)
        keys = np.hstack([positions, rounded.real + 0.0, rounded.imag + 0.0])
        _, first, pattern = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        return cls(
            fft_size,
            subcarriers,
            symbols,
            pattern.ravel(),
            positions[first],
            weights[:, first],
            amplitude,
            streams,
        )

    def same_as(self, other: "PilotModel") -> bool:
        """Whether it measures the channel in the same way, wherever in the band it lies."""
        pairs = (
            (self.subcarriers - self.subcarriers[0], other.subcarriers - other.subcarriers[0]),
            (self.symbols, other.symbols),
            (np.array(self.amplitude / other.amplitude), np.array(1.0)),
            (self.positions[self.pattern], other.positions[other.pattern]),
            (self.weights[:, self.pattern], other.weights[:, other.pattern]),
        )
        return all(a.shape == b.shape and np.allclose(a, b, 0, 1e-4) for a, b in pairs)

    def measure(self, y: Array, pilots: Matrix) -> Array:
        """The pilots in y [..., symbols, K] without the phases of `pilots` [symbols, K]: [..., o, m]."""
        place = self.symbols[:, None] * pilots.shape[1] + self.positions[self.pattern]
        sent = pilots.take(place) * (self.weights[0, self.pattern] != 0)
        return y.reshape(*y.shape[:-2], -1).take(place, axis=-1) * (_unwinding(sent) / self.amplitude)

    def window(self, y: Array, start: int, noise_var: Vector) -> Window:
        """From y [B, L, o, m] as `measure` gives it, of a slot that begins at the symbol `start`."""
        weights = self.weights[:, self.pattern]
        if len(self.counts) > 1:
            symbol, pilot = np.nonzero(weights[0])
            tone = np.searchsorted(self.tones, self.subcarriers[self.positions[self.pattern[symbol], pilot]])
            packed = y, weights
            y, weights = (np.zeros((*one.shape[:-1], len(self.tones)), complex) for one in packed)
            y[..., symbol, tone], weights[:, symbol, tone] = (one[..., symbol, pilot] for one in packed)
        stated, times = noise_var[:, None].repeat(len(self.symbols), axis=1), start + self.symbols
        return Window(
            self.amplitude * y, self.amplitude * weights, self.tones, times, stated, np.ones(stated.shape)
        )

    def like(self, window: Window, limit: float | None = None) -> "PilotModel":
        """The model of a window's pilots, on the same band."""
        symbols = window.times - min(window.times[0] - self.symbols[0], window.times[0])
        symbols = symbols if symbols[-1] <= self.symbols[-1] else np.arange(len(symbols))
        pilots = np.zeros((1, symbols[-1] + 1, len(self.subcarriers)), complex)
        pilots[0, symbols[:, None], np.searchsorted(self.subcarriers, window.tones)] = window.weights[0]
        return replace(PilotModel.of(pilots, self.subcarriers, self.fft_size), limit=limit or self.limit)

    def atoms(self, delays: Vector, origin: int = 0) -> Matrix:
        """The response of a path at each delay, [K, N], with a phase of 0 at the subcarrier `origin`."""
        # A product of two short tables, since a complex exponential for every entry is slow.
        coarse, fine = np.divmod(self.subcarriers - self.subcarriers[0], 16)
        turn = -2j * np.pi / self.fft_size * delays
        starts = np.exp(np.outer(self.subcarriers[0] - origin + 16 * np.arange(coarse[-1] + 1), turn))
        return starts[coarse] * np.exp(np.outer(np.arange(16), turn))[fine]

    def sensing(self, atoms: Array) -> Array:
        """A of each pattern, [patterns, m, streams * N], for shared atoms [K, N] or [streams, K, N]."""
        return np.concatenate(self.weights[..., None] * atoms[..., self.positions, :], axis=-1)

    @cached_property
    def tones(self) -> Vector:
        """The subcarriers that carry a pilot on any symbol."""
        return self.subcarriers[np.unique(self.positions[self.weights[0] != 0])]

    @cached_property
    def cell(self) -> float:
        """The delay resolution: one over the pilots' bandwidth."""
        count = len(self.tones)
        return float(self.fft_size * (count - 1) / count / np.ptp(self.tones)) if count > 1 else 1.0

    @cached_property
    def span(self) -> float:
        """The stretch of delays that the pilots tell apart.

        Streams that share pilots under a cover code appear in each other's delays, and shorten it.
        """
        span = min(resolvable_span(self.tones / self.fft_size), self.limit)
        size = 8 * self.fft_size  # Aliases are located to an eighth of a sample.
        own, *others = self.weights[:, self.pattern]
        for other in others:
            products = np.zeros(size, complex)
            np.add.at(products, self.subcarriers[self.positions[self.pattern]], own.conj() * other)
            likeness = np.abs(np.fft.fft(products)) / np.sqrt(abs2(own).sum() * abs2(other).sum())
            neighbours = np.maximum(np.roll(likeness, 1), np.roll(likeness, -1))
            peaks = (likeness > ALIAS_LEVEL) & (likeness >= neighbours)
            if peaks[0]:
                raise InputError(
                    "Two streams of resource_grid send the same pilots, so none can tell them apart."
                )
            span = np.abs(np.fft.fftfreq(size, 1 / self.fft_size)[peaks]).min(initial=span)
        return float(span)

    def last_delay(self, start: float, prefix: int) -> float:
        """The end of the longest window of delays from `start`. Within the prefix, it passes partial aliases.

        A pattern that was designed for a window often has such an alias just beyond it.
        """
        end = start + self.span
        if end >= prefix or len(self.weights) > 1 or self.limit < np.inf:
            return end
        return max(end, min(prefix, start + self._sparse_span))

    @cached_property
    def _sparse_span(self) -> float:
        return resolvable_span(self.tones / self.fft_size, FULL_ALIAS)

    @cached_property
    def counts(self) -> Vector:
        """The pilots of each pattern."""
        return np.count_nonzero(self.weights[0], axis=1)

    @cached_property
    def gap(self) -> int:
        """The most symbols from one that has its share of the pilots to the next."""
        return int(np.diff(self.symbols[full_symbols(self.counts[self.pattern])]).max(initial=0))

    def repeats_within(self, cells: float) -> bool:
        """Whether so many cells lie within the range at which a regular pattern repeats."""
        is_regular = self.span / self.cell <= 1.1 * len(self.tones) / len(self.weights)
        return is_regular and cells / len(self.weights) <= self.span / self.cell + 1


def _unwinding(values: Array) -> Array:
    """The factors that undo the phases of these values, or zero where there is no value."""
    return values.conj() / (np.abs(values) + TINY)
