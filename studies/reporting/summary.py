"""From stored counts to tables, examples and warnings."""

import os
from collections import Counter
from collections.abc import Iterator
from contextlib import closing
from itertools import combinations
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from chanest.errors import InputError
from chanest.studies.analysis.data import Example
from chanest.studies.analysis.tally import Tally
from chanest.studies.metrics import FAILURE_RATE, in_order, metric
from chanest.studies.reporting.results import Results
from chanest.studies.reporting.stop_notes import exhausted_points, idle_rules
from chanest.studies.reporting.sweep_notes import swept_units
from chanest.studies.scheduling.schedule import Series, all_series
from chanest.studies.storage import folder as files
from chanest.studies.storage.corrections import explain
from chanest.studies.storage.manifest import Manifest, PointEntry
from chanest.studies.storage.store import CHUNK, LINK, Cell, Store
from chanest.text import PathLike

MAX_EXAMPLES = 8  # sweep points whose first trial is drawn

Row = dict[str, Any]


def load_results(folder: PathLike) -> Results:
    """Read a result folder, even one whose run was cut short or is still going. No user's code is run."""
    path = Path(folder).expanduser()
    manifest = files.read_manifest(path)
    if not os.path.isfile(path / files.COUNTS):
        raise InputError(f"{path} has no {files.COUNTS}, which holds its counts.")
    with closing(Store(path / files.COUNTS, create=False)) as store:
        return summarise(manifest, store, all_series(manifest, store))


def summarise(manifest: Manifest, store: Store, series: dict[int, Series]) -> Results:
    """The results of the trials that count, whether or not the run has finished."""
    estimates: list[Row] = []
    differences: list[Row] = []
    curves: list[pd.DataFrame] = []
    for point in manifest.points:
        for snr_db in manifest.snr_db:
            trials = series[point.setup].trials(snr_db)
            present = {label: index for label, index in point.receivers.items() if index in trials}
            tally = _tally(store, point.setup, snr_db, {index: trials[index] for index in present.values()})
            place = {"snr_db": snr_db, **point.swept}
            estimates += _estimates(tally, present, place)
            differences += _differences(tally, present, place)
            curves += _curves(store, point.setup, present, place)
    keys = ["snr_db", *manifest.points[0].swept, "metric"]
    limits = ["ci_low", "ci_high", "trials"]
    table = pd.DataFrame(estimates, columns=["receiver", *keys, "value", *limits, "numerator", "denominator"])
    paired = pd.DataFrame(differences, columns=["receiver", "versus", *keys, "difference", "unit", *limits])
    curves = curves or [pd.DataFrame(columns=["receiver", *keys, "step", "value", "trials"])]
    examples = [_example(store, p, series[p.setup]) for p in manifest.points[:MAX_EXAMPLES]]
    specs = {label: manifest.receivers[index] for label, index in manifest.points[0].receivers.items()}
    warnings = [*map(explain, manifest.outdated_by()), *_messages(manifest, store), *manifest.warnings]
    warnings += [*idle_rules(manifest.stop, set(table["metric"])), *_mixed_versions(manifest)]
    if manifest.report.target_bler and not table.empty and "bler" not in set(table["metric"]):
        warnings.append("report.target_bler did not apply, because this link reports no BLER.")
    warnings += _unreported(manifest.report.metrics, set(table["metric"]))
    if any(one.unfinished for one in series.values()):
        warnings.insert(0, "The run has not finished. The same command resumes it.")
    return Results(
        name=manifest.name,
        description=manifest.description,
        table=table[["receiver", *keys, "value", *limits]],
        counts=table[["receiver", *keys, "numerator", "denominator", "trials"]],
        differences=paired,
        curves=pd.concat(curves, ignore_index=True),
        examples=[example for example in examples if example],
        receivers=list(specs),
        references=manifest.references,
        perfect=next((label for label, spec in specs.items() if spec["name"] == "perfect"), None),
        swept=list(manifest.points[0].swept),
        snr_name=manifest.snr_name,
        report=manifest.report,
        notes=[*manifest.notes, *exhausted_points(manifest, series)],
        warnings=warnings,
        versions=manifest.versions[-1] if manifest.versions else {},
        study_files={manifest.name: manifest.study},
        units=swept_units(manifest),
        specs=specs,
    )


