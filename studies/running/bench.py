"""A link and its receivers, built once in whichever process runs the trials."""

import hashlib
import platform
import time
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cache
from importlib import metadata
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg  # noqa: F401  (SciPy's own BLAS must be loaded before its threads can be limited)
from threadpoolctl import threadpool_limits

import chanest.channels
import chanest.link
import chanest.receivers
from chanest.errors import InputError, also_offering
from chanest.link import ReceiverSpec, Scenario
from chanest.studies.running.evaluator import Case, Evaluator
from chanest.studies.running.messages import Heard, describe, listening, take
from chanest.studies.scheduling.batches import Batch, BatchResult, Costs
from chanest.studies.storage.block import Block, Evaluation, Message

_PACKAGES = ("chanest", "numpy", "scipy", "numba", "sionna", "sionna-no-rt", "tensorflow", "torch")
_BESIDE_CORE = ("channels", "receivers", "link", "studies")

# One call on a link takes at most so many cases, whose trials together hold at most so many bytes.
MAX_CASES = 256
MAX_CASE_BYTES = 2**26


@dataclass(frozen=True)
class Job:
    """All that a worker needs to run one set-up.

    Attributes:
        scenario: The link's tables.
        seed: The study's seed.
        receivers: By their index in the manifest.
        trackers: Registered trackers that the receivers name.
        estimators: Likewise, registered estimators.
        schemes: Likewise, registered feedback schemes.
    """

    scenario: Scenario
    seed: int
    receivers: dict[int, ReceiverSpec]
    trackers: dict[str, Any] = field(default_factory=dict)
    estimators: dict[str, Any] = field(default_factory=dict)
    schemes: dict[str, Any] = field(default_factory=dict)


class Briefing(NamedTuple):
    """What building a set-up had to say, and the versions that it runs on."""

    notes: list[str]
    warnings: list[str]
    versions: dict[str, str]


class _Drawn(NamedTuple):
    trial: Any
    messages: list[Message]


class Bench:
    """Runs batches. BLAS keeps to one thread, so that sums are added in the same order everywhere."""

    def __init__(self, job: Job) -> None:
        self._job = job
        self._cases_at_once = 0  # known once a trial has been drawn
        with threadpool_limits(1, "blas"), listening() as heard:
            self._link = job.scenario.build()
            self._evaluators = {
                index: Evaluator(self._link, self._build(spec), spec.name)
                for index, spec in job.receivers.items()
            }
            self._notes = list(self._link.notes())
            self._warnings = take(heard)

    def briefing(self) -> Briefing:
        """Asking for this proves that the link and its receivers can be built."""
        versions = {"python": platform.python_version(), "chanest source": _source_digest()}
        for package in _PACKAGES:
            with suppress(metadata.PackageNotFoundError):
                versions[package] = metadata.version(package)
        return Briefing(self._notes, self._warnings, versions)

    def run(self, batch: Batch) -> BatchResult:
        """Draw a batch's trials, a few at a time, and show them to each receiver at all its SNRs."""
        made: dict[tuple[float, int], list[Evaluation]] = {cell: [] for cell in batch.cells}
        seconds: dict[int, float] = {receiver: 0.0 for _, receiver in batch.cells}
        start = time.perf_counter()
        with threadpool_limits(1, "blas"), listening() as heard:
            for drawn in self._draws(batch.trials, heard):
                for receiver in seconds:
                    began = time.perf_counter()
                    for snr_db, evaluation in self._evaluate(receiver, drawn, batch, heard):
                        made[snr_db, receiver].append(evaluation)
                    seconds[receiver] += time.perf_counter() - began
        blocks = {cell: Block.of(trials, made[cell]) for cell, trials in batch.cells.items()}
        drawing = (time.perf_counter() - start - sum(seconds.values())) / len(batch.trials)
        for receiver in seconds:
            seconds[receiver] /= sum(
                len(trials) for cell, trials in batch.cells.items() if cell[1] == receiver
            )
        return BatchResult(blocks, Costs(drawing, seconds))

    def _build(self, spec: ReceiverSpec) -> Any:
        try:
            with also_offering(self._job.scenario.receiver_options(spec.name)):
                return self._link.receiver(spec)
        except InputError as error:
            if spec.label.lower() in str(error).lower():
                raise
            raise InputError(f"Receiver {spec.label!r}: {error}") from error
        except Exception as error:
            raise InputError(f"Receiver {spec.label!r} cannot be built: {describe(error)}") from error

    def _draws(self, trials: range, heard: Heard) -> Iterator[dict[int, _Drawn]]:
        """As many trials at a time as one call on the link may take, by their indices."""
        drawn: dict[int, _Drawn] = {}
        for index in trials:
            trial = self._link.draw(np.random.default_rng([self._job.seed, index]))
            drawn[index] = _Drawn(trial, [Message("drawing", text) for text in take(heard)])
            if not self._cases_at_once:
                self._cases_at_once = max(1, min(MAX_CASES, MAX_CASE_BYTES // max(1, _bytes(trial))))
            del trial
            if len(drawn) == self._cases_at_once or index == trials[-1]:
                yield drawn
                drawn.clear()

    def _evaluate(
        self, receiver: int, drawn: dict[int, _Drawn], batch: Batch, heard: Heard
    ) -> list[tuple[float, Evaluation]]:
        """Trial after trial, so that a link can share work between a trial's SNRs."""
        needs = {snr_db: trials for (snr_db, other), trials in batch.cells.items() if other == receiver}
        cases = [
            Case(trial, snr_db, index == 0 and snr_db in batch.example_snrs, messages)
            for index, (trial, messages) in drawn.items()
            for snr_db, trials in needs.items()
            if index in trials
        ]
        evaluations = self._evaluators[receiver].run(cases, self._cases_at_once, heard) if cases else []
        return [(case.snr_db, evaluation) for case, evaluation in zip(cases, evaluations, strict=True)]


def _bytes(value: Any, depth: int = 6) -> int:
    """The size of the arrays and tensors in a trial, which a link may keep in objects of its own."""
    if not depth or isinstance(value, type | ModuleType):
        return 0
    if isinstance(size := getattr(value, "nbytes", None), int):
        return size
    if hasattr(value, "numpy"):  # TensorFlow's tensors do not state their size
        return _bytes(value.numpy(), depth - 1)
    parts = value.values() if isinstance(value, dict) else value if isinstance(value, list | tuple) else ()
    names = [*getattr(value, "__dict__", {}), *getattr(value, "__slots__", ())]
    return sum(_bytes(part, depth - 1) for part in [*parts, *(getattr(value, name, None) for name in names)])


@cache
def _source_digest() -> str:
    """A checkout keeps its version number while its simulating code is edited."""
    digest = hashlib.sha256()
    for package in (chanest, chanest.channels, chanest.receivers, chanest.link):
        root = Path(str(package.__file__)).parent
        # Installed, the other packages lie inside the core's folder.
        files = [file for file in root.rglob("*.py") if file.relative_to(root).parts[0] not in _BESIDE_CORE]
        for file in sorted(files):
            digest.update(file.read_text("utf-8").encode())
    return digest.hexdigest()[:12]
