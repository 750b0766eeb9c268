"""Each receiver stops by itself, at a trial that depends on nothing but the study."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from rayleigh_link import RayleighLink
from scipy import stats

from chanest import ChanestWarning
from chanest.studies import load_results, load_study, run_study
from chanest.studies.reporting.summary import summarise
from chanest.studies.running import outlook
from chanest.studies.running.bench import Bench, Job
from chanest.studies.scheduling import schedule
from chanest.studies.scheduling.batches import Costs
from chanest.studies.storage.folder import read_manifest
from chanest.studies.storage.manifest import describe
from chanest.studies.storage.store import Store

pytestmark = pytest.mark.usefixtures("no_figures")

FIXTURES = Path(__file__).parent / "fixtures"
RULES = [
    {},
    {"errors": 500},
    {"errors": 500, "together": True},
    {"interval_width": 0.9, "ber_floor": 0.05},
    {"interval_width": 0.9, "ber_floor": 0.05, "together": True},
    {"errors": 12, "metric": "bler", "bler_floor": 0.4, "min_trials": 3},
    {"interval_width": 0.8, "metric": "rmse", "ber_floor": 0.06, "min_trials": 5},
]


def by_hand(study, snr_db, label, trials, metric="ber"):
    """Each trial's (numerator, denominator) from a bare loop over the link."""
    link = study.points[0].setup.scenario.build()
    receiver = link.receiver(next(spec for spec in study.draft.receivers if spec.label == label))
    draws = (link.draw(np.random.default_rng([study.plan.seed, trial])) for trial in range(trials))
    return np.array([link.evaluate(draw, snr_db, receiver).metrics[metric] for draw in draws])


def trials_of(results, metric="ber"):
    table = results.table[results.table["metric"] == metric]
    return table.set_index(["receiver", "snr_db"])["trials"].to_dict()


def start(study):
    """A study's manifest, store and series, and a bench to run its batches."""
    manifest, store = describe(study), Store()
    bench = Bench(Job(study.points[0].setup.scenario, 0, dict(enumerate(study.draft.receivers))))
    return manifest, store, schedule.Series(manifest, 0, store), bench


@pytest.mark.parametrize("together", [False, True])
def test_the_error_target_stops_at_the_first_trial_that_meets_it(study, together):
    stop = {"errors": 1000, "min_trials": 12, "together": together}
    small = study(trials=500, snr_db=[-5, 10, 60], stop=stop)
    needed = {
        label: 1 + np.argmax(by_hand(small, 10, label, 200)[:, 0].cumsum() >= 1000)
        for label in ("ls", "perfect")
    }
    assert needed["ls"] < needed["perfect"]
    found = trials_of(run_study(small))
    for label, own in needed.items():
        assert [found[label, snr] for snr in (-5, 10, 60)] == [
            12,
            needed["perfect"] if together else own,
            500,
        ]


def test_a_difference_uses_the_trials_that_both_receivers_ran(study):
    small = study(trials=500, snr_db=10, stop={"errors": 3000})
    results = run_study(small)
    shared = min(trials_of(results).values())
    assert shared < max(trials_of(results).values())
    (row,) = results.differences.query("metric == 'ber'").itertuples()
    own, other = (by_hand(small, 10, label, shared).sum(axis=0) for label in ("perfect", "ls"))
    assert (row.trials, row.difference) == (shared, pytest.approx((own[0] - other[0]) / own[1]))
    assert results.differences.equals(run_study(study(trials=shared, snr_db=10)).differences)


def test_the_interval_width_stops_as_soon_as_it_is_met(study):
    def width(results):
        table = results.table.query("metric == 'rmse'")
        return ((table["ci_high"] - table["ci_low"]) / table["value"]).max()

    stopped = run_study(study(trials=1000, snr_db=10, stop={"interval_width": 0.6, "metric": "rmse"}))
    trials = stopped.table["trials"].max()
    assert width(stopped) <= 0.6 < width(run_study(study(trials=trials - 1, snr_db=10)))


