"""The units of study keys, for every link and channel. A key is known by its last word."""

import re
from collections.abc import Iterable
from typing import Any

from chanest import units
from chanest.link import KINDS
from chanest.studies.loading.document import Flat
from chanest.studies.loading.lineup import PREFIX
from chanest.trackers.registry import tracker_names

_QUANTITIES = {
    **dict.fromkeys(("subcarrier_spacing", "frequency_step"), units.SPACING),
    "carrier_frequency": units.CARRIER,
    **dict.fromkeys(("delay_spread", "delays", "timing_offset"), units.DELAY),
    **dict.fromkeys(("slot_duration", "time_step"), units.SLOT),
    **dict.fromkeys(("speed", "speed_range", "indoor_speed", "outdoor_speed"), units.SPEED),
}
# The units of the other keys, by their last word or their whole name.
_UNITS = {
    **dict.fromkeys(("frequency_offset", "max_doppler", "max_doppler_range"), "Hz"),
    **dict.fromkeys(("site_distance", "distance", "scatterer_distance"), "m"),
    "turnover": "per second",
    **dict.fromkeys(("angle_spread", "tilt", "downtilt", "max_elevation"), "degrees"),
    **dict.fromkeys(("horizontal_spacing", "vertical_spacing"), "wavelengths"),
    "link.cyclic_prefix": "samples",
    **dict.fromkeys(("pilots.spacing", "pilots.offset"), "subcarriers"),
    **dict.fromkeys(("link.subband_size", "link.bundle_size"), "resource blocks"),
    **dict.fromkeys(("link.stride", "link.warmup", "feedback.period", "feedback.delay"), "slots"),
    "feedback.budget": "bits",
    "feedback.burst_length": "reports",
    "channel.doppler": "cycles per symbol",
}
# Where a key's unit depends on the kind of link.
_UNITS_ON_KIND = {
    ("ofdm", "pilots.period"): "pilot symbols",
    ("nr-downlink", "pilots.period"): "slots",
    ("linear", "link.warmup"): "steps",
}
# The options of the trackers on a resource grid.
_GRID_OPTIONS = {"max_delay": "seconds", "max_doppler": "Hz"}
_SUFFIX = re.compile(r"_(?:in_)?([kmg]?hz|[mun]?s|sec|km_?p?h|m_?p?s|db|deg|m)$")
_SPELT = {"kmph": "kmh", "\u00b5s": "us"}


def unit_of(key: str, kind: str, receivers: Iterable[dict[str, Any]] = ()) -> str:
    """The unit of a key on a kind of link, or "". The keys of a user's own code may be in any unit.

    Args:
        receivers: The study's, each as its name and options.
    """
    table, _, leaf = key.rpartition(".")
    if leaf.endswith("_db"):
        return "dB"
    if kind not in KINDS:
        return ""
    if key.startswith(PREFIX):
        return _option_unit(leaf, kind, {spec["name"] for spec in receivers if leaf in spec})
    if table.endswith(".estimator_options"):
        return _GRID_OPTIONS.get(leaf, "")
    name = key.partition(".")[2]
    if name in _QUANTITIES:
        return _QUANTITIES[name].unit
    return _UNITS_ON_KIND.get((kind, key)) or _UNITS.get(key) or _UNITS.get(name, "")


def _option_unit(option: str, kind: str, owners: set[str]) -> str:
    if kind in ("ofdm", "pusch") and owners <= {*tracker_names(), "genie", "lmmse"}:
        return {**_GRID_OPTIONS, "memory": "slots", "bundle_size": "subcarriers"}.get(option, "")
    return {("nr-downlink", "period"): "slots", ("fdd", "budget"): "bits"}.get((kind, option), "")


def unit_advice(flat: Flat) -> dict[str, str]:
    """For each key whose value seems to be in another unit, the right unit and the likely value."""
    found: dict[str, str] = {}
    entries = flat.get("channel.per_user")
    for entry in entries if isinstance(entries, list) else []:
        if isinstance(entry, dict):
            found |= unit_advice({f"per_user.{name}": value for name, value in entry.items()})
    for key, value in flat.items():
        # The keys of an open table, such as channel.arguments, belong to the user's own code.
        quantity = _QUANTITIES.get(key.partition(".")[2])
        numbers = [v for v in (value if isinstance(value, list) else [value]) if _is_number(v)]
        if quantity and numbers and (advice := quantity.advice(key, max(numbers, key=abs))):
            found[key] = advice
        elif key == "channel.doppler" and numbers and numbers[0] > 0.5:
            found[key] = f"{key} is not in Hz: it is the shift in Hz times the duration of an OFDM symbol."
        elif key == "link.snr" and numbers:
            found[key] = f"{key} defines the SNR. The values go in snr_db, above the first [table]."
    return found


def without_unit(leaf: str) -> str:
    """The name speed for speed_kmh."""
    return _SUFFIX.sub("", leaf)


def same_but_for_units(leaf: str, keys: Iterable[str]) -> list[str]:
    """The keys whose last word differs from `leaf` only by a unit, those at the top first."""
    alike = [key for key in keys if without_unit(key.rpartition(".")[2]) == without_unit(leaf)]
    return sorted(alike, key=lambda key: key.count("."))


def conversion(key: str, typed: str, value: Any) -> str:
    """A sentence on the unit of `key`, for a value that was given under the name `typed`, or ""."""
    quantity = _QUANTITIES.get(key.rpartition(".")[2])
    if quantity is None:
        return ""
    suffix = match[1].replace("_", "") if (match := _SUFFIX.search(typed)) else ""
    for other, factor in units.FACTORS[quantity.unit].items():
        spelt = other.lower().replace("/", "")
        if _SPELT.get(suffix, suffix) == _SPELT.get(spelt, spelt) and _is_number(value):
            return f" It is in {quantity.unit}: for {value:g} {other}, write {units.in_si(value, factor)}."
    return f" It is in {quantity.unit}."


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool) and abs(value) < 1e300
