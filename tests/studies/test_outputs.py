import csv
from dataclasses import replace
from html.parser import HTMLParser
from pathlib import Path

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib.text import Text
from rayleigh_link import exact_bler
from scipy import optimize

from chanest import InputError
from chanest.studies import overlay, run_study
from chanest.studies.analysis.tables import required_snr
from chanest.studies.figures.curves import metric_figure
from chanest.studies.figures.delay import example_figures
from chanest.studies.figures.style import render
from chanest.studies.reporting.report import render_report
from chanest.studies.reporting.sheets import (
    difference_sheets,
    headline_metrics,
    metric_sheets,
    required_snr_sheets,
)
from chanest.studies.reporting.sweep_notes import placed_notes
from chanest.studies.storage.manifest import describe

LABELS = ["<b>x</b>", "=1+1", "$a_", "$a_$", "_hidden", '[red]@, "q"']


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.texts, self.addresses = set(), set(), []
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.addresses += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, text):
        self.texts.add(text)


def legend(figure):
    return [text.get_text() for text in figure.legends[0].get_texts()]


def curves(ax):
    return [line for line in ax.lines if line.get_linestyle() != "None"]


def test_a_run_writes_every_file_and_labels_stay_text_in_all_of_them(study):
    receivers = [{"name": "ls", "label": label, "pilots": i + 1} for i, label in enumerate(LABELS)]
    settings = dict(matplotlib.rcParams)
    results = run_study(study(receivers=["perfect", *receivers], description="<script>1</script>"), "out")
    assert dict(matplotlib.rcParams) == settings

    stems = ["ber", "bler", "rmse", "seconds", "ber_over_time", "accuracy_against_time", "delay_profile"]
    assert list(results.figures) == stems
    for stem in stems:
        assert Path(f"out/figures/{stem}.png").read_bytes().startswith(b"\x89PNG")
        assert b"/Type3" not in Path(f"out/figures/{stem}.pdf").read_bytes()

    page = Page(Path("out/report.html").read_text())
    assert page.texts >= {*LABELS, "<script>1</script>", results.study_files["study"]}
    assert page.tags.isdisjoint({"b", "script", "link"})
    assert all(address.startswith(("#", "data:image/png")) for address in page.addresses)

    for name in ("results", "counts", "differences", "curves", "required_snr"):
        with open(f"out/{name}.csv", newline="") as file:
            cells = {cell for row in csv.reader(file) for cell in row}
        assert cells >= {"'=1+1", *LABELS} - {"=1+1"}
        assert "=1+1" not in cells
    written = pd.read_csv("out/results.csv")
    assert written["value"].tolist() == pytest.approx(results.table["value"].tolist(), rel=1e-12)

    for stem in ("ber", "delay_profile"):
        texts = [text._preprocess_math(text.get_text()) for text in results.figures[stem].findobj(Text)]
        assert {text.lstrip("\u200b") for text, is_math in texts if not is_math} >= set(LABELS)


def test_rmse_is_drawn_in_db_references_are_grey_and_colours_stay_put(study):
    results = run_study(study(receivers=["perfect", "ls", {"name": "ls", "pilots": 4}]))
    ber, rmse = (curves(metric_figure(results, name).axes[0]) for name in ("ber", "rmse"))
    values = results.table.query("metric == 'rmse' and receiver == 'ls'")["value"]
    np.testing.assert_allclose(rmse[0].get_ydata(), 10 * np.log10(values))
    assert (ber[0].get_color(), ber[0].get_linestyle()) == ("#000000", "--")
    assert [line.get_color() for line in ber[1:]] == [line.get_color() for line in rmse]


