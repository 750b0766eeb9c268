"""Arithmetic coding into a fixed number of bits, with exact integers.

Each symbol owns a share [start, stop) of the numbers that are left. A sequence of symbols fits if the product
of their shares is at least 2^-bits. See Witten, Neal and Cleary, "Arithmetic Coding for Data Compression",
1987.
"""

from collections.abc import Sequence

import numpy as np

from chanest.arrays import Array
from chanest.feedback.bits import Reader, pack

# Further bits below the report's last, so that rounding the shares costs nothing.
GUARD_BITS = 64
# A share is a fixed-point number of this many bits, enough for the smallest chance of any point.
SHARE_BITS = 256
_SHARE_UNIT = 2.0**SHARE_BITS


class Encoder:
    """Narrows the range of reports, symbol by symbol."""

    def __init__(self, bits: int) -> None:
        self._bits = bits
        self._low, self._width = 0, 1 << (bits + GUARD_BITS)

    def write(self, start: float, stop: float) -> None:
        low, high = _part(self._width, start), _part(self._width, stop)
        self._low, self._width = self._low + low, high - low

    def write_index(self, index: int, edges: Sequence[float]) -> None:
        """One of the symbols whose shares lie between rising `edges`, from 0 to 1."""
        self.write(edges[index], edges[index + 1])

    def finish(self) -> Array:
        """The first report in the range."""
        report = -(-self._low >> GUARD_BITS)
        if report << GUARD_BITS >= self._low + self._width:
            raise OverflowError(f"The symbols need more than {self._bits} bits.")
        return pack([(report, self._bits)])


class Decoder:
    """Follows the encoder's steps. Any bits decode to some symbols."""

    def __init__(self, bits: Array) -> None:
        self._offset = Reader(bits).read(len(bits)) << GUARD_BITS
        self._width = 1 << (len(bits) + GUARD_BITS)

    def is_below(self, edge: float) -> bool:
        """Whether the next symbol's share lies below this edge."""
        return self._offset < _part(self._width, edge)

    def skip_if_above(self, edge: float) -> bool:
        """Go past the next symbol if its share is all that lies above this edge. This is the quick path."""
        low = _part(self._width, edge)
        if self._offset < low:
            return False
        self._offset, self._width = self._offset - low, self._width - low
        return True

    def skip(self, start: float, stop: float) -> None:
        """Go past the symbol that has this share."""
        low, high = _part(self._width, start), _part(self._width, stop)
        self._offset, self._width = self._offset - low, high - low

    def read_index(self, edges: Sequence[float]) -> int:
        """The inverse of `Encoder.write_index`."""
        index = next(index for index, edge in enumerate(edges[1:]) if self.is_below(edge))
        self.skip(edges[index], edges[index + 1])
        return index


def edges_of(weights: Array) -> list[float]:
    """The edges of shares in proportion to these weights."""
    totals = np.cumsum(weights)
    return [0.0, *(totals / totals[-1]).tolist()]


def _part(width: int, share: float) -> int:
    return width * int(share * _SHARE_UNIT) >> SHARE_BITS