def test_a_receiver_without_the_watched_metric_runs_as_long_as_the_others(study):
    receivers = ["perfect", "ls", {"name": "ls", "label": "long", "pilots": 16}]
    stop = {"interval_width": 0.6, "metric": "rmse"}
    found = trials_of(run_study(study(receivers=receivers, trials=1000, snr_db=10, stop=stop)))
    assert 20 < found["ls", 10] != found["long", 10]
    assert found["perfect", 10] == max(found["ls", 10], found["long", 10]) < 1000


@pytest.mark.parametrize("together", [False, True])
def test_snrs_past_the_floor_are_absent(study, together):
    results = run_study(
        study(snr_db=[0, 10, 20, 30], trials=200, stop={"ber_floor": 0.06, "together": together})
    )
    assert sorted(trials_of(results)) == [("ls", 0), ("ls", 10), ("ls", 20), ("perfect", 0), ("perfect", 10)]
    assert results.examples[0].snr_db == 10


def test_a_receiver_without_errors_stops_once_it_is_known_to_be_below_the_floor(study):
    stop = {"errors": 50, "metric": "bler", "bler_floor": 0.01}
    before = RayleighLink.draws
    results = run_study(study(channel__model="awgn", snr_db=[0, 30, 40, 50], trials=10**6, stop=stop))
    enough = next(n for n in range(360, 380) if stats.binomtest(0, n).proportion_ci().high < 0.01)
    expected = {0: 50, 30: enough}
    assert trials_of(results) == {
        (label, snr): n for label in ("perfect", "ls") for snr, n in expected.items()
    }
    assert RayleighLink.draws - before < 1.2 * enough  # the two SNRs share nearly all their draws
    assert not any("trials ran" in note for note in results.notes)


def test_points_that_use_all_their_trials_are_named(study):
    stop = {"errors": 25, "metric": "bler"}
    results = run_study(study(channel__model="awgn", snr_db=[0, 30, 40], trials=40, stop=stop))
    assert results.notes[1] == (
        "All 40 trials ran before a stopping rule held for perfect at 30, 40 dB; ls at 30, 40 dB."
    )
    assert "stop.bler_floor" in results.notes[2]


def test_a_rule_with_nothing_to_go_by_is_reported(study):
    with pytest.warns(ChanestWarning, match="No stopping rule applied"):
        assert run_study(study(stop={"errors": 1, "metric": "goodput"})).table["trials"].min() == 30
    with pytest.warns(ChanestWarning, match="rmse does not count errors"):
        assert run_study(study(stop={"errors": 1, "metric": "rmse"})).table["trials"].min() == 30
    linear = {"kind": "linear", "rows": 4, "coefficients": 8, "steps": 2}
    with pytest.warns(ChanestWarning, match="reports no BLER"):
        results = run_study({"receivers": ["omp"], "trials": 2, "link": linear, "stop": {"bler_floor": 0.1}})
    assert results.table["snr_db"].nunique() == 3


@pytest.mark.parametrize("stop", RULES)
def test_batches_may_have_any_size_and_come_back_in_any_order(study, counts, stop, monkeypatch):
    receivers = ["perfect", "ls", {"name": "ls", "label": "frail", "fail_below": 0.4, "warn_below": 0.7}]
    small = study(receivers=receivers, trials=120, snr_db=[0, 10, 20, 30], link__symbols=100, stop=stop)
    with pytest.warns(ChanestWarning):
        expected = run_study(small)
    (manifest, store, series, bench), in_flight, rng = start(small), [], np.random.default_rng(1)
    while series.unfinished:
        monkeypatch.setattr(schedule, "MAX_BATCH_EVALUATIONS", rng.integers(1, 60))
        while len(in_flight) < 6 and (batch := series.next_batch(6)):
            in_flight.append(batch)
        batch = in_flight.pop(rng.integers(len(in_flight)))
        series.accept(batch, bench.run(batch))
    shuffled = summarise(manifest, store, {0: series})
    assert counts(shuffled) == counts(expected)
    assert [text.partition(":")[0] for text in shuffled.warnings] == [
        text.partition(":")[0] for text in expected.warnings
    ]
    pd.testing.assert_frame_equal(shuffled.curves, expected.curves, check_exact=True)


