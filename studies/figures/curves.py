"""Metrics against the SNR or a swept key, against time, and against each other."""

from collections import Counter
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.markers import MarkerStyle
from matplotlib.ticker import MaxNLocator
from matplotlib.transforms import Affine2D

from chanest.arrays import Array
from chanest.metrics import to_db
from chanest.studies.analysis.budgets import on_curves
from chanest.studies.analysis.data import ResultData
from chanest.studies.analysis.tables import is_numeric, varying
from chanest.studies.figures.layout import Layout, Style, arrange, draw_panels
from chanest.studies.figures.style import literal, paper_style
from chanest.studies.figures.ticks import name_ticks, number_ticks, value_ticks
from chanest.studies.metrics import metric

NO_ERRORS = "no errors (95% upper bound)"
_TRIANGLE: Style = {"linestyle": "none", "marker": "v", "markerfacecolor": "white", "markersize": 5}


@paper_style()
def metric_figure(results: ResultData, name: str) -> Figure:
    """One metric with its intervals. An overlaid run that does not sweep the x axis's key is a level line.

    A logarithmic axis has no place for zero. A triangle then stands at the upper bound of an error rate, and
    on the lower edge for any other metric.
    """
    key, wording = results.x_key, results.wording
    table, swept = results.table[results.table["metric"] == name], results.table[key].dropna()
    numeric, label = is_numeric(swept), partial(wording.number, key)
    names = [] if numeric else list(dict.fromkeys(swept.map(label)))
    places = {text: place for place, text in enumerate(names)}
    table = table.assign(x=table[key] if numeric else table[key].map(label).map(places))
    values = np.sort(swept.unique()) if numeric else np.arange(len(names))
    hidden, bounded = np.isnan(_drawn(name, table["value"])), metric(name).kind == "errors"
    triangles: Counter[tuple[Any, ...]] = Counter()

    def draw(ax: Axes, rows: pd.DataFrame, style: Style) -> None:
        rows = rows.sort_values("x")
        y, level = _drawn(name, rows["value"]), rows["x"].isna().all()
        seen = ~np.isnan(y)
        if level:
            _level_line(ax, name, rows, style)
        else:
            _whiskers(ax, name, rows[seen & np.isfinite(rows["ci_high"])], style["color"])
            ax.plot(rows["x"].to_numpy(), y, **style)
        for row in rows[~seen].to_dict("records"):
            x, bound = None if level else row["x"], row["ci_high"] if bounded else None
            spot = ax, x, bound and round(5 * np.log10(bound))
            _triangle(ax, x, bound, style["color"], triangles[spot])
            triangles[spot] += 1

    layout = arrange(results, table, [other for other in (*results.swept, "snr_db") if other != key])
    zero = {NO_ERRORS if bounded else "zero": {"color": "#444444", **_TRIANGLE}} if hidden.any() else None
    figure, axes = draw_panels(results, table, layout, draw, (wording.heading(key), metric(name).label), zero)
    heights = table["value"].mask(hidden & bounded, table["ci_high"])
    _scale_y(axes[0], name, heights, room_below=bool(hidden.any()) and not bounded)
    if numeric:
        _scale_x(axes[0], values, logarithmic=key != "snr_db")
        value_ticks(axes[0], values, label)
    else:
        name_ticks(axes, names)
    title = []
    if key != "snr_db" and table["snr_db"].nunique() == 1:
        title.append(wording.place({"snr_db": table["snr_db"].iloc[0]}))
    if table["x"].isna().any():
        title.append("level lines: runs without this sweep")
    if title:
        _title(figure, axes, "; ".join(title))
    return figure


