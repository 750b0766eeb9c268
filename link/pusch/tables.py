"""The [link] and [pilots] tables of a PUSCH study."""

from typing import Literal, Self

from pydantic import Field, model_validator

from chanest.errors import InputError
from chanest.link.ofdm.tables import Uplink
from chanest.table import Table

# The precoders for each number of ports, by the number of layers.
CODEBOOK_SIZES = {1: (1,), 2: (6, 3), 4: (28, 22, 7, 5)}


class PuschSettings(Uplink):
    """The [link] table of a 5G NR uplink shared channel."""

    kind: Literal["pusch"] = "pusch"
    """5G NR's PUSCH."""
    layers: int = Field(default=1, ge=1, le=4)
    """That carry each user's transport block."""
    user_antennas: Literal[1, 2, 4] | None = None
    """Each user's antenna ports. Without it, the fewest that carry the layers."""
    tpmi: int = Field(default=0, ge=0)
    """The precoder from layers to ports, as its index in the codebooks of TS 38.211, 6.3.1.5."""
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
        ports = self.antennas_per_user
        if self.layers > ports:
            raise InputError(f"link.layers must be at most link.user_antennas, {ports}; got {self.layers}.")
        if self.tpmi >= (size := CODEBOOK_SIZES[ports][self.layers - 1]):
            raise InputError(
                f"link.tpmi must be below {size} for {self.layers} layers on {ports} ports, got {self.tpmi}."
            )
        self._check_size(14, 12 * self.prbs)
        return self

    @property
    def streams_per_user(self) -> int:
        return self.layers

    @property
    def antennas_per_user(self) -> int:
        return self.user_antennas or min(ports for ports in CODEBOOK_SIZES if ports >= self.layers)


class Dmrs(Table):
    """The [pilots] table of a PUSCH study. Each user's DMRS ports are a set from the tables of TS 38.212."""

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
