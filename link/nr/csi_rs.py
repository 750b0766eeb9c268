"""The CSI reference signal for 4 to 32 ports (3GPP TS 38.211, 7.4.1.5)."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from chanest.arrays import Array, Vector
from chanest.channels.base import Channel
from chanest.errors import InputError
from chanest.link.nr.carrier import BLOCK, CELL_ID, SYMBOLS, Carrier, cover_codes, reference_sequence


class Row(NamedTuple):
    """A row of Table 7.4.1.5.3-1. Each CDM group covers two subcarriers.

    Attributes:
        across: The CDM groups side by side in a resource block.
        cover: The symbols of a CDM group.
        runs: The lengths of the runs of symbols that start at l0, and at l1.
    """

    across: int
    cover: int
    runs: tuple[int, ...]

    @property
    def ports(self) -> int:
        return 2 * self.across * sum(self.runs)


ROWS = {
    4: Row(2, 1, (1,)),
    5: Row(1, 1, (2,)),
    6: Row(4, 1, (1,)),
    7: Row(2, 1, (2,)),
    8: Row(2, 2, (2,)),
    9: Row(6, 1, (1,)),
    10: Row(3, 2, (2,)),
    11: Row(4, 1, (2,)),
    12: Row(4, 2, (2,)),
    13: Row(3, 1, (2, 2)),
    14: Row(3, 2, (2, 2)),
    15: Row(3, 4, (4,)),
    16: Row(4, 1, (2, 2)),
    17: Row(4, 2, (2, 2)),
    18: Row(4, 4, (4,)),
}
USUAL_ROWS = {4: 4, 8: 8, 12: 10, 16: 12, 24: 14, 32: 17}  # by ports
FIRST_SYMBOL = 3  # after the control region and the first DMRS


class CsiRs:
    """One resource, in the middle of each resource block and on the first symbols that are free.

    The ports of a CDM group share a unit power on each of its resource elements.

    Args:
        carrier: Which the resource spans.
        ports: Their number.
        row: Of Table 7.4.1.5.3-1.
        density: 1, or 0.5 for the even resource blocks alone.
        taken: Symbols to keep clear of.

    Attributes:
        symbols: Those that it uses.
        subcarriers: Those that it uses, [resource blocks, CDM groups side by side, 2].
        centres: The middle of each port's pairs of subcarriers, [ports, resource blocks].
    """

    def __init__(
        self,
        carrier: Carrier,
        ports: int,
        row: int | None = None,
        density: float = 1,
        taken: Collection[int] = (),
    ) -> None:
        if ports not in USUAL_ROWS:
            raise InputError(f"The CSI-RS has {', '.join(map(str, USUAL_ROWS))} ports, got {ports}.")
        fitting = [number for number, entry in ROWS.items() if entry.ports == ports]
        if row is not None and row not in fitting:
            raise InputError(f"The CSI-RS of {ports} ports is in rows {fitting} of the table, got row {row}.")
        if density not in (0.5, 1) or (density == 0.5 and ports < 16):
            raise InputError(
                f"The CSI-RS has density 1, or 0.5 from 16 ports up; got {density:g} for {ports}."
            )
        self._carrier, self._density, self._row = carrier, density, ROWS[row or USUAL_ROWS[ports]]
        across, cover, runs = self._row
        self.symbols = _free_symbols(runs, taken)
        self._blocks = np.arange(0, carrier.prbs, round(1 / density))
        # Row 4 starts on a multiple of 4, and the others on an even subcarrier.
        starts = 2 * ((BLOCK // 2 - across) // 2 + np.arange(across))
        self.subcarriers = BLOCK * self._blocks[:, None, None] + starts[:, None] + np.arange(2)

        # CDM groups are numbered across frequency first, and a group's ports by their cover codes.
        group, code = np.divmod(np.arange(ports), 2 * cover)
        when, where = np.divmod(group, across)
        self.centres = self.subcarriers.mean(axis=-1).T[where]
        self._covers = np.zeros((ports, len(self.symbols) // cover, cover, across, 2))
        self._covers[np.arange(ports), when, :, where] = cover_codes(2 * cover).reshape(-1, cover, 2)[code]
        self._covers = self._covers.reshape(ports, -1, 1, across, 2) / np.sqrt(2 * cover)

    @property
    def mask(self) -> Array:
        """Its resource elements, [symbols of a slot, subcarriers] bool."""
        mask = np.zeros((SYMBOLS, self._carrier.subcarriers), bool)
        mask[np.ix_(self.symbols, self.subcarriers.ravel())] = True
        return mask

    def sent(self, slot: int) -> Array:
        """What each port sends, [ports, symbols, resource blocks, CDM groups side by side, 2]."""
        # For these rows, the last term of the standard's m' is zero.
        indices = (2 * self._density * self._blocks).astype(int)[:, None] + np.arange(2)
        counts = SYMBOLS * (slot % self._carrier.slots_in_frame) + self.symbols + 1
        seeds = 2**10 * counts * (2 * CELL_ID + 1) + CELL_ID
        sequences = np.array([reference_sequence(int(seed), 2 * self._carrier.prbs) for seed in seeds])
        return self._covers * sequences[:, indices][:, :, None]

    def measure(self, channel: Channel, slot: int) -> Array:
        """The despread signal without noise, [antennas, ports, resource blocks].

        Each resource element meets the channel of its own symbol and subcarrier, so the ports of a CDM group
        leak into each other a little. The codes are orthonormal, and leave white noise as it is.
        """
        carrier, sent = self._carrier, self.sent(slot).astype(np.complex64)
        h = channel.response(carrier.times(slot, self.symbols), carrier.frequencies[self.subcarriers.ravel()])
        ports, symbols, blocks = sent.shape[:3]
        by_element = np.moveaxis(sent, 0, -1).reshape(symbols, -1, ports, 1)
        y = (h @ by_element).reshape(symbols, blocks, -1, h.shape[2])
        return np.einsum("psbk,sbka->apb", sent.reshape(ports, symbols, blocks, -1).conj(), y, optimize=True)


def _free_symbols(runs: tuple[int, ...], taken: Collection[int]) -> Vector:
    """The earliest symbols that form runs of these lengths."""
    symbols: list[int] = []
    start = FIRST_SYMBOL
    for length in runs:
        while not set(range(start, start + length)).isdisjoint(taken):
            start += 1
        symbols += range(start, start + length)
        start += length
    if start > SYMBOLS:
        raise InputError(
            f"This CSI-RS needs {max(runs)} adjacent symbols without DMRS. "
            "Choose another pilots.row, or a lower dmrs.additional_position."
        )
    return np.array(symbols)
