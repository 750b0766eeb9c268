"""A study's `receivers`: their names, labels and options, and the keys that address those options."""

import json
import re
from collections import Counter
from dataclasses import replace
from typing import Any

from chanest.errors import InputError, unknown_name
from chanest.feedback.registry import registered_schemes
from chanest.link import ReceiverSpec
from chanest.receivers.ofdm.registry import registered_estimators
from chanest.studies.loading.document import to_toml
from chanest.trackers.registry import SHARED_OPTIONS, registered_trackers

PREFIX = "receivers."
MAX_LABEL_LENGTH = 200

# A list given for one of these is a sweep. For any other option it is the option's value.
ONE_VALUE_OPTIONS = (*SHARED_OPTIONS, "noise_var")
# These may name a user's class.
CLASS_OPTIONS = ("tracker", "estimator", "predictor")


def read_receivers(entries: Any) -> list[ReceiverSpec]:
    """The receivers of a study. Namesakes without labels are told apart by the options that differ."""
    listed = entries if isinstance(entries, list) else [entries]
    specs = [_read_entry(entry) for entry in listed]
    labelled = [replace(spec, label=spec.label or _label(spec, specs)) for spec in specs]
    for label, count in Counter(spec.label for spec in labelled).items():
        if count > 1:
            raise InputError(f"receivers has {label!r} {count} times; give each its own `label`.")
    return labelled


def write_receivers(specs: list[ReceiverSpec]) -> list[Any]:
    """The entries that `read_receivers` turns into these receivers."""
    tables = [
        {"name": s.name, **({"label": s.label} if s.label != s.name else {}), **s.options} for s in specs
    ]
    return [table if len(table) > 1 else table["name"] for table in tables]


def set_option(specs: list[ReceiverSpec], key: str, value: Any) -> list[ReceiverSpec]:
    """Set `receivers.LABEL.OPTION` for one receiver, or `receivers.OPTION` for all that state it."""
    label, _, option = key.removeprefix(PREFIX).rpartition(".")
    if label:
        chosen = [s for s in specs if s.label == label] or [s for s in specs if s.name == label.lower()]
        if not chosen:
            raise unknown_name(f"receiver in {key},", label, [spec.label for spec in specs])
    elif not (chosen := [spec for spec in specs if option in spec.options]):
        raise InputError(
            f"{key} applies to the receivers that state {option}, and none does. "
            f"Add it to their tables, or name one, as in receivers.{specs[-1].label}.{option}."
        )
    return [replace(s, options={**s.options, option: _option(value)}) if s in chosen else s for s in specs]


def identity(spec: ReceiverSpec) -> dict[str, Any]:
    """What a receiver's counts depend on. Its label is no part of that."""
    return {"name": spec.name, **spec.options}


def is_reference(spec: ReceiverSpec) -> bool:
    """Whether it knows something that a real receiver cannot, or is a bound."""
    return bool(
        re.fullmatch(r"(perfect|genie|oracle|lmmse|no-losses|state-evolution)(-.*)?|.*(bound|crb)", spec.name)
    )


def _read_entry(entry: Any) -> ReceiverSpec:
    table = {"name": entry} if isinstance(entry, str) else entry
    if not isinstance(table, dict):
        raise InputError(f'A receiver is a name or a table such as {{ name = "km-sbl" }}, got {entry!r}.')
    options = {key.lower() if key.lower() in ("name", "label") else key: item for key, item in table.items()}
    name, label = options.pop("name", None), options.pop("label", "")
    if not isinstance(name, str) or not name.strip():
        raise InputError(f'Each receiver needs a `name` such as "km-sbl", got {to_toml(entry)}.')
    if not isinstance(label, str) or len(label) > MAX_LABEL_LENGTH:
        raise InputError(f"The label of {name} must be text of at most {MAX_LABEL_LENGTH} characters.")
    name = name.strip()
    if ":" not in name and name not in registered_trackers() | registered_estimators() | registered_schemes():
        name, options = name.lower(), {key.lower(): item for key, item in options.items()}
    return ReceiverSpec(name, " ".join(label.split()), {key: _option(item) for key, item in options.items()})


def _option(value: Any) -> Any:
    try:
        json.dumps(value, allow_nan=False)
    except (TypeError, ValueError):
        raise InputError(
            f"A receiver's option must be finite numbers, text or flags, got {value!r}."
        ) from None
    return None if isinstance(value, str) and value.lower() == "none" else value


def _label(spec: ReceiverSpec, specs: list[ReceiverSpec]) -> str:
    namesakes = [other for other in specs if other.name == spec.name and not other.label]
    own = [
        f"{option}={to_toml(value)}".replace('"', "")
        for option, value in spec.options.items()
        if any(other.options.get(option, ...) != value for other in namesakes)
    ]
    return f"{spec.name} ({', '.join(own)})" if own else spec.name
