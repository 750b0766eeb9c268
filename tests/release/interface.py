"""Describes the installed chanest as plain data, and tells where a description breaks an earlier one."""

import inspect
import json
import pkgutil
import tempfile
import warnings
from pathlib import Path
from types import NoneType, UnionType
from typing import Annotated, Literal, Union, get_args, get_origin

import numpy as np
import typer
from pydantic import BaseModel

import chanest
from chanest.channels.files import read_pilot_matrix
from chanest.link import scenario_class
from chanest.pilots import load_pattern
from chanest.studies import load_study
from chanest.studies.cli import app, main

HERE = Path(__file__).parent
# The folder of each recorded release, and its record, by version.
RECORDS = {path.parent.name: json.loads(path.read_text("utf-8")) for path in HERE.glob("*/interface.json")}

# These define a subclass of a Sionna class.
NEED_SIONNA = (
    "chanest.channels:SparseDelayChannel",
    "chanest.link.coding:LDPC5GDecoder",
    "chanest.receivers:SBLChannelEstimator",
)

# Users get these from a function, and never build one.
_ONLY_RETURNED = ("Results", "Study")


def plain(value):
    """A default as JSON would give it back."""
    return json.loads(json.dumps(value, default=lambda other: f"<{type(other).__name__}>"))


# Python names


def describe_name(name):
    """What a program may rely on in the object at "module:name"."""
    found = pkgutil.resolve_name(name)
    if inspect.isclass(found):
        return describe_class(found, built=found.__name__ not in _ONLY_RETURNED)
    if callable(found):
        return describe_function(found)
    return {"keys": dict.fromkeys(map(str, found), True)} if isinstance(found, dict) else {}


def describe_function(function):
    description = {"arguments": arguments(function)}
    result = inspect.signature(function).return_annotation
    # A result's fields are public even where the module of its class is not.
    if inspect.isclass(result) and result.__module__.startswith("chanest."):
        description["returns"] = describe_class(result, built=False, deep=False)
    return description


def describe_class(cls, *, built, deep=True):
    # What the backend adds differs between Sionna's generations.
    own = [c for c in cls.__mro__ if c.__module__.startswith("chanest") and c.__module__ != "chanest.backend"]
    names = {name for c in own for name in (*vars(c), *inspect.get_annotations(c))}
    members = {}
    for name in sorted(n for n in names if n == "__call__" or not n.startswith(("_", "model_"))):
        member = getattr(cls, name, None)
        if inspect.isfunction(member) or inspect.ismethod(member):
            members[name] = describe_function(member) if deep else {"arguments": arguments(member)}
        else:
            members[name] = "attribute"
    members |= {name: {} for name in ("__len__", "__iter__", "__getitem__") if name in names}
    description = {"members": members}
    if issubclass(cls, tuple):
        description["unpacks to"] = list(cls._fields)
    if issubclass(cls, Exception):
        description["caught as"] = {base.__name__: True for base in cls.__mro__[1:-2]}
    elif built:
        description["abstract"] = sorted(getattr(cls, "__abstractmethods__", ()))
        if not issubclass(cls, BaseModel):
            description["arguments"] = arguments(cls if issubclass(cls, tuple) else cls.__init__)
    return description


def arguments(function):
    """By name: the position, if it can be given by position, and the default, if it has one."""
    listed = [p for p in inspect.signature(function).parameters.values() if p.name != "self"]
    described = {}
    for position, parameter in enumerate(listed):
        if parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD):
            described["*" if parameter.kind is parameter.VAR_POSITIONAL else "**"] = {"optional": True}
            continue
        entry = {} if parameter.kind is parameter.KEYWORD_ONLY else {"position": position}
        if parameter.kind is parameter.POSITIONAL_ONLY:
            entry["by position only"] = True
        if parameter.default is not parameter.empty:
            entry["optional"] = True
            if repr(parameter.default) != "<factory>":  # a dataclass's stand-in for a mutable default
                entry["default"] = plain(parameter.default)
        described[parameter.name] = entry
    return described


# Trackers


def describe_tracker(name):
    """Its options, whether it streams, and the keys of `learnt`, with its own lag and with none."""
    rng = np.random.default_rng(0)
    A, x = rng.standard_normal((6, 10)), np.zeros((8, 10))
    x[:, 3] = 1
    y = x @ A.T + 0.1 * rng.standard_normal((8, 6))
    given = {"noise_var": 0.01} | ({"rho": 0.9, "power": 1.0} if name == "kalman" else {})
    tracker = chanest.make_tracker(name, **given)
    description = {
        "arguments": arguments(type(tracker).__init__),
        "methods": {m: True for m in ("track", "step", "predict", "flush", "reset") if hasattr(tracker, m)},
    }
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", chanest.ConvergenceWarning)
        description["learnt"] = dict.fromkeys(sorted(tracker.track(y, A).learnt), True)
        if "lag" in description["arguments"]:
            causal = chanest.make_tracker(name, lag=0, **given)
            description["learnt at lag 0"] = dict.fromkeys(sorted(causal.track(y, A).learnt), True)
    return description


# The command


def describe_commands():
    """The flags and the positional arguments of each command. The key "" holds those before a command."""
    group = typer.main.get_command(app)
    return {name: {"arguments": _flags(command)} for name, command in {"": group, **group.commands}.items()}


def _flags(command):
    described = {}
    positional = [p for p in command.params if p.param_type_name == "argument"]
    for parameter in command.params:
        entry = {"values": 0 if getattr(parameter, "is_flag", False) else parameter.nargs}
        if parameter.multiple:
            entry["repeats"] = True
        if not parameter.required:
            entry |= {"optional": True, "default": plain(parameter.default)}
        if parameter in positional:
            described[f"argument {positional.index(parameter) + 1}"] = entry
        else:
            described |= dict.fromkeys([*parameter.opts, *parameter.secondary_opts], entry)
    return described


