"""The transport blocks of PUSCH and PDSCH (3GPP TS 38.212 and 38.211), on arrays."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from chanest import checks
from chanest.arrays import Array, Matrix, Vector
from chanest.errors import InputError
from chanest.jit import kernel
from chanest.link.coding.codes import ldpc_code
from chanest.link.coding.decoding import Decoded, as_rows
from chanest.link.coding.ldpc import interleaved
from chanest.link.coding.sizes import coded_lengths, segmentation
from chanest.link.coding.tables import Decoder

# Of any MCS.
TOP_RATE = 948 / 1024
# A receiver need not decode a first transmission whose effective rate is higher (TS 38.214, 5.1.3).
MAX_RATE = 0.95
# The outputs of the Gold sequence's generator that TS 38.211, 5.2.1 discards.
GOLD_OFFSET = 1600


class Crc(NamedTuple):
    """A cyclic redundancy check: its bits, and its polynomial without the leading term."""

    length: int
    polynomial: int

    def attach(self, bits: Array) -> Array:
        """With the parity bits after the last axis."""
        parity = (self._remainders(bits)[..., None] >> np.arange(self.length)[::-1]) & 1
        return np.concatenate([bits, parity > 0], axis=-1)

    def holds(self, bits: Array) -> Array:
        """Whether the last axis ends in its own parity bits."""
        return self._remainders(bits) == 0

    def _remainders(self, bits: Array) -> Array:
        rows = as_rows("bits", bits, bits.shape[-1], bool)
        return _remainders(rows, self.length, self.polynomial).reshape(bits.shape[:-1])


CRC16, CRC24A, CRC24B = Crc(16, 0x1021), Crc(24, 0x864CFB), Crc(24, 0x800063)


class TransportCodec:
    """CRC, segmentation, LDPC code, rate matching, interleaving and scrambling of a first transmission.

    Args:
        size: The information bits, from `transport_block_size`.
        coded_bits: That the allocation holds, over all layers. Very many repeat the codeword.
        rate: The target code rate of the MCS, which chooses the base graph.
        bits_per_symbol: Of the modulation.
        layers: That carry the block.
        n_rnti: Sets the scrambling. With a sequence, the last axis but one runs over these users.
        n_id: Sets the scrambling too. One value, or one for each user.
        codeword: 0, or 1 for the second codeword of a PDSCH.
        decoder: "fast", "layered" or "sionna".

    Attributes:
        segments: The code blocks.
        effective_rate: The information bits and their CRCs, over the coded bits.
    """

    def __init__(
        self,
        size: int,
        coded_bits: int,
        rate: float,
        bits_per_symbol: int,
        *,
        layers: int = 1,
        n_rnti: int | Sequence[int] = 1,
        n_id: int | Sequence[int] = 1,
        codeword: int = 0,
        decoder: Decoder = "fast",
    ) -> None:
        self.k, self.n = checks.integer("size", size, low=1), checks.integer("coded_bits", coded_bits, low=1)
        if coded_bits % (bits_per_symbol * layers):
            raise InputError(f"coded_bits must fill whole symbols on all {layers} layers, got {coded_bits}.")
        self.segments = segmentation(size, rate)
        graph, crc_bits, self._blocks, block_bits = self.segments
        self._crc = CRC16 if crc_bits == CRC16.length else CRC24A
        self.effective_rate = self._blocks * block_bits / coded_bits

        # Each code block sends the first bits of one code, whose rate is no higher than Sionna builds.
        lengths = coded_lengths(coded_bits, self._blocks, bits_per_symbol * layers)
        longest = max(*lengths, math.ceil(block_bits / TOP_RATE))
        self._code = ldpc_code(block_bits, longest, decoder, graph)
        orders = [interleaved(np.arange(length), bits_per_symbol) for length in lengths]
        self._sent = np.concatenate([block * longest + order for block, order in enumerate(orders)])

        seeds = np.asarray(n_rnti) * 2**15 + codeword * 2**14 + np.asarray(n_id)
        sequences = [_gold_sequence(int(seed), coded_bits) for seed in seeds.ravel()]
        self._scrambling = np.reshape(sequences, (*seeds.shape, coded_bits))
        self._signs = np.where(self._scrambling, np.float32(-1), np.float32(1))

    def encode(self, bits: Array) -> Array:
        """From [..., k] to [..., n] bool."""
        words = bits.shape[:-1]
        rows = as_rows("bits", bits, self.k, bool)
        blocks = self._crc.attach(rows).reshape(len(rows), self._blocks, -1)
        coded = self._code.encode(CRC24B.attach(blocks) if self._blocks > 1 else blocks)
        return self._as_sent(coded, words) ^ self._scrambling

    def decode(self, llr: Array, *, posterior: bool = False) -> Decoded:
        """From LLRs [..., n]. `valid` is the transport block's CRC, and `llr` is in the order sent."""
        words = llr.shape[:-1]
        descrambled = as_rows("llr", llr, self.n, np.float32).reshape(llr.shape) * self._signs
        received = np.zeros((*words, self._blocks * self._code.n), np.float32)
        received[..., self._sent] = descrambled
        decoded = self._code.decode(received.reshape(*words, self._blocks, -1), posterior=posterior)
        blocks = decoded.bits[..., : -CRC24B.length] if self._blocks > 1 else decoded.bits
        bits = blocks.reshape(*words, -1)
        coded = None if decoded.llr is None else self._as_sent(decoded.llr, words) * self._signs
        return Decoded(bits[..., : self.k], self._crc.holds(bits), coded)

    def _as_sent(self, blocks: Array, words: tuple[int, ...]) -> Array:
        return blocks.reshape(*words, -1).take(self._sent, axis=-1)


@kernel()
def _remainders(bits: Matrix, length: int, polynomial: int) -> Vector:
    remainders = np.empty(len(bits), np.int64)
    for row in range(len(bits)):
        register = 0
        for i in range(bits.shape[1]):
            overflow = ((register >> (length - 1)) ^ bits[row, i]) & 1
            register = (register << 1) ^ (polynomial if overflow else 0)
        remainders[row] = register & ((1 << length) - 1)
    return remainders


@kernel()
def _gold_sequence(seed: int, length: int) -> Vector:
    """The scrambling sequence of TS 38.211, 5.2.1, from two shift registers of 31 bits."""
    first, second, sequence = 1, seed, np.empty(GOLD_OFFSET + length, np.bool_)
    for i in range(len(sequence)):
        sequence[i] = (first ^ second) & 1
        first_feedback = ((first >> 3) ^ first) & 1
        second_feedback = ((second >> 3) ^ (second >> 2) ^ (second >> 1) ^ second) & 1
        first, second = (first >> 1) | (first_feedback << 30), (second >> 1) | (second_feedback << 30)
    return sequence[GOLD_OFFSET:]
