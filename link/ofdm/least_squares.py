"""Sionna's least-squares estimators, with linear or nearest-neighbour interpolation, on arrays."""

from typing import NamedTuple

import numpy as np

from chanest.arrays import Array, Matrix, Vector, abs2
from chanest.jit import kernel
from chanest.receivers.ofdm.layout import GridLayout


class Blend(NamedTuple):
    """A step that makes each output a point on the line through two inputs, `first` and `second`."""

    first: Vector
    second: Vector
    weight: Vector

    @classmethod
    def joined(cls, parts: list["Blend"]) -> "Blend":
        """The outputs of all parts in a row, in the types that the kernel takes."""
        first, second, weight = (np.concatenate(arrays, axis=None) for arrays in zip(*parts, strict=True))
        return cls(first.astype(np.uint32), second.astype(np.uint32), weight.astype(np.float32))


class LeastSquares:
    """Divides by the pilots, averages over a cover code, and interpolates.

    Args:
        layout: The grid. Each of its streams is a user here.
        linear: Interpolate across frequency and then time, and extrapolate. Otherwise take the nearest pilot.
        cover: The pilot symbols and the pilots in a symbol that an orthogonal cover code spans, 1 or 2 each.
    """

    def __init__(self, layout: GridLayout, *, linear: bool, cover: tuple[int, int] = (1, 1)) -> None:
        pilots = layout.stream_pilots
        self._shape, has_pilot = pilots.shape, pilots != 0
        _, symbols, subcarriers = np.nonzero(has_pilot)
        self._elements = symbols * layout.fft_size + layout.used[subcarriers]
        self._inverses = (1 / pilots[has_pilot]).astype(np.complex64)
        # Each pilot's index among all users' pilots, and -1 elsewhere.
        indices = np.where(has_pilot, np.cumsum(has_pilot).reshape(pilots.shape) - 1, -1)
        interpolation = _linear(indices) if linear else [Blend.joined(list(map(_nearest, indices)))]
        despreading = [_pairs(indices, axis) for axis, span in enumerate(cover) if span == 2]
        self._steps = despreading + interpolation
        # Sionna interpolates the error variances as it does the estimates.
        variances = abs2(self._inverses)[None] / np.float32(cover[0] * cover[1]) + 0j
        self._noise_gain = np.maximum(_apply(interpolation, variances).real, 0).reshape(self._shape)

    def __call__(self, y: Array, no: float) -> tuple[Array, Array]:
        """From y [..., symbols, fft_size] to `h_hat` and `err_var`, [..., users, symbols, K]."""
        at_pilots = y.reshape(-1, y.shape[-2] * y.shape[-1]).take(self._elements, axis=1)
        h_hat = _apply(self._steps, at_pilots.astype(np.complex64, copy=False) * self._inverses)
        shape = (*y.shape[:-2], *self._shape)
        return h_hat.reshape(shape), np.broadcast_to(np.float32(no) * self._noise_gain, shape)


def _pairs(indices: Array, axis: int) -> Blend:
    """Give both pilots of each pair their mean. The pairs lie along time (axis 0) or frequency (axis 1)."""
    parts = []
    for own in indices:
        pilots = own[own >= 0].reshape(np.count_nonzero((own >= 0).any(axis=1)), -1)
        first = np.arange(pilots.shape[axis]) // 2 * 2
        parts.append(
            Blend(pilots.take(first, axis), pilots.take(first + 1, axis), np.full(pilots.shape, 0.5))
        )
    return Blend.joined(parts)


def _line(known: Vector, length: int) -> Blend:
    """From values at the `known` positions to all `length` positions. A single value is held."""
    positions = np.arange(length)
    first = np.clip(np.searchsorted(known, positions) - 1, 0, max(len(known) - 2, 0))
    second = np.minimum(first + 1, len(known) - 1)
    return Blend(first, second, (positions - known[first]) / np.maximum(known[second] - known[first], 1))


def _linear(indices: Array) -> list[Blend]:
    """The steps that fill the pilot symbols, and then the other symbols."""
    _, symbols, width = indices.shape
    across_frequency: list[Blend] = []
    across_time: list[Blend] = []
    for own in indices:
        pilot_symbols = np.flatnonzero((own >= 0).any(axis=1))
        filled = width * (len(across_frequency) + np.arange(len(pilot_symbols)))[:, None] + np.arange(width)
        first, second, weight = _line(pilot_symbols, symbols)
        across_time.append(Blend(filled[first], filled[second], np.repeat(weight, width)))
        for row in own[pilot_symbols]:
            known = np.flatnonzero(row >= 0)
            first, second, weight = _line(known, width)
            across_frequency.append(Blend(row[known[first]], row[known[second]], weight))
    return [Blend.joined(across_frequency), Blend.joined(across_time)]


def _nearest(indices: Matrix) -> Blend:
    """By symbols plus subcarriers of distance. Of two pilots that are equally near, the earlier one wins."""
    # Distance and index as one number, so that the least of them is the winner.
    count = indices.max() + 1
    keys = np.where(indices >= 0, indices, sum(indices.shape) * count)
    for axis in (0, 1):
        ramp = count * np.indices(keys.shape)[axis]
        from_before = np.minimum.accumulate(keys - ramp, axis) + ramp
        from_after = np.flip(np.minimum.accumulate(np.flip(keys + ramp, axis), axis), axis) - ramp
        keys = np.minimum(from_before, from_after)
    return Blend(keys % count, keys % count, np.zeros(keys.shape))


def _apply(steps: list[Blend], values: Matrix) -> Matrix:
    for step in steps:
        values = _blend(values, *step)
    return values


@kernel()
def _blend(values: Matrix, first: Vector, second: Vector, weight: Vector) -> Matrix:
    result = np.empty((len(values), len(weight)), np.complex64)
    for row in range(len(values)):
        for i in range(len(weight)):
            start = values[row, first[i]]
            result[row, i] = start + weight[i] * (values[row, second[i]] - start)
    return result
