"""Every figure that a study's results allow, by file name."""

import re

from matplotlib.figure import Figure

from chanest.studies.analysis.data import ResultData
from chanest.studies.figures import delay, feedback
from chanest.studies.figures.curves import metric_figure, time_figure, tradeoff_figure
from chanest.studies.figures.overhead import overhead_figures
from chanest.studies.figures.style import line_styles
from chanest.studies.metrics import in_order

ACCURACY_AGAINST_TIME = "accuracy_against_time"


def draw_all(results: ResultData) -> dict[str, Figure]:
    """Metrics first, then metrics against time, trade-offs and single trials."""
    names = in_order(set(results.table["metric"]))
    figures: dict[str, Figure | None] = {_stem(name): metric_figure(results, name) for name in names}
    for name in in_order(set(results.curves["metric"])):
        figures[f"{_stem(name)}_over_time"] = time_figure(results, name)
    wanted = [name for name in results.report.metrics if name != "seconds"]
    if accuracy := next(
        (name for name in (*wanted, "rmse", "tnrmse", "ber", "ber_uncoded") if name in names), None
    ):
        figures[ACCURACY_AGAINST_TIME] = tradeoff_figure(results, accuracy, "seconds")
    if results.table.loc[results.table["metric"] == "feedback_bits", "value"].nunique() > 1:
        figures["efficiency_against_bits"] = tradeoff_figure(results, "spectral_efficiency", "feedback_bits")
    figures |= overhead_figures(results)
    styles = line_styles(results.receivers, results.references)
    for number, example in enumerate(results.examples, 1):
        title = f"First trial, {results.wording.place({'snr_db': example.snr_db, **example.swept})}"
        for module in (delay, feedback):
            for stem, figure in module.example_figures(example.arrays, title, styles).items():
                figures[stem if number == 1 else f"{stem}_{number}"] = figure
    return {stem: figure for stem, figure in figures.items() if figure is not None}


def _stem(name: str) -> str:
    """A metric's name may come from a user's link, or from someone else's result folder."""
    return re.sub(r"[^\w-]", "_", name)[:80] or "_"
