"""What the study runner costs, and what workers gain. It needs two idle cores and about 6 minutes.

Run all parts, or name some:

    python benchmarks/runner.py [speed] [rate] [memory] [--study demo] [--set KEY=VALUE]...

The runs of `speed` and `memory` are fresh processes, so their figures include importing Sionna, and the
runner's include its figures and report.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
from threadpoolctl import threadpool_limits
from timing import report

from chanest.link import Link, Outcome, Ratio, ReceiverSpec, Scenario
from chanest.studies import Results, Study, load_results, load_study, run_study
from chanest.studies.loading.document import parse_assignment

PARTS = ("speed", "rate", "memory")
BARE_TRIALS_AT_ONCE = 32

# By receiver and SNR, the number of trials.
Plan = list[tuple[str, float, int]]


class LightLink(Link[float]):
    """It costs next to nothing, so that the runner is all that is measured."""

    def receiver(self, spec: ReceiverSpec) -> None:
        return None

    def draw(self, rng: np.random.Generator) -> float:
        return rng.exponential()

    def evaluate(self, trial: float, snr_db: float, receiver: None) -> Outcome:
        error = 10 ** (-snr_db / 10)
        lost = float(trial < error)
        rates = {"ber": Ratio(20 * lost, 100.0), "bler": Ratio(lost)}
        return Outcome(rates | {"rmse": Ratio(error, trial), "seconds": Ratio(trial)})


class Light(Scenario):
    def build(self) -> LightLink:
        return LightLink()

    @classmethod
    def references(cls) -> dict[str, str]:
        return {}


def light_study(**keys: Any) -> Study:
    """Three SNRs and two receivers."""
    link = {"kind": f"{Path(__file__).stem}:Light"}
    return load_study({"snr_db": [0, 10, 20], "receivers": ["first", "second"], "link": link} | keys)


def bare_loop(study: Study, plan: Plan) -> None:
    """The least that simulates these trials: it batches them, and neither judges nor stores anything."""
    (point,) = study.points
    with threadpool_limits(1, "blas"):
        link = point.setup.scenario.build()
        receivers = {spec.label: link.receiver(spec) for spec in point.receivers}
        every = range(max(trials for _, _, trials in plan))
        for start in every[::BARE_TRIALS_AT_ONCE]:
            indices = every[start : start + BARE_TRIALS_AT_ONCE]
            drawn = {index: link.draw(np.random.default_rng([point.setup.seed, index])) for index in indices}
            for label, receiver in receivers.items():
                own = [(snr_db, trials) for other, snr_db, trials in plan if other == label]
                if cases := [(drawn[i], snr_db) for i in indices for snr_db, trials in own if i < trials]:
                    link.evaluate_many(cases, receiver)


def plan_of(results: Results) -> Plan:
    """The trials that count in a run's results. A bare loop is spared those past a stopping point."""
    trials = results.table.groupby(["receiver", "snr_db"])["trials"].max()
    return [(label, snr_db, int(count)) for (label, snr_db), count in trials.items()]


class Usage(NamedTuple):
    seconds: float
    cpu_seconds: float
    peak_memory: float


def measure(*arguments: object) -> Usage:
    """Run Python on one thread. The CPU time includes its workers'."""
    environment = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    environment["PYTHONPATH"] = str(Path(__file__).parent)  # for the light link
    with tempfile.TemporaryFile("w+") as log:
        start = time.perf_counter()
        process = subprocess.Popen(
            [sys.executable, *map(str, arguments)], env=environment, stdout=log, stderr=log
        )
        _, status, usage = os.wait4(process.pid, 0)
        process.returncode = os.waitstatus_to_exitcode(status)
        if process.returncode:
            log.seek(0)
            sys.exit(log.read())
    return Usage(time.perf_counter() - start, usage.ru_utime + usage.ru_stime, usage.ru_maxrss)


def chanest_run(study: Study, out: Path, *options: object) -> Usage:
    file = out.with_suffix(".toml")
    file.write_text(study.to_toml())
    return measure("-m", "chanest.studies", "run", file, "--out", out, *options)


def speed(study: Study, folder: Path) -> None:
    """The bare loop and one worker run side by side, so that the machine's changing speed affects both."""
    chanest_run(study, folder / "warm", "--set", "trials=2")  # fills the caches of compiled code
    two = chanest_run(study, folder / "two", "--workers", 2)
    plan = plan_of(load_results(folder / "two"))
    with ThreadPoolExecutor() as threads:
        peer = threads.submit(measure, __file__, "--study", folder / "two.toml", "--bare", json.dumps(plan))
        one, bare = chanest_run(study, folder / "one"), peer.result()
    counts = [load_results(folder / name).counts.query("metric != 'seconds'") for name in ("one", "two")]
    print(f"{study.name}: {sum(trials for _, _, trials in plan):,} evaluations")
    for name, usage in {"bare loop": bare, "one worker": one, "two workers": two}.items():
        print(f"{name}: {usage.seconds:.0f} s, {usage.cpu_seconds:.0f} s of CPU")
    report("Time that the runner adds to a bare loop, %", 100 * (one.seconds / bare.seconds - 1))
    report("CPU time that it adds, %", 100 * (one.cpu_seconds / bare.cpu_seconds - 1))
    report("Speed of two workers over one", one.seconds / two.seconds)
    report("Counts that differ between one worker and two", len(counts[0].compare(counts[1])))


def rate(folder: Path, trials: int = 20_000) -> None:
    """Storing and summing up, without the figures, whose time does not grow with the trials."""
    rules = {"no rule": {}, "errors": {"errors": 10**9}, "interval_width": {"interval_width": 1e-9}}
    for name, stop in rules.items():
        start = time.process_time()
        with mock.patch.object(Results, "save"):
            run_study(light_study(trials=trials, stop=stop), folder / name)
        report(
            f"Trials of 6 evaluations in a CPU second, with {name}", trials / (time.process_time() - start)
        )


def memory(folder: Path) -> None:
    """With a rule that watches every trial and never holds."""
    few, many = (
        chanest_run(light_study(trials=trials, stop={"errors": 10**9}), folder / str(trials))
        for trials in (2_000, 100_000)
    )
    report("Peak memory of 100,000 trials over that of 2,000", many.peak_memory / few.peak_memory)
    report(
        "Bytes on disk for each evaluation", (folder / "100000" / "counts.sqlite").stat().st_size / 600_000
    )


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("parts", nargs="*", default=PARTS)
    parser.add_argument("--study", default="demo", help="for `speed`: a study without sweeps")
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE")
    parser.add_argument("--bare", type=json.loads, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if unknown := set(options.parts) - set(PARTS):
        parser.error(f"unknown part {unknown.pop()!r}; choose from {', '.join(PARTS)}")
    overrides = dict(map(parse_assignment, options.set))
    if options.bare:
        bare_loop(load_study(options.study, overrides), options.bare)
        return
    with tempfile.TemporaryDirectory() as folder:
        if "speed" in options.parts:
            speed(load_study(options.study, overrides), Path(folder))
        if "rate" in options.parts:
            rate(Path(folder))
        if "memory" in options.parts:
            memory(Path(folder))


if __name__ == "__main__":
    main()
