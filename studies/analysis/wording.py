"""Swept keys and their values as figures and tables write them, with their units."""

from typing import Any, NamedTuple

import pandas as pd

from chanest import units
from chanest.studies.analysis.tables import value_text

RUN = "run"  # the column that tells overlaid results apart
NOT_SWEPT = "not swept"  # stands for the value of a key that only other overlaid runs sweep

_MULTIPLES = {"Hz": {"Hz": 1.0, **units.FACTORS["Hz"]}, "seconds": {"s": 1.0, **units.FACTORS["seconds"]}}


class _Scale(NamedTuple):
    """The unit in which a key is shown, its size in the study file's unit, and whether to round fractions."""

    unit: str = ""
    factor: float = 1.0
    rounds: bool = False


class Wording:
    """All values of a key share one multiple of its unit, such as ns. A key without a unit is given "".

    >>> table = pd.DataFrame({"channel.delay_spread": [30e-9, 300e-9], "channel.speed": [3 / 3.6, 30.0]})
    >>> wording = Wording(table, {"channel.delay_spread": "seconds", "channel.speed": "m/s"}, "SNR")
    >>> wording.heading("channel.delay_spread"), wording.value("channel.delay_spread", 30e-9)
    ('channel.delay_spread (ns)', '30 ns')
    >>> wording.place({"run": "slow", "channel.speed": 3 / 3.6})
    'slow, channel.speed = 0.8333 m/s'
    """

    def __init__(self, table: pd.DataFrame, key_units: dict[str, str], snr_name: str) -> None:
        self._snr_name = snr_name
        self._scales = {key: _scale(unit, table[key]) for key, unit in key_units.items()}

    def heading(self, key: str) -> str:
        """The label of an axis, whose ticks are `number`s."""
        name, unit = self._snr_name if key == "snr_db" else key, self._scales.get(key, _Scale()).unit
        return f"{name} ({unit})" if unit else name

    def number(self, key: str, value: Any) -> str:
        """A value in the unit of the key's heading."""
        if pd.isna(value):
            return NOT_SWEPT
        scale = self._scales.get(key, _Scale())
        if scale.factor != 1 and not isinstance(value, str):
            value = value / scale.factor
        text = value_text(value)
        is_endless = isinstance(value, float) and "." in text and len(text) > 10
        return value_text(float(f"{value:.4g}")) if scale.rounds and is_endless else text

    def value(self, key: str, value: Any) -> str:
        """A value with its unit."""
        text, unit = self.number(key, value), self._scales.get(key, _Scale()).unit
        if not unit or text in (NOT_SWEPT, "none"):
            return text
        is_word = len(unit) > 3
        return f"{text} {unit.removesuffix('s') if text == '1' and is_word else unit}"

    def place(self, place: dict[str, Any]) -> str:
        """Such as "SNR 10 dB, feedback.p1 = 0.5"."""
        starts = {"snr_db": f"{self._snr_name} ", RUN: ""}
        return ", ".join(starts.get(key, f"{key} = ") + self.value(key, one) for key, one in place.items())


def _scale(unit: str, column: pd.Series) -> _Scale:
    """The multiple of the unit in which the values are short numbers."""
    numbers = pd.to_numeric(column, errors="coerce").dropna().astype(float).unique()
    multiples, sizes = _MULTIPLES.get(unit, {unit: 1.0}), abs(numbers[numbers != 0])
    name = next(iter(multiples))
    # A list is stored as text, which cannot be scaled.
    if sizes.size and not column.astype(str).str.startswith("[").any():
        ascending = sorted(multiples, key=multiples.__getitem__)
        typical = max(sizes.min(), sizes.max() / 10)
        name = [ascending[0], *(name for name in ascending if multiples[name] <= typical)][-1]
    return _Scale(name, multiples[name], len({f"{number:.4g}" for number in numbers}) == len(numbers))
