"""The LTE Turbo code (3GPP TS 36.212), with Sionna's interleaver, puncturing and order of bits.

The decoder is the exact BCJR algorithm on likelihood ratios P(0) / P(1), so that it needs no exponential
or logarithm. Both kernels hold a word as [constituent code, step, systematic or parity].
"""

import numpy as np

from chanest import backend
from chanest.arrays import Array, Matrix, Vector
from chanest.jit import kernel
from chanest.link.coding.decoding import MAX_LLR, Decoded, as_rows, likelihood_ratios, log_ratios

ITERATIONS = 6
MEMORY = 3
STATES = 2**MEMORY
TAIL_BITS = 4 * MEMORY
MAX_EXTRINSIC = float(np.exp(MAX_LLR))
# Decoding stops once every bit is this many times likelier than its opposite.
SETTLED = 1e6


class TurboCode:
    """A terminated code of k information bits, at a rate of 1 / `outputs`, which is 1/2 or 1/3."""

    def __init__(self, k: int, outputs: int) -> None:
        interleaver = backend.phy().fec.interleaving.Turbo3GPPInterleaver()
        self._order = backend.to_numpy(interleaver(backend.to_tensor([np.arange(k) + 0.0])))[0].astype(
            np.uint32
        )
        first, second = np.arange(4 * (k + MEMORY)).reshape(2, -1, 2)
        tails = np.concatenate([first[k:], second[k:]]).reshape(-1, 3)
        triples = np.concatenate([np.column_stack([first[:k], second[:k, 1]]), tails])
        pattern = [[True, True, False], [True, False, True]] if outputs == 2 else [True]
        self._sent = triples[np.resize(pattern, triples.shape)]
        self.k, self.n = k, len(self._sent)

    def encode(self, bits: Array) -> Array:
        """From [..., k] to [..., n] bool."""
        return self._as_sent(
            _codewords(as_rows("bits", bits, self.k, bool), self._order), np.shape(bits)[:-1]
        )

    def decode(self, llr: Array, *, posterior: bool = False) -> Decoded:
        """From LLRs [..., n]. `posterior` asks for the coded bits' LLRs."""
        received, words = likelihood_ratios(llr, self.n), np.shape(llr)[:-1]
        ratios = _decode(received, self._sent, self._order)
        bits, size = ratios[:, 0, : self.k, 0] < 1, 4 * (self.k + MEMORY)
        valid = _are_codewords(
            ratios.reshape(len(bits), size), _codewords(bits, self._order).reshape(-1, size)
        )
        coded = log_ratios(self._as_sent(ratios, words)) if posterior else None
        return Decoded(bits.reshape(*words, self.k), valid.reshape(words), coded)

    def _as_sent(self, values: Array, words: tuple[int, ...]) -> Array:
        return values.reshape(*words, 4 * (self.k + MEMORY)).take(self._sent, axis=-1)


@kernel()
def _branch(state: int, bit: int) -> tuple[int, int]:
    """The next state and the parity bit. The feedback is 1 + D^2 + D^3, and the output 1 + D + D^3."""
    fed = (bit ^ (state >> 1) ^ state) & 1
    return (fed << 2) | (state >> 1), (fed ^ (state >> 2) ^ state) & 1


@kernel()
def _codewords(bits: Matrix, order: Vector) -> Array:
    k = len(order)
    words = np.empty((len(bits), 2, k + MEMORY, 2), np.bool_)
    for word in range(len(bits)):
        for code in range(2):
            state = 0
            for step in range(k + MEMORY):
                # A tail bit cancels the feedback.
                bit = ((state >> 1) ^ state) & 1
                if step < k:
                    bit = 1 if bits[word, np.int64(order[step]) if code else step] else 0
                state, parity = _branch(state, bit)
                words[word, code, step, 0], words[word, code, step, 1] = bit, parity
    return words


@kernel()
def _are_codewords(ratios: Matrix, codewords: Matrix) -> Vector:
    """Whether all ratios of a word, the punctured bits' too, decide for the bits of its codeword."""
    valid = np.empty(len(ratios), np.bool_)
    for word in range(len(ratios)):
        agree = True
        for i in range(ratios.shape[1]):
            agree &= ((ratios[word, i] < 1) == codewords[word, i]) & (ratios[word, i] != 1)
        valid[word] = agree
    return valid


