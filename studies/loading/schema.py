"""The dotted keys of a study file, read off the pydantic models that check it."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, Union, get_args, get_origin

from pydantic import BaseModel, TypeAdapter, ValidationError
from pydantic.fields import FieldInfo

from chanest.errors import InputError, absence, nearest, unknown_name
from chanest.link import KINDS, Scenario, scenario_class
from chanest.plugins import import_object
from chanest.studies.loading.settings import Plan
from chanest.studies.loading.units import conversion, same_but_for_units, without_unit

DEFAULT_KIND = "ofdm"
# What other tools call some keys.
_OTHER_WORDS = {
    "snrs": "snr_db",
    "velocity": "channel.speed",
    "scs": "link.subcarrier_spacing",
    "fc": "channel.carrier_frequency",
    "carrier": "channel.carrier_frequency",
    "numerology": "link.subcarrier_spacing",
    "cfo": "link.frequency_offset",
    "cp": "link.cyclic_prefix",
    "cp_length": "link.cyclic_prefix",
    "rate": "link.code_rate",
    "coding": "link.code",
    "fec": "link.code",
    "nfft": "link.fft_size",
}


@dataclass(frozen=True)
class Key:
    """One key. `model` names the member of a union of tables that it belongs to, if any."""

    name: str
    field: FieldInfo
    model: str | None = None

    @property
    def types(self) -> list[Any]:
        """The alternatives of the annotation."""
        return _alternatives(self.field.annotation)

    @property
    def tables(self) -> list[type[BaseModel]]:
        """The tables that may stand here."""
        return [t for t in self.types if isinstance(t, type) and issubclass(t, BaseModel)]

    @property
    def choices(self) -> list[Any]:
        """The literal values that it takes."""
        return [value for t in self.types if get_origin(t) is Literal for value in get_args(t)]

    @property
    def depth(self) -> int:
        """How deeply one value may be nested in lists. A list nested deeper is a sweep."""
        return _depth(self.field.annotation)

    @property
    def is_path(self) -> bool:
        """Whether it names an input file."""
        return Path in self.types

    @property
    def is_open(self) -> bool:
        """Whether it is a table that takes any keys."""
        return any(get_origin(t) is dict for t in self.types)

    @property
    def is_optional(self) -> bool:
        """Whether it can be left unset."""
        return NoneType in self.types

    @property
    def is_inherited(self) -> bool:
        """Whether a model takes this key over from another, when the model is swept or replaced."""
        return self.field.json_schema_extra != {"inherited": False}

    def accepts(self, value: Any) -> bool:
        """Whether the value has the right type and range."""
        try:
            TypeAdapter(self.field.rebuild_annotation()).validate_python(value)
        except ValidationError:
            return False
        return True


def scenario_for(kind: Any) -> type[Scenario]:
    """The model of a kind of link: a built-in one, or a user's "package.module:Class"."""
    if not isinstance(kind, str):
        raise unknown_name("link.kind", kind, KINDS)
    if ":" not in kind:
        return scenario_class(kind.strip().lower())
    found = import_object(kind)
    if not (isinstance(found, type) and issubclass(found, Scenario)):
        raise InputError(f"link.kind {kind!r} must be a subclass of chanest.link.Scenario.")
    return found


def model_names(table: type[BaseModel]) -> list[str]:
    """The values of `model` that select this table from a union."""
    return Key("model", table.model_fields["model"]).choices if "model" in table.model_fields else []


def walk(table: type[BaseModel], prefix: str = "", model: str | None = None) -> Iterator[Key]:
    """Every key of a table and of the tables in it."""
    for name, field in table.model_fields.items():
        key = Key(prefix + name, field, model)
        yield key
        for member in key.tables:
            tags: list[str | None] = [*model_names(member)]
            for tag in tags or [model]:
                yield from walk(member, f"{key.name}.", tag)


@cache
def keys_of(scenario: type[Scenario]) -> dict[str, list[Key]]:
    """A study's keys by name. A name has one entry for each model that uses it."""
    keys: dict[str, list[Key]] = {}
    for key in (*walk(Plan), *walk(scenario)):
        keys.setdefault(key.name, []).append(key)
    return keys


