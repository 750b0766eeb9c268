"""A link that takes many cases in one call gives the results of one that takes them singly."""

import warnings
import weakref
from dataclasses import dataclass

import numpy as np
import pytest
from rayleigh_link import RayleighLink

from chanest.link import Link, Outcome, Ratio
from chanest.studies import run_study
from chanest.studies.running import bench

pytestmark = pytest.mark.filterwarnings("ignore::chanest.ChanestWarning")


def careless(link, cases, receiver):
    """Lets its warnings out, where they belong to no case."""
    return [link.evaluate(*case, receiver) for case in cases]


@pytest.fixture
def batching(monkeypatch):
    """Gives the link an `evaluate_many`, and returns a list that gets the SNRs of each call."""

    def install(method=Link.evaluate_many):
        calls = []

        def evaluate_many(link, cases, receiver):
            calls.append([snr_db for _, snr_db in cases])
            return method(link, cases, receiver)

        monkeypatch.setattr(RayleighLink, "evaluate_many", evaluate_many)
        return calls

    return install


def test_a_call_holds_many_trials_and_snrs(study, batching):
    calls = batching()
    run_study(study(trials=200, receivers=["ls"]))
    assert sum(map(len, calls)) >= 398
    assert max(calls, key=len)[:20] == [0, 10] * 10
    assert max(map(len, calls)) <= bench.MAX_CASES


@pytest.mark.parametrize("method", [Link.evaluate_many, careless])
@pytest.mark.parametrize("option", ["warn_below", "fail_below", "nan_below"])
def test_warnings_and_failures_stay_with_their_case(study, counts, batching, method, option):
    small = study(trials=100, receivers=["perfect", {"name": "ls", option: 0.3}])
    singly = run_study(small)
    calls = batching(method)
    batched = run_study(small)
    assert calls
    assert counts(batched) == counts(singly)
    assert batched.warnings == singly.warnings != []


def test_a_receiver_that_always_warns_is_not_run_twice(study, batching):
    calls = batching(careless)
    results = run_study(study(trials=100, receivers=[{"name": "ls", "warn_below": 99}]))
    assert "200 times" in results.warnings[0]
    assert sum(map(len, calls)) < 10


def test_a_warning_that_only_the_batch_gives_is_kept(study, batching):
    def once(link, cases, receiver):
        if len(calls) == 1:
            warnings.warn("Only once.", stacklevel=1)
        return careless(link, cases, receiver)

    calls = batching(once)
    assert run_study(study(receivers=["ls"])).warnings == ["ls warned once: Only once."]


@pytest.mark.parametrize("broken", [lambda *_: 1 / 0, lambda *arguments: careless(*arguments)[1:]])
def test_a_batch_that_fails_as_a_whole_costs_no_trials(study, counts, batching, broken):
    singly = run_study(study())
    batching(broken)
    assert counts(run_study(study())) == counts(singly)


def test_a_warning_from_drawing_counts_once_for_each_trial(study, monkeypatch):
    draw = RayleighLink.draw
    monkeypatch.setattr(
        RayleighLink, "draw", lambda *given: warnings.warn("Odd.", stacklevel=1) or draw(*given)
    )
    assert run_study(study(stop={"ber_floor": 1e-9})).warnings == ["The link warned 30 times: Odd."]


def test_large_trials_come_few_at_a_time(study, batching, monkeypatch):
    @dataclass(eq=False)
    class Large:
        parts: dict

    alive, most = weakref.WeakSet(), []

    def draw(link, rng):
        alive.add(trial := Large({"h": [np.empty(20 * 2**20, np.uint8)]}))
        most.append(len(alive))
        return trial

    monkeypatch.setattr(RayleighLink, "draw", draw)
    monkeypatch.setattr(RayleighLink, "evaluate", lambda *_: Outcome({"ber": Ratio(0)}))
    calls = batching()
    run_study(study(trials=60))
    assert max(most) == max(map(len, calls)) == 3
