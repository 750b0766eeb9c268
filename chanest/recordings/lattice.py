"""Tones on an evenly spaced lattice, where sums over tones and delays are FFTs."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from chanest.arrays import Array, Vector
from chanest.dictionaries import delay_dictionary

_MAX_PLACES = 16  # for each tone. An emptier lattice saves nothing.
_SMALL_MATRIX = 2**18  # entries, up to which a plain product is as quick


class Lattice(NamedTuple):
    """Tone k lies at first + step * places[k]."""

    first: float
    step: float
    places: Vector

    @property
    def size(self) -> int:
        return int(self.places.max()) + 1

    def spread(self, values: Array, empty: float) -> Array:
        """From [..., tones] to [..., size], with `empty` at the places that have no tone."""
        whole = np.full((*values.shape[:-1], self.size), empty, complex)
        whole[..., self.places] = values
        return whole


def lattice_of(tones: Vector) -> Lattice | None:
    """The coarsest lattice that holds two or more tones, if there is one."""
    offsets = tones - tones.min()
    whole = (offsets % 1 == 0).all() and offsets.max() < 2**53
    step = np.gcd.reduce(offsets.astype(np.int64)) if whole else np.diff(np.sort(tones)).min()
    places = np.round(offsets / step)
    if np.abs(offsets / step - places).max() > 1e-6 or places.max() > _MAX_PLACES * len(tones):
        return None
    return Lattice(float(tones.min()), float(step), places.astype(int))


def delay_transform(tones: Vector, delays: Vector) -> Callable[[Array], Array]:
    """From h [..., K] to sum_k h_k exp(2j pi tone_k delay), [..., N], for evenly spaced delays."""
    if len(tones) * len(delays) <= _SMALL_MATRIX:
        matrix = delay_dictionary(tones, -delays)
        return lambda h: h @ matrix
    lattice = lattice_of(tones)
    if lattice is None:
        blocks = np.array_split(delays, -(-len(delays) // 1024))
        return lambda h: np.concatenate([h @ delay_dictionary(tones, -block) for block in blocks], axis=-1)
    from scipy.signal import CZT

    turn, gap = 2j * np.pi * lattice.step, np.ptp(delays) / (len(delays) - 1)
    chirp = CZT(lattice.size, len(delays), np.exp(turn * gap), np.exp(-turn * delays[0]))
    origin = np.exp(2j * np.pi * lattice.first * delays)
    return lambda h: chirp(lattice.spread(h, 0)) * origin
