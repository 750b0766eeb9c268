"""What figures and tables say of overlays, bounds, units and feedback budgets."""

import re
from dataclasses import replace
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg

from chanest.link import KINDS, scenario_class
from chanest.studies import overlay, run_study
from chanest.studies.analysis.budgets import curve_names
from chanest.studies.figures.curves import metric_figure, tradeoff_figure
from chanest.studies.figures.overhead import overhead_figures
from chanest.studies.figures.style import paper_style
from chanest.studies.loading.lineup import read_receivers
from chanest.studies.loading.schema import keys_of
from chanest.studies.loading.units import unit_of
from chanest.studies.reporting.report import render_report
from chanest.studies.reporting.sheets import metric_sheets, required_snr_sheets

pytestmark = pytest.mark.usefixtures("no_figures")


def ticks(ax):
    low, high = ax.get_xlim()
    return [one for one in ax.get_xticklabels() if one.get_text() and low <= one.get_position()[0] <= high]


def texts(artists):
    return [artist.get_text() for artist in artists]


def overlaps(figure):
    """The pairs of labels along an x axis that touch. Turned ones are compared across their direction."""
    with paper_style():
        FigureCanvasAgg(figure).draw()
    found = []
    for ax in figure.axes:
        labels = [*ticks(ax), *filter(lambda one: one.get_text(), ax.get_xticklabels(minor=True))]
        for one, other in combinations(labels, 2):
            gap = abs(
                np.subtract(*(ax.transData.transform((t.get_position()[0], 1))[0] for t in (one, other)))
            )
            if one.get_rotation():
                touch = gap * np.sin(np.radians(one.get_rotation())) < one.get_size() * figure.dpi / 72
            else:
                touch = one.get_window_extent().overlaps(other.get_window_extent())
            found += [texts([one, other])] * bool(touch)
    return found


@pytest.fixture
def made_up(study):
    """Results with these rows in their table, and the receivers of these entries of a study."""
    base = run_study(study(trials=1))

    def make(rows, entries=("a",), **others):
        specs = {spec.label: {"name": spec.name, **spec.options} for spec in read_receivers(list(entries))}
        table = pd.DataFrame([{"receiver": next(iter(specs)), "snr_db": 10.0, **row} for row in rows])
        swept = [key for key in table if "." in key]
        table = table.assign(ci_low=table["value"] * 0.9, ci_high=table["value"] * 1.1, trials=9)
        return replace(
            base, table=table, swept=swept, receivers=list(specs), specs=specs, references=[], **others
        )

    return make


def feedback_rows(label, bits, sgcs=0.5, **swept):
    values = {"sgcs": sgcs, "spectral_efficiency": sgcs, "feedback_bits": bits, "feedback_rate": 200 * bits}
    return [{"receiver": label, **swept, "metric": name, "value": value} for name, value in values.items()]


@pytest.mark.parametrize(
    ("sweep", "labels"),
    [
        ({"channel.profile": ["flat", "even"]}, ["flat", "even"]),
        ({"channel.fades": [1, 2, 3]}, ["1", "2", "3"]),
    ],
)
def test_an_overlaid_run_without_the_sweep_is_a_level_line(study, sweep, labels):
    small = {"snr_db": 0, "trials": 3, "receivers": ["ls"]}
    swept = run_study(study(**small, **sweep, report={"against": next(iter(sweep))}))
    other = run_study(study(**small, link__symbols=[50, 100]))
    both = overlay({"swept": swept, "other": other})
    (ax,) = metric_figure(both, "ber").axes
    assert texts(ticks(ax)) == labels
    level = [line.get_ydata()[0] for line in ax.lines if line.get_transform() is ax.get_yaxis_transform()]
    assert level == other.table.query("metric == 'ber'")["value"].tolist()
    assert next(metric_sheets(both, "ber")).columns == [*labels, "not swept"]
    assert not re.search(r"\bnan\b", render_report(both, {}, {}))


def test_an_overlaid_run_without_the_panels_key_is_in_every_panel(study):
    many, plain = (run_study(study(trials=2, seed=seeds)) for seeds in (list(range(6)), 9))
    figure = metric_figure(overlay({"many": many, "plain": plain}), "rmse")
    assert [ax.get_title() for ax in figure.axes] == [f"seed = {seed}" for seed in range(6)]
    assert all({"-", "--"} <= {line.get_linestyle() for line in ax.lines} for ax in figure.axes)


