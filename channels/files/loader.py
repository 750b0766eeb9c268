"""From the variables of a file to a recording."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from chanest import checks
from chanest.arrays import Array, Matrix, abs2
from chanest.channels.files import axes as layout
from chanest.channels.files.formats import is_table, open_variables
from chanest.channels.files.variables import Variables
from chanest.channels.recording import Recording
from chanest.errors import InputError, unknown_name
from chanest.text import PathLike

# What a file may say about its channel, and the names under which that is looked for.
_FACTS = {
    "subcarriers": ("subcarrier_index", "subcarrier_indices", "subcarriers"),
    "frequencies": ("frequency_hz", "frequencies_hz", "frequencies"),
    "spacing": ("subcarrier_spacing_hz", "subcarrier_spacing"),
    "delays": ("tau", "delays", "delays_s"),
    "time_step": ("time_step_s", "time_step"),
    "gain_db": ("gain_db",),
    "antennas": ("element_spacing_wavelengths", "antenna_index"),
}
_LISTED = 20  # variables named in a message


def load(
    path: PathLike,
    variable: str | None = None,
    *,
    axes: str | Sequence[str] | None = None,
    subcarriers: ArrayLike | None = None,
    spacing: float | None = None,
    time_step: float | None = None,
) -> Recording:
    """Read a channel from a .npy, .npz, .mat, HDF5 or CSV file.

    Args:
        path: The file.
        variable: The array that holds the channel. It is needed where several could.
        axes: The stored axes, such as "subcarrier,time". Without it the last two are time and
            subcarrier, unless the file's `subcarrier_index` or `tau` says otherwise.
        subcarriers: The index of each tone, in place of the file's.
        spacing: Of the subcarriers in Hz, in place of the file's.
        time_step: In seconds, in place of the file's.
    """
    with open_variables(path) as variables:
        name = _choose(path, variables, variable)
        h = variables[name].read(f"{path}: {name}")
        facts = _facts(path, variables, name)
    if is_table(path) and np.isrealobj(h) and h.shape[-1] % 2 == 0:
        raise InputError(
            f"{path} holds only real numbers, in {h.shape[-1]} columns that may be real and imaginary parts. "
            "Name them in a header (re0, im0, re1, ...), or write the values as complex (1+0j)."
        )
    given = {"subcarriers": subcarriers, "spacing": spacing, "time_step": time_step}
    facts |= {key: checks.finite_array(key, value) for key, value in given.items() if value is not None}
    try:
        return _recording(np.atleast_1d(h), axes, facts, Path(path).name)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def read_array(path: PathLike, variable: str | None = None) -> Array:
    """One array of a file as it is stored, real or complex."""
    with open_variables(path) as variables:
        name = _choose(path, variables, variable)
        return variables[name].read(f"{path}: {name}")


def variable_names(path: PathLike) -> list[str]:
    """The arrays of numbers in a file."""
    with open_variables(path) as variables:
        return [name for name, variable in variables.items() if variable.is_numeric]


def read_pilot_matrix(path: PathLike) -> Matrix:
    """The pilots P [m, antennas] of y = P h, scaled so that a row has a mean energy of 1."""
    named = "pilots" if "pilots" in variable_names(path) else None
    pilots = checks.finite_array(str(path), read_array(path, named))
    if pilots.ndim != 2 or not pilots.any():
        raise InputError(
            f"{path} must hold pilots [m, antennas], not all zero; got shape {list(pilots.shape)}."
        )
    return pilots.astype(complex) / np.sqrt(abs2(pilots).sum() / len(pilots))


def _choose(path: PathLike, variables: Variables, wanted: str | None) -> str:
    if wanted is not None:
        name = str(wanted).strip().lstrip("/")
        alike = [known for known in variables if known.lower() == name.lower()]
        if name in variables or len(alike) == 1:
            return name if name in variables else alike[0]
        inside = [known for known in variables if re.match(rf"{re.escape(name)}[./({{]", known)]
        if not inside:
            raise InputError(f"{path}: {unknown_name('variable', wanted, list(variables)[:500])}")
        variables = {known: variables[known] for known in inside}
    if "chanest_format" in variables and "h" in variables:
        return "h"
    facts = {name for names in _FACTS.values() for name in names}
    numeric = [n for n, v in variables.items() if v.is_numeric and _split(n)[1].lower() not in facts]
    arrays = [name for name in numeric if variables[name].size > 1]
    pickled = [name for name, v in variables.items() if v.kind == "pickled"]
    candidates = (
        [name for name in arrays if variables[name].kind == "complex"] or pickled[:1] or arrays or numeric
    )
    if len(candidates) == 1:
        return candidates[0]
    if not candidates:
        raise InputError(f"{path} holds no array of numbers that could be a channel.")
    listed = ", ".join(f"{name} {list(variables[name].shape)}" for name in candidates[:_LISTED])
    more = f" and {len(candidates) - _LISTED} more" if len(candidates) > _LISTED else ""
    raise InputError(f"{path} holds several arrays; choose a variable from: {listed}{more}.")


def _split(name: str) -> tuple[str, str]:
    """The struct or group, and the name within it."""
    cut = max(name.rfind("."), name.rfind("/")) + 1
    return name[:cut], name[cut:]


def _facts(path: PathLike, variables: Variables, chosen: str) -> dict[str, Array]:
    """What stands beside the channel in its struct or group, or else at the top of the file."""
    known = {name.lower(): name for name, v in variables.items() if v.is_numeric and name != chosen}
    facts = {}
    for fact, names in _FACTS.items():
        places = (prefix + name for prefix in (_split(chosen)[0].lower(), "") for name in names)
        if found := next((known[place] for place in places if place in known), None):
            facts[fact] = variables[found].read(f"{path}: {found}")
    return facts


def _recording(h: Array, axes: str | Sequence[str] | None, facts: dict[str, Array], name: str) -> Recording:
    fields: dict[str, Any] = {
        key: _scalar(key, facts[key]) for key in ("spacing", "time_step") if key in facts
    }
    tones = _tones(facts, fields)
    roles = None if axes is None else layout.parse_axes(axes, h.shape)
    if roles is None and tones is not None and tones.size in h.shape:
        roles = layout.tone_roles(h.shape, tones.size)
    elif roles is None and "delays" in facts:
        roles = layout.path_roles(h.shape, np.atleast_1d(facts["delays"]).shape)
    kind: str | None
    if roles:
        kind = layout.KINDS[layout.last_role(roles)]
    else:
        kind = "frequency" if tones is not None else "array" if "antennas" in facts else None
    if kind == "paths":
        if roles is None or "delays" not in facts:
            raise InputError("path gains need their delays, in seconds, in a variable called tau.")
        fields["delays"] = layout.arrange_delays(facts["delays"], h.shape, roles)
    if roles:
        h = layout.arrange(h, roles)
    gain_db = facts.get("gain_db")
    if gain_db is not None and gain_db.size in (1, h.size // np.prod(h.shape[-2:])):
        fields["gain_db"] = gain_db.ravel()
    return Recording(h, kind=kind, subcarriers=tones if kind == "frequency" else None, name=name, **fields)


def _tones(facts: dict[str, Array], fields: dict[str, Any]) -> Array | None:
    """The subcarrier indices. Frequencies become indices about the middle tone, and set the spacing."""
    if "subcarriers" in facts and facts["subcarriers"].size > 1:
        return facts["subcarriers"].ravel()
    if "frequencies" not in facts or np.unique(facts["frequencies"]).size < 2:
        return None
    frequencies = checks.finite_array("frequencies", facts["frequencies"]).ravel()
    ordered = np.unique(frequencies)
    gaps = np.diff(ordered)
    # Printed frequencies are rounded, so the spacing comes from all the narrowest gaps.
    spacing = fields.setdefault("spacing", float(gaps[gaps < 1.1 * gaps.min()].mean()))
    baseband = ordered[0] <= 0 <= ordered[-1]
    tones = (frequencies - (0 if baseband else ordered[len(ordered) // 2])) / spacing
    return np.round(tones) if np.abs(tones - np.round(tones)).max() < 0.05 else tones


def _scalar(name: str, values: Array) -> float:
    if values.size != 1:
        raise InputError(f"{name} must be one number, got shape {list(values.shape)}.")
    return values.item()