def _tally(store: Store, setup: int, snr_db: float, trials: dict[int, int]) -> Tally:
    """Of the first so many trials of each receiver. More may be stored, from a run with other rules."""
    receivers = sorted(trials)
    tally, ends = Tally(receivers), [trials[receiver] for receiver in receivers]
    for start in range(0, max(ends, default=0), CHUNK):
        chunk = range(start, min(start + CHUNK, max(ends)))
        counted = np.less.outer(chunk, ends)[..., None]
        tally.add({name: u * counted for name, u in store.samples(setup, snr_db, receivers, chunk).items()})
    return tally


def _estimates(tally: Tally, receivers: dict[str, int], place: Row) -> Iterator[Row]:
    for label, index in receivers.items():
        for name in in_order(tally.metrics):
            moments, interval = tally.moments(name, index), tally.interval(name, index)
            if moments is None or interval is None or (name == FAILURE_RATE and moments[0, 2] == 0):
                continue
            value, low, high = interval
            numerator, denominator, trials = moments[:, 2]
            limits = {"ci_low": low, "ci_high": high, "trials": int(trials)}
            sums = {"numerator": numerator, "denominator": denominator}
            yield {"receiver": label, **place, "metric": name, "value": value, **limits, **sums}


def _differences(tally: Tally, receivers: dict[str, int], place: Row) -> Iterator[Row]:
    for name in in_order(set(tally.metrics) - {FAILURE_RATE}):
        in_db = metric(name).scale == "db"
        for first, second in combinations(receivers, 2):
            found = tally.difference(name, receivers[first], receivers[second], in_db=in_db)
            if found is None:
                continue
            (value, low, high), trials = found
            names = {"receiver": first, "versus": second, **place, "metric": name}
            limits = {"ci_low": low, "ci_high": high, "trials": trials}
            yield {**names, "difference": value, "unit": "dB" if in_db else "linear", **limits}


def _curves(store: Store, setup: int, receivers: dict[str, int], place: Row) -> Iterator[pd.DataFrame]:
    for label, index in receivers.items():
        stored = store.curves(Cell(setup, place["snr_db"], index))
        for name, (trials, (numerator, denominator)) in stored.items():
            steps = np.flatnonzero(denominator > 0)
            curve = {"step": steps, "value": numerator[steps] / denominator[steps], "trials": trials}
            yield pd.DataFrame({"receiver": label, **place, "metric": name, **curve})


def _example(store: Store, point: PointEntry, series: Series) -> Example | None:
    """The first trial at the highest SNR that every receiver reached."""
    for snr_db in reversed(series.levels):
        if not set(point.receivers.values()) <= series.trials(snr_db).keys():
            continue
        cells = {label: Cell(point.setup, snr_db, index) for label, index in point.receivers.items()}
        if arrays := {label: found for label, cell in cells.items() if (found := store.example(cell))}:
            return Example(snr_db, point.swept, arrays)
    return None


def _messages(manifest: Manifest, store: Store) -> Iterator[str]:
    labels = {LINK: "The link", **manifest.labels()}
    counts: Counter[tuple[str, str, str]] = Counter()
    for receiver, kind, text, count in store.messages():
        if receiver in labels:  # and not one whose files have since changed
            counts[labels[receiver], kind, text] += count
    for (who, kind, text), count in counts.items():
        times = "once" if count == 1 else f"{count:,} times"
        if kind == "failure":
            yield f"{who} failed {times}, and its results leave those trials out: {text}"
        else:
            yield f"{who} warned {times}: {text}"


def _unreported(wanted: list[str], reported: set[str]) -> Iterator[str]:
    missing = [name for name in wanted if name not in reported and name != FAILURE_RATE]
    if missing and reported - {FAILURE_RATE}:
        yield (
            f"report.metrics names {', '.join(missing)}, which this study does not measure. "
            f"It has: {', '.join(in_order(reported))}."
        )


def _mixed_versions(manifest: Manifest) -> Iterator[str]:
    for package in dict.fromkeys(package for versions in manifest.versions for package in versions):
        used = dict.fromkeys(versions[package] for versions in manifest.versions if package in versions)
        if len(used) > 1:
            yield (
                f"This folder was run with more than one version of {package} ({', '.join(used)}). "
                "Stored trials are never run again, so use a new folder if the change affects them."
            )