def run_command(*words):
    try:
        main([str(word) for word in words])
    except SystemExit as stop:
        assert stop.code == 0, words


def estimate_outputs():
    """The variables that `chanest estimate` writes, with their numbers of axes, for each kind of input."""
    rng = np.random.default_rng(0)
    tones, A = np.arange(24) - 12, rng.standard_normal((6, 10))
    h = np.exp(-2j * np.pi * 0.05 * tones) + 0.05 * rng.standard_normal((8, 24))
    response = {"h": h, "subcarrier_index": tones, "subcarrier_spacing_hz": 30e3}
    cases = {
        "response": (response, ["--align", "--holdout"]),
        "array": ({"h": h}, ["--antennas", "24"]),
        "y and A": ({"y": A[:, 3] + 0.05 * rng.standard_normal((8, 6)), "A": A}, []),
    }
    outputs = {}
    with tempfile.TemporaryDirectory() as scratch:
        source, out = Path(scratch, "in.npz"), Path(scratch, "out.npz")
        for case, (variables, flags) in cases.items():
            np.savez(source, **variables)
            run_command("estimate", source, *flags, "--no-figure", "--out", out)
            outputs[case] = _variables(out)
    return outputs


def export_outputs():
    """The variables that `chanest export` writes, with their numbers of axes."""
    with tempfile.TemporaryDirectory() as scratch:
        study, out = Path(scratch, "study.toml"), Path(scratch, "out.npz")
        study.write_text(
            'receivers = ["nr-type1"]\nchannel.model = "cdl"\n'
            'link = { kind = "nr-downlink", ports = [2, 1], prbs = 24, slots = 5 }'
        )
        run_command("export", study, "--users", 1, "--snr-db", 10, "--out", out)
        return _variables(out)


def _variables(path):
    with np.load(path) as written:
        return {name: {"axes": written[name].ndim} for name in written}


def pilot_content(path):
    """What chanest reads in a pilot file."""
    if path.suffix == ".npz":
        matrix = read_pilot_matrix(path)
        return {"real": matrix.real.tolist(), "imaginary": matrix.imag.tolist()}
    pattern = load_pattern(path)
    return {name: plain(getattr(pattern, name)) for name in ("subcarriers", "symbols", "powers")}


# Study keys


def study_fields(kind):
    """The pydantic field of each key of a kind of link, or with "" of the keys that all studies have.

    A key of one channel model is named as in "channel[tdl].speed".
    """
    if kind:
        return dict(_walk(scenario_class(kind), ""))
    return dict(_walk(type(load_study({"receivers": ["perfect"]}).plan), ""))


def describe_key(field):
    if field.is_required():
        return {}
    default = field.get_default(call_default_factory=True)
    if isinstance(default, BaseModel):
        return {"optional": True, "default": getattr(default, "model", None)}
    return {"optional": True, "default": plain(default)}


def sample_values(annotation, limits=()):
    """Every choice of a key, the ends of its range, and a value of each other type that it takes."""
    origin, parts = get_origin(annotation), get_args(annotation)
    if origin is Annotated:
        nested = [limit for part in parts[1:] for limit in getattr(part, "metadata", [part])]
        return sample_values(parts[0], [*limits, *nested])
    if origin in (Union, UnionType):
        return [value for part in parts for value in sample_values(part, limits)]
    if origin is Literal:
        return list(parts)
    if origin in (list, tuple):
        return [[value] for value in sample_values(parts[0])]
    if annotation in (int, float):
        return _range_ends(annotation, limits)
    return {bool: [False, True], str: ["text"], Path: ["file.csv"], NoneType: [None]}.get(annotation, [])


def _range_ends(number, limits):
    ends = []
    for limit in limits:
        ends += [getattr(limit, name) for name in ("ge", "le") if hasattr(limit, name)]
        for name, inwards in (("gt", 1), ("lt", -1)):
            if hasattr(limit, name):
                ends.append(getattr(limit, name) + inwards * (1 if number is int else 1e-9))
    return [number(end) for end in ends] or [number(1)]


def _walk(table, prefix):
    for name, field in table.model_fields.items():
        yield prefix + name, field
        for member in _tables(field.annotation):
            model = member.model_fields.get("model")
            for tag in [f"[{value}]" for value in sample_values(model.annotation)] if model else [""]:
                yield from _walk(member, f"{prefix}{name}{tag}.")


def _tables(annotation):
    if get_origin(annotation) in (Annotated, Union, UnionType):
        return [table for part in get_args(annotation) for table in _tables(part)]
    return [annotation] if inspect.isclass(annotation) and issubclass(annotation, BaseModel) else []


# Comparing


def breaks(released, current, where=""):
    """Each way in which a program written against `released` could fail on `current`."""
    if not (isinstance(released, dict) and isinstance(current, dict)):
        return [] if released == current else [f"{where} was {released!r} and is {current!r}"]
    found = []
    for key, before in released.items():
        here = f"{where} / {key}" if where else key
        if key == "by position only":
            continue
        if key not in current:
            found.append(f"{here} is gone")
        elif key == "abstract":
            found += [f"{here} has gained {name}" for name in current[key] if name not in before]
        else:
            found += breaks(before, current[key], here)
        if key == "arguments":
            added = {name: entry for name, entry in current.get(key, {}).items() if name not in before}
            found += [f"{here} / {n} is new and required" for n in added if "optional" not in added[n]]
    if "by position only" in current and "by position only" not in released:
        found.append(f"{where} can no longer be given by name")
    return found
