"""The [link] and [pilots] tables of a PUSCH study."""

from typing import Literal, Self

from pydantic import Field, model_validator

from chanest.errors import InputError
from chanest.link.ofdm.tables import Uplink
from chanest.table import Table


class PuschSettings(Uplink):
    """The [link] table of a 5G NR uplink shared channel."""

    kind: Literal["pusch"] = "pusch"
    """5G NR's PUSCH, with one layer for each user."""
    prbs: int = Field(default=16, ge=1, le=275)
    """Resource blocks of 12 subcarriers."""
    subcarrier_spacing: float = 30e3
    """In Hz: 15e3, 30e3, 60e3 or 120e3."""
    mcs: int = Field(default=14, ge=0, le=28)
    """The index of modulation and code rate in `mcs_table`."""
    mcs_table: Literal[1, 2, 3] = 1
    """Of TS 38.214: 1 reaches 64-QAM, 2 reaches 256-QAM, 3 has low rates."""

    @model_validator(mode="after")
    def _grid_fits(self) -> Self:
        if self.subcarrier_spacing not in (15e3, 30e3, 60e3, 120e3):
            raise InputError(
                f"link.subcarrier_spacing must be 15e3, 30e3, 60e3 or 120e3, got {self.subcarrier_spacing:g}."
            )
        if self.mcs_table == 2 and self.mcs > 27:
            raise InputError(f"link.mcs must be at most 27 in mcs_table 2, got {self.mcs}.")
        self._check_size(14, 12 * self.prbs)
        return self


class Dmrs(Table):
    """The [pilots] table of a PUSCH study. User n sends on DMRS port n."""

    config_type: Literal[1, 2] = 1
    """Type 1 has two CDM groups on combs; type 2 has three on pairs of subcarriers."""
    length: Literal[1, 2] = 1
    """Adjacent DMRS symbols. Two double the ports."""
    additional_position: int = Field(default=1, ge=0, le=3)
    """Further DMRS positions in the slot."""

    @model_validator(mode="after")
    def _positions_fit(self) -> Self:
        if self.length == 2 and self.additional_position > 1:
            raise InputError("pilots.additional_position must be 0 or 1 where pilots.length is 2.")
        return self

    @property
    def cdm_groups(self) -> int:
        return self.config_type + 1
