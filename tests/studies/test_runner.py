import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from rayleigh_link import RayleighLink

from chanest import ChanestWarning, InputError
from chanest.link import Outcome, Ratio, ReceiverSpec
from chanest.studies import load_results, run_study
from chanest.studies.running import bench, evaluator
from chanest.studies.storage.folder import claimed

pytestmark = pytest.mark.usefixtures("no_figures")


def by_hand(study, snr_db, spec, trials, metric="ber"):
    """Each trial's (numerator, denominator) from a bare loop over the link."""
    link = study.points[0].setup.scenario.build()
    draws = (link.draw(np.random.default_rng([study.plan.seed, trial])) for trial in range(trials))
    return np.array([link.evaluate(draw, snr_db, link.receiver(spec)).metrics[metric] for draw in draws])


def rows(results, metric="ber"):
    return results.table[results.table["metric"] == metric].set_index(["receiver", "snr_db"])


def snapshot(folder):
    return {
        file: file.read_bytes() for file in Path(folder).rglob("*") if file.is_file() and file.name[0] != "."
    }


def test_the_table_equals_a_bare_loop(study):
    small = study(seed=5, channel__fades=2)
    results = run_study(small)
    assert list(results.table) == ["receiver", "snr_db", "metric", "value", "ci_low", "ci_high", "trials"]
    for metric in ("ber", "rmse"):
        numerator, denominator = by_hand(small, 10, ReceiverSpec("ls", "ls"), 30, metric).sum(axis=0)
        assert rows(results, metric).loc[("ls", 10), "value"] == pytest.approx(
            numerator / denominator, rel=1e-12
        )
    assert set(rows(results, "rmse").index.get_level_values(0)) == {"ls"}
    assert not list(Path().iterdir())


def test_all_receivers_snrs_and_their_options_share_one_draw(study):
    receivers = ["perfect", *({"name": "ls", "pilots": pilots, "lag": 0} for pilots in (1, 2, 3, 4))]
    before = RayleighLink.draws
    results = run_study(study(receivers=receivers, receivers__lag=[0, 1], trials=7))
    assert RayleighLink.draws - before == 7
    assert len(rows(results)) == 5 * 2 * 2


def test_seconds_leaves_out_a_slow_first_call(study, monkeypatch):
    evaluate, calls = RayleighLink.evaluate, []

    def timed(*arguments):
        calls.append(1)
        return Outcome(evaluate(*arguments).metrics | {"seconds": Ratio(9 if len(calls) == 1 else 1)})

    monkeypatch.setattr(RayleighLink, "evaluate", timed)
    monkeypatch.setattr(evaluator, "_quick_starters", set())
    results = run_study(study(receivers=["ls"], snr_db=0, trials=2, seed=range(5)))
    assert set(rows(results, "seconds")["value"]) == {1}
    assert len(calls) == 5 * 2 + 2  # it stops repeating once that has made no difference

    for spent, expected in (([], 3 + 1), ([1], 3)):  # with other SNRs to compare, only a slow one is repeated
        monkeypatch.setattr(evaluator, "_quick_starters", set())
        calls[:] = spent
        results = run_study(study(receivers=["ls"], snr_db=[0, 5, 10], trials=1))
        assert set(rows(results, "seconds")["value"]) == {1}
        assert len(calls) - len(spent) == expected


def test_curves_are_summed_over_trials(study):
    results = run_study(study(link__symbols=4, snr_db=0))
    curve = results.curves[results.curves["receiver"] == "ls"]
    assert list(curve["step"]) == [0, 1, 2, 3]
    assert curve["value"].mean() == pytest.approx(rows(results).loc[("ls", 0), "value"])


def test_the_example_is_the_first_trial_at_the_highest_snr(study):
    small = study(channel__fades=3)
    (example,) = run_study(small).examples
    gain = small.points[0].setup.scenario.build().draw(np.random.default_rng([0, 0]))[0]
    assert example.snr_db == 10
    np.testing.assert_array_equal(example.arrays["ls"]["true_delay_power"], np.abs(gain) ** 2)


