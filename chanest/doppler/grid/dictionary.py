"""The candidate delays of a band, in samples, and the solver that its pilots allow."""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np
from scipy.fft import next_fast_len

from chanest.arrays import Matrix, Vector
from chanest.dictionaries import PRECURSOR_SHARE
from chanest.doppler.grid.pilots import PilotModel
from chanest.doppler.grid.window import Settings, Window
from chanest.doppler.model import Comb, Elements, Observations, Patterns, Sensing, is_nearly_a_comb
from chanest.doppler.tuning import (
    CROWDED,
    FEW_CELLS,
    FEW_PILOTS,
    FEW_TONES,
    MAX_REFINEMENT,
    MIN_COMB,
    MIN_STRETCH,
    WINDOW_CELLS,
)

Bounds = tuple[float, float]


@dataclass(frozen=True, eq=False)
class Dictionary:
    """Evenly spaced delays, whose phases count from the first of the `tones`.

    Attributes:
        solver: "comb", "matrix" for a few tones that are the same on each symbol, or "elements".
        model: The pilots that it was made for.
        tones: The rows of the observations. Except for a matrix, they are a comb that holds all pilots.
        spacing: From one delay to the next.
        bins: The delays over their spacing.
        wraps: Whether they are all that the comb tells apart, so that each may stand for its aliases.
    """

    solver: Literal["comb", "matrix", "elements"]
    model: PilotModel
    tones: Vector
    spacing: float
    bins: Vector
    wraps: bool

    @property
    def step(self) -> int:
        """Of the comb."""
        return int(self.tones[1] - self.tones[0])

    @property
    def atoms(self) -> int:
        """How many delays of this spacing the comb tells apart."""
        return round(self.model.fft_size / self.step / self.spacing)

    @property
    def oversampling(self) -> float:
        return self.model.cell / self.spacing

    @property
    def amplitude(self) -> float:
        """A comb's coefficients include the amplitude of its pilots."""
        return self.model.amplitude if self.solver == "comb" else 1.0

    @property
    def capacity(self) -> float:
        """The paths that the pilots can carry, or that the delays can hold if those are fewer."""
        return min(len(self.model.tones) / len(self.model.weights), len(self.bins) / self.oversampling)

    @property
    def resolved(self) -> bool:
        """Whether there are enough pilots to do without compressed sensing."""
        cells = len(self.bins) * len(self.model.weights) / self.oversampling
        return self.wraps or cells <= CROWDED * len(self.model.tones) or self.model.repeats_within(cells)

    @cached_property
    def readout(self) -> Matrix:
        """The response of each delay on the subcarriers, [K, N]."""
        return self.model.atoms(self.spacing * self.bins, origin=self.tones[0])

    def holds(self, window: Window) -> bool:
        """Whether it can express these pilots."""
        if self.solver == "elements":
            return bool(np.isin(window.tones, self.tones).all())
        own = self.model.amplitude * self.model.weights[0, 0]
        return np.array_equal(window.tones, self.tones) and np.allclose(window.weights[0], own, 1e-4, 0)

    def observe(self, window: Window) -> Observations:
        sensing: Sensing
        if self._by_pattern(window):
            _, first, pattern = np.unique(window.weights[0].round(5), True, True, axis=0)
            atoms = self.readout[np.searchsorted(self.model.subcarriers, window.tones)]
            return self._observations(
                window, Patterns(window.weights[0, first, :, None] * atoms, pattern.ravel())
            )
        window = window.on(self.tones)
        if self.solver == "comb":
            sensing = Comb(len(self.tones), self.atoms)
        elif self.solver == "elements":
            sensing = Elements(window.weights, self.atoms, self.bins)
        else:
            sensing = self._matrix
        return self._observations(window, sensing)

    def _by_pattern(self, window: Window) -> bool:
        """Few tones carry barely more than the paths, so on one slot the iteration would be inexact."""
        is_own = len(window.weights) == 1 and np.array_equal(window.tones, self.model.tones)
        is_few = self.solver == "elements" and not self.wraps and is_own and len(window.tones) <= FEW_TONES
        is_one_slot = len(window.times) <= MIN_STRETCH
        return bool(is_few and is_one_slot and np.count_nonzero(window.weights) > FEW_PILOTS)

    @staticmethod
    def _observations(window: Window, sensing: Sensing) -> Observations:
        gain = None if (window.gain == 1).all() else window.gain
        return Observations(window.y, window.times, sensing, np.ones(window.gain.shape, bool), gain)

    @cached_property
    def _matrix(self) -> Matrix:
        return self.model.amplitude * self.model.sensing(self.readout)[0]


