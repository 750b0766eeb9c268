"""From bits to symbols, and from equalised symbols to error counts."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from chanest.arrays import Array
from chanest.link.base import Ratio
from chanest.link.coding.codes import longest_code
from chanest.link.coding.qam import Qam
from chanest.link.coding.tables import Coding

BITS_PER_SYMBOL = {"bpsk": 1, "qpsk": 2, "16-qam": 4, "64-qam": 6, "256-qam": 8}


class Frame(NamedTuple):
    """What was sent: bits [streams, codewords, k], coded [streams, all coded bits], symbols [streams, S]."""

    bits: Array
    coded: Array
    symbols: Array


class Modem:
    """Fills `num_symbols` data symbols of each stream with codewords, in the order of transmission.

    The few bits left over are random, and count towards `ber_uncoded` alone. A fixed random
    interleaver spreads each codeword over its symbols.
    """

    def __init__(self, coding: Coding, num_symbols: int) -> None:
        self.qam = Qam(BITS_PER_SYMBOL[coding.modulation])
        self._capacity = num_symbols * self.qam.bits_per_symbol
        self._codewords = max(math.ceil(self._capacity / coding.codeword_bits), 1)
        room = self._capacity // self._codewords
        self.code = longest_code(coding.code, coding.code_rate, room, coding.decoder)
        order = np.random.default_rng(0).permutation(self.code.n)
        # Where each bit of each codeword lies among a stream's coded bits, [codewords, n].
        self.positions = self.code.n * np.arange(self._codewords)[:, None] + np.argsort(order)

    @property
    def information_bits(self) -> int:
        """Per stream."""
        return self._codewords * self.code.k

    def transmit(self, rng: np.random.Generator, streams: int) -> Frame:
        """Random bits for each stream, encoded and mapped."""
        bits = rng.integers(2, size=(streams, self._codewords, self.code.k)) > 0
        coded = rng.integers(2, size=(streams, self._capacity)) > 0
        coded[:, self.positions] = self.code.encode(bits)
        return Frame(bits, coded, self.qam.map(coded))

    def score(self, frame: Frame, x_hat: Array, no_eff: Array) -> dict[str, Ratio]:
        """Demap and decode unbiased symbol estimates [streams, S] with their noise variances."""
        return self.score_many([frame], x_hat[None], no_eff[None])[0]

    def score_many(self, frames: Sequence[Frame], x_hat: Array, no_eff: Array) -> list[dict[str, Ratio]]:
        """The same for estimates [frames, streams, S]."""
        llr = self.qam.demap(x_hat, no_eff)
        decoded = self.code.decode(llr.take(self.positions, axis=-1)).bits
        return list(map(frame_errors, frames, llr > 0, decoded))


def frame_errors(frame: Frame, coded: Array, bits: Array) -> dict[str, Ratio]:
    """The error rates of the demapper's decisions and of the decoded bits."""
    return {"ber_uncoded": error_rate(coded != frame.coded), **block_errors(bits, frame.bits)}


def error_rate(wrong: Array) -> Ratio:
    """The share of True."""
    return Ratio(int(np.count_nonzero(wrong)), wrong.size)


def block_errors(decoded: Array, bits: Array) -> dict[str, Ratio]:
    """`ber` and `bler`, for codewords along the last axis."""
    wrong = decoded != bits
    return {"ber": error_rate(wrong), "bler": error_rate(wrong.any(axis=-1))}
