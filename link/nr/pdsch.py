"""The resource grid of the PDSCH, with DMRS of configuration type 1 (3GPP TS 38.211, 7.3.1 and 7.4.1.1)."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from chanest.arrays import Array, Matrix, Vector
from chanest.errors import InputError
from chanest.link.dmrs import dmrs_ports
from chanest.link.nr.carrier import CELL_ID, SYMBOLS, Carrier, cover_codes, reference_sequence

CONTROL_SYMBOLS = 2
# Tables 7.4.1.1.2-3 and -4, for mapping type A up to the slot's end: by length, then by additional position.
DMRS_POSITIONS = {1: ((2,), (2, 11), (2, 7, 11), (2, 5, 8, 11)), 2: ((2,), (2, 10))}


@dataclass(frozen=True)
class Pdsch:
    """An allocation of all resource blocks, on the symbols after the control region.

    Attributes:
        carrier: Which it fills.
        length: Adjacent DMRS symbols, 1 or 2.
        additional_position: Further DMRS positions in the slot.
        cdm_groups: The combs, 1 or 2, that carry no data on a DMRS symbol.
    """

    carrier: Carrier
    length: int = 1
    additional_position: int = 1
    cdm_groups: int = 2

    def __post_init__(self) -> None:
        if self.additional_position >= len(DMRS_POSITIONS[self.length]):
            raise InputError(
                f"More than {2 * self.cdm_groups} layers need a double-symbol DMRS, for which "
                f"dmrs.additional_position must be 0 or 1; got {self.additional_position}."
            )

    @property
    def dmrs_symbols(self) -> Matrix:
        """[positions, length]."""
        return np.add.outer(DMRS_POSITIONS[self.length][self.additional_position], np.arange(self.length))

    def ports(self, users: int, rank: int) -> list[list[int]]:
        """Each user's DMRS ports, less 1000. At a lower rank, it takes the first of them."""
        return dmrs_ports(users, rank, 1, self.length, self.cdm_groups)

    def data_elements(self, reserved: Array | None = None) -> Vector:
        """As indices of a slot's symbols times subcarriers, in the order of mapping."""
        data = np.ones((SYMBOLS, self.carrier.subcarriers), bool) if reserved is None else ~reserved
        data[:CONTROL_SYMBOLS] = False
        for comb in range(self.cdm_groups):
            data[self.dmrs_symbols.ravel(), comb::2] = False
        return np.flatnonzero(data)

    def dmrs(self, slot: int, ports: Sequence[int]) -> Array:
        """[ports, symbols, subcarriers]. With two CDM groups, it is 3 dB above the data (TS 38.214, 4.1)."""
        pilots = self.carrier.subcarriers // 2
        grid = np.zeros((len(ports), SYMBOLS, 2 * pilots), np.complex64)
        for (_, offset), symbol in np.ndenumerate(self.dmrs_symbols):
            count = SYMBOLS * (slot % self.carrier.slots_in_frame) + int(symbol) + 1
            sequence = reference_sequence(2**17 * count * (2 * CELL_ID + 1) + 2 * CELL_ID, pilots)
            for layer, port in enumerate(ports):
                cover = np.tile(cover_codes(2)[port % 2], pilots // 2) * cover_codes(2)[port // 4, offset]
                grid[layer, symbol, port // 2 % 2 :: 2] = np.sqrt(self.cdm_groups) * cover * sequence
        return grid


def map_to_layers(symbols: Vector, layers: int) -> Matrix:
    """One codeword's symbols, dealt out to [layers, elements] (7.3.1.3)."""
    return symbols.reshape(-1, layers).T


def with_data(dmrs: Array, by_layer: Matrix, elements: Vector) -> Array:
    """The grid [layers, symbols, subcarriers], with data [layers, elements] beside the DMRS."""
    grid = dmrs.copy()
    grid.reshape(len(grid), -1)[:, elements] = by_layer
    return grid
