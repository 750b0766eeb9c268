"""The enhanced Type II codebooks of Releases 16 and 18: their settings, and what the standard allows."""

from dataclasses import dataclass
from math import ceil
from typing import ClassVar, NamedTuple

from chanest import checks
from chanest.arrays import Array
from chanest.errors import InputError
from chanest.feedback.base import Codebook
from chanest.feedback.beams import check_panel
from chanest.feedback.bits import Field, width
from chanest.feedback.etype2_bits import coefficient_count, pack_pmi, report_length, unpack_pmi
from chanest.feedback.etype2_pmi import Dimensions, precoders
from chanest.feedback.etype2_search import search
from chanest.feedback.subbands import MAX_SUBBANDS, eigenvectors


class Combination(NamedTuple):
    """A row of the standard's table of parameters."""

    beams: int  # L
    delay_share: float  # p at ranks 1 and 2
    high_rank_delay_share: float | None  # p at ranks 3 and 4
    coefficient_share: float  # beta


@dataclass(kw_only=True)
class EnhancedTypeII(Codebook):
    """For each layer, a sparse sum of L beams on each polarisation times M delays (TS 38.214, 5.2.2.2.5).

    Attributes:
        combination: The row of Table 5.2.2.2.5-1, from 1 to 8.
        subband_split: The standard's R. With 2, `subbands` counts halves of the standard's subbands.
            The default is 1 up to 19 subbands, and 2 above, where the standard allows nothing else.

    >>> EnhancedTypeII(ports=(8, 2), subbands=13, combination=1).pmi_bits
    62
    """

    combination: int = 1
    subband_split: int | None = None

    COMBINATIONS: ClassVar[tuple[Combination, ...]] = (
        Combination(2, 1 / 4, 1 / 8, 1 / 4),
        Combination(2, 1 / 4, 1 / 8, 1 / 2),
        Combination(4, 1 / 4, 1 / 8, 1 / 4),
        Combination(4, 1 / 4, 1 / 8, 1 / 2),
        Combination(4, 1 / 4, 1 / 4, 3 / 4),
        Combination(4, 1 / 2, 1 / 4, 1 / 2),
        Combination(6, 1 / 4, None, 1 / 2),
        Combination(6, 1 / 4, None, 3 / 4),
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        check_panel(self.ports)
        self.combination = checks.integer("combination", self.combination, 1, len(self.COMBINATIONS))
        checks.integer("subbands", self.subbands, 1, 2 * MAX_SUBBANDS - 1)
        if self.subband_split is not None:
            self.subband_split = checks.integer("subband_split", self.subband_split, 1, 2)
        if self.subbands > MAX_SUBBANDS and self.subbands_per_cqi == 1:
            raise InputError(f"Over {MAX_SUBBANDS} subbands need subband_split=2, got {self.subbands}.")
        if need := self._unmet_need():
            raise InputError(f"In the standard, combination {self.combination} needs {need}.")

    @property
    def subbands_per_cqi(self) -> int:
        return self.subband_split or (2 if self.subbands > MAX_SUBBANDS else 1)

    @property
    def dimensions(self) -> Dimensions:
        """L, M, K0 and the other sizes that follow from the settings."""
        beams, share, high_rank_share, beta = self.COMBINATIONS[self.combination - 1]
        delays = ceil(share * self.subbands / self.subbands_per_cqi)
        layer_budget = ceil(beta * 2 * beams * delays * min(self.intervals, 2))
        if self.rank > 2 and high_rank_share:
            delays = ceil(high_rank_share * self.subbands / self.subbands_per_cqi)
        return Dimensions(self.ports, self.rank, self.subbands, self.intervals, beams, delays, layer_budget)

    @property
    def pmi_bits(self) -> int:
        """The length of the longest report. One is shorter if some coefficients round to zero."""
        return report_length(self.dimensions, self.dimensions.budget)

    def encode(self, h: Array) -> Array:
        size = self.dimensions
        return pack_pmi(search(eigenvectors(h, self.subbands, self.rank), size), size)

    def decode(self, bits: Array) -> Array:
        size = self.dimensions
        by_interval = precoders(unpack_pmi(bits, size), size)
        return by_interval if self.intervals > 1 else by_interval[0]

    def size_field(self, bits: Array | None, max_rank: int) -> Field:
        """The number of non-zero coefficients, less one (TS 38.212, Tables 6.3.2.1.2-8 and -8B)."""
        size = self.dimensions
        count = 1 if bits is None else coefficient_count(size, len(bits))
        return count - 1, width(min(max_rank, 2) * size.layer_budget)

    def _unmet_need(self) -> str | None:
        size = self.dimensions
        if size.beams == 4 and self.num_ports == 4:
            return "more than 4 ports"
        if size.beams == 6 and self.num_ports < 32:
            return f"32 ports, got {self.num_ports}"
        if size.beams == 6 and self.rank > 2:
            return f"rank 1 or 2, got {self.rank}"
        if size.beams == 6 and self.subbands_per_cqi == 2:
            return f"subband_split=1, and so at most {MAX_SUBBANDS} subbands"
        if size.budget < self.rank:
            return f"more subbands for rank {self.rank}: {self.subbands} give only {size.budget} coefficients"
        return None


@dataclass(kw_only=True)
class EnhancedTypeIIDoppler(EnhancedTypeII):
    """Enhanced Type II for predicted channels, with two Doppler shifts a layer (TS 38.214, 5.2.2.2.10).

    `user.report` takes the predicted channels, [intervals, resource blocks, receive antennas, ports], or one
    channel that stands for all intervals. `station.receive` returns the precoder of the first interval, and
    `station.precoder(n)` that of interval n.

    Attributes:
        combination: The row of Table 5.2.2.2.10-1, from 1 to 9.
        intervals: The standard's N4: 1, 2, 4 or 8.

    >>> EnhancedTypeIIDoppler(ports=(8, 2), subbands=13, combination=2, intervals=4).pmi_bits
    166
    """

    intervals: int = 4

    COMBINATIONS: ClassVar[tuple[Combination, ...]] = (
        Combination(2, 1 / 8, 1 / 16, 1 / 4),
        Combination(2, 1 / 4, 1 / 8, 1 / 2),
        Combination(4, 1 / 4, 1 / 8, 1 / 4),
        Combination(4, 1 / 4, 1 / 4, 1 / 4),
        Combination(4, 1 / 4, 1 / 4, 1 / 2),
        *EnhancedTypeII.COMBINATIONS[4:],
    )

    def __post_init__(self) -> None:
        self.intervals = checks.integer("intervals", self.intervals)
        if self.intervals not in (1, 2, 4, 8):
            raise InputError(f"intervals must be 1, 2, 4 or 8, got {self.intervals}.")
        super().__post_init__()
