"""The pilot measurement model: one stream's pilots on a resource grid, as a sparse problem over delays.

Subcarriers are counted from DC, and delays are in samples of the FFT.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from chanest.arrays import Array, Matrix, Vector, abs2
from chanest.dictionaries import ALIAS_LEVEL, resolvable_span
from chanest.doppler.tuning import FULL_ALIAS, MIN_COMB, MIN_PART
from chanest.errors import InputError


class Combs(NamedTuple):
    """Combs of equal length and spacing among the pilots, with one weight along each.

    Attributes:
        step: The subcarriers from one pilot to the next.
        rows: For each pattern, its combs as indices of its pilots, [combs, m]. It may have none.
        weight: Of the stream's pilots on all of them.
    """

    step: int
    rows: list[Matrix]
    weight: float

    @property
    def length(self) -> int:
        return max(rows.shape[1] for rows in self.rows)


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
    """

    fft_size: int
    subcarriers: Vector
    symbols: Vector
    pattern: Vector
    positions: Matrix
    weights: Array
    amplitude: float
    streams: Vector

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
        place = self.symbols[:, None], self.positions[self.pattern]
        sent = pilots[place] * (self.weights[0, self.pattern] != 0)
        return y[(..., *place)] * _unwinding(sent) / self.amplitude

    def alone(self) -> "PilotModel":
        """As if no other stream shared the pilots."""
        own = np.zeros((1, self.symbols[-1] + 1, len(self.subcarriers)), complex)
        weights = self.weights[0, self.pattern] * self.amplitude
        own[0, self.symbols[:, None], self.positions[self.pattern]] = weights
        return PilotModel.of(own, self.subcarriers, self.fft_size)

    def atoms(self, delays: Vector) -> Matrix:
        """The response of a path at each delay, [K, N]."""
        # A product of two short tables, since a complex exponential for every entry is slow.
        coarse, fine = np.divmod(self.subcarriers - self.subcarriers[0], 16)
        turn = -2j * np.pi / self.fft_size * delays
        starts = np.exp(np.outer(self.subcarriers[0] + 16 * np.arange(coarse[-1] + 1), turn))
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
        span = resolvable_span(self.tones / self.fft_size)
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
        if end >= prefix or len(self.weights) > 1:
            return end
        return max(end, min(prefix, start + self._sparse_span))

    @cached_property
    def _sparse_span(self) -> float:
        return resolvable_span(self.tones / self.fft_size, FULL_ALIAS)

    @cached_property
    def combs(self) -> Combs | None:
        """The densest combs that cover most pilots of the fullest pattern, and their like in the others."""
        # Of the patterns with nearly the most pilots, the most frequent one is taken.
        fullest = int(np.argmax((self.counts > 0.9 * self.counts.max()) * np.bincount(self.pattern)))
        count = self.counts[fullest]
        mean_gap = np.ptp(self.subcarriers[self.positions[fullest, :count]]) / max(count - 1, 1)
        for step in range(1, int(4 * mean_gap) + 2):
            # A null at DC cuts a comb in two, and a gap elsewhere may cut it in three.
            shortest = max(0.3 * count * mean_gap / step, min(count, MIN_PART), MIN_COMB)
            runs = self._runs(fullest, step, shortest)
            if not runs:
                continue
            # The pilots that are covered if the runs are cut to each length.
            covered = {len(run): len(run) * sum(len(other) >= len(run) for other in runs) for run in runs}
            length = max(covered, key=covered.__getitem__)
            if covered[length] >= 0.6 * count:
                weight = float(self.weights[0, fullest, max(runs, key=len)[0]].real)
                rows = [self._combs_of(pattern, step, length, weight) for pattern in range(len(self.counts))]
                return Combs(step, rows, weight)
        return None

    def _combs_of(self, pattern: int, step: int, length: int, weight: float) -> Matrix:
        """A pattern's combs of this spacing, length and weight, [combs, length]."""
        weights = self.weights[0, pattern]
        runs = [run for run in self._runs(pattern, step, length) if abs(weights[run[0]] - weight) < 1e-4]
        return np.array(sorted(run[:length].tolist() for run in runs), int).reshape(-1, length)

    @cached_property
    def counts(self) -> Vector:
        """The pilots of each pattern."""
        return np.count_nonzero(self.weights[0], axis=1)

    @cached_property
    def main_pattern(self) -> int | None:
        """The pattern that has most of the pilots' subcarriers, if there are others and no shared streams."""
        if len(self.counts) == 1 or len(self.weights) > 1:
            return None
        main = int(np.argmax(self.counts))
        return main if self.counts[main] > 0.6 * len(self.tones) else None

    def only(self, pattern: int) -> "PilotModel":
        """With the symbols of one pattern."""
        own = self.pattern == pattern
        pilots = slice(self.counts[pattern])
        positions, weights = self.positions[[pattern], pilots], self.weights[:, [pattern], pilots]
        return replace(
            self,
            symbols=self.symbols[own],
            pattern=0 * self.pattern[own],
            positions=positions,
            weights=weights,
        )

    @cached_property
    def is_comb(self) -> bool:
        """Whether every symbol has the same single comb, and nothing else."""
        whole = self.combs is not None and self.combs.length == self.positions.shape[1]
        return whole and self.weights.shape[:2] == (1, 1)

    def _runs(self, pattern: int, step: int, shortest: float) -> list[Vector]:
        """The long runs of a pattern's pilots that lie `step` apart and have the same weights."""
        weights = self.weights[:, pattern, : self.counts[pattern]]
        tones = self.subcarriers[self.positions[pattern, : weights.shape[1]]]
        order = np.lexsort((tones, tones % step))
        breaks = (np.diff(tones[order]) != step) | (np.abs(np.diff(weights[:, order])) > 1e-4).any(axis=0)
        return [run for run in np.split(order, np.flatnonzero(breaks) + 1) if len(run) >= shortest]


def _unwinding(values: Array) -> Array:
    """The factors that undo the phases of these values, or zero where there is no value."""
    return np.exp(-1j * np.angle(values)) * (values != 0)
