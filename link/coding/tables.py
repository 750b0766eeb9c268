"""The keys that choose modulation and coding."""

from typing import Literal, Self

from pydantic import Field, model_validator

from chanest.errors import InputError
from chanest.table import Table

# The information bits that the two base graphs of 5G LDPC hold.
MAX_BLOCK_BITS, MAX_LOW_RATE_BITS = 8448, 3824

Decoder = Literal["fast", "layered", "sionna"]
Modulation = Literal["bpsk", "qpsk", "16-qam", "64-qam", "256-qam"]


class Decoding(Table):
    """The key that every link with a code has."""

    decoder: Decoder = "fast"
    """fast runs the algorithm of Sionna's decoder, and stops early. layered, for LDPC alone, is faster
    still and corrects more errors. sionna is Sionna's own decoder."""


class Coding(Decoding):
    """The keys of a [link] table that choose modulation and coding."""

    modulation: Modulation = "qpsk"
    """Gray-mapped, with unit mean energy."""
    code: Literal["none", "turbo", "ldpc"] = "turbo"
    """The LTE Turbo code (6 iterations), 5G LDPC (20 iterations), or none."""
    code_rate: float = Field(default=0.5, ge=0.2, le=0.94)
    """Turbo takes 0.5 or 0.333."""
    codeword_bits: int = Field(default=2400, ge=128, le=25_344)
    """The most coded bits in a codeword. A stream's data is cut into equal codewords no longer than this.
    Turbo takes up to 8448. LDPC takes up to 8448 information bits, or 3824 below a rate of 1/3."""

    @model_validator(mode="after")
    def _the_code_exists(self) -> Self:
        if self.code == "turbo" and self.decoder == "layered":
            raise InputError('link.decoder = "layered" needs link.code = "ldpc", not "turbo".')
        limit = MAX_BLOCK_BITS
        if self.code == "ldpc":
            limit = int((MAX_BLOCK_BITS if self.code_rate >= 1 / 3 else MAX_LOW_RATE_BITS) / self.code_rate)
        if self.code != "none" and self.codeword_bits > limit:
            raise InputError(
                f"link.codeword_bits must be at most {limit} for this code, got {self.codeword_bits}."
            )
        return self
