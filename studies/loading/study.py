"""A checked study: its sweep points, and the link set-ups behind them."""

import hashlib
import json
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cache, partial
from pathlib import Path
from typing import Any

from chanest.errors import ChanestWarning, InputError
from chanest.link import ReceiverSpec, Scenario
from chanest.studies.loading import lineup
from chanest.studies.loading.document import Flat, flatten, locate, plain, read_document, write_document
from chanest.studies.loading.draft import KIND, Draft
from chanest.studies.loading.schema import DEFAULT_KIND, keys_of, scenario_for
from chanest.studies.loading.settings import Plan
from chanest.studies.loading.units import unit_advice
from chanest.studies.loading.user_code import importing_from
from chanest.studies.loading.validation import validate
from chanest.text import PathLike, existing_file


@dataclass(frozen=True)
class Setup:
    """All that a trial depends on, apart from its index.

    Attributes:
        scenario: The link's tables.
        seed: The study's seed.
        inputs: The files that the study names.
        identity: Every setting by dotted key, with the digest of each input file in place of its path.
        changed: The keys of `identity` that are not at their defaults.
    """

    scenario: Scenario
    seed: int
    inputs: list[Path]
    identity: Flat
    changed: frozenset[str]


@dataclass(frozen=True)
class Point:
    """One combination of the swept values."""

    swept: Flat
    setup: Setup
    receivers: list[ReceiverSpec]


@dataclass(frozen=True, repr=False)
class Study:
    """What `load_study` returns.

    Attributes:
        name: The preset's or the file's.
        plan: The keys that all points share.
        points: One for each combination of the swept values. Points may share a set-up.
        draft: The keys as they were stated.
        folders: Where the user's own modules are looked for.

    >>> from chanest.studies import load_study
    >>> load_study("demo", {"receivers": ["perfect"], "snr_db": "0:5:10", "trials": 50})
    <Study demo: perfect; 50 trials at [0.0, 5.0, 10.0] dB>
    """

    name: str
    plan: Plan
    points: list[Point]
    draft: Draft
    folders: list[Path]

    def __repr__(self) -> str:
        labels = ", ".join(spec.label for spec in self.draft.receivers)
        return f"<Study {self.name}: {labels}; {self.plan.trials} trials at {self.plan.snr_db} dB>"

    def with_current_inputs(self) -> "Study":
        """With the digests of the input files as they are now, which may be long after loading."""
        if not any(point.setup.inputs for point in self.points):
            return self
        with importing_from(self.folders):
            return replace(self, points=_points(self.draft)[1])

    def to_toml(self) -> str:
        """A study file with the defaults written out, so that it outlasts a change of defaults."""
        shared = flatten(self.plan.model_dump(exclude_none=True))
        shared["receivers"] = lineup.write_receivers(self.draft.receivers)
        stated = {k: v for k, v in self.draft.fixed.items() if k.split(".")[0] not in Plan.model_fields}
        first, *others = [flatten(p.setup.scenario.model_dump(exclude_none=True)) for p in self.points]
        defaults = {
            key: plain(value)
            for key, value in first.items()
            if all(other.get(key) == value for other in others) and not isinstance(value, Path)
        }
        flat = {k: v for k, v in (shared | defaults | stated).items() if k not in self.draft.sweep}
        try:
            points = _points(Draft(self.draft.scenario, flat, self.draft.sweep, self.draft.receivers))[1]
            faithful = [p.setup.identity for p in points] == [p.setup.identity for p in self.points]
        except InputError:
            faithful = False
        if not faithful:  # some tables tell a stated key from its default
            flat = {key: value for key, value in flat.items() if key in shared or key in stated}
        return write_document(flat, self.draft.sweep)


def load_study(source: PathLike | Mapping[str, Any], overrides: Mapping[str, Any] | None = None) -> Study:
    """Read and check a study. Nothing is simulated, and Sionna is not imported.

    Args:
        source: A preset's name, a TOML file, or a dict with the same keys.
        overrides: Dotted keys to replace, such as `{"trials": 20, "feedback.p1": [0.5, 0.75]}`.
            A list in place of one value sweeps the key.
    """
    here = Path.cwd()
    if isinstance(source, Mapping):
        name, folder, document = "study", here, source
    elif isinstance(source, str | Path):
        file = locate(source)
        name, folder, document = file.stem, file.absolute().parent, read_document(file)
    else:
        raise InputError(f"A study is a preset's name, a file or a dict, got {type(source).__name__}.")
    if not isinstance(overrides or {}, Mapping):
        raise InputError(f'overrides must be a dict such as {{"trials": 20}}, got {overrides!r}.')
    if isinstance(version := document.get("format"), int) and version > 1:
        raise InputError(f"This study has format {version}, which needs a newer chanest.")
    folders = list(dict.fromkeys([folder, here]))
    with importing_from(folders):
        draft = Draft.of((flatten(plain(document)), folder), (flatten(plain(overrides or {})), here))
        study = Study(name, *_points(draft), draft, folders)
    for advice in dict.fromkeys(line for _, flat, _ in draft.points() for line in unit_advice(flat).values()):
        warnings.warn(advice, ChanestWarning, stacklevel=2)
    return study


def _points(draft: Draft) -> tuple[Plan, list[Point]]:
    if not draft.receivers:
        raise InputError('The study has no receivers. Add a line such as receivers = ["km-sbl", "perfect"].')
    digest = cache(_digest)
    points = []
    for swept, flat, receivers in draft.points():
        shared = {key: value for key, value in flat.items() if key.split(".")[0] in Plan.model_fields}
        plan = validate(Plan, {**shared, "receivers": lineup.write_receivers(receivers)})
        stated = {key: value for key, value in flat.items() if key not in shared}
        kind = stated.get(KIND, DEFAULT_KIND)
        model = scenario_for(kind)
        if KIND not in keys_of(model):
            del stated[KIND]
        scenario = validate(model, stated)
        encode = partial(
            json.dumps, default=lambda value: digest(value) if isinstance(value, Path) else str(value)
        )
        identity = {KIND: kind, "seed": plan.seed, **flatten(json.loads(encode(scenario.model_dump())))}
        changed = frozenset(flatten(scenario.model_dump(exclude_defaults=True)))
        inputs = [value for value in stated.values() if isinstance(value, Path)]
        points.append(Point(swept, Setup(scenario, plan.seed, inputs, identity, changed), receivers))
    return plan.model_copy(update={"snr_db": sorted({snr + 0.0 for snr in plan.snr_db})}), points


def _digest(path: Path) -> str:
    with existing_file(path).open("rb") as stream:
        return "sha256:" + hashlib.file_digest(stream, "sha256").hexdigest()