def find_key(scenario: type[Scenario], name: str, value: Any = None) -> str:
    """The proper spelling of a key, whatever its letter case, or an error with the nearest match.

    Args:
        value: What the key was given, so that the error can convert it to the right unit.
    """
    keys = keys_of(scenario)
    spelt = {known.lower(): known for known in keys}
    wanted = name.lower().replace("-", "_")
    if wanted in spelt:
        return spelt[wanted]
    table, _, leaf = wanted.rpartition(".")
    if any(key.is_open for key in keys.get(table, [])):
        return f"{table}.{name.rpartition('.')[2]}"
    if any(key.depth for key in keys.get(table, [])):
        raise InputError(f"{table} must be a list in square brackets, and has no key {leaf!r}.")
    siblings = {known.rpartition(".")[2]: known for known in keys if known.rpartition(".")[0] == table}
    elsewhere = [known for known in keys if known.rpartition(".")[2] == leaf]
    takes = f" [{table}] takes: {', '.join(siblings)}." if siblings and table else ""
    if sentences := absence("key", name):
        raise InputError(sentences)
    if kinds := other_kinds(scenario, wanted):
        if leaf in ("modulation", "code", "code_rate") and "link.mcs" in keys:
            takes = " Here link.mcs sets the modulation and the code rate."
        raise InputError(
            f"{wanted} is a key {kinds}.{f' This one has {elsewhere[0]}.' if elsewhere else takes}"
        )
    if re.search(r"(tx|rx|transmit|receive|bs|ue)_?ant", leaf) and "link.antennas" in keys:
        ends = [f"{key}: {keys[key][0].field.description}" for key in keys if key.endswith("antennas")]
        raise InputError(f"Unknown key {name!r}. This link counts antennas in {' And in '.join(ends)}")
    candidates = (
        [known for known in elsewhere if isinstance(value, str) and value in keys[known][0].choices]
        or same_but_for_units(leaf, siblings.values())
        or elsewhere
        or same_but_for_units(leaf, keys)
        or [known for word, known in _OTHER_WORDS.items() if word == without_unit(leaf) and known in keys]
        or [siblings[near] for near in [nearest(leaf, siblings)] if near]
    )
    if candidates:
        meant = candidates[0]
        place = " In a file it goes above the first [table]." if table and "." not in meant else ""
        raise InputError(
            f"Unknown key {name!r}. Did you mean {meant!r}?{conversion(meant, leaf, value)}{place}"
        )
    if takes:
        raise InputError(f"Unknown key {name!r}.{takes}")
    raise unknown_name("key", name, keys if nearest(wanted, keys) else [key.split(".")[0] for key in keys])


def other_kinds(scenario: type[BaseModel], name: str, choice: str | None = None) -> str:
    """Such as "where link.kind is 'fdd', not 'ofdm'", if only other links have a key or a choice of it."""
    tables = {kind: scenario_class(kind) for kind in KINDS}
    own = next((kind for kind, table in tables.items() if table is scenario), None)
    others = [
        repr(kind)
        for kind, table in tables.items()
        if any(choice is None or choice in key.choices for key in keys_of(table).get(name, []))
    ]
    return f"where link.kind is {' or '.join(others)}, not {own!r}" if own and others else ""


def squeezed(choice: str) -> str:
    """A choice without what people spell either way, so that 16QAM is 16-qam."""
    return re.sub(r"[\s_-]", "", choice.lower())


def _alternatives(annotation: Any) -> list[Any]:
    origin = get_origin(annotation)
    if origin is Annotated:
        return _alternatives(get_args(annotation)[0])
    if origin in (Union, UnionType):
        return [t for member in get_args(annotation) for t in _alternatives(member)]
    return [annotation]


def _depth(annotation: Any) -> int:
    sequences = [t for t in _alternatives(annotation) if (get_origin(t) or t) in (list, tuple)]
    return max((1 + max(map(_depth, get_args(t)), default=0) for t in sequences), default=0)