def test_a_point_without_errors_is_drawn_at_its_bound(study):
    results = run_study(study(channel__model="awgn", snr_db=[0, 11, 60], trials=150))
    (ax,) = metric_figure(results, "ber").axes
    triangles = [line for line in ax.lines if line.get_marker() == "v"]
    bound = 1 - 0.025 ** (1 / 150)
    assert [line.get_transform() for line in triangles] == [ax.transData] * 2
    np.testing.assert_allclose([line.get_xydata()[0] for line in triangles], [[60, bound]] * 2)
    assert ax.get_ylim()[0] < bound < ax.get_ylim()[1]
    assert ax.get_xlim()[1] > 60
    with paper_style():
        FigureCanvasAgg(ax.figure).draw()
    shapes = [line._marker.get_transform().transform([0, 0])[0] for line in triangles]
    assert shapes[0] != shapes[1], "one hides the other"


def test_one_snr_has_no_table_of_snrs_needed(study):
    one, two = (
        run_study(study(snr_db=snr_db, trials=3, report={"target_bler": 0.1})) for snr_db in (5, [5, 9])
    )
    assert "SNR needed" not in render_report(one, {}, {})
    assert "SNR needed" in render_report(two, {}, {})
    sheets = required_snr_sheets(overlay({"one": one, "two": two}))
    assert [sheet.title for sheet in sheets] == ["BER of 0.01, two", "BLER of 0.1, two"]


def test_swept_keys_have_their_units_in_figures_and_tables():
    link = {"kind": "fdd", "antennas": 8, "slots": 4, "precoder": "off"}
    channel = {"speed": [3 / 3.6, 30 / 3.6, 30], "carrier_frequency": [2e9, 28e9]}
    tables = {"link": link, "channel": channel, "pilots": {"count": 4}, "feedback": {"delay": [1, 2]}}
    results = run_study({"receivers": ["genie"], "snr_db": 10, "trials": 1, **tables})
    figure = metric_figure(results, "rmse")
    assert (figure.axes[0].get_xlabel(), texts(ticks(figure.axes[0]))) == (
        "channel.speed (m/s)",
        ["0.8333", "8.333", "30"],
    )
    assert "genie, channel.carrier_frequency = 28 GHz" in texts(figure.legends[0].get_texts())
    assert [ax.get_title() for ax in figure.axes] == ["feedback.delay = 1 slot", "feedback.delay = 2 slots"]
    (sheet,) = metric_sheets(results, "rmse")
    assert (sheet.columns, sheet.rows[0][0]) == (["0.8333 m/s", "8.333 m/s", "30 m/s"], "2 GHz, 1 slot")


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        ([30e-9, 1e-6], ["30 ns", "1000 ns"]),
        ([0.0, 2.5e-6], ["0 \u00b5s", "2.5 \u00b5s"]),
        ([1e-7, "none"], ["100 ns", "none"]),
        ([1e-6, "[0.0, 1e-06]"], ["1e-06 s", "[0.0, 1e-06] s"]),
        ([1 / 3, 1 / 3 + 1e-6], ["333.3333333 ms", "333.3343333 ms"]),
    ],
)
def test_the_values_of_a_key_share_a_unit_and_stay_apart(made_up, values, expected):
    rows = [{"link.offset": value, "metric": "ber", "value": 0.1} for value in values]
    assert next(metric_sheets(made_up(rows, units={"link.offset": "seconds"}), "ber")).columns == expected


@pytest.mark.parametrize("kind", KINDS)
def test_every_key_whose_help_states_a_unit_has_it(kind):
    stated = (
        r"\b[Ii]n (Hz|seconds|m/s|degrees|wavelengths|samples|slots|m(?=etres))|^(Slots|Subcarriers) from"
    )
    for name, uses in keys_of(scenario_class(kind)).items():
        for match in filter(None, (re.search(stated, key.field.description or "") for key in uses)):
            assert unit_of(name, kind) == (match[1] or match[2].lower()), name


def test_a_users_own_keys_and_options_get_no_unit():
    assert unit_of("channel.speed", "mine:Scenario") == unit_of("channel.arguments.speed", "ofdm") == ""
    own, built_in = ({"name": name, "max_delay": 3} for name in ("mine:Net", "doppler-sbl"))
    assert [unit_of("receivers.max_delay", "ofdm", [spec]) for spec in (own, built_in)] == ["", "seconds"]


