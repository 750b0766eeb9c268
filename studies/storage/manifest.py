"""run.json: what a folder's counts mean. It lets results be read without the link, its files or its code."""

import json
from collections.abc import Callable
from typing import Any, Literal

from pydantic import BaseModel

from chanest.errors import InputError
from chanest.link import ReceiverSpec
from chanest.studies.loading import lineup
from chanest.studies.loading.document import Flat, to_toml
from chanest.studies.loading.settings import Report, Stop
from chanest.studies.loading.study import Point, Setup, Study
from chanest.studies.storage.corrections import REVISION, Stored, corrections_since

FORMAT = 2


class PointEntry(BaseModel):
    """A sweep point: its swept values, the index of its set-up, and its receivers' indices by label."""

    swept: dict[str, Any]
    setup: int
    receivers: dict[str, int]


class Manifest(BaseModel):
    """The counts refer to `setups` and `receivers` by index, so those two lists only ever grow.

    `files` has, by a receiver's index, the digests of the paths that its options name. With other
    content in those, it is another receiver.
    """

    format: Literal[2] = 2
    name: str
    description: str
    snr_name: str
    snr_db: list[float]
    trials: int
    finished_trials: int = 0
    stop: Stop
    report: Report
    setups: list[dict[str, Any]]
    receivers: list[dict[str, Any]]
    files: dict[int, dict[str, str]] = {}
    points: list[PointEntry]
    references: list[str]
    notes: list[str] = []
    warnings: list[str] = []
    versions: list[dict[str, str]] = []
    study: str = ""
    revision: int = 0
    corrections: list[str] = []

    def outdated_by(self) -> list[str]:
        """The corrections that came after some of the stored trials, and affect them."""
        used = [one[name] for one in self.versions for name in ("sionna", "sionna-no-rt") if name in one]
        is_first = {version.startswith("1.") for version in used}
        stored = [
            Stored(self.setups[point.setup], self.receivers[receiver], True in is_first, False in is_first)
            for point in self.points
            for receiver in point.receivers.values()
        ]
        return self.corrections + corrections_since(self.revision, stored)

    def labels(self) -> dict[int, str]:
        """Each receiver's label, by its index."""
        return {index: label for point in self.points for label, index in point.receivers.items()}

    def receivers_of(self, setup: int) -> list[int]:
        """Every receiver that runs on a set-up, at any of the points that share it."""
        return sorted({index for p in self.points if p.setup == setup for index in p.receivers.values()})


def migrated(content: dict[str, Any]) -> Manifest:
    """The manifest in the content of a run.json of any format. The counts are stored alike in both."""
    if content["format"] != 1:
        return Manifest.model_validate(content)
    manifest = Manifest.model_validate(content | {"format": FORMAT})
    if manifest.stop.has_target or manifest.stop.floors:  # in format 1, receivers always stopped together
        manifest.stop = manifest.stop.model_copy(update={"together": True})
    return manifest


class AnotherStudy(InputError):
    """The study does not extend the one in the folder."""


def describe(
    study: Study,
    earlier: Manifest | None = None,
    named_files: Callable[[Point, ReceiverSpec], dict[str, str]] = lambda point, receiver: {},
) -> Manifest:
    """The manifest of a study, which may add trials, SNRs, receivers and sweep points to an earlier one."""
    setups = list(earlier.setups) if earlier else []
    receivers = (
        [(one, earlier.files.get(i, {})) for i, one in enumerate(earlier.receivers)] if earlier else []
    )
    stored = len(setups)
    indices = {json.dumps(identity, sort_keys=True): index for index, identity in enumerate(setups)}
    points = []
    for point in study.points:
        key = json.dumps(point.setup.identity, sort_keys=True)
        if key not in indices:
            indices[key] = next(
                (i for i in range(stored) if not _changes(setups[i], point.setup)), len(setups)
            )
        if indices[key] == len(setups):
            setups.append(point.setup.identity)
        labels = {
            spec.label: _index(receivers, (lineup.identity(spec), named_files(point, spec)))
            for spec in point.receivers
        }
        swept = {name: _cell(value) for name, value in point.swept.items()}
        points.append(PointEntry(swept=swept, setup=indices[key], receivers=labels))
    plan = study.plan
    manifest = Manifest(
        name=study.name,
        description=plan.description,
        snr_name=study.points[0].setup.scenario.snr_name(),
        snr_db=plan.snr_db,
        trials=plan.trials,
        stop=plan.stop,
        report=plan.report,
        setups=setups,
        receivers=[identity for identity, _ in receivers],
        files={index: files for index, (_, files) in enumerate(receivers) if files},
        points=points,
        references=[spec.label for spec in study.draft.receivers if lineup.is_reference(spec)],
        revision=max(REVISION, earlier.revision) if earlier else REVISION,
        corrections=earlier.outdated_by() if earlier else [],
    )
    if earlier:
        _require_extension(earlier, manifest, study)
        manifest.notes = _notes_on_changed_files(earlier, manifest)
        manifest.snr_db = sorted({*earlier.snr_db, *plan.snr_db})
        manifest.trials = max(plan.trials, earlier.finished_trials)
        manifest.finished_trials, manifest.versions = earlier.finished_trials, earlier.versions
        if plan.stop.together is None and earlier.stop.together:
            manifest.stop = plan.stop.model_copy(update={"together": True})
    return manifest


def _require_extension(earlier: Manifest, later: Manifest, study: Study) -> None:
    for index in sorted({point.setup for point in earlier.points}):
        kept = [later.receivers[receiver] for receiver in later.receivers_of(index)]
        if not kept:
            changes = min((_changes(earlier.setups[index], point.setup) for point in study.points), key=len)
            raise AnotherStudy("; ".join(changes[:3]))
        for receiver in earlier.receivers_of(index):
            if earlier.receivers[receiver] not in kept:
                raise AnotherStudy(
                    f"it has the receiver {to_toml(earlier.receivers[receiver])} and this one has not"
                )


def _notes_on_changed_files(earlier: Manifest, later: Manifest) -> list[str]:
    notes = []
    for point in later.points:
        for label, index in point.receivers.items():
            for old in earlier.receivers_of(point.setup):
                if old == index or later.receivers[old] != later.receivers[index]:
                    continue
                there, here = (later.files.get(one, {}) for one in (old, index))
                paths = ", ".join(path for path in there | here if there.get(path) != here.get(path))
                how = "has changed since the last run" if there else "was not recorded by the last run"
                notes.append(f"{paths} {how}, so that run's trials of {label} are left out.")
    return list(dict.fromkeys(notes))


def _changes(stored: Flat, setup: Setup) -> list[str]:
    """How a set-up differs from a stored one. A key that a later release added counts once it is used."""
    changes = []
    for key in dict.fromkeys([*stored, *sorted(setup.changed & setup.identity.keys())]):
        there, here = stored.get(key), setup.identity.get(key)
        if there != here and str(there).startswith("sha256:") and str(here).startswith("sha256:"):
            changes.append(f"the file given as {key} had other content")
        elif there != here:
            changes.append(f"{key} is {to_toml(there)} there and {to_toml(here)} here")
    return changes


def _index(entries: list[Any], entry: Any) -> int:
    if entry not in entries:
        entries.append(entry)
    return entries.index(entry)


def _cell(value: Any) -> Any:
    """A swept value as one cell of a table."""
    if isinstance(value, int | float | str):
        return value
    return to_toml(value) if isinstance(value, list | dict) else "none" if value is None else str(value)
