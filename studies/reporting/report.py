"""report.html: one file with no scripts and no links to others, so that it can be mailed."""

import base64
import re
from itertools import islice

from jinja2 import Environment, PackageLoader, StrictUndefined
from matplotlib.figure import Figure

from chanest.studies.analysis.data import ResultData
from chanest.studies.figures.gallery import ACCURACY_AGAINST_TIME
from chanest.studies.metrics import in_order, metric
from chanest.studies.reporting.sheets import (
    difference_sheets,
    headline_metrics,
    metric_sheets,
    required_snr_sheets,
    trials_text,
)

MAX_SHEETS = 24  # of each kind; the CSV files hold the rest


def render_report(results: ResultData, figures: dict[str, Figure], images: dict[str, bytes]) -> str:
    """The page, with the PNG images of these figures in it."""
    environment = Environment(
        loader=PackageLoader("chanest.studies"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    encoded = {stem: base64.b64encode(png).decode() for stem, png in images.items()}
    wide = {stem for stem, figure in figures.items() if figure.get_figwidth() > 6.5}
    cost = {stem: encoded.pop(stem) for stem in (ACCURACY_AGAINST_TIME, "seconds") if stem in encoded}
    names = in_order(set(results.table["metric"]))
    later_examples = [stem for stem in encoded if re.search(r"_\d+$", stem) and stem not in names]
    more = {stem: encoded.pop(stem) for stem in later_examples}
    limit = MAX_SHEETS + 1  # one too many tells the page to say that there are more
    return environment.get_template("report.html").render(
        results=results,
        trials=trials_text(results),
        no_errors=any(metric(name).kind == "errors" for name in results.table.query("value == 0")["metric"]),
        curves=encoded,
        more=more,
        cost=cost,
        wide=wide,
        max_sheets=MAX_SHEETS,
        required=list(islice(required_snr_sheets(results), limit)),
        differences=[
            list(islice(difference_sheets(results, name), limit)) for name in headline_metrics(results)
        ],
        numbers={metric(name).label: list(islice(metric_sheets(results, name), limit)) for name in names},
    )
