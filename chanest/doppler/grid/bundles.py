"""Bundles: stretches of subcarriers that share a precoder. The channel is smooth only within each."""

from typing import NamedTuple

import numpy as np

from chanest.arrays import TINY, Array, Matrix, Vector, abs2
from chanest.doppler.grid.pilots import PilotModel
from chanest.doppler.grid.window import Window
from chanest.doppler.tuning import BUNDLE_SIZES
from chanest.errors import InputError

# So many antennas are enough to show a jump.
MAX_SEQUENCES = 4


class Bundles(NamedTuple):
    """Bundles with the same pilots and statistics. `columns` are their subcarriers, [bundles, k]."""

    model: PilotModel
    columns: Matrix


def split(pilots: Array, subcarriers: Vector, fft_size: int, size: int | None) -> list[Bundles]:
    """Cut the band of `pilots` [streams, symbols, K] into bundles, counted from its first subcarrier."""
    if size:
        pilots = _without_sparse_symbols(pilots, size)
    width = size or len(subcarriers)
    groups: list[tuple[PilotModel, list[Vector]]] = []
    for start in range(0, len(subcarriers), width):
        columns = np.arange(start, min(start + width, len(subcarriers)))
        if not pilots[0][:, columns].any():
            raise InputError(
                f"With bundle_size = {size}, a stream has no pilot on the subcarriers {columns[0]} to "
                f"{columns[-1]}."
            )
        model = PilotModel.of(pilots[..., columns], subcarriers[columns], fft_size)
        for first, group in groups:
            if first.same_as(model):
                group.append(columns)
                break
        else:
            groups.append((model, [columns]))
    return [Bundles(model, np.array(columns)) for model, columns in groups]


def _without_sparse_symbols(pilots: Array, size: int) -> Array:
    """Drop the symbols whose few pilots miss most bundles, unless a bundle has no others.

    They would make each bundle unlike the rest, so that the bundles could not share their statistics.
    """
    reached = np.add.reduceat(pilots[0] != 0, np.arange(0, pilots.shape[-1], size), axis=1).astype(bool)
    common = reached.mean(axis=1) >= 0.4
    return pilots * common[:, None] if reached[common].any(axis=0).all() else pilots


def find_bundle_size(window: Window, subcarriers: Vector) -> int | None:
    """The size of NR's bundles at whose edges the pilots of one stream jump, if there is one."""
    present = window.weights[0] != 0
    fullest = present[present.sum(axis=1).argmax()]
    alike = (present == fullest).all(axis=1)
    tones, y = window.tones[fullest], window.y[:, :MAX_SEQUENCES, alike].compress(fullest, axis=-1)
    # Pilots in pairs, as under a cover code or in DMRS of type 2, are compared with the next pair.
    is_paired = len(window.weights) > 1 or (len(tones) > 2 and np.median(np.abs(np.diff(tones, 2))) > 0)
    stride = 1 + is_paired
    gaps, places = tones[stride:] - tones[:-stride], np.searchsorted(subcarriers, tones)
    if len(gaps) < 3 or (even := gaps == np.median(gaps)).mean() < 0.9:
        return None
    earlier, later = y[..., :-stride], y[..., stride:]
    # A delay that all paths share turns the phase evenly, which is no jump.
    turn = np.exp(1j * np.angle((later * earlier.conj()).sum(axis=(-2, -1), keepdims=True)))
    change = abs2(later - turn * earlier).reshape(-1, len(gaps))

    def crosses(size: int) -> Vector:
        return places[stride:] // size > places[:-stride] // size

    within = ~crosses(min(BUNDLE_SIZES)) & even
    if within.mean() < 0.5:
        return None
    relative = (change / (change[:, within].mean(axis=1, keepdims=True) + TINY)).mean(axis=0)
    # A spur changes the pilots on both sides of it, where a bundle's edge changes them once.
    beside = np.pad(relative * within, stride)
    relative = relative / np.maximum(np.maximum(beside[: -2 * stride], beside[2 * stride :]) / 3, 1)
    for size in BUNDLE_SIZES:
        # The edges of this size that no larger size has.
        edges = crosses(size) & even & (~crosses(2 * size) if size != max(BUNDLE_SIZES) else True)
        samples = y.shape[0] * y.shape[1] * edges.sum()
        every_bundle = len(np.unique(places // size)) * size >= len(subcarriers)
        # The change across the edges must be three times that within the bundles, and more on few samples.
        if samples and every_bundle and relative[edges].mean() > 3 + 20 / samples:
            return size
    return None