def test_a_finished_run_simulates_nothing_again_and_asking_for_less_loses_nothing(study):
    first = run_study(study(), "out")
    before = RayleighLink.draws
    again = run_study(study(trials=5, snr_db=[10]), "out")
    assert RayleighLink.draws == before
    pd.testing.assert_frame_equal(again.table, first.table)
    assert "earlier runs" in again.notes[0]


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"seed": 1}, "seed is 0 there and 1 here"),
        ({"link.symbols": [10, 20]}, "link.symbols is 200 there and 10 here"),
        ({"channel.model": "awgn"}, 'channel.model is "rayleigh" there and "awgn" here'),
        ({"receivers.ls.pilots": 2}, 'it has the receiver { name = "ls" }'),
    ],
)
def test_another_study_is_refused_and_the_folder_is_untouched(study, change, reason):
    run_study(study(), "out")
    before = snapshot("out")
    with pytest.raises(InputError, match="out holds another study") as refusal:
        run_study(study(**change), "out")
    assert reason in str(refusal.value)
    assert snapshot("out") == before


def test_an_input_file_counts_by_its_content_and_is_not_needed_to_read_results(study):
    Path("gains.txt").write_text("1\n0.5")
    run_study(study(channel={"model": "replayed", "path": "gains.txt"}), "out")
    Path("gains.txt").rename("moved.txt")
    assert not load_results("out").table.empty
    run_study(study(channel={"model": "replayed", "path": "moved.txt"}), "out")
    Path("moved.txt").write_text("1\n0.6")
    with pytest.raises(InputError, match=r"channel\.path had other content"):
        run_study(study(channel={"model": "replayed", "path": "moved.txt"}), "out")


def test_a_folder_in_use_or_with_other_files_of_our_names_is_refused(study):
    with claimed(Path("busy")), pytest.raises(InputError, match="Another run is writing to busy"):
        run_study(study(), "busy")
    Path("results.csv").write_text("mine")
    with pytest.raises(InputError, match=r"would overwrite its results\.csv"):
        run_study(study(), ".")
    with pytest.raises(InputError, match="is a file"):
        run_study(study(), "results.csv")
    assert {file.name: file.read_text() for file in Path().iterdir()} == {"results.csv": "mine"}


@pytest.mark.parametrize(
    ("receiver", "message"),
    [
        ("perfekt", "Did you mean 'perfect'"),
        ({"name": "ls", "pilot": 2}, "Did you mean 'pilots'"),
        ("no:Such", "Cannot import"),
    ],
)
def test_a_bad_receiver_fails_before_any_trial_and_leaves_no_folder(study, receiver, message):
    before = RayleighLink.draws
    with pytest.raises(InputError, match=message):
        run_study(study(receivers=["perfect", receiver]), "deep/out")
    assert RayleighLink.draws == before
    assert not list(Path().iterdir())


@pytest.mark.parametrize(
    ("option", "cause"), [("fail_below", "LinAlgError: gain"), ("nan_below", "rmse is not finite")]
)
def test_a_failing_receiver_is_counted_and_the_others_go_on(study, option, cause):
    small = study(receivers=["perfect", {"name": "ls", option: 0.5}], snr_db=10)
    link = small.points[0].setup.scenario.build()
    weak = sum(abs(link.draw(np.random.default_rng([0, trial]))[0][0]) < 0.5 for trial in range(30))
    with pytest.warns(ChanestWarning, match=f"ls failed {weak} times.*{cause}") as caught:
        results = run_study(small)
    assert len(caught) == 1
    assert rows(results)["trials"].to_dict() == {("perfect", 10): 30, ("ls", 10): 30 - weak}
    assert rows(results, "failure_rate")["value"].to_dict() == {("ls", 10): weak / 30}


def test_resuming_with_edited_source_is_reported(study, monkeypatch):
    run_study(study(trials=2), "out")
    monkeypatch.setattr(bench, "_source_digest", lambda: "edited")
    with pytest.warns(ChanestWarning, match="more than one version of chanest source"):
        run_study(study(trials=3), "out")


def test_warnings_are_counted_once_whatever_the_filters(study):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        results = run_study(study(receivers=[{"name": "ls", "warn_below": 99}]), "out")
    (warning,) = results.warnings
    assert warning.startswith("ls warned 60 times: Gain")
    assert load_results("out").warnings == results.warnings
    assert results.notes == ["200 symbols in a trial."]


@pytest.mark.parametrize("options", [{"workers": 0}, {"workers": 2.5}, {"workers": 2, "scheduler": "x"}])
def test_bad_worker_counts_are_refused(study, options):
    with pytest.raises(InputError, match="workers"):
        run_study(study(), **options)