@paper_style()
def time_figure(results: ResultData, name: str) -> Figure:
    """One metric against the time step, at the highest SNR that has the most to show."""
    table = results.curves[results.curves["metric"] == name]
    table = _at_telling_snr(table, name)

    def draw(ax: Axes, rows: pd.DataFrame, style: Style) -> None:
        ax.plot(rows["step"], _drawn(name, rows["value"]), **style, markevery=max(1, len(rows) // 8))

    layout = arrange(results, table, results.swept)
    figure, axes = draw_panels(results, table, layout, draw, ("Time step", metric(name).label))
    _scale_y(axes[0], name, table["value"])
    axes[0].xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
    _title(figure, axes, results.wording.place({"snr_db": table["snr_db"].iloc[0]}))
    return figure


@paper_style()
def tradeoff_figure(results: ResultData, gain: str, cost: str) -> Figure | None:
    """What each receiver achieves against what it spends, at the highest SNR. None if nobody has both.

    A reference that spends nothing is a level line.
    """
    keys = ["receiver", "snr_db", *results.swept]
    costs, gains = (results.table[results.table["metric"] == name] for name in (cost, gain))
    costs = costs.loc[costs["value"] > 0, [*keys, "value"]].rename(columns={"value": "cost"})
    table = gains[~np.isnan(_drawn(gain, gains["value"]))].merge(costs, on=keys, how="left")
    if table.empty:
        return None
    table = _at_telling_snr(table, gain)
    if cost == "feedback_bits":
        results, table = on_curves(results, table)
    priced = table[table["cost"].notna()]
    if priced.empty:
        return None
    # One key, the one that moves the cost most, runs within a panel.
    swept = varying(table, results.swept)
    along = max(swept, key=lambda key: np.log(priced["cost"]).groupby(priced[key]).mean().std(), default=None)
    spread = table.groupby(["receiver", *(key for key in swept if key != along)], dropna=False)["value"]
    level = table["receiver"].isin(results.references) & (spread.transform("nunique") == 1)
    table = table[table["cost"].notna() | level]

    def draw(ax: Axes, rows: pd.DataFrame, style: Style) -> None:
        if rows["cost"].isna().all():
            ax.axhline(_drawn(gain, rows["value"])[0], color=style["color"], linestyle=style["linestyle"])
        else:
            if not (along and rows[along].is_unique):  # one scheme at several budgets
                rows = rows.sort_values("cost")
            elif is_numeric(rows[along]):
                rows = rows.sort_values(along)
            ax.plot(rows["cost"], _drawn(gain, rows["value"]), **style, markersize=5 if along else 7)

    layout = Layout([], [key for key in swept if key != along])
    figure, axes = draw_panels(results, table, layout, draw, (metric(cost).label, metric(gain).label))
    _scale_y(axes[0], gain, table["value"])
    low, high = priced["cost"].min(), priced["cost"].max()
    if high > 20 * low:
        axes[0].set_xscale("log")
        axes[0].set_xlim(10 ** np.floor(np.log10(low / 1.2)), 10 ** np.ceil(np.log10(high * 1.2)))
    else:
        axes[0].set_xlim(0, 1.08 * high)
    number_ticks(axes[0])
    title = results.wording.place({"snr_db": table["snr_db"].iloc[0]})
    _title(figure, axes, f"{title}, one point for each {along}" if along else title)
    return figure


def _triangle(ax: Axes, x: float | None, y: float | None, colour: str, earlier: int) -> None:
    """At the left edge without `x`, and the lower one without `y`. It steps aside for earlier ones there."""
    aside = 0.7 * ((earlier + 1) // 2) * (1 if earlier % 2 else -1)  # in widths of the marker
    style: Style = _TRIANGLE | {
        "color": colour,
        "marker": MarkerStyle("v", transform=Affine2D().translate(aside, 0)),
    }
    if x is None:
        ax.plot(0.05, y or 0.03, transform=ax.get_yaxis_transform() if y else ax.transAxes, **style)
    else:
        ax.plot(x, y or 0.03, transform=ax.transData if y else ax.get_xaxis_transform(), **style)


def _level_line(ax: Axes, name: str, row: pd.DataFrame, style: Style) -> None:
    """Across the panel, with its interval as a band. Without errors, it is a faint line at the bound."""
    (value,), ((low,), (high,)) = _drawn(name, row["value"]), _limits(name, row)
    line = {"color": style["color"], "linestyle": style["linestyle"]}
    if not np.isnan(value):
        ax.axhline(value, **line)
        if np.isfinite(high):
            ax.axhspan(low, high, color=style["color"], alpha=0.07, linewidth=0)
    elif metric(name).kind == "errors":
        ax.axhline(high, linewidth=0.6, alpha=0.35, **line)


def _limits(name: str, rows: pd.DataFrame) -> tuple[Array, Array]:
    floor = -np.inf if metric(name).scale == "linear" else 1e-100
    return _drawn(name, rows["ci_low"].clip(lower=floor)), _drawn(name, rows["ci_high"])


def _whiskers(ax: Axes, name: str, rows: pd.DataFrame, colour: str) -> None:
    low, high = _limits(name, rows)
    ax.vlines(rows["x"], low, high, color=colour, linewidth=0.6, alpha=0.35, zorder=1.5)
    ax.plot(
        np.tile(rows["x"], 2), np.concatenate([low, high]), "_", color=colour, markeredgewidth=0.7, alpha=0.7
    )


def _at_telling_snr(table: pd.DataFrame, name: str) -> pd.DataFrame:
    """The rows of the highest SNR at which hardly any are missing for want of errors."""
    drawn = pd.Series(~np.isnan(_drawn(name, table["value"]))).groupby(table["snr_db"].to_numpy()).sum()
    return table[table["snr_db"] == drawn[drawn >= 0.95 * drawn.max()].index.max()]


def _drawn(name: str, values: Any) -> Array:
    """The values on the metric's scale, with NaN for those that it has no place for."""
    array, scale = np.asarray(values, float), metric(name).scale
    if scale == "linear":
        return array
    positive = np.where(array > 0, array, np.nan)
    return to_db(positive) if scale == "db" else positive


def _scale_y(ax: Axes, name: str, values: pd.Series, *, room_below: bool = False) -> None:
    """Limits follow the values, so that one wide interval does not squeeze every curve."""
    drawn = _drawn(name, values)
    drawn = drawn[~np.isnan(drawn)]
    if metric(name).scale == "log":
        ax.set_yscale("log")
        low, high = (drawn.min() / (5 if room_below else 2), drawn.max() * 2) if drawn.size else (1e-4, 1)
        high = min(high, 1.2) if metric(name).kind == "errors" else high
        ax.set_ylim(min(low, high / 12), high)
    elif metric(name).scale == "db" and drawn.size:
        margin = max(1.5, 0.06 * np.ptp(drawn))
        ax.set_ylim(drawn.min() - margin * (2 if room_below else 1), drawn.max() + margin)


def _scale_x(ax: Axes, values: Array, *, logarithmic: bool) -> None:
    """Logarithmic where that spreads the values more evenly. It spans them all, whoever has results there."""
    if logarithmic and len(values) > 2 and values[0] > 0 and values[-1] >= 8 * values[0]:
        steps, ratios = np.diff(values), np.diff(np.log(values))
        if ratios.std() / ratios.mean() < steps.std() / steps.mean():
            ax.set_xscale("log")
    ax.update_datalim([(values[0], 1), (values[-1], 1)], updatey=False)
    ax.autoscale_view(scaley=False)


def _title(figure: Figure, axes: list[Axes], text: str) -> None:
    if len(axes) == 1:
        axes[0].set_title(literal(text))
    else:
        figure.suptitle(", ".join(filter(None, [literal(text), figure.get_suptitle()])))
