"""Where each stream sends its pilots, and how strongly."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from chanest import backend, checks
from chanest.arrays import Array, Matrix, Vector
from chanest.errors import InputError
from chanest.pilots.band import MAX_FFT_SIZE, MAX_STREAMS, MAX_SYMBOLS, whole_numbers


@dataclass(frozen=True, init=False)
class Pattern:
    """Pilot positions among the used subcarriers, counted from 0.

    Args:
        subcarriers: One list for one stream, or a list of them for several. In a staggered pattern
            each stream has a list of lists, which successive pilot symbols take in turn.
        symbols: The OFDM symbols of a slot that carry pilots. None stands for all.
        powers: Of the pilots, nested like `subcarriers`, with 1 for that of a data symbol.

    >>> from chanest.pilots import Pattern
    >>> Pattern([[0, 2], [1, 3]], symbols=[1]).mask(2, 5).astype(int).tolist()
    [[0, 0, 0, 0, 0], [1, 1, 1, 1, 0]]
    """

    # Both are held in full: [stream][turn][pilot].
    _positions: tuple[tuple[tuple[int, ...], ...], ...]
    _powers: tuple[tuple[tuple[float, ...], ...], ...]
    symbols: tuple[int, ...] | None

    def __init__(self, subcarriers: Any, symbols: Any = None, powers: Any = None) -> None:
        lists = _nested("subcarriers", subcarriers)
        positions = [[whole_numbers("subcarriers", one, 0, MAX_FFT_SIZE - 1) for one in s] for s in lists]
        given = (
            [[np.ones(len(one)) for one in s] for s in lists] if powers is None else _nested("powers", powers)
        )
        levels = [[checks.finite_array("powers", one) for one in stream] for stream in given]
        if [[one.shape for one in s] for s in levels] != [[one.shape for one in s] for s in positions]:
            raise InputError("powers must have one entry for each of subcarriers, nested in the same way.")
        if any(np.iscomplexobj(one) or (one <= 0).any() for stream in levels for one in stream):
            raise InputError("powers are linear, and must be positive.")
        _check_disjoint(positions)
        if symbols is not None:
            symbols = tuple(sorted(whole_numbers("symbols", symbols, 0, MAX_SYMBOLS - 1).tolist()))
            if not symbols:
                raise InputError("symbols is empty; a pattern needs at least one pilot symbol.")
        in_order = [
            [w[np.argsort(p)] for p, w in zip(*pair, strict=True)]
            for pair in zip(positions, levels, strict=True)
        ]
        object.__setattr__(self, "_positions", _frozen([[np.sort(one) for one in s] for s in positions]))
        object.__setattr__(self, "_powers", _frozen(in_order))
        object.__setattr__(self, "symbols", symbols)

    def __repr__(self) -> str:
        powers = "" if self.powers is None else f", powers={self.powers}"
        return f"Pattern({self.subcarriers}, symbols={self.symbols}{powers})"

    @property
    def num_streams(self) -> int:
        """The number of streams, each with its own pilots."""
        return len(self._positions)

    @property
    def period(self) -> int:
        """The number of pilot symbols after which the positions repeat."""
        return len(self._positions[0])

    @property
    def subcarriers(self) -> list[Any]:
        """The positions in ascending order, nested no deeper than they need be."""
        return self._shallow(self._positions)

    @property
    def powers(self) -> list[Any] | None:
        """Nested like `subcarriers`, or None if all are 1."""
        equal = all(power == 1 for stream in self._powers for one in stream for power in one)
        return None if equal else self._shallow(self._powers)

    def on_symbols(self, symbols: Any) -> "Pattern":
        """The same pilots on other OFDM symbols."""
        return Pattern(self._positions, symbols, self._powers)

    def turns(self, stream: int = 0) -> Iterator[tuple[Vector, Vector]]:
        """A stream's positions and sent energies, for each pilot symbol of one period.

        A stream is silent on the others' pilots, and spends that energy on its own, as in Sionna.
        """
        checks.integer("stream", stream, 0, self.num_streams - 1)
        for turn, (positions, powers) in enumerate(
            zip(self._positions[stream], self._powers[stream], strict=True)
        ):
            reserved = sum(len(other[turn]) for other in self._positions)
            yield np.array(positions), np.array(powers) * reserved / len(positions)

    def check_fits(self, num_symbols: int | None, num_subcarriers: int) -> None:
        """Refuse a grid that is too small."""
        if (last := max(one[-1] for stream in self._positions for one in stream)) >= num_subcarriers:
            raise InputError(
                f"The pattern has a pilot at position {last}, but the {num_subcarriers} used subcarriers "
                f"are counted from 0 to {num_subcarriers - 1}."
            )
        if self.symbols and num_symbols is not None and self.symbols[-1] >= num_symbols:
            raise InputError(
                f"The pattern has pilots on symbol {self.symbols[-1]}, but the {num_symbols} symbols "
                f"of a slot are counted from 0 to {num_symbols - 1}."
            )

    def energies(self, num_symbols: int, num_subcarriers: int) -> Array:
        """The energy that each stream sends as a pilot, [streams, symbols, subcarriers]."""
        shape = (
            self.num_streams,
            checks.integer("num_symbols", num_symbols, low=1),
            checks.integer("num_subcarriers", num_subcarriers, low=1),
        )
        checks.size("The pilot grid", shape)
        self.check_fits(num_symbols, num_subcarriers)
        symbols, grid = np.array(self.symbols or range(num_symbols)), np.zeros(shape)
        for stream in range(self.num_streams):
            for turn, (positions, energies) in enumerate(self.turns(stream)):
                grid[stream][np.ix_(symbols[turn :: self.period], positions)] = energies
        return grid

    def mask(self, num_symbols: int, num_subcarriers: int) -> Matrix:
        """[symbols, subcarriers] bool: the resource elements that carry no data."""
        return self.energies(num_symbols, num_subcarriers).sum(axis=0) > 0

    def values(self, num_symbols: int, num_subcarriers: int, seed: int = 0) -> Array:
        """QPSK pilots, [streams, symbols, subcarriers], and zero elsewhere."""
        energies = self.energies(num_symbols, num_subcarriers)
        quadrants = np.random.default_rng(checks.integer("seed", seed)).integers(4, size=energies.shape)
        return np.sqrt(energies) * np.exp(0.5j * np.pi * (quadrants + 0.5))

    def to_sionna(
        self, num_symbols: int, num_subcarriers: int, num_streams_per_tx: int = 1, seed: int = 0
    ) -> Any:
        """Sionna's `PilotPattern` for a slot. The streams are dealt to the transmitters in order."""
        if self.num_streams % checks.integer("num_streams_per_tx", num_streams_per_tx, low=1):
            raise InputError(f"num_streams_per_tx must divide the pattern's {self.num_streams} streams.")
        senders = (self.num_streams // num_streams_per_tx, num_streams_per_tx)
        mask = self.mask(num_symbols, num_subcarriers)
        pilots = self.values(num_symbols, num_subcarriers, seed)[:, mask].reshape(*senders, -1)
        return backend.phy().ofdm.PilotPattern(np.tile(mask, (*senders, 1, 1)), backend.to_tensor(pilots))

    def _shallow(self, full: tuple[Any, ...]) -> list[Any]:
        if self.period > 1:
            return [[list(one) for one in stream] for stream in full]
        return [list(stream[0]) for stream in full] if len(full) > 1 else list(full[0][0])


def _nested(name: str, values: Any) -> list[list[Any]]:
    """As [stream][turn][pilot]."""

    def is_list(value: Any) -> bool:
        return isinstance(value, list | tuple | range) or (isinstance(value, np.ndarray) and value.ndim > 0)

    def depth(value: Any, level: int = 0) -> int:
        if not is_list(value):
            return level
        depths = {depth(item, level + 1) for item in value} if level < 3 else set()
        if len(depths) != 1:
            raise InputError(
                f"{name} must be lists of numbers, none empty and all nested alike, up to 3 deep."
            )
        return depths.pop()

    match depth(values):
        case 0:
            raise InputError(f"{name} must be a list, got {values!r:.80}.")
        case 1:
            return [[values]]
        case 2:
            return [[stream] for stream in values]
    return [list(stream) for stream in values]


def _check_disjoint(positions: list[list[Vector]]) -> None:
    checks.integer("The number of streams", len(positions), 1, MAX_STREAMS)
    if len({len(stream) for stream in positions}) > 1:
        raise InputError("Every stream of a staggered pattern needs the same number of lists.")
    for turn in zip(*positions, strict=True):
        taken, counts = np.unique(np.concatenate(turn), return_counts=True)
        if (counts > 1).any():
            raise InputError(
                f"Two streams have a pilot at position {taken[counts > 1][0]}; they must be disjoint."
            )


def _frozen(full: list[list[Vector]]) -> tuple[Any, ...]:
    return tuple(tuple(tuple(one.tolist()) for one in stream) for stream in full)
