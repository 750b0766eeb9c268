"""The NR downlink: what each feedback scheme achieves against the bits that it sends."""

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


def overhead_figures(results: ResultData) -> dict[str, Figure]:
    """By file stem. Other links have none, and neither has a study that sweeps only keys of another kind."""
    names, swept = set(results.table["metric"]), varying(results.table, results.swept)
    panels = [key for key in swept if not key.startswith(PREFIX) and key != "feedback.period"]
    if "feedback_rate" not in names or (swept and panels == swept):
        return {}
    return {stem: _figure(results, *axes, panels) for stem, axes in FIGURES.items() if axes[0] in names}


@paper_style()
def _figure(results: ResultData, gain: str, cost: str, panels: list[str]) -> Figure:
    """At the highest SNR, a point for each setting of a scheme, and a line through those that none beats."""
    keys = ["receiver", "snr_db", *results.swept]
    gains, costs = (results.table[results.table["metric"] == name] for name in (gain, cost))
    table = gains.merge(costs[[*keys, "value"]].rename(columns={"value": "cost"}), on=keys, how="left")
    snr_db = table.loc[table["cost"].notna(), "snr_db"].max()
    table = table[table["snr_db"] == snr_db]

    def draw(ax: Axes, rows: pd.DataFrame, style: Style) -> None:
        colour = style["color"]
        if rows["cost"].isna().all():
            ax.axhline(rows["value"].max(), color=colour, linestyle=style["linestyle"])
            return
        rows = rows.sort_values(["cost", "value"], ascending=[True, False])
        best = rows["value"] == rows["value"].cummax()
        ax.vlines(rows["cost"], rows["ci_low"], rows["ci_high"], color=colour, linewidth=0.6, alpha=0.5)
        ax.plot(rows["cost"][best], rows["value"][best], **style)
        beaten: Style = style | {"linestyle": "none", "markerfacecolor": "white"}
        ax.plot(rows["cost"][~best], rows["value"][~best], **beaten)

    labels = metric(cost).label, metric(gain).label
    figure, axes = draw_panels(results, table, Layout([], panels), draw, labels)
    if table["cost"].max() > 20 * table["cost"].min() > 0:
        axes[0].set_xscale("log")
    else:
        axes[0].set_xlim(0, 1.08 * table["cost"].max() or 1)
    place = literal(place_text({"snr_db": snr_db}, results.snr_name))
    figure.suptitle(", ".join(filter(None, [place, figure.get_suptitle()])))
    return figure