def test_sweeps_become_the_axis_line_styles_or_panels(study):
    along = metric_figure(run_study(study(snr_db=10, channel__fades=[1, 4, 16, 64], trials=3)), "rmse").axes[
        0
    ]
    assert (along.get_xlabel(), along.get_xscale(), along.get_title()) == (
        "channel.fades",
        "log",
        "SNR 10 dB",
    )
    named = metric_figure(run_study(study(snr_db=0, channel__model=["awgn", "rayleigh"], trials=3)), "ber")
    assert [tick.get_text() for tick in named.axes[0].get_xticklabels()] == ["awgn", "rayleigh"]
    both = metric_figure(run_study(study(channel__fades=[1, 2], seed=[1, 2, 3], trials=3)), "rmse")
    assert [ax.get_title() for ax in both.axes] == ["seed = 1", "seed = 2", "seed = 3"]
    assert legend(both) == ["ls", "channel.fades = 1", "channel.fades = 2"]


def test_the_report_table_chooses_the_axis_and_the_headline(study):
    results = run_study(
        study(channel__fades=[1, 2], trials=3, report={"against": "Channel.Fades", "metrics": "bler"})
    )
    figure = metric_figure(results, "rmse")
    assert figure.axes[0].get_xlabel() == "channel.fades"
    assert legend(figure) == ["ls", "SNR 0 dB", "SNR 10 dB"]
    assert headline_metrics(results) == ["bler"]


@pytest.mark.parametrize("trials", [1, 4])
def test_a_study_without_errors_gives_bounds_and_still_draws(study, trials):
    results = run_study(study(channel__model="awgn", snr_db=[60, 70], trials=trials))
    ber = results.table.query("metric == 'ber'")
    assert (ber["value"] == 0).all()
    assert ber["ci_high"].tolist() == pytest.approx([1 - 0.025 ** (1 / trials)] * 4)
    assert "no errors (95% upper bound)" in legend(results.figures["ber"])
    assert render(results.figures["ber"], "png", dpi=30)
    assert "below 60" in Page(render_report(results, {}, {})).texts


def test_the_delay_profile_is_drawn_in_db_over_the_truth():
    estimate = {"delay": np.array([0, 1e-6, 2e-6]), "delay_power": np.array([9e-12, 1e-12, 0])}
    truth = {"true_delay": np.array([1.5e-6]), "true_delay_power": np.array([3.0])}
    (ax,) = example_figures({"perfect": truth, "sbl": estimate}, "")["delay_profile"].axes
    np.testing.assert_allclose(ax.lines[0].get_xydata(), [[0, -0.4576], [1, -10]], atol=1e-4)
    np.testing.assert_allclose(ax.lines[1].get_xydata(), [[1.5, 0]])
    assert len(example_figures({"sbl": estimate}, "")["delay_profile"].axes[0].lines) == 1
    assert example_figures({"perfect": truth}, "") == {}


def ber_table(**bers):
    rows = [
        (label, 10.0 * i, "ber", v, v / 2, v * 2, 9)
        for label, curve in bers.items()
        for i, v in enumerate(curve)
    ]
    return pd.DataFrame(
        rows, columns=["receiver", "snr_db", "metric", "value", "ci_low", "ci_high", "trials"]
    )


def test_required_snr_interpolates_and_never_extrapolates(study):
    table = ber_table(
        perfect=[1e-1, 1e-3, 1e-5],
        late=[1e-1, 1e-1, 1e-3],
        floor=[0.2, 1e-3, 0.02],
        cliff=[0.1, 0, 0],
        early=[1e-3] * 3,
    )
    needed = required_snr(table, [], {("ber",): 1e-2}, "perfect").set_index("receiver")
    limits = [15, 15 - 5 * np.log10(2), 15 + 5 * np.log10(2), 10]
    assert needed.loc["late", ["snr_db", "ci_low", "ci_high", "gap_db"]].tolist() == pytest.approx(limits)
    (sheet,) = required_snr_sheets(replace(run_study(study(trials=1)), table=table))
    texts = [entries[0].text for _, entries in sheet.rows]
    assert texts == ["5.0", "15.0", "not reached by 20", "between 0 and 10", "below 0"]