@kernel(fastmath={"contract"})
def _bcjr(ratios: Matrix, forward: Matrix, posterior: Matrix) -> None:
    """The posterior ratios [steps, 2] of one constituent code, whose trellis starts and ends in state 0.

    The trellis of `_branch` is written out, which keeps the eight states in registers. A branch with the
    systematic bit u and the parity bit p has the weight g_up, and g_11 is 1. Each step is scaled by
    state 0, which the all-zero word keeps above zero.
    """
    a0, a1, a2, a3, a4, a5, a6, a7 = 1.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0
    for step in range(len(ratios)):
        a = forward[step]
        a[0], a[1], a[2], a[3], a[4], a[5], a[6], a[7] = a0, a1, a2, a3, a4, a5, a6, a7
        g01, g10 = ratios[step, 0], ratios[step, 1]
        g00, scale = g01 * g10, 1 / a0
        a0, a1, a2, a3, a4, a5, a6, a7 = (
            (a0 * g00 + a1) * scale,
            (a2 * g10 + a3 * g01) * scale,
            (a4 * g01 + a5 * g10) * scale,
            (a6 + a7 * g00) * scale,
            (a0 + a1 * g00) * scale,
            (a2 * g01 + a3 * g10) * scale,
            (a4 * g10 + a5 * g01) * scale,
            (a6 * g00 + a7) * scale,
        )
    b0, b1, b2, b3, b4, b5, b6, b7 = 1.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0
    for step in range(len(ratios) - 1, -1, -1):
        g01, g10, a = ratios[step, 0], ratios[step, 1], forward[step]
        g00, scale = g01 * g10, 1 / b0
        p00 = (a[0] * b0 + a[1] * b4 + a[6] * b7 + a[7] * b3) * g00
        p01 = (a[2] * b5 + a[3] * b1 + a[4] * b2 + a[5] * b6) * g01
        p10 = (a[2] * b1 + a[3] * b5 + a[4] * b6 + a[5] * b2) * g10
        p11 = a[0] * b4 + a[1] * b0 + a[6] * b3 + a[7] * b7
        posterior[step, 0], posterior[step, 1] = (p00 + p01) / (p10 + p11), (p00 + p10) / (p01 + p11)
        b0, b1, b2, b3, b4, b5, b6, b7 = (
            (b0 * g00 + b4) * scale,
            (b0 + b4 * g00) * scale,
            (b1 * g10 + b5 * g01) * scale,
            (b1 * g01 + b5 * g10) * scale,
            (b2 * g01 + b6 * g10) * scale,
            (b2 * g10 + b6 * g01) * scale,
            (b3 + b7 * g00) * scale,
            (b3 * g00 + b7) * scale,
        )


@kernel()
def _limited(extrinsic: float) -> float:
    return min(max(extrinsic, 1 / MAX_EXTRINSIC), MAX_EXTRINSIC)


@kernel()
def _decode(received: Matrix, sent: Vector, order: Vector) -> Array:
    """The posterior ratios of all bits of each word, from those of the bits that were sent."""
    k, steps = len(order), len(order) + MEMORY
    posteriors = np.empty((len(received), 2, steps, 2))
    systematic, forward, flat = np.empty(k), np.empty((steps, STATES)), np.empty(4 * steps)
    # Each decoder's systematic input is the channel's ratio times the other decoder's extrinsic one.
    inputs = flat.reshape(2, steps, 2)
    for word in range(len(received)):
        posterior = posteriors[word]
        flat[:] = 1.0
        for i in range(len(sent)):
            flat[sent[i]] = received[word, i]
        for i in range(k):
            systematic[i] = inputs[0, i, 0]
        for _ in range(ITERATIONS):
            _bcjr(inputs[0], forward, posterior[0])
            for step in range(k):
                i = order[step]
                inputs[1, step, 0] = systematic[i] * _limited(posterior[0, i, 0] / inputs[0, i, 0])
            _bcjr(inputs[1], forward, posterior[1])
            settled = True
            for step in range(k):
                i, ratio = order[step], posterior[1, step, 0]
                inputs[0, i, 0] = systematic[i] * _limited(ratio / inputs[1, step, 0])
                posterior[0, i, 0] = ratio
                settled &= (ratio > SETTLED) | (ratio < 1 / SETTLED)
            if settled:
                break
    return posteriors
