"""Tables derived from the results, and their text."""

import math
import os
from collections.abc import Iterator
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from chanest.arrays import Array
from chanest.metrics import to_db
from chanest.studies.metrics import metric
from chanest.text import write_text


def write_csv(table: pd.DataFrame, file: Path) -> None:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""

    def defuse(cell: Any) -> Any:
        return (
            f"'{cell}" if isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@")) else cell
        )

    text_columns = {name: table[name].map(defuse) for name in table.select_dtypes(exclude=["number", "bool"])}
    write_text(
        file, table.assign(**text_columns).rename(columns=defuse).to_csv(index=False, lineterminator="\n")
    )


def groups(table: pd.DataFrame, keys: list[str]) -> Iterator[tuple[dict[str, Any], pd.DataFrame]]:
    """The rows for each combination of these keys, in order of appearance, and the values that it has."""
    if not keys:
        yield from [({}, table)] * (not table.empty)
        return
    for _, rows in table.groupby(table.groupby(keys, sort=False, dropna=False).ngroup(), sort=False):
        yield {key: rows[key].iloc[0] for key in keys if pd.notna(rows[key].iloc[0])}, rows


def varying(table: pd.DataFrame, keys: list[str]) -> list[str]:
    """The keys that take more than one value."""
    return [key for key in keys if table[key].nunique(dropna=False) > 1]


def is_numeric(column: pd.Series) -> bool:
    """Whether the values can stand on a number line. An overlaid run that does not sweep a key has none."""
    return column.dtype.kind in "iuf" and bool(column.notna().any())


def value_text(value: Any) -> str:
    """A swept value. An input file within the current folder is shown by its path from there."""
    if isinstance(value, bool | np.bool_):
        return str(value).lower()
    return f"{value:.10g}" if isinstance(value, float) else str(value).removeprefix(f"{Path.cwd()}{os.sep}")


def number_text(name: str, value: float) -> str:
    """A metric's value on the scale that it is drawn on."""
    if math.isnan(value):
        return "?"
    if metric(name).scale == "db":
        return f"{to_db(value):.1f}" if value > 0 else "exact"
    if metric(name).kind == "errors":
        return f"{value:.2e}".replace("e-0", "e-") if value else "0"
    return (
        f"{value:.3f}"
        if metric(name).kind == "share"
        else f"{value:.3g}"
        if abs(value) < 1000
        else f"{value:.0f}"
    )


def required_snr(
    table: pd.DataFrame, swept: list[str], targets: dict[tuple[str, ...], float], perfect: str | None
) -> pd.DataFrame:
    """Where each error rate falls to its target for good, and where its lower and upper limits do.

    A target applies to the first of its metrics that the table has. Nothing is extrapolated: a curve that
    does not cross the target between two SNRs with errors gives NaN.
    """
    rows = []
    for (names, target), (place, point) in product(targets.items(), groups(table, swept)):
        name = next((name for name in names if name in set(point["metric"])), None)
        curves = point[point["metric"] == name].groupby("receiver", sort=False)
        found = {label: _crossings(curve.sort_values("snr_db"), target) for label, curve in curves}
        base = found[perfect][0] if perfect in found else math.nan
        for label, (snr_db, low, high) in found.items():
            rows.append([label, *map(place.get, swept), name, target, snr_db, low, high, snr_db - base])
    columns = ["receiver", *swept, "metric", "target", "snr_db", "ci_low", "ci_high", "gap_db"]
    return pd.DataFrame(rows, columns=columns)


def _crossings(curve: pd.DataFrame, target: float) -> list[float]:
    snr_db, rate, low, high = (
        curve[column].to_numpy() for column in ("snr_db", "value", "ci_low", "ci_high")
    )
    # Upper limits rise again where errors grow scarce, so one that has met the target carries forward.
    settled = np.flatnonzero(rate > target).max(initial=0)
    high = np.concatenate([high[:settled], np.minimum.accumulate(high[settled:])])
    return [_crossing(snr_db, values, target) for values in (rate, low, high)]


def _crossing(snr_db: Array, rate: Array, target: float) -> float:
    """The logarithm of the rate is taken as linear in dB."""
    above = np.flatnonzero(rate > target)
    if not above.size or above[-1] == len(rate) - 1 or rate[above[-1] + 1] <= 0:
        return math.nan
    pair = [above[-1] + 1, above[-1]]
    return float(np.interp(math.log(target), np.log(rate[pair]), snr_db[pair]))
