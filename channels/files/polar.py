"""Complex values as columns of magnitude and phase, as network analysers and Wi-Fi tools save them."""

import re
from typing import NamedTuple

import numpy as np

from chanest.arrays import Vector
from chanest.channels.files.analyser import parameter_of
from chanest.channels.files.sheet import Sheet
from chanest.errors import InputError

PHASE_UNITS = ("deg", "rad")

_MAGNITUDE = {"magnitude", "magnitudes", "mag", "amplitude", "amplitudes", "amp", "ampl", "abs", "logmag"}
_PHASE = {"phase", "phases", "angle", "ang", "arg", "pha", "ph"}
_UNITS = {
    **dict.fromkeys(("db", "dbm", "log", "logmag"), "db"),
    **dict.fromkeys(("deg", "degree", "degrees", "\u00b0"), "deg"),
    **dict.fromkeys(("rad", "radian", "radians"), "rad"),
    **dict.fromkeys(("lin", "linear"), ""),
}


class _Part(NamedTuple):
    """A column of magnitudes or phases. `label` is what its heading says besides that."""

    column: int
    label: str
    unit: str
    named: bool


def polar_values(
    sheet: Sheet, columns: list[int], phase_unit: str | None
) -> tuple[list[int], list[tuple[str, Vector]]]:
    """The columns that form pairs of magnitude and phase, and each pair's label and values."""
    magnitudes, phases = [], []
    for column in columns:
        words = re.findall(r"[^\W\d_]+|-?\d+|\u00b0", (sheet.names or [])[column])
        unit = next((_UNITS[word] for word in words if word in _UNITS), "")
        label = "_".join(word for word in words if word not in {*_MAGNITUDE, *_PHASE, *_UNITS, "in"})
        if _PHASE & set(words) or unit in PHASE_UNITS:
            phases.append(_Part(column, label, unit, bool(_PHASE & set(words))))
        elif _MAGNITUDE & set(words) or unit == "db":
            magnitudes.append(_Part(column, label, unit, bool(_MAGNITUDE & set(words))))
    pairs = []
    for phase in phases:
        # An analyser may name the parameter in only one heading of the two, as in "S21 (dB), Phase (deg)".
        unlabelled = [m for m in magnitudes if m.column == phase.column - 1 and not (m.label and phase.label)]
        # It may also show the magnitude on one trace, and the phase on another.
        alike = [m for m in magnitudes if (parameter_of(m.label) or 0) == parameter_of(phase.label)]
        same = [m for m in magnitudes if m.label == phase.label]
        if partner := next(iter(same or unlabelled or alike), None):
            magnitudes.remove(partner)
            pairs.append((partner, phase))
    paired = [part.column for pair in pairs for part in pair]
    if pairs and (lone := [p for p in magnitudes + phases if p.named and p.column not in paired]):
        raise InputError(f"{sheet.path}: {sheet.label(lone[0].column)} has no matching magnitude or phase.")
    return paired, [(m.label or p.label or "h", _joined(sheet, m, p, phase_unit)) for m, p in pairs]


def _joined(sheet: Sheet, magnitude: _Part, phase: _Part, phase_unit: str | None) -> Vector:
    unit = phase.unit if phase.unit in PHASE_UNITS else phase_unit
    if unit is None:
        raise InputError(
            f"{sheet.path}: {sheet.label(phase.column)} has no unit. Give --phase-unit deg or rad "
            "(phase_unit in Python or a study), or put the unit in the heading, as in phase_deg or phase_rad."
        )
    size, angle = sheet.column(magnitude.column), sheet.column(phase.column)
    if magnitude.unit == "db":
        size = 10 ** (size / 20)
    elif (size < 0).any():
        row = int(np.argmax(size < 0))
        raise sheet.fault(row, magnitude.column, "is negative. For dB, call it magnitude_db.")
    return size * np.exp(1j * (np.deg2rad(angle) if unit == "deg" else angle))
