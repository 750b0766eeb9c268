"""The resource grid of an NR carrier, and the sequence of its reference signals (3GPP TS 38.211)."""

from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from chanest.arrays import Array, Vector

SYMBOLS = 14  # in a slot
BLOCK = 12  # subcarriers in a resource block
CELL_ID = 1  # sets all scrambling


class Carrier(NamedTuple):
    """Resource blocks from common resource block 0 upwards, and their subcarrier spacing in Hz."""

    prbs: int
    spacing: float

    @property
    def subcarriers(self) -> int:
        return BLOCK * self.prbs

    @property
    def slot_duration(self) -> float:
        return 1e-3 * 15e3 / self.spacing

    @property
    def slots_in_frame(self) -> int:
        return round(10e-3 / self.slot_duration)

    @property
    def frequencies(self) -> Vector:
        """Of the subcarriers, in Hz from the centre of the band."""
        return (np.arange(self.subcarriers) - (self.subcarriers - 1) / 2) * self.spacing

    @property
    def block_frequencies(self) -> Vector:
        """Of the centres of the resource blocks."""
        return self.frequencies.reshape(-1, BLOCK).mean(axis=1)

    def times(self, slot: ArrayLike, symbol: ArrayLike) -> Array:
        """Of the middle of OFDM symbols, in seconds. All are taken to be equally long."""
        return (np.asarray(slot) + (np.asarray(symbol) + 0.5) / SYMBOLS) * self.slot_duration


@lru_cache(maxsize=1024)
def reference_sequence(seed: int, length: int) -> Vector:
    """The QPSK sequence r of the DMRS and the CSI-RS, for this c_init (7.4.1.1.1 and 7.4.1.5.2)."""
    from chanest.link.coding.transport import _gold_sequence

    signs = 1 - 2 * _gold_sequence(seed % 2**31, 2 * length).astype(int)
    return (signs[::2] + 1j * signs[1::2]) / np.sqrt(2)


@cache
def cover_codes(length: int) -> Array:
    """The Walsh codes of a CDM group, one in each row, in the standard's order."""
    codes: Array = np.ones((1, 1))
    while len(codes) < length:
        codes = np.kron([[1, 1], [1, -1]], codes)
    return codes
