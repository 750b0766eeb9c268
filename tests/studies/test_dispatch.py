"""Hung and slow workers, on mock workers and a mock clock."""

import math
from concurrent.futures import Future
from itertools import count
from types import SimpleNamespace

import pytest

from chanest import InputError
from chanest.studies.running import dispatch
from chanest.studies.running.dispatch import Dispatcher, Workers
from chanest.studies.running.pools import WorkerStopped
from chanest.studies.running.worker import BundleMissing
from chanest.studies.scheduling.batches import Batch


class MockWorkers(Workers):
    """`behaviour(trial, attempt)` gives the seconds that a call takes, or its error."""

    def __init__(self, size, local, behaviour):
        self._size, self._local, self._behaviour = size, local, behaviour
        self._new_names = map(str, count())
        self.present = [] if local else [next(self._new_names) for _ in range(size)]
        self.now, self.most, self.started, self.forgotten, self._calls = 0.0, 0, [], [], {}

    def size(self):
        return self._size

    def names(self):
        return list(self.present)

    def add(self, *, spare):
        if not self._local or len(self.present) >= self._size + spare:
            return None
        self.present.append(next(self._new_names))
        self.most = max(self.most, len(self.present))
        return self.present[-1]

    def end(self, name):
        if self._local:
            self.present.remove(name)
            self._calls.pop(name, None)
        return self._local

    def forget(self, name):
        self.forgotten.append(name)

    def start(self, name, job, method, batch):
        assert name not in self._calls
        trial, future = batch.trials[0], Future()
        outcome = self._behaviour(trial, self.started.count(trial))
        self.started.append(trial)
        if isinstance(outcome, Exception):
            future.set_exception(outcome)
        elif outcome == "leaves":
            self.present[self.present.index(name)] = next(self._new_names)
        else:
            self._calls[name] = self.now + outcome, trial, future
        return future

    def tick(self, *_):
        self.now += 5
        assert self.now < 100_000, "the run has stalled"
        for name, (due, trial, future) in list(self._calls.items()):
            if due <= self.now:
                del self._calls[name]
                future.set_result(trial)

    def close(self):
        self._calls.clear()


@pytest.fixture(params=["local", "cluster"])
def run(request, monkeypatch):
    """Runs eight trials, checks their answers, and gives the workers and the warnings."""

    def run(behaviour, size=2, timeout=None):
        workers, warned = MockWorkers(size, request.param == "local", behaviour), []
        monkeypatch.setattr(
            dispatch, "time", SimpleNamespace(monotonic=lambda: workers.now, sleep=workers.tick)
        )
        monkeypatch.setattr(dispatch, "futures", SimpleNamespace(wait=workers.tick, FIRST_COMPLETED=None))
        pool = Dispatcher({0: None}, workers, timeout, warned.append)
        answers = [pool.submit(0, "run", Batch(range(trial, trial + 1), {})) for trial in range(8)]
        pending = set(answers)
        while pending:
            for answer in pool.wait(pending):
                assert answer.result() == answers.index(answer)
                pending.remove(answer)
        return workers, warned

    return run


@pytest.mark.parametrize("hung", [0, 3, 7])
def test_a_hung_workers_trial_goes_to_another(run, hung):
    workers, (warning,) = run(lambda trial, attempt: math.inf if (trial, attempt) == (hung, 0) else 1)
    assert f"on trial {hung}, and may be hung" in warning
    assert sorted(workers.started) == sorted([*range(8), hung])
    assert workers.now < 120


@pytest.mark.parametrize("run", ["local"], indirect=True)
def test_a_spare_takes_over_when_all_local_workers_hang(run):
    workers, warned = run(lambda trial, attempt: math.inf if trial < 2 and not attempt else 1)
    assert (len(warned), workers.most, len(workers.present)) == (2, 3, 2)
    assert workers.now < 120


def test_slow_trials_finish_and_are_soon_left_alone(run):
    workers, warned = run(lambda trial, attempt: 1500)
    assert len(warned) <= 3
    assert all(workers.started.count(trial) == 1 for trial in range(2, 8))
    assert len(workers.present) == 2


@pytest.mark.parametrize("size", [1, 2, 10])
def test_one_slow_trial_among_quick_ones_keeps_its_head_start(run, size):
    workers, _ = run(lambda trial, attempt: 3000 if trial == 4 else 1, size)
    assert workers.now < 3060
    assert workers.started.count(4) <= 3


@pytest.mark.parametrize("size", [1, 2, 10])
@pytest.mark.parametrize("timeout", [None, 20])
def test_a_trial_that_hangs_every_worker_ends_the_run(run, size, timeout):
    with pytest.raises(InputError, match=f"spent over {timeout or 3600} s on trial 4. .* --timeout"):
        run(lambda trial, attempt: math.inf if trial == 4 else 1, size, timeout)


def test_a_longer_timeout_lets_a_trial_of_hours_finish(run):
    workers, _ = run(lambda trial, attempt: 20_000 if trial == 4 else 1, timeout=30_000)
    assert workers.now < 20_060


@pytest.mark.parametrize("run", ["local"], indirect=True)
@pytest.mark.parametrize("original", [600, math.inf])
def test_a_copy_that_dies_does_not_end_the_run(run, original):
    workers, _ = run(lambda trial, attempt: [original, WorkerStopped(), 1][attempt] if trial == 4 else 1)
    assert workers.started.count(4) == (2 if original == 600 else 3)


@pytest.mark.parametrize("run", ["cluster"], indirect=True)
def test_a_lost_workers_trial_is_run_again_but_not_for_ever(run):
    workers, warned = run(lambda trial, attempt: "leaves" if trial == 4 and attempt < 2 else 1)
    assert (workers.started.count(4), warned) == (3, [])
    with pytest.raises(InputError, match="A worker stopped"):
        run(lambda trial, attempt: "leaves" if trial == 4 else 1)


@pytest.mark.parametrize("run", ["cluster"], indirect=True)
def test_a_worker_without_the_runs_files_gets_them_again(run):
    workers, _ = run(lambda trial, attempt: BundleMissing() if (trial, attempt) == (0, 0) else 1)
    assert workers.forgotten == ["0"]
