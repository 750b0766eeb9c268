"""Results as small tables of text, for the terminal and the report."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import pandas as pd

from chanest.studies.analysis.data import ResultData
from chanest.studies.analysis.tables import groups, number_text, varying
from chanest.studies.metrics import BER_METRICS, in_order, metric

ABSENT = "\N{EN DASH}"
MAX_SWEEP_ROWS = 40


class Entry(NamedTuple):
    """A cell: its value, the interval under it, and "better" or "worse" where that is clear."""

    text: str
    detail: str = ""
    verdict: str = ""


class Sheet(NamedTuple):
    """A titled table. Each row starts with a label, of what `corner` says."""

    title: str
    columns: list[str]
    rows: list[tuple[str, list[Entry]]]
    corner: str = "Receiver"


def headline_metrics(results: ResultData) -> list[str]:
    """Those that the study asks for. Otherwise an error rate, an error and a rate, or what there is."""
    names = in_order(set(results.table["metric"]))
    if chosen := [name for name in results.report.metrics if name in names]:
        return chosen
    kinds = [BER_METRICS, ("rmse", "tnrmse"), ("spectral_efficiency",)]
    if "feedback_rate" in names or "throughput" in names:
        return [name for name in ("throughput", "bler", "sgcs", "feedback_rate") if name in names]
    if (results.table.loc[results.table["metric"] == "ber", "value"] == 0).any():
        kinds.insert(1, ("ber_uncoded",))  # it still tells receivers apart where the code leaves no errors
    return [name for kind in kinds for name in [name for name in kind if name in names][:1]] or names[:3]


def trials_text(results: ResultData) -> str:
    """Such as "100 trials at each point"."""
    trials = results.table["trials"]
    if trials.empty:
        return "No trials"
    span = f"{trials.min():,}" if trials.min() == trials.max() else f"{trials.min():,} to {trials.max():,}"
    return f"{span} {'trial' if span == '1' else 'trials'} at each point"


def metric_sheets(results: ResultData, name: str) -> Iterator[Sheet]:
    """SNRs or swept values across, and receivers down. A lone receiver has its sweep points down."""
    table, labels, corner = results.table[results.table["metric"] == name], results.receivers, "Receiver"
    heading, keys = metric(name).label, [key for key in varying(table, results.swept) if key != results.x_key]
    if len(labels) == 1 and keys and len(table[keys].drop_duplicates()) <= MAX_SWEEP_ROWS:
        points = [
            ", ".join(ABSENT if pd.isna(one) else results.wording.value(key, one) for key, one in row.items())
            for row in table[keys].to_dict("records")
        ]
        heading, corner = f"{heading} of {labels[0]}", ", ".join(keys)
        table, labels = table.assign(receiver=points).drop(columns=keys), list(dict.fromkeys(points))
    for title, columns, rows in _pivots(results, table):
        lines = [
            (label, [_estimate(name, cell) for cell in cells])
            for label, cells in _lines(rows, labels, columns)
        ]
        yield Sheet(", ".join(filter(None, [heading, title])), columns, lines, corner)


def difference_sheets(results: ResultData, name: str) -> Iterator[Sheet]:
    """Each receiver minus the real one that ranks best on average."""
    own = results.table[results.table["metric"] == name]
    own = (
        own[~own["receiver"].isin(results.references)]
        if set(own["receiver"]) - set(results.references)
        else own
    )
    table = results.differences[results.differences["metric"] == name]
    if table.empty:
        return
    better = metric(name).higher_is_better
    ranks = own.groupby(["snr_db", *results.swept], dropna=False)["value"].rank(ascending=not better)
    base = ranks.groupby(own["receiver"], sort=False).mean().idxmin()
    turned = table[table["receiver"] == base]
    turned = turned.assign(
        receiver=turned["versus"],
        difference=-turned["difference"],
        ci_low=-turned["ci_high"],
        ci_high=-turned["ci_low"],
    )
    table = pd.concat([table[table["versus"] == base], turned]).sort_index()
    for title, columns, rows in _pivots(results, table):
        lines = [
            (label, [_difference(cell, better) for cell in cells])
            for label, cells in _lines(rows, results.receivers, columns)
        ]
        yield Sheet(
            ", ".join(filter(None, [f"{metric(name).label}: each receiver minus {base}", title])),
            columns,
            lines,
        )


def required_snr_sheets(results: ResultData, **targets: float) -> Iterator[Sheet]:
    """The SNR for each target error rate, or on which side of the simulated SNRs it lies.

    A point of the sweep that has only one SNR has no curve, and so no sheet.
    """
    for place, rows in groups(results.required_snr(**targets), ["metric", *results.swept]):
        name, target = place.pop("metric"), rows["target"].iloc[0]
        curves = results.table[results.table["metric"] == name]
        for key, value in place.items():
            curves = curves[curves[key] == value]
        if curves["snr_db"].nunique() < 2:
            continue
        lines, width = [], 2 if rows["gap_db"].notna().any() else 1
        for row in rows.to_dict("records"):
            low, high = (_decibels(row[limit], "?") for limit in ("ci_low", "ci_high"))
            needed = Entry(_decibels(row["snr_db"]), f"{low} to {high}")
            if math.isnan(row["snr_db"]):
                needed = Entry(_bracket(curves[curves["receiver"] == row["receiver"]], target))
            lines.append((row["receiver"], [needed, Entry(_decibels(row["gap_db"]))][:width]))
        title = ", ".join(filter(None, [f"{metric(name).label} of {target:g}", results.wording.place(place)]))
        columns = [f"{results.snr_name} needed (dB)", f"Gap to {results.perfect} (dB)"]
        yield Sheet(title, columns[:width], lines)


def _pivots(results: ResultData, table: pd.DataFrame) -> Iterator[tuple[str, list[str], pd.DataFrame]]:
    """For each sheet its place, its columns, and its rows with a `column` added."""
    key = results.x_key
    if key == "snr_db":
        table = table.sort_values(key, kind="stable")
    heads = [results.wording.value(key, value) for value in table[key]]
    others = [other for other in ("snr_db", *results.swept) if other != key and other in table]
    for place, rows in groups(table.assign(column=heads), others):
        title = results.wording.place(place) + ("" if key == "snr_db" else f", by {key}")
        yield title, list(dict.fromkeys(rows["column"])), rows


def _lines(rows: pd.DataFrame, labels: list[str], columns: list[str]) -> Iterator[tuple[str, list[Any]]]:
    """Each label that occurs, with its row or None under each column."""
    for label in labels:
        if found := {row.column: row for row in rows[rows["receiver"] == label].itertuples()}:
            yield label, [found.get(column) for column in columns]


def _estimate(name: str, row: Any) -> Entry:
    if row is None:
        return Entry(ABSENT)
    limits = (
        "no interval"
        if math.isinf(row.ci_high)
        else f"{number_text(name, row.ci_low)} to {number_text(name, row.ci_high)}"
    )
    return Entry(number_text(name, row.value), f"{limits}\n{row.trials:,} trials")


def _difference(row: Any, higher_is_better: bool) -> Entry:
    if row is None:
        return Entry(ABSENT)
    form = "+.2f" if row.unit == "dB" else "+.2g"
    side = 1 if row.ci_low > 0 else -1 if row.ci_high < 0 else 0
    verdict = "" if not side else "better" if (side > 0) == higher_is_better else "worse"
    limits = "no interval" if math.isinf(row.ci_high) else f"{row.ci_low:{form}} to {row.ci_high:{form}}"
    detail = f"{limits}\n{row.trials:,} trials"
    return Entry(f"{row.difference:{form}}" if row.difference else "0", detail, verdict)


def _decibels(value: float, missing: str = ABSENT) -> str:
    return missing if math.isnan(value) else f"{value:.1f}"


def _bracket(curve: pd.DataFrame, target: float) -> str:
    last_above = curve.loc[curve["value"] > target, "snr_db"].max()
    if math.isnan(last_above):
        return f"below {curve['snr_db'].min():g}"
    next_snr = curve.loc[curve["snr_db"] > last_above, "snr_db"].min()
    return (
        f"not reached by {last_above:g}"
        if math.isnan(next_snr)
        else f"between {last_above:g} and {next_snr:g}"
    )
