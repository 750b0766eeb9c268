"""The codes and decoders that a link can choose."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from chanest import backend
from chanest.arrays import Array
from chanest.errors import InputError
from chanest.link.coding.decoding import MAX_LLR, Code, Decoded, as_rows
from chanest.link.coding.ldpc import LdpcCode, sionna_encoder
from chanest.link.coding.sizes import BaseGraph
from chanest.link.coding.tables import Decoder
from chanest.link.coding.turbo import MEMORY, TAIL_BITS, TurboCode


@dataclass
class Uncoded:
    """Sends its bits as they are."""

    k: int
    n: int

    def encode(self, bits: Array) -> Array:
        return bits > 0

    def decode(self, llr: Array, *, posterior: bool = False) -> Decoded:
        return Decoded(llr > 0, None, np.clip(llr, -MAX_LLR, MAX_LLR) if posterior else None)


class SionnaDecoding:
    """A code with one of Sionna's decoders, compiled, in place of its own."""

    def __init__(self, code: Code, decoder: Callable[..., Any]) -> None:
        self.k, self.n, self._code, self._decode = code.k, code.n, code, backend.compiled(decoder)

    def encode(self, bits: Array) -> Array:
        return self._code.encode(bits)

    def decode(self, llr: Array, *, posterior: bool = False) -> Decoded:
        if posterior:
            raise InputError('link.decoder = "sionna" gives no posterior LLRs; use "fast".')
        bits = self._decode(as_rows("llr", np.clip(llr, -MAX_LLR, MAX_LLR), self.n, float))
        return Decoded(bits.reshape(*llr.shape[:-1], self.k) > 0)


def longest_code(name: str, rate: float, room: int, decoder: Decoder = "fast") -> Code:
    """The longest code that fits in `room` bits."""
    if room < (1 if name == "none" else 128):
        raise InputError(
            f"The data symbols hold {room} bits, too few for link.code = {name!r}; enlarge the grid."
        )
    if name == "none":
        return Uncoded(room, room)
    if name == "ldpc":
        return ldpc_code(math.ceil(rate * room), room, decoder)
    outputs = round(1 / rate)
    if outputs not in (2, 3) or abs(rate * outputs - 1) > 0.02:
        raise InputError(
            f"link.code_rate must be 0.5 or 0.333 for the Turbo code, got {rate:g}; or use ldpc."
        )
    return turbo_code((room - TAIL_BITS) // outputs // 2 * 2, outputs, decoder)


@lru_cache(maxsize=64)
def ldpc_code(k: int, n: int, decoder: Decoder = "fast", graph: BaseGraph | None = None) -> Code:
    """The 5G LDPC code from k bits to n. Cached, since Sionna is slow to build it."""
    encoder = sionna_encoder(k, n, graph)
    code = LdpcCode(encoder, n, layered=decoder == "layered")
    if decoder != "sionna":
        return code
    if encoder.n < n:
        raise InputError(f'link.decoder = "sionna" cannot decode at a rate of {k / n:.3f}; use "fast".')
    return SionnaDecoding(code, backend.phy().fec.ldpc.LDPC5GDecoder(encoder))


@lru_cache(maxsize=8)
def turbo_code(k: int, outputs: int, decoder: Decoder = "fast") -> Code:
    """The terminated Turbo code of k bits, at a rate of 1 / `outputs`."""
    code = TurboCode(k, outputs)
    if decoder != "sionna":
        return code
    block = backend.phy().fec.turbo.TurboDecoder(
        constraint_length=MEMORY + 1, rate=1 / outputs, terminate=True
    )
    return SionnaDecoding(code, block)
