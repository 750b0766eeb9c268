"""The transport blocks of PUSCH and PDSCH (3GPP TS 38.212 and 38.211), on arrays."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from chanest import backend, checks
from chanest.arrays import Array, Matrix, Vector
from chanest.errors import InputError
from chanest.jit import kernel
from chanest.link.coding.codes import ldpc_code
from chanest.link.coding.decoding import Decoded, as_rows
from chanest.link.coding.ldpc import interleaved
from chanest.link.coding.tables import Decoder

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

    The coded bits are those of Sionna's `TBEncoder`. Rates too low for that one repeat the codeword.

    Args:
        coded_bits: That the allocation holds, over all layers.
        rate: The target code rate of the MCS.
        bits_per_symbol: Of the modulation.
        size: The information bits. By default, the transport block size for `rate * coded_bits`.
        layers: That carry the block.
        n_rnti: Sets the scrambling. With a sequence, the last axis but one runs over these users.
        n_id: Sets the scrambling too. One value, or one for each user.
        codeword: 0, or 1 for the second codeword of a PDSCH.
        decoder: "fast", "layered" or "sionna".
    """

    def __init__(
        self,
        coded_bits: int,
        rate: float,
        bits_per_symbol: int,
        *,
        size: int | None = None,
        layers: int = 1,
        n_rnti: int | Sequence[int] = 1,
        n_id: int | Sequence[int] = 1,
        codeword: int = 0,
        decoder: Decoder = "fast",
    ) -> None:
        self.n = checks.integer("coded_bits", coded_bits, low=1)
        if coded_bits % (bits_per_symbol * layers):
            raise InputError(f"coded_bits must fill whole symbols on all {layers} layers, got {coded_bits}.")
        sizes = backend.phy().nr.utils.calculate_tb_size(
            bits_per_symbol, rate, target_tb_size=size, num_coded_bits=coded_bits, num_layers=layers
        )
        *counts, lengths = (backend.to_numpy(one).ravel() for one in sizes)
        self._padded_size, block_bits, self._blocks, crc_length, _ = (int(count[0]) for count in counts)
        self.k = self._padded_size if size is None else checks.integer("size", size, 1, self._padded_size)
        self._crc = CRC16 if crc_length == CRC16.length else CRC24A

        # A shorter code block is the longest one without its last bits.
        longest = int(lengths.max())
        if block_bits > MAX_RATE * longest:
            raise InputError(
                f"A transport block of {self.k} bits and its CRC need a code rate above {MAX_RATE} in "
                f"{coded_bits} coded bits; choose a lower MCS or more resource blocks."
            )
        self._code = ldpc_code(block_bits, longest, decoder)
        orders = [interleaved(np.arange(length), bits_per_symbol) for length in lengths]
        self._sent = np.concatenate([block * longest + order for block, order in enumerate(orders)])

        seeds = np.asarray(n_rnti) * 2**15 + codeword * 2**14 + np.asarray(n_id)
        sequences = [_gold_sequence(int(seed), coded_bits) for seed in seeds.ravel()]
        self._scrambling = np.reshape(sequences, (*seeds.shape, coded_bits))
        self._signs = np.where(self._scrambling, np.float32(-1), np.float32(1))

    def encode(self, bits: Array) -> Array:
        """From [..., k] to [..., n] bool."""
        words = bits.shape[:-1]
        padded = np.zeros((math.prod(words), self._padded_size), bool)
        padded[:, : self.k] = as_rows("bits", bits, self.k, bool)
        blocks = self._crc.attach(padded).reshape(len(padded), self._blocks, -1)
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
