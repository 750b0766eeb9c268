"""The NR downlink: what each feedback scheme achieves against the bits that it sends."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from chanest.studies.analysis.data import ResultData
from chanest.studies.analysis.tables import place_text, varying
from chanest.studies.figures.layout import Layout, Style, draw_panels
from chanest.studies.figures.style import literal, paper_style
from chanest.studies.loading.lineup import PREFIX
from chanest.studies.metrics import metric

FIGURES = {
    "sgcs_against_bits": ("sgcs", "feedback_bits"),
    "sgcs_against_bit_rate": ("sgcs", "feedback_rate"),
    "throughput_against_bit_rate": ("throughput", "feedback_rate"),
}

# The options that set how much a scheme sends. Receivers that differ in these alone share a line.
BUDGET_OPTIONS = ("bits", "combination", "period")

_BEATEN: Style = {"linestyle": "none", "markerfacecolor": "white"}


def overhead_figures(results: ResultData) -> dict[str, Figure]:
    """By file stem. Other links have none, and neither has a sweep in which no scheme's budget changes."""
    names, swept = set(results.table["metric"]), varying(results.table, results.swept)
    panels = [key for key in swept if not key.startswith(PREFIX) and key != "feedback.period"]
    one_budget = panels == swept and len(set(map(_line, results.receivers))) == len(results.receivers)
    if not names >= {"feedback_bits", "feedback_rate"} or (swept and one_budget):
        return {}
    if not _share_a_period(results.table):
        names.remove("feedback_bits")  # The length of a report then says little about its cost.
    return {stem: _figure(results, *axes, panels) for stem, axes in FIGURES.items() if names >= set(axes)}


def _share_a_period(table: pd.DataFrame) -> bool:
    bits, rates = (
        table.loc[table["metric"] == name, "value"].to_numpy() for name in ("feedback_bits", "feedback_rate")
    )
    return bool(np.allclose(bits * rates.max(), rates * bits.max()))


def _line(label: str) -> str:
    """A receiver's label without the options that set its budget.

    >>> _line("tracked (bits=62, acknowledged=false)"), _line("nr-etype2 (combination=8, period=20)")
    ('tracked (acknowledged=false)', 'nr-etype2')
    """
    if not (match := re.fullmatch(r"(\S+) \((.*=.*)\)", label)):
        return label
    others = [option for option in match[2].split(", ") if option.partition("=")[0] not in BUDGET_OPTIONS]
    return f"{match[1]} ({', '.join(others)})" if others else match[1]


@paper_style()
def _figure(results: ResultData, gain: str, cost: str, panels: list[str]) -> Figure:
    """At the highest SNR, a point for each setting of a scheme, and a line through those that none beats."""
    keys = ["receiver", "snr_db", *results.swept]
    gains, costs = (results.table[results.table["metric"] == name] for name in (gain, cost))
    table = gains.merge(costs[[*keys, "value"]].rename(columns={"value": "cost"}), on=keys, how="left")
    snr_db = table.loc[table["cost"].notna(), "snr_db"].max()
    table = table[table["snr_db"] == snr_db].assign(receiver=lambda rows: rows["receiver"].map(_line))
    lines = list(dict.fromkeys(map(_line, results.receivers)))
    results = replace(results, receivers=lines, references=list(map(_line, results.references)))
    table = table.sort_values(["cost", "value"], ascending=[True, False])
    so_far = table.groupby(["receiver", *panels], dropna=False)["value"].cummax()
    table = table.assign(beaten=(table["value"] < so_far) & table["cost"].notna())

    def draw(ax: Axes, rows: pd.DataFrame, style: Style) -> None:
        colour = style["color"]
        if rows["cost"].isna().all():
            ax.axhline(rows["value"].max(), color=colour, linestyle=style["linestyle"])
            return
        best = ~rows["beaten"]
        ax.vlines(rows["cost"], rows["ci_low"], rows["ci_high"], color=colour, linewidth=0.6, alpha=0.5)
        ax.plot(rows["cost"][best], rows["value"][best], **style)
        ax.plot(rows["cost"][~best], rows["value"][~best], **style | _BEATEN)

    labels = metric(cost).label, metric(gain).label
    hollow = {"beaten with fewer bits": {"color": "#444444", "marker": "o", **_BEATEN}}
    figure, axes = draw_panels(
        results, table, Layout([], panels), draw, labels, hollow if table["beaten"].any() else None
    )
    if table["cost"].max() > 20 * table["cost"].min() > 0:
        axes[0].set_xscale("log")
    else:
        axes[0].set_xlim(0, 1.08 * table["cost"].max() or 1)
    place = literal(place_text({"snr_db": snr_db}, results.snr_name))
    figure.suptitle(", ".join(filter(None, [place, figure.get_suptitle()])))
    return figure
