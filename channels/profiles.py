"""Power delay profiles."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from chanest import checks
from chanest.arrays import Vector
from chanest.errors import InputError

MAX_PATHS = 4096
MAX_DELAY = 1e-2  # seconds; anything longer was typed in another unit


@dataclass(frozen=True)
class DelayProfile:
    """Path delays in seconds and their linear powers, which are scaled to sum to 1.

    >>> from chanest.channels import DelayProfile
    >>> DelayProfile.from_db([0, 200e-9], [0, -3]).powers.round(2).tolist()
    [0.67, 0.33]
    """

    delays: Vector
    powers: Vector

    def __post_init__(self) -> None:
        delays, powers = checks.finite_array("delays", self.delays), checks.variances("powers", self.powers)
        if delays.ndim != 1 or delays.shape != powers.shape or not 1 <= delays.size <= MAX_PATHS:
            raise InputError(
                f"A delay profile needs 1 to {MAX_PATHS} delays and a power for each; "
                f"got {delays.size} delays and {powers.size} powers."
            )
        if np.iscomplexobj(delays) or delays.min() < 0 or delays.max() > MAX_DELAY:
            raise InputError(
                f"delays are in seconds, from 0 to {MAX_DELAY:g}; got {delays.min():g} to {delays.max():g}."
            )
        if not powers.any():
            raise InputError("powers are all zero; a delay profile needs at least one path.")
        object.__setattr__(self, "delays", delays)
        object.__setattr__(self, "powers", powers / powers.sum())

    @classmethod
    def from_db(cls, delays: ArrayLike, powers_db: ArrayLike) -> "DelayProfile":
        """From relative powers in dB."""
        return cls(
            checks.unmasked("delays", delays), 10 ** (checks.finite_array("powers_db", powers_db) / 10)
        )

    @classmethod
    def random(cls, rng: np.random.Generator, num_paths: int, num_taps: int, tap: float) -> "DelayProfile":
        """Equally strong paths on distinct taps, drawn from `num_taps` that lie `tap` seconds apart."""
        checks.integer("num_paths", num_paths, 1, checks.integer("num_taps", num_taps, low=1))
        return cls(np.sort(rng.choice(num_taps, num_paths, replace=False)) * tap, np.ones(num_paths))


def _in_nanoseconds(delays: list[int], powers_db: list[float]) -> DelayProfile:
    return DelayProfile.from_db(np.array(delays) * 1e-9, powers_db)


# The first two are from Recommendation ITU-R M.1225. The others are those of the receiver tests in 3GPP's
# TS 38.104 and 38.101-4, and are named after their delay spreads in nanoseconds.
PROFILES = {
    "pedestrian-b": _in_nanoseconds([0, 200, 800, 1200, 2300, 3700], [0, -0.9, -4.9, -8, -7.8, -23.9]),
    "vehicular-a": _in_nanoseconds([0, 310, 710, 1090, 1730, 2510], [0, -1, -9, -10, -15, -20]),
    "A30": _in_nanoseconds(
        [0, 10, 15, 20, 25, 50, 65, 75, 105, 135, 150, 290],
        [-15.5, 0, -5.1, -5.1, -9.6, -8.2, -13.1, -11.5, -11, -16.2, -16.6, -26.2],
    ),
    "B100": _in_nanoseconds(
        [0, 10, 20, 30, 35, 45, 55, 120, 170, 245, 330, 480],
        [0, -2.2, -0.6, -0.6, -0.3, -1.2, -5.9, -2.2, -0.8, -6.3, -7.5, -7.1],
    ),
    "C300": _in_nanoseconds(
        [0, 65, 70, 190, 195, 200, 240, 325, 520, 1045, 1510, 2595],
        [-6.9, 0, -7.7, -2.5, -2.4, -9.9, -8, -6.6, -7.1, -13, -14.2, -16],
    ),
}