@pytest.mark.parametrize("bits", [(15, 600), (30, 900), (40, 500), (3, 30_000), (20_000, 300_000)])
def test_the_labels_of_sgcs_against_bits_stay_apart(made_up, bits):
    rows = [
        row
        for ranks in ("[2]", "[1]")
        for budget in bits
        for row in feedback_rows(
            "a", budget + (ranks == "[2]"), **{"feedback.ranks": ranks, "receivers.bits": budget}
        )
    ]
    figure = overhead_figures(made_up(rows))["sgcs_against_bits"]
    assert [ax.get_title() for ax in figure.axes] == ["feedback.ranks = [2]", "feedback.ranks = [1]"]
    assert overlaps(figure) == []
    assert len(ticks(figure.axes[0])) >= 3


@pytest.mark.parametrize(
    "values",
    [
        [f"recordings/drive-{n}.npz" for n in range(5)],
        [f"trace-{n}" for n in range(40)],
        list(range(1_000_001, 1_000_011)),
        list(np.geomspace(15, 600, 20)),
    ],
    ids=["long names", "many names", "long numbers", "many numbers"],
)
def test_the_labels_of_a_sweep_stay_apart(made_up, values):
    figure = metric_figure(
        made_up([{"link.x": value, "metric": "ber", "value": 0.1} for value in values]), "ber"
    )
    assert overlaps(figure) == []
    assert len(set(texts(ticks(figure.axes[0])))) == len(ticks(figure.axes[0])) >= 3


def net(**options):
    return {"name": "my:Net", **options}


@pytest.mark.parametrize(
    ("receivers", "curves"),
    [
        ([(net(latent=8), 16), (net(latent=32), 64), (net(), 32)], ["my:Net"] * 3),
        ([(net(weights="a.pt"), 16), (net(weights="b.pt"), 64)], ["my:Net"] * 2),
        (
            [(net(weights="a.pt"), 16), (net(weights="b.pt"), 16)],
            ["my:Net (weights=a.pt)", "my:Net (weights=b.pt)"],
        ),
        ([(net(n=n, q=q), n * q) for n in (8, 16) for q in (2, 4)], ["my:Net"] * 4),
        (
            [(net(n=n, depth=depth, weights=f"{n}-{depth}.pt"), n) for depth in (2, 4) for n in (8, 16)],
            ["my:Net (depth=2)"] * 2 + ["my:Net (depth=4)"] * 2,
        ),
        (
            [(net(n=8, kind="cnn"), 8), (net(n=16, kind="cnn"), 16), (net(n=12, kind="mlp"), 12)],
            ["my:Net (kind=cnn)"] * 2 + ["my:Net (kind=mlp)"],
        ),
        ([(net(n=8, predictor="ar"), 8), (net(n=16), 16)], ["my:Net (predictor=ar)", "my:Net"]),
        ([(net(n=n, label=f"CsiNet-{n}"), n) for n in (120, 128)], ["CsiNet"] * 2),
        ([({"name": "km-sbl", "rho": rho, "lag": lag}, 64) for rho, lag in ((0.5, 1), (0.9, 2))], None),
        ([({"name": "nr-etype2", "subbands": n}, 10 * n) for n in (6, 12)], None),
    ],
)
def test_receivers_that_differ_only_in_their_budget_share_a_curve(made_up, receivers, curves):
    entries, bits = zip(*receivers, strict=True)
    labels = [spec.label for spec in read_receivers(list(entries))]
    rows = [row for pair in zip(labels, bits, strict=True) for row in feedback_rows(*pair)]
    assert list(curve_names(made_up(rows, entries)).values()) == (curves or labels)


def test_a_users_scheme_is_one_line_in_the_order_of_its_bits(made_up):
    points = {64: 0.7, 16: 0.5, 32: 0.6}
    rows = [row for n, sgcs in points.items() for row in feedback_rows(f"my:Net (latent={n})", 2 * n, sgcs)]
    results = made_up(rows, [net(latent=n) for n in points])
    on_fdd = tradeoff_figure(results, "spectral_efficiency", "feedback_bits")
    for figure in (overhead_figures(results)["sgcs_against_bits"], on_fdd):
        assert texts(figure.legends[0].get_texts()) == ["my:Net"]
        assert figure.axes[0].lines[0].get_xydata().tolist() == [[32, 0.5], [64, 0.6], [128, 0.7]]


def test_a_swept_predictor_is_no_budget(made_up):
    rows = [
        row
        for predictor in ("hold", "sbl")
        for n in (8, 16)
        for row in feedback_rows("a", n, **{"receivers.predictor": predictor, "receivers.latent": n})
    ]
    figure = overhead_figures(made_up(rows))["sgcs_against_bits"]
    assert [ax.get_title() for ax in figure.axes] == [
        f"receivers.predictor = {one}" for one in ("hold", "sbl")
    ]
