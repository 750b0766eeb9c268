"""Which variable of a file is the channel, and what the others say about it."""

import re
import warnings

import numpy as np

from chanest.arrays import Array
from chanest.channels.files.variables import Variables, split
from chanest.channels.profiles import MAX_DELAY
from chanest.errors import ChanestWarning, InputError, unknown_name
from chanest.text import PathLike

# What a file may say about its channel, and the names under which that is looked for.
_FACTS = {
    "subcarriers": ("subcarrier_index", "subcarrier_indices", "subcarriers"),
    "frequencies": ("frequency_hz", "frequencies_hz", "frequencies"),
    "spacing": ("subcarrier_spacing_hz", "subcarrier_spacing", "frequency_step_hz"),
    "sample_rate": ("sample_rate_hz", "sample_rate"),
    "delays": ("tau", "delays", "delays_s"),
    "time_step": ("time_step_s", "time_step"),
    "steps": ("step_index",),
    "taps": ("tap_index",),
    "gain_db": ("gain_db",),
    "antennas": ("element_spacing_wavelengths", "antenna_index"),
}
_LISTED = 20  # variables named in a message
_TWO_PORTS = {"S", "S11", "S12", "S21", "S22"}


def choose(path: PathLike, variables: Variables, wanted: str | None) -> str:
    """The name of the channel: `wanted`, the one inside it, or the only one that could be."""
    if wanted is not None:
        name = str(wanted).strip().lstrip("/")
        alike = [known for known in variables if known.lower() == name.lower()]
        alike = alike or [known for known in variables if _letters(known) == _letters(name)]
        if name in variables or len(alike) == 1:
            return name if name in variables else alike[0]
        inside = _inside(variables, name)
        if not inside and (cells := re.match(r"(.*)[{(][\w:]*:", name)) and _inside(variables, cells[1]):
            offered = _candidates({known: variables[known] for known in _inside(variables, cells[1])})
            raise InputError(
                f"{path}: {name} is no range of entries that share a shape; {_offer(variables, offered)}"
            )
        if not inside:
            raise InputError(f"{path}: {unknown_name('variable', wanted, list(variables)[:500])}")
        variables = {known: variables[known] for known in inside}
    if "chanest_format" in variables and "h" in variables:
        return "h"
    candidates = _candidates(variables)
    if "S21" in candidates and {name.split("_")[0] for name in candidates} <= _TWO_PORTS:
        return "S21"  # the transmission of a two-port measurement
    if len(candidates) == 1:
        return candidates[0]
    if not candidates:
        objects = [name for name, variable in variables.items() if variable.kind == "object"]
        advice = " Only MATLAB can read its tables and objects: save their numbers as arrays." * bool(objects)
        raise InputError(f"{path} holds no array of numbers that could be a channel.{advice}")
    raise InputError(f"{path} holds several arrays; {_offer(variables, candidates)}")


def facts_of(path: PathLike, variables: Variables, chosen: str) -> dict[str, Array]:
    """What stands beside the channel in its struct or group, or else at the top of the file."""
    known = {name.lower(): name for name, v in variables.items() if v.is_numeric and name != chosen}
    # The entries of a stack are taken to share the facts of the first.
    prefix, leaf = split((variables[chosen].entries or [chosen])[0].lower())
    names = dict(_FACTS)
    if leaf.startswith("coeff"):
        names["delays"] += ("delay",)  # QuaDRiGa's name, which elsewhere has other meanings
    if "gain" in leaf:  # MATLAB's names. A saved workspace has them beside a resource grid too.
        names["delays"] += ("pathdelays", "path_delays")
        names["times"] = ("sampletimes",)
    facts = {}
    for fact, leaves in names.items():
        places = [start + name for start in (prefix, "") for name in leaves]
        if fact == "delays" and leaf == "pathgains":
            places += [name for name in known if name.endswith(".pathdelays")]  # as in MATLAB's info(channel)
        if found := next((known[place] for place in places if place in known), None):
            facts[fact] = variables[found].read(f"{path}: {found}")
    return _unnamed_delays(path, variables, chosen) | facts


def _letters(name: str) -> str:
    """Without the underscores that the joining of real and imaginary parts puts between words."""
    return name.lower().replace("_", "")


def _inside(variables: Variables, name: str) -> list[str]:
    return [known for known in variables if re.match(rf"{re.escape(name)}[./({{]", known)]


def _offer(variables: Variables, candidates: list[str]) -> str:
    listed = ", ".join(f"{name} {list(variables[name].shape)}" for name in candidates[:_LISTED])
    more = f" and {len(candidates) - _LISTED} more" if len(candidates) > _LISTED else ""
    ragged = [name for name in candidates if variables[name].entries and not re.search(r"[{(]:", name)]
    advice = (
        f" A range, as in --variable '{ragged[0]}', stacks the entries that share a shape. Any others "
        "within it count as lost packets."
        if ragged
        else ""
    )
    return f"choose a variable from: {listed}{more}.{advice}"


def _candidates(variables: Variables) -> list[str]:
    facts = {name for names in _FACTS.values() for name in names}
    numeric = [n for n, v in variables.items() if v.is_numeric and split(n)[1].lower() not in facts]
    # A stack stands for its entries.
    stacked = {entry for variable in variables.values() for entry in variable.entries}
    numeric = [name for name in numeric if name not in stacked]
    arrays = [name for name in numeric if variables[name].size > 1]
    pickled = [name for name, v in variables.items() if v.kind == "pickled"]
    # Sionna RT's gains may be a real pair of parts, with other real arrays beside them.
    paired = ["a"] if {"a", "tau"} <= variables.keys() and "a" in arrays else []
    complex_arrays = [name for name in arrays if variables[name].kind == "complex"]
    return complex_arrays or pickled[:1] or paired or arrays or numeric


def _unnamed_delays(path: PathLike, variables: Variables, chosen: str) -> dict[str, Array]:
    """numpy.savez(file, a, tau) names its arrays arr_0 and arr_1. Any other such array gets a warning."""
    others = [name for name in variables if re.fullmatch(r"arr_\d+", name) and name != chosen]
    if not others or not chosen.startswith("arr_"):
        return {}
    other, gains = variables[others[0]], variables[chosen]
    if len(others) == 1 and other.kind == "real" and len(gains.shape) >= 5 and len(other.shape) >= 3:
        tau = other.read(f"{path}: {others[0]}")
        if tau.shape[-1] in gains.shape[-2:] and np.all((tau == -1) | ((tau >= 0) & (tau <= MAX_DELAY))):
            return {"delays": tau}
    warnings.warn(
        f"{path}: {chosen} is read as the channel, and {', '.join(others[:_LISTED])} left out. Name the "
        "arrays when saving, as in numpy.savez(file, a=a, tau=tau) for path gains and their delays.",
        ChanestWarning,
        stacklevel=4,
    )
    return {}
