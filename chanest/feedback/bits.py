"""Fields of a report: whole numbers as bits, most significant first, and subsets as whole numbers."""

from collections.abc import Iterable, Sequence
from math import comb
from typing import Any

import numpy as np

from chanest import checks
from chanest.arrays import Array
from chanest.errors import InputError

Field = tuple[int, int]  # a value, and its width in bits


def width(choices: int) -> int:
    """The bits that tell this many values apart: ceil(log2(choices))."""
    return (int(choices) - 1).bit_length()


def check_bits(bits: Any) -> Array:
    """A report as a 1-D array of 0 and 1."""
    array = checks.finite_array("The report", bits)
    if array.ndim != 1:
        raise InputError(f"A report is a 1-D array of 0 and 1, got shape {list(array.shape)}.")
    wrong = np.flatnonzero((array != 0) & (array != 1))
    if wrong.size:
        raise InputError(f"A report holds only 0 and 1, got {array[wrong[0]]:g} at index {wrong[0]}.")
    return (array == 1).astype(np.uint8)


def pack(fields: Iterable[Field]) -> Array:
    """The fields, one after another.

    >>> pack([(5, 4), (0, 0), (1, 2)]).tolist()
    [0, 1, 0, 1, 0, 1]
    """
    bits = [(int(value) >> shift) & 1 for value, size in fields for shift in reversed(range(size))]
    return np.array(bits, np.uint8)


class Reader:
    """Takes fields off the front of a report."""

    def __init__(self, bits: Array) -> None:
        self._bits = iter(bits.tolist())

    def read(self, size: int) -> int:
        """The next `size` bits as a number."""
        value = 0
        for _ in range(size):
            value = 2 * value + next(self._bits)
        return value

    def index(self, name: str, choices: int) -> int:
        """The next field, which has `choices` values. Its other bit patterns are refused."""
        value = self.read(width(choices))
        if value >= choices:
            raise InputError(f"The report's {name} is {value}, but its values end at {choices - 1}.")
        return value


def subset_index(chosen: Sequence[int], among: Sequence[int]) -> int:
    """The combinatorial index of TS 38.214, clause 5.2.2.2.3. Both sequences are in rising order.

    >>> subset_index([2, 3], range(4)), subset_index([0, 1], range(4))
    (0, 5)
    """
    return sum(comb(len(among) - 1 - among.index(item), len(chosen) - i) for i, item in enumerate(chosen))


def subset_at(index: int, size: int, among: Sequence[int]) -> list[int]:
    """The subset of `size` items that has this combinatorial index."""
    chosen: list[int] = []
    for position, item in enumerate(among):
        without_item = comb(len(among) - 1 - position, size - len(chosen))
        if index >= without_item:
            chosen.append(item)
            index -= without_item
    return chosen