def dictionaries(model: PilotModel, settings: Settings, *, moving: bool = False) -> list[Dictionary]:
    """The usual dictionary, and then those with other windows of delays.

    Args:
        moving: The pilots move from slot to slot, so later ones may lie anywhere in the band.
    """
    tones, streams = model.tones, len(model.weights)
    step = int(np.gcd.reduce(np.diff(tones))) if len(tones) > 1 else 1
    comb = np.arange(tones[0], max(tones[-1], tones[0] + step) + 1, step)
    if moving:
        first, last = model.subcarriers[[0, -1]]
        comb = np.arange(first + (tones[0] - first) % step, max(last, comb[-1]) + 1, step)
    span = model.fft_size / step
    # With a symbol that fills the comb, every delay is resolved up to the comb's aliases.
    wraps = streams == 1 and model.counts.max() >= max(0.9 * len(comb), MIN_COMB) and model.limit > span
    is_uniform = len(model.counts) == 1 and not moving
    solver: Literal["comb", "matrix", "elements"] = "elements"
    if wraps and is_uniform and len(tones) == len(comb) and np.ptp(np.abs(model.weights)) < 1e-4:
        solver = "comb"
    elif (
        is_uniform and not wraps and len(tones) <= FEW_TONES and streams == 1 and not is_nearly_a_comb(tones)
    ):
        solver, comb = "matrix", tones

    windows = [] if wraps else _windows(model, settings.prefix, settings.max_delay)
    # Further windows that span the comb's whole range differ only in their aliases, which no evidence shows.
    narrow = windows[:1] + [one for one in windows[1:] if solver == "matrix" or np.ptp(one) < 0.99 * span]
    found = []
    for bounds in narrow + [(0.0, span)] * (wraps or narrow != windows):
        spacing = refined_spacing(model, settings.oversampling, np.ptp(bounds))
        if solver != "matrix":
            spacing = span / next_fast_len(max(round(span / spacing), len(comb)))
        bins = candidates(bounds, spacing)[: round(span / spacing)]
        found.append(Dictionary(solver, model, comb, spacing, bins, bounds not in narrow))
    return found


def grid_spacing(cell: float, oversampling: int) -> float:
    """The spacing of the candidates: `oversampling` of them share a tap, or a narrow band's cell."""
    return max(np.floor(cell), 1) / oversampling


def refined_spacing(model: PilotModel, oversampling: int, length: float) -> float:
    """A finer spacing, where a window of this length has so few cells that it costs little.

    A fit with slightly wrong delays matches every pilot, but goes astray beyond the outermost ones. With few
    pilots, or with pilots that leave the band's ends bare, that is much of the band.
    """
    whole_band = np.clip(model.fft_size / (np.ptp(model.subcarriers) + 1), model.cell / 3, model.cell)
    refinement = int(np.clip(FEW_CELLS * whole_band / max(length, whole_band) + 1e-9, 1, MAX_REFINEMENT))
    return grid_spacing(whole_band, oversampling) / refinement


def candidates(bounds: Bounds, spacing: float) -> Vector:
    """The whole multiples of the spacing within a window, zero among them."""
    last = max(np.floor(bounds[1] / spacing - 1e-9), 0)
    return np.arange(np.ceil(bounds[0] / spacing - 1e-9), last + 1).astype(int)


def _windows(model: PilotModel, prefix: int, max_delay: float | None) -> list[Bounds]:
    """The usual window, one that reaches earlier and later, and one that reaches as late as can be."""
    usual, span = _usual_window(model, prefix, max_delay), model.span
    longest = max(prefix, len(model.tones) * model.cell)
    latest = max(3 * longest, (max_delay or 0) + model.cell)
    windows = [usual]
    for start in (-min(span / 3, longest / 2 + model.cell), -PRECURSOR_SHARE * min(span, longest) / 2):
        end = min(latest, start + span - _guard(model))
        margin = PRECURSOR_SHARE * (end - start)
        if not any(first - margin <= start and end <= last + margin for first, last in windows):
            windows.append((start, end))
    return windows


def _usual_window(model: PilotModel, prefix: int, max_delay: float | None) -> Bounds:
    """Irregular pilots tell more delays apart than there are pilots, so the window needs another limit.

    That is one resolution cell for each pilot, or the cyclic prefix if that is longer.
    """
    cell, tones = model.cell, len(model.tones)
    # With a prefix to go by, the window is what one symbol carries. Then fading cannot pass for more paths.
    carried = (max(model.counts.max(), tones / 3) if prefix else tones) * cell / len(model.weights)
    # What the pilots carry beyond the prefix goes first to early paths, and then to late ones.
    early = np.clip(carried - prefix, 0, prefix / 2 + cell)
    if max_delay is not None:
        longest = max_delay + cell
    elif prefix:
        longest = max(prefix, min(carried - early, max(2 * prefix, WINDOW_CELLS * cell)))
    else:
        longest = 3 * carried
    # Even a short window leaves room for the precursors of a path at zero.
    early = max(early, PRECURSOR_SHARE * max(longest, 20 * cell))
    room = np.clip(max(cell, model.span - 1.5 * prefix), PRECURSOR_SHARE * model.span, model.span / 3)
    start = -min(early, room)
    return start, min(longest, model.last_delay(start, prefix) - _guard(model))


def _guard(model: PilotModel) -> float:
    """A stream's last delays look like the first ones of the stream that shares its pilots."""
    return (len(model.weights) > 1) * min(model.cell, model.span / 4)