@pytest.mark.filterwarnings("ignore:stop.errors did not apply")
@pytest.mark.parametrize("stop", [RULES[0], *RULES[-3:]])
@pytest.mark.parametrize(
    "first",
    [{"trials": 25}, {"snr_db": [10]}, {"receivers": ["ls"]}, {"link.symbols": 200}, {"stop.errors": 50}],
    ids=lambda first: next(iter(first)),
)
def test_an_extended_run_equals_a_fresh_one(study, counts, first, stop):
    full = {"trials": 50, "snr_db": [0, 10, 20], "link.symbols": [100, 200]}
    full |= {f"stop.{key}": value for key, value in stop.items()}
    run_study(study(**full | first), "out")
    extended = run_study(study(**full), "out")
    assert counts(extended) == counts(run_study(study(**full))) == counts(load_results("out"))


def test_few_trials_run_past_the_stopping_points_on_many_workers(study):
    _, _, series, bench = start(
        study(trials=10**6, snr_db=[0, 10, 20], stop={"errors": 100, "metric": "bler"})
    )
    in_flight, evaluations = [], 0
    while series.unfinished:
        while len(in_flight) < 8 and (batch := series.next_batch(8)):
            in_flight.append(batch)
            evaluations += sum(map(len, batch.cells.values()))
        series.accept(in_flight[0], bench.run(in_flight.pop(0)))
    assert evaluations < 1.15 * series.done.total()


def test_a_folder_of_format_1_goes_on_stopping_its_receivers_together(study, counts):
    rules = {"snr_db": [10, 20], "stop.errors": 3000}
    kept = run_study(study(trials=120, **rules, stop__together=True), "out")
    content = json.loads(Path("out/run.json").read_text()) | {"format": 1}
    del content["stop"]["together"], content["stop"]["bler_floor"]
    Path("out/run.json").write_text(json.dumps(content))
    assert counts(load_results("out")) == counts(kept)

    extended = run_study(study(trials=300, **rules), "out")
    assert counts(extended) == counts(run_study(study(trials=300, **rules, stop__together=True)))
    assert any("stop together" in note for note in extended.notes)
    assert load_study("out/study.toml").plan.stop.together

    apart = run_study(study(trials=300, **rules, stop__together=False), "out")
    assert counts(apart) == counts(run_study(study(trials=300, **rules))) != counts(extended)


def test_only_a_folder_of_format_1_with_rules_is_bound_to_them():
    assert read_manifest(FIXTURES / "format-1").stop.together
    without = shutil.copytree(FIXTURES.parents[1] / "release/0.1.0/results/linear", Path("old"))
    assert not read_manifest(without).stop.together


def test_the_time_left_leaves_out_compiling_and_weighs_the_receivers(study, monkeypatch):
    manifest, _, series, _ = start(study(trials=100, snr_db=0))
    now, view = [0.0], outlook.Outlook(manifest, [series])
    monkeypatch.setattr(outlook, "time", type("Clock", (), {"monotonic": lambda: now[0]}))

    def after(seconds, **done):
        now[0] += seconds
        series.done.update({0: done["perfect"], 1: done["ls"]})
        series.left.subtract({0: done["perfect"], 1: done["ls"]})
        view.record(Costs(0.0, {0: 0.1, 1: 0.9}), workers=2)
        return view.forecast()

    assert after(60, perfect=1, ls=1)[1] is None
    assert after(5, perfect=1, ls=1)[1] is None
    assert after(2, perfect=1, ls=1)[1] is None
    assert after(14, perfect=7, ls=7) == pytest.approx((0.1, 180))
    assert after(162, perfect=0, ls=90) == pytest.approx((0.91, 18))


def test_the_progress_names_the_point_that_lacks_errors(study):
    small = study(channel__model="awgn", snr_db=[0, 30], trials=10**6, stop={"errors": 1000})
    manifest, _, series, bench = start(small)
    series.accept(batch := series.next_batch(1), bench.run(batch))
    assert outlook.Outlook(manifest, [series]).slowest() == "perfect at 30 dB has 0 of 1,000 errors"
