"""The subcarriers among which pilots are placed."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from chanest import checks
from chanest.arrays import Vector
from chanest.errors import InputError

MAX_FFT_SIZE = 32_768
MAX_SYMBOLS = 4096
MAX_STREAMS = 64


def whole_numbers(name: str, values: ArrayLike, low: int, high: int) -> Vector:
    """A list of distinct integers in [low, high]."""
    array = checks.finite_array(name, values)
    flags = any(isinstance(value, bool | np.bool_) for value in np.array(values, object).ravel())
    if array.ndim != 1 or np.iscomplexobj(array) or flags or (array % 1).any():
        raise InputError(f"{name} must be a list of whole numbers, got {values!r:.80}.")
    if (outside := array[(array < low) | (array > high)]).size:
        raise InputError(f"{name} must lie from {low} to {high}, got {outside[0]:g}.")
    distinct, counts = np.unique(array, return_counts=True)
    if (counts > 1).any():
        raise InputError(f"{name} lists {distinct[counts > 1][0]:g} more than once.")
    return array.astype(int)


@dataclass(frozen=True, eq=False)
class Band:
    """The used subcarriers of an OFDM symbol. A position is a place in this list, counted from 0.

    Attributes:
        fft_size: A tap is 1 / fft_size of the symbol.
        subcarriers: [K], ascending signed indices about DC.
        forbidden: Positions that must not carry a pilot.

    >>> from chanest.pilots import Band
    >>> Band.centred(8, guards=(1, 0), dc_null=True).subcarriers.tolist()
    [-3, -2, -1, 1, 2, 3]
    """

    fft_size: int
    subcarriers: Vector
    forbidden: Vector = field(default_factory=lambda: np.zeros(0, int))

    def __post_init__(self) -> None:
        size = checks.integer("fft_size", self.fft_size, 2, MAX_FFT_SIZE)
        tones = whole_numbers("subcarriers", self.subcarriers, -(size // 2), (size - 1) // 2)
        if not tones.size or (np.diff(tones) < 0).any():
            raise InputError("subcarriers must be signed indices in ascending order, and at least one.")
        object.__setattr__(self, "subcarriers", tones)
        object.__setattr__(self, "forbidden", whole_numbers("forbidden", self.forbidden, 0, len(tones) - 1))

    @classmethod
    def centred(
        cls,
        fft_size: int,
        num_subcarriers: int | None = None,
        *,
        guards: tuple[int, int] | None = None,
        dc_null: bool = False,
        forbidden: ArrayLike = (),
    ) -> "Band":
        """As Sionna's `ResourceGrid` lays it out, from the number of used subcarriers or from the guards."""
        available = checks.integer("fft_size", fft_size, 2, MAX_FFT_SIZE) - checks.flag("dc_null", dc_null)
        if guards is None:
            used = available if num_subcarriers is None else num_subcarriers
            spare = available - checks.integer("The number of used subcarriers", used, 1, available)
            guards = (spare - spare // 2, spare // 2)
        left, right = (checks.integer("guards", guard, 0, (fft_size - 1) // 2) for guard in guards)
        tones = np.arange(left, fft_size - right) - fft_size // 2
        tones = tones[tones != 0] if dc_null else tones
        if num_subcarriers not in (None, len(tones)):
            raise InputError(f"guards {list(guards)} leave {len(tones)} subcarriers, not {num_subcarriers}.")
        return cls(fft_size, tones, checks.unmasked("forbidden", forbidden))

    def __len__(self) -> int:
        return len(self.subcarriers)

    @property
    def frequencies(self) -> Vector:
        """[K], in cycles per tap."""
        return self.subcarriers / self.fft_size

    @property
    def allowed(self) -> Vector:
        """The positions that may carry a pilot."""
        return np.setdiff1d(np.arange(len(self)), self.forbidden)

    def check_budget(self, num_pilots: int, num_streams: int) -> None:
        """Refuse more pilots than there is room for."""
        checks.integer("num_streams", num_streams, 1, MAX_STREAMS)
        if checks.integer("The number of pilots", num_pilots, low=1) * num_streams > len(self.allowed):
            streams = f" for each of {num_streams} streams" if num_streams > 1 else ""
            raise InputError(
                f"{num_pilots} pilots{streams} do not fit on {len(self.allowed)} free subcarriers."
            )
