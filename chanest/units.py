"""Spot a value that was typed in a unit other than SI, and say what was probably meant."""

import warnings
from typing import NamedTuple

from chanest.errors import ChanestWarning

# How many of the SI unit each other unit is.
FACTORS = {
    "Hz": {"kHz": 1e3, "MHz": 1e6, "GHz": 1e9},
    "seconds": {"ms": 1e-3, "\u00b5s": 1e-6, "ns": 1e-9},
    "m/s": {"km/h": 1 / 3.6},
}


class Quantity(NamedTuple):
    """A unit, the sizes that are plausible in it, and the narrower range in which a meant value is sought."""

    unit: str
    plausible: tuple[float, float]
    usual: tuple[float, float]

    def advice(self, name: str, value: float) -> str:
        """Sentences on an implausible value, or "" for any other."""
        if not value or self.plausible[0] <= abs(value) <= self.plausible[1]:
            return ""
        text = f"{name} is in {self.unit}, and {value:g} is unusually "
        text += "small." if abs(value) < self.plausible[0] else "large."
        for other, factor in FACTORS[self.unit].items():
            if self.usual[0] <= abs(value) * factor <= self.usual[1]:
                return f"{text} For {value:g} {other}, write {in_si(value, factor)}."
        return text

    def warn(self, name: str, value: float | None) -> None:
        """Implausible values are allowed, since acoustic links have them."""
        if value is not None and (text := self.advice(name, value)):
            warnings.warn(text, ChanestWarning, stacklevel=3)


SPACING = Quantity("Hz", (1e3, 1e10), (1e3, 1e7))
CARRIER = Quantity("Hz", (1e7, 1e13), (4e8, 3e11))
DELAY = Quantity("seconds", (0.0, 1e-4), (1e-8, 2e-5))
SLOT = Quantity("seconds", (0.0, 0.1), (1e-5, 0.1))
SPEED = Quantity("m/s", (0.0, 150.0), (0.0, 150.0))


def in_si(value: float, factor: float) -> str:
    """A value of another unit as one would type it in SI: 30e3, 300e-9 or 8.33."""
    mantissa, exponent = f"{factor:e}".split("e")
    typed = f"{value:g}"
    return (
        f"{typed}e{int(exponent)}" if float(mantissa) == 1 and "e" not in typed else f"{value * factor:.3g}"
    )
