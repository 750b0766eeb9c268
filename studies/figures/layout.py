"""Spread a table's receivers and swept keys over colours, line styles and panels."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from textwrap import fill
from typing import Any

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from chanest.studies.analysis.data import ResultData
from chanest.studies.analysis.tables import groups, varying
from chanest.studies.analysis.wording import RUN
from chanest.studies.figures.style import COLOURS, DASHES, HEIGHT, WIDTH, line_styles, literal, new_figure

MAX_PANELS = 16
MAX_STYLED_LINES = 9  # more than this in one panel cannot be followed
_LINES = ["-", *DASHES]

Style = dict[str, Any]


@dataclass(frozen=True)
class Layout:
    """The keys that line styles tell apart, and those that panels do."""

    lines: list[str]
    panels: list[str]


def arrange(results: ResultData, table: pd.DataFrame, keys: list[str]) -> Layout:
    """Overlaid runs share a panel. So do the values of one other key, if that leaves few lines."""
    keys = varying(table, keys)
    if RUN in keys:
        for lines in (keys, [RUN]):
            if len(table[lines].drop_duplicates()) <= max_variants(results):
                return Layout(lines, [key for key in keys if key not in lines])
    room = min(len(_LINES), MAX_STYLED_LINES // table["receiver"].nunique())
    lines = [key for key in keys if table[key].nunique(dropna=False) <= room][:1]
    return Layout(lines, [key for key in keys if key not in lines])


def max_variants(results: ResultData) -> int:
    """How many lines of one receiver a panel can tell apart."""
    return len(COLOURS if len(results.receivers) == 1 else _LINES)


def draw_panels(
    results: ResultData,
    table: pd.DataFrame,
    layout: Layout,
    draw: Callable[[Axes, pd.DataFrame, Style], None],
    labels: tuple[str, str],
    extra_legend: dict[str, Style] | None = None,
) -> tuple[Figure, list[Axes]]:
    """Call `draw` with the rows of each line, and add the titles, the axis labels and the legend."""
    panels, name = _panels(table, layout.panels), results.wording.place
    shown = panels[:MAX_PANELS]
    columns = 2 if len(shown) == 4 else min(len(shown), 3 if len(shown) <= 9 else 4)
    rows = math.ceil(len(shown) / columns)
    styles = line_styles(results.receivers, results.references)
    legend = {label: styles[label] for label in results.receivers if label in set(table["receiver"])}
    names = [name(place) for place, _ in groups(table, layout.lines) if layout.lines]
    variants, entries = _variant_styles(names, legend, lone=len(results.receivers) == 1)
    entries += (extra_legend or {}).items()
    width = WIDTH * (0.4 + 0.6 * columns)
    legend_columns, legend_height = _legend_shape([text for text, _ in entries], width)
    size = (width, HEIGHT * (0.25 + 0.7 * rows) + legend_height)
    figure, grid = new_figure(rows, columns, size, sharex=True, sharey=True)
    axes = list(grid.flat[: len(shown)])
    for index in range(len(shown), grid.size):
        grid.flat[index].remove()
        grid.flat[index - columns].tick_params(labelbottom=True)
    for index, (ax, (place, panel)) in enumerate(zip(axes, shown, strict=True)):
        for variant, lines in groups(panel, layout.lines):
            for label, line in lines.groupby("receiver", sort=False):
                draw(ax, line, legend[label] | variants.get(name(variant), {}))
        ax.set_title(literal(fill(name(place), 48)))
        ax.set_xlabel(literal(labels[0]) if index + columns >= len(shown) else "")
        ax.set_ylabel(literal(labels[1]) if index % columns == 0 else "")
    if len(panels) > len(shown):
        figure.suptitle(f"The first {len(shown)} of {len(panels)} panels")
    handles = [Line2D([], [], **style) for _, style in entries]
    texts = [literal(fill(text, 60)) for text, _ in entries]
    figure.legend(handles, texts, loc="outside lower center", ncols=legend_columns, columnspacing=1.4)
    return figure, axes


def _panels(table: pd.DataFrame, keys: list[str]) -> list[tuple[dict[str, Any], pd.DataFrame]]:
    """An overlaid run that sweeps none of the keys is drawn in every panel, for comparison."""
    shared = table[keys].isna().all(axis=1)
    if shared.all():
        return [({}, table)]
    return [
        (place, pd.concat([rows, table[shared]]).sort_index()) for place, rows in groups(table[~shared], keys)
    ]


def _variant_styles(
    names: list[str], receivers: dict[str, Style], *, lone: bool
) -> tuple[dict[str, Style], list[tuple[str, Style]]]:
    """What each variant changes in a receiver's style, and the legend. A lone receiver spares the colours."""
    if not names:
        return {}, list(receivers.items())
    if lone:
        coloured = line_styles(names)
        return coloured, [(f"{label}, {name}", coloured[name]) for label in receivers for name in names]
    dashed = {name: {"linestyle": dash} for name, dash in zip(names, _LINES, strict=False)}
    entries = [(label, style | {"linestyle": "-"}) for label, style in receivers.items()]
    return dashed, entries + [(name, {"color": "#444444", **style}) for name, style in dashed.items()]


def _legend_shape(texts: list[str], width: float) -> tuple[int, float]:
    """The number of columns that fit under the panels, and the height in inches."""
    column_width = 0.58 + 0.06 * min(max(map(len, texts)), 60)
    rows = math.ceil(len(texts) / max(1, int(width / column_width)))
    return math.ceil(len(texts) / rows), 0.19 * (rows + sum(len(text) // 60 for text in texts)) + 0.1