def test_the_snr_for_a_target_bler_agrees_with_the_exact_curve(study):
    keys = {"receivers": ["perfect"], "snr_db": "10:4:22", "link.symbols": 20, "report.target_bler": 0.2}
    results = run_study(study(trials=600, **keys))
    exact = optimize.brentq(lambda snr_db: exact_bler(snr_db, 20) - 0.2, 10, 22)
    ber, bler = results.required_snr().itertuples()
    assert [(row.metric, row.target) for row in (ber, bler)] == [("ber", 0.01), ("bler", 0.2)]
    assert exact - 1.5 < bler.ci_low < exact < bler.ci_high < exact + 1.5
    assert {"BER of 0.01", "BLER of 0.2"} <= Page(render_report(results, {}, {})).texts
    assert list(results.required_snr(0.03)["metric"]) == ["ber"]
    assert list(results.required_snr(target_bler=0.3)["target"]) == [0.3]


def test_a_target_bler_on_a_link_without_blocks_is_reported():
    linear = {"kind": "linear", "rows": 4, "coefficients": 8, "steps": 2}
    with pytest.warns(UserWarning, match="target_bler did not apply"):
        run_study({"receivers": ["omp"], "trials": 1, "link": linear, "report": {"target_bler": 0.1}})


def test_differences_are_shown_against_the_best_real_receiver(study):
    receivers = ["ls", {"name": "ls", "label": "best", "pilots": 2}, "perfect"]
    (sheet,) = difference_sheets(run_study(study(receivers=receivers, channel__fades=20, snr_db=0)), "ber")
    assert sheet.title == "BER: each receiver minus best"
    assert [(label, entry.text[0], entry.verdict) for label, (entry,) in sheet.rows] == [
        ("ls", "+", "worse"),
        ("perfect", "-", "better"),
    ]


def test_runs_with_different_sweeps_and_receivers_overlay(study):
    first, second = (
        run_study(study(trials=5)),
        run_study(study(trials=5, receivers=["ls"], channel__fades=[1, 2])),
    )
    both = overlay({"a": first, "b": second})
    assert list(both.table)[:5] == ["receiver", "snr_db", "run", "channel.fades", "metric"]
    assert len(both.table) == len(first.table) + len(second.table)
    (ax,) = both.figures["rmse"].axes
    assert len({line.get_linestyle() for line in curves(ax)}) == 3
    assert len(both.required_snr()) == 4
    assert {"BER, a", "BER, b, channel.fades = 2"} <= Page(render_report(both, {}, {})).texts
    with pytest.raises(InputError, match="different names"):
        overlay([first, second])


def test_a_lone_receiver_has_its_sweep_points_in_one_table(study):
    results = run_study(study(receivers=["perfect"], seed=[1, 2], channel__fades=[1, 4], snr_db=[0, 5]))
    (sheet,) = metric_sheets(results, "ber")
    assert (sheet.title, sheet.columns, len(sheet.rows)) == ("BER of perfect", ["0 dB", "5 dB"], 4)
    for label, entries in sheet.rows:
        point = results.table.query("metric == 'ber'")
        for key, value in zip(sheet.corner.split(", "), label.split(", "), strict=True):
            point = point[point[key] == int(value)]
        assert [float(entry.text) for entry in entries] == pytest.approx(list(point["value"]), rel=0.01)


def test_a_note_says_for_which_points_of_a_sweep_it_holds(study):
    swept = study(trials=1, snr_db=0, seed=[1, 2], link__symbols=[10, 20])
    notes = [f"For link.symbols = {count}: {count} symbols in a trial." for count in (10, 20)]
    assert run_study(swept).notes == notes
    by_setup = {0: ["All.", "Two."], 1: ["All."], 2: ["All."], 3: ["All.", "Two."]}
    assert placed_notes(describe(swept), by_setup) == [
        "All.",
        "For seed = 1, link.symbols = 10 or seed = 2, link.symbols = 20: Two.",
    ]
