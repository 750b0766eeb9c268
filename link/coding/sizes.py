"""The sizes of a transport block and its code blocks (3GPP TS 38.214, 5.1.3.2, and TS 38.212, 5.2.2).

The arithmetic is exact, since a size changes where a quotient is exactly a half or a whole.
"""

import math
from fractions import Fraction
from typing import Literal, NamedTuple

from chanest.errors import InputError

BaseGraph = Literal["bg1", "bg2"]

# The most resource elements of a resource block that count towards the size.
MAX_ELEMENTS = 156
# Up to this size, a block comes from the table below, has the shorter CRC, and may take the second graph.
SMALL_BLOCK = 3824
# The bits of a code block, with its CRC.
BLOCK_LIMITS = {"bg1": 8448, "bg2": 3840}
SHORT_CRC, LONG_CRC = 16, 24
# fmt: off
SMALL_SIZES = (
    *range(24, 192, 8), *range(192, 384, 16), *range(384, 576, 24), *range(576, 768, 32),
    768, 808, 848, 888, 928, 984, 1032, 1064, *range(1128, 1352, 32), *range(1352, 1992, 64),
    *range(2024, 2344, 64), *range(2408, 2920, 64), 2976, 3104, 3240, 3368, 3496, 3624, 3752, 3824,
)
# fmt: on


class Segmentation(NamedTuple):
    """How a transport block is cut up for the LDPC code.

    Attributes:
        graph: The base graph of all its code blocks.
        crc_bits: Of the transport block's own CRC.
        blocks: The number of code blocks. Where there are several, each has a CRC too.
        block_bits: Of each code block, with the CRCs and without filler bits.
    """

    graph: BaseGraph
    crc_bits: int
    blocks: int
    block_bits: int


def transport_block_size(elements: int, prbs: int, rate: float, bits_per_symbol: int, layers: int = 1) -> int:
    """The information bits of a PDSCH or PUSCH.

    Args:
        elements: Of one resource block, less those of the DMRS and the configured overhead. Other signals,
            such as a CSI-RS, do not count.
        prbs: The allocated resource blocks.
        rate: The target code rate of the MCS.
        bits_per_symbol: Of the modulation.
        layers: That carry the block.
    """
    wanted = min(elements, MAX_ELEMENTS) * prbs * Fraction(rate) * bits_per_symbol * layers
    if wanted <= SMALL_BLOCK:
        step = 2 ** max(3, _octave(wanted) - 6)
        return next(size for size in SMALL_SIZES if size >= wanted // step * step)
    step = 2 ** (_octave(wanted - LONG_CRC) - 5)
    with_crc = LONG_CRC + max(3840, step * math.floor((wanted - LONG_CRC) / step + Fraction(1, 2)))
    whole_bytes = 8 * _count_blocks(with_crc, "bg2" if rate <= 0.25 else "bg1")
    return whole_bytes * math.ceil(Fraction(with_crc, whole_bytes)) - LONG_CRC


def segmentation(size: int, rate: float) -> Segmentation:
    """The graph follows from the payload and the MCS's rate alone (TS 38.212, 6.2.2 and 7.2.2)."""
    takes_second = size <= 292 or (size <= SMALL_BLOCK and rate <= 0.67) or rate <= 0.25
    graph: BaseGraph = "bg2" if takes_second else "bg1"
    crc_bits = SHORT_CRC if size <= SMALL_BLOCK else LONG_CRC
    blocks = _count_blocks(size + crc_bits, graph)
    if (size + crc_bits) % blocks:
        raise InputError(f"{size} bits are no transport block size: they do not make {blocks} equal blocks.")
    return Segmentation(graph, crc_bits, blocks, (size + crc_bits) // blocks + LONG_CRC * (blocks > 1))


def coded_lengths(coded_bits: int, blocks: int, bits_per_element: int) -> list[int]:
    """Each code block's share, in whole resource elements, the shorter ones first (TS 38.212, 5.4.2.1)."""
    each, longer = divmod(coded_bits // bits_per_element, blocks)
    return [bits_per_element * each] * (blocks - longer) + [bits_per_element * (each + 1)] * longer


def _count_blocks(bits: int, graph: BaseGraph) -> int:
    limit = BLOCK_LIMITS[graph]
    return 1 if bits <= limit else math.ceil(Fraction(bits, limit - LONG_CRC))


def _octave(value: Fraction) -> int:
    """floor(log2(value)), from 1 up."""
    return int(value).bit_length() - 1
