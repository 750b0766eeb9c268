"""Metrics against the SNR or a swept key, against time, and against each other."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, NullLocator

from chanest.arrays import Array
from chanest.metrics import to_db
from chanest.studies.figures.layout import Layout, Style, arrange, draw_panels
from chanest.studies.figures.style import literal, paper_style
from chanest.studies.metrics import metric
from chanest.studies.results import Results
from chanest.studies.tables import is_numeric, place_text, value_text, varying

_NO_ERRORS: Style = {"linestyle": "none", "marker": "v", "markerfacecolor": "white", "markersize": 5}


@paper_style()
def metric_figure(results: Results, name: str) -> Figure:
    """One metric with its intervals. On a logarithmic axis, a point without errors sits on the lower edge."""
    key, table = results.x_key, results.table[results.table["metric"] == name]
    values = results.table[key].dropna().drop_duplicates()
    numeric = is_numeric(results.table[key])
    names = [] if numeric else list(dict.fromkeys(results.table[key].map(value_text)))
    table = table.assign(x=table[key] if numeric else table[key].map(value_text).map(names.index))
    hidden = np.isnan(_drawn(name, table["value"]))

    def draw(ax: Axes, rows: pd.DataFrame, style: Style) -> None:
        rows = rows.sort_values("x")
        x, y = rows["x"].to_numpy(), _drawn(name, rows["value"])
        low, high = (
            _drawn(name, rows[column].clip(lower=1e-300) if metric(name).scale != "linear" else rows[column])
            for column in ("ci_low", "ci_high")
        )
        seen = ~np.isnan(y)
        ax.vlines(x[seen], low[seen], high[seen], color=style["color"], linewidth=0.9, alpha=0.45)
        ax.plot(x, y, **style)
        if not seen.all():
            lift = 0.018 + 0.012 * (results.receivers.index(rows["receiver"].iloc[0]) % 8)
            ax.plot(
                x[~seen],
                np.full((~seen).sum(), lift),
                transform=ax.get_xaxis_transform(),
                color=style["color"],
                **_NO_ERRORS,
            )

    layout = arrange(table, [other for other in results.swept if other != key])
    zero = {"no errors" if metric(name).kind == "errors" else "zero": {"color": "#444444", **_NO_ERRORS}}
    labels = (f"{results.snr_name} (dB)" if key == "snr_db" else key, metric(name).label)
    figure, axes = draw_panels(results, table, layout, draw, labels, zero if hidden.any() else None)
    _scale_y(axes[0], name, table["value"], room_below=bool(hidden.any()))
    if numeric:
        _scale_x(axes[0], np.sort(values.to_numpy()), logarithmic=key != "snr_db")
    else:
        axes[0].set_xticks(range(len(names)), [literal(text[-30:]) for text in names])
        axes[0].set_xlim(-0.4, len(names) - 0.6)
    if key != "snr_db":
        _title(figure, axes, place_text({"snr_db": table["snr_db"].iloc[0]}, results.snr_name))
    return figure


@paper_style()
def time_figure(results: Results, name: str) -> Figure:
    """One metric against the time step, at the highest SNR that has all the receivers."""
    table = _at_telling_snr(results.curves[results.curves["metric"] == name])

    def draw(ax: Axes, rows: pd.DataFrame, style: Style) -> None:
        ax.plot(rows["step"], _drawn(name, rows["value"]), **style, markevery=max(1, len(rows) // 8))

    layout = arrange(table, results.swept)
    figure, axes = draw_panels(results, table, layout, draw, ("Time step", metric(name).label))
    _scale_y(axes[0], name, table["value"])
    axes[0].xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
    _title(figure, axes, place_text({"snr_db": table["snr_db"].iloc[0]}, results.snr_name))
    return figure


@paper_style()
def tradeoff_figure(results: Results, gain: str, cost: str) -> Figure | None:
    """What each receiver achieves against what it spends, at the highest SNR. None if nobody has both."""
    keys = ["receiver", "snr_db", *results.swept]
    costs = results.table[(results.table["metric"] == cost) & (results.table["value"] > 0)]
    gains = results.table[results.table["metric"] == gain]
    table = gains[~np.isnan(_drawn(gain, gains["value"]))].merge(
        costs[[*keys, "value"]], on=keys, suffixes=("", "_cost")
    )
    if table.empty:
        return None
    table = _at_telling_snr(table)
    # Points are joined along the key that moves the cost most.
    swept = varying(table, results.swept)
    along = max(
        swept, key=lambda key: np.log(table["value_cost"]).groupby(table[key]).mean().std(), default=None
    )

    def draw(ax: Axes, rows: pd.DataFrame, style: Style) -> None:
        rows = rows.sort_values("value_cost")
        ax.plot(
            rows["value_cost"], _drawn(gain, rows["value"]), **style, markersize=7 if len(rows) == 1 else None
        )

    layout = Layout([], [key for key in swept if key != along])
    figure, axes = draw_panels(results, table, layout, draw, (metric(cost).label, metric(gain).label))
    _scale_y(axes[0], gain, table["value"])
    if table["value_cost"].max() > 8 * table["value_cost"].min():
        axes[0].set_xscale("log")
    title = place_text({"snr_db": table["snr_db"].iloc[0]}, results.snr_name)
    _title(figure, axes, f"{title}, one point for each {along}" if along else title)
    return figure


def _at_telling_snr(table: pd.DataFrame) -> pd.DataFrame:
    receivers = table.groupby("snr_db")["receiver"].nunique()
    return table[table["snr_db"] == receivers[receivers == receivers.max()].index.max()]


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
    """Tick the simulated values where they are few and well spread."""
    positions = values
    if logarithmic and len(values) > 2 and values[0] > 0 and values[-1] >= 8 * values[0]:
        steps, ratios = np.diff(values), np.diff(np.log(values))
        if ratios.std() / ratios.mean() < steps.std() / steps.mean():
            ax.set_xscale("log")
            positions = np.log(values)
    if len(values) == 1 or (len(values) <= 12 and np.diff(positions).min() >= np.ptp(positions) / 16):
        ax.set_xticks(
            values, [value_text(float(f"{value:.4g}")).replace("-", "\N{MINUS SIGN}") for value in values]
        )
        ax.xaxis.set_minor_locator(NullLocator())


def _title(figure: Figure, axes: list[Axes], text: str) -> None:
    if len(axes) == 1:
        axes[0].set_title(literal(text))
    else:
        figure.suptitle(", ".join(filter(None, [literal(text), figure.get_suptitle()])))
