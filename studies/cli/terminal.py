"""The closing tables of a run."""

import math
import re
import sys
from itertools import islice
from pathlib import Path

from rich import box
from rich.console import Console
from rich.table import Table

from chanest.studies.metrics import metric
from chanest.studies.reporting.results import Results
from chanest.studies.reporting.sheets import (
    Sheet,
    headline_metrics,
    metric_sheets,
    required_snr_sheets,
    trials_text,
)
from chanest.studies.storage.folder import REPORT

MAX_SHEETS = 6  # for each metric


def print_results(results: Results, folder: Path) -> None:
    """The main metrics, then the notes and warnings, and where to find the rest."""
    console = Console(markup=False, highlight=False, emoji=False)
    for name in headline_metrics(results):
        sheets = list(islice(metric_sheets(results, name), MAX_SHEETS + 1))
        for sheet in sheets[:MAX_SHEETS]:
            _print_sheet(console, sheet)
        if len(sheets) > MAX_SHEETS:
            print("\n(The other sweep points are in results.csv.)")
        zeros = results.table[(results.table["metric"] == name) & (results.table["value"] == 0)]
        if metric(name).kind == "errors" and not zeros.empty:
            print(f"0: no errors seen, which only bounds the rate below {zeros['ci_high'].max():.2g} (95%).")
    if results.report.target_bler:
        for sheet in islice(required_snr_sheets(results, target_bler=results.report.target_bler), MAX_SHEETS):
            _print_sheet(console, sheet)
    print()
    for text in results.notes:
        print(f"Note: {_printable(text)}")
    for text in results.warnings:
        print(f"Warning: {_printable(text)}", file=sys.stderr)
    print(f"{trials_text(results)}. Intervals, other metrics and figures: {folder / REPORT}")


def _print_sheet(console: Console, sheet: Sheet) -> None:
    """A sheet that is wider than the terminal is printed in parts, so that no number is cut short."""
    labels = [_printable(label) for label, _ in sheet.rows]
    widest = max(len(text) for text in [*sheet.columns, *(e.text for _, row in sheet.rows for e in row)])
    room = console.width - min(max(len(sheet.corner), *map(len, labels)), console.width // 2)
    parts = math.ceil(len(sheet.columns) / max(1, room // (widest + 2)))
    step = math.ceil(len(sheet.columns) / parts)
    console.print(f"\n{_printable(sheet.title)}", style="bold")
    for start in range(0, len(sheet.columns), step):
        table = Table(
            box=box.SIMPLE_HEAD, show_edge=False, padding=(0, 0, 0, 1), pad_edge=False, header_style=""
        )
        table.add_column(_printable(sheet.corner), overflow="fold")
        for column in sheet.columns[start : start + step]:
            table.add_column(_printable(column), justify="right", no_wrap=True)
        for label, (_, entries) in zip(labels, sheet.rows, strict=True):
            table.add_row(label, *(entry.text for entry in entries[start : start + step]))
        console.print(table)


def _printable(text: str) -> str:
    """Without control characters, which a terminal would obey."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f]", " ", text)
