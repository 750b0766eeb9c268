"""What all decoders share. An LLR is log(P(1) / P(0)), as in Sionna."""

from typing import NamedTuple, Protocol

import numpy as np

from chanest.arrays import Array
from chanest.errors import InputError

# Sionna's LDPC decoder clips LLRs here. Its Turbo decoder overflows on larger ones, and then guesses.
MAX_LLR = 20.0


class Decoded(NamedTuple):
    """A decoder's result.

    Attributes:
        bits: The information bits, [..., k] bool.
        valid: Whether the checks hold, [...] bool. None from Sionna's decoders, which do not say.
        llr: The posterior LLRs of the coded bits, [..., n], clipped at 20. None unless it was asked for.
    """

    bits: Array
    valid: Array | None = None
    llr: Array | None = None


class Code(Protocol):
    """From k bits to n and back, along the last axis."""

    k: int
    n: int

    def encode(self, bits: Array) -> Array: ...

    def decode(self, llr: Array, *, posterior: bool = False) -> Decoded: ...


def as_rows(name: str, values: Array, length: int, dtype: type) -> Array:
    """A contiguous matrix with one word in each row. The kernels rely on its length."""
    if np.shape(values)[-1:] != (length,):
        raise InputError(f"The last axis of {name} must have length {length}, got {list(np.shape(values))}.")
    return np.require(np.reshape(values, (-1, length)), dtype, ["C", "W"])


def likelihood_ratios(llr: Array, length: int) -> Array:
    """P(0) / P(1) in single precision, with one word in each row."""
    clipped = as_rows("llr", np.clip(llr, -MAX_LLR, MAX_LLR), length, np.float32)
    if np.isnan(clipped).any():
        raise InputError("llr holds NaN. Give an erased bit an LLR of 0.")
    return np.exp(np.negative(clipped, out=clipped), out=clipped)


def log_ratios(ratios: Array) -> Array:
    """The LLRs of likelihood ratios P(0) / P(1), clipped at `MAX_LLR`."""
    return -np.log(np.clip(ratios, np.exp(-MAX_LLR), np.exp(MAX_LLR)).astype(np.float32))
