"""The NR downlink: what each feedback scheme achieves against the bits that it sends."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from chanest.studies.analysis.budgets import curve_names, on_curves, swept_budgets
from chanest.studies.analysis.data import ResultData
from chanest.studies.analysis.tables import varying
from chanest.studies.analysis.wording import RUN
from chanest.studies.figures.layout import Layout, Style, draw_panels, max_variants
from chanest.studies.figures.style import literal, paper_style
from chanest.studies.figures.ticks import number_ticks
from chanest.studies.metrics import metric

FIGURES = {
    "sgcs_against_bits": ("sgcs", "feedback_bits"),
    "sgcs_against_bit_rate": ("sgcs", "feedback_rate"),
    "throughput_against_bit_rate": ("throughput", "feedback_rate"),
}

_BEATEN: Style = {"linestyle": "none", "markerfacecolor": "white"}


def overhead_figures(results: ResultData) -> dict[str, Figure]:
    """By file stem. Other links have none, and neither has a sweep in which no scheme's budget changes."""
    names, swept = set(results.table["metric"]), varying(results.table, results.swept)
    if not names >= {"feedback_bits", "feedback_rate"}:
        return {}
    curves, budgets = set(curve_names(results).values()), swept_budgets(results)
    if set(swept) - {RUN} and not budgets and len(curves) == len(results.receivers):
        return {}
    lines = [RUN] if RUN in swept and results.table[RUN].nunique() <= max_variants(results) else []
    layout = Layout(lines, [key for key in swept if key not in (*budgets, *lines)])
    if not _share_a_period(results.table):
        names.remove("feedback_bits")  # The length of a report then says little about its cost.
    return {stem: _figure(results, *axes, layout) for stem, axes in FIGURES.items() if names >= set(axes)}


def _share_a_period(table: pd.DataFrame) -> bool:
    bits, rates = (
        table.loc[table["metric"] == name, "value"].to_numpy() for name in ("feedback_bits", "feedback_rate")
    )
    return bool(np.allclose(bits * rates.max(), rates * bits.max()))


@paper_style()
def _figure(results: ResultData, gain: str, cost: str, layout: Layout) -> Figure:
    """At the highest SNR, a point for each setting of a scheme, and a line through those that none beats."""
    keys = ["receiver", "snr_db", *results.swept]
    gains, costs = (results.table[results.table["metric"] == name] for name in (gain, cost))
    table = gains.merge(costs[[*keys, "value"]].rename(columns={"value": "cost"}), on=keys, how="left")
    snr_db = table.loc[table["cost"].notna(), "snr_db"].max()
    results, table = on_curves(results, table[table["snr_db"] == snr_db])
    ranked = table.sort_values(["cost", "value"], ascending=[True, False])
    so_far = ranked.groupby(["receiver", *layout.lines, *layout.panels], dropna=False)["value"].cummax()
    table = table.assign(beaten=(ranked["value"] < so_far) & ranked["cost"].notna())

    def draw(ax: Axes, rows: pd.DataFrame, style: Style) -> None:
        colour = style["color"]
        if rows["cost"].isna().all():
            ax.axhline(rows["value"].max(), color=colour, linestyle=style["linestyle"])
            return
        rows = rows.sort_values("cost")
        best = ~rows["beaten"]
        ax.vlines(rows["cost"], rows["ci_low"], rows["ci_high"], color=colour, linewidth=0.6, alpha=0.5)
        ax.plot(rows["cost"][best], rows["value"][best], **style)
        ax.plot(rows["cost"][~best], rows["value"][~best], **style | _BEATEN)

    labels = metric(cost).label, metric(gain).label
    hollow = {"beaten with fewer bits": {"color": "#444444", "marker": "o", **_BEATEN}}
    figure, axes = draw_panels(
        results, table, layout, draw, labels, hollow if table["beaten"].any() else None
    )
    if table["cost"].max() > 20 * table["cost"].min() > 0:
        axes[0].set_xscale("log")
    else:
        axes[0].set_xlim(0, 1.08 * table["cost"].max() or 1)
    number_ticks(axes[0])
    place = literal(results.wording.place({"snr_db": snr_db}))
    figure.suptitle(", ".join(filter(None, [place, figure.get_suptitle()])))
    return figure
