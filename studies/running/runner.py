"""Run a study: check it, hand out the trials that are missing, and store what comes back."""

import warnings
from collections.abc import Callable, Mapping
from concurrent.futures import Future
from contextlib import ExitStack, closing
from dataclasses import replace
from pathlib import Path
from typing import Any

from chanest import checks
from chanest.errors import ChanestWarning, InputError
from chanest.feedback.registry import registered_schemes
from chanest.plugins import import_object
from chanest.receivers.ofdm.registry import registered_estimators
from chanest.studies.loading.lineup import CLASS_OPTIONS
from chanest.studies.loading.study import Study, load_study
from chanest.studies.loading.user_code import importing_from, local_sources, source_digests
from chanest.studies.reporting.results import Results
from chanest.studies.reporting.summary import summarise
from chanest.studies.reporting.sweep_notes import placed_notes
from chanest.studies.running.bench import Job
from chanest.studies.running.cluster import DaskWorkers
from chanest.studies.running.dispatch import Dispatcher
from chanest.studies.running.outlook import Outlook
from chanest.studies.running.pools import Pool, SerialPool, WorkerError, WorkerStopped
from chanest.studies.running.processes import MAX_WORKERS, LocalWorkers
from chanest.studies.running.progress import Progress
from chanest.studies.scheduling.batches import Batch
from chanest.studies.scheduling.schedule import Series, all_series
from chanest.studies.storage import folder as files
from chanest.studies.storage.corrections import explain
from chanest.studies.storage.manifest import AnotherStudy, Manifest, describe
from chanest.studies.storage.named_files import NamedFiles
from chanest.studies.storage.store import Store
from chanest.text import PathLike
from chanest.trackers.registry import DEFAULT_TRACKER, registered_trackers


def run_study(
    study: Study | PathLike | Mapping[str, Any],
    out: PathLike | None = None,
    *,
    workers: int = 1,
    scheduler: Any = None,
    progress: bool = False,
    timeout: float | None = None,
) -> Results:
    """Simulate a study. The counts are the same however the work is shared out or interrupted.

    Args:
        study: From `load_study`, or anything that it takes.
        out: A folder for the counts, tables, figures and report. If it holds this study already, the run
            resumes or extends it. Without a folder nothing is kept on disk.
        workers: The number of local processes. With 1, the trials run in this process.
        scheduler: The address of a Dask scheduler, or a `distributed.Client`, in place of `workers`.
        progress: Show a progress bar with the time left.
        timeout: The most seconds that a worker may spend on a trial or on building the link; by default an
            hour. If it is given, even a single worker is a process of its own, so that it can be ended.
    """
    checks.integer("workers", workers, 1, MAX_WORKERS)
    timeout = None if timeout is None else checks.positive("timeout", timeout)
    if scheduler is not None and workers > 1:
        raise InputError("Give workers or a scheduler, not both: a Dask cluster has its own workers.")
    study = study.with_current_inputs() if isinstance(study, Study) else load_study(study)
    folder = None if out is None else Path(out).expanduser()
    with ExitStack() as stack:
        stack.enter_context(importing_from(study.folders))
        earlier = stack.enter_context(files.claimed(folder)) if folder else None
        named_files = NamedFiles(study)
        manifest = _extend(study, folder, earlier, named_files)
        jobs = _jobs(study, manifest)
        bar = stack.enter_context(Progress(study.name, visible=progress))
        for correction in manifest.corrections if progress else []:
            bar.warn(explain(correction))
        with closing(_pool(study, jobs, workers, scheduler, timeout, bar)) as pool:
            _prepare(pool, jobs, manifest, bar)
            if folder:
                files.write_manifest(folder, manifest)
            store = stack.enter_context(closing(Store(folder / files.COUNTS if folder else None)))
            series = all_series(manifest, store)
            _simulate(pool, manifest, list(series.values()), store, bar)
        manifest.finished_trials = manifest.trials
        _mark_overwritten(manifest, named_files.changed())
        bar.say("writing the report")
        results = summarise(manifest, store, series)
        if folder:
            files.write_manifest(folder, manifest)
            results.save(folder)
    for text in results.warnings:
        warnings.warn(text, ChanestWarning, stacklevel=2)
    return results


def _extend(study: Study, folder: Path | None, earlier: Manifest | None, named_files: NamedFiles) -> Manifest:
    try:
        manifest = describe(study, earlier, named_files)
    except AnotherStudy as reason:
        raise InputError(
            f"{folder} holds another study: {reason}. Choose another folder with --out."
        ) from None
    manifest.warnings += named_files.warnings()
    plan = study.plan.model_copy(update={"snr_db": manifest.snr_db, "trials": manifest.trials})
    if plan != study.plan:
        manifest.notes.append("The results include SNRs or trials from earlier runs in this folder.")
    if manifest.stop != plan.stop:
        manifest.notes.append(
            "The receivers stop together, as in this folder's earlier runs. "
            "With stop.together = false, each stops by itself."
        )
    manifest.study = replace(study, plan=plan.model_copy(update={"stop": manifest.stop})).to_toml()
    return manifest


def _mark_overwritten(manifest: Manifest, paths: list[str]) -> None:
    """Workers build their receivers at different times, so these counts belong to neither content."""
    for path in paths:
        manifest.warnings.append(
            f"{path} changed while the study ran, so the results may mix its old and its new content. "
            "The next run repeats the trials that depend on it."
        )
        for index in manifest.labels():
            if path in manifest.files.get(index, {}):
                manifest.files[index][path] = "changed during the run"


def _jobs(study: Study, manifest: Manifest) -> dict[int, Job]:
    jobs: dict[int, Job] = {}
    for point, entry in zip(study.points, manifest.points, strict=True):
        job = jobs.setdefault(entry.setup, Job(point.setup.scenario, point.setup.seed, {}))
        job.receivers.update({entry.receivers[spec.label]: spec for spec in point.receivers})
    trackers, estimators, schemes = registered_trackers(), registered_estimators(), registered_schemes()
    for job in jobs.values():
        job.trackers.update({name: trackers[name] for name in _names(job) & trackers.keys()})
        job.estimators.update({name: estimators[name] for name in _names(job) & estimators.keys()})
        job.schemes.update({name: schemes[name] for name in _names(job) & schemes.keys()})
    return jobs


def _names(job: Job) -> set[str]:
    """What may name a user's class: a receiver's name, some of its options, or a key of the link's tables."""
    names: list[Any] = [*job.scenario.import_paths()]
    for spec in job.receivers.values():
        names += [spec.name, *map(spec.options.get, CLASS_OPTIONS)]
        if spec.name == DEFAULT_TRACKER or DEFAULT_TRACKER in map(spec.options.get, CLASS_OPTIONS):
            own = spec.options.get("estimator_options", spec.options.get("tracker_options", spec.options))
            parts = (
                [own.get(role) for role in ("prior", "learner", "schedule")] if isinstance(own, dict) else []
            )
            names += [part.get("name") if isinstance(part, dict) else part for part in parts]
    return {name for name in names if isinstance(name, str)}


def _modules(jobs: dict[int, Job]) -> set[str]:
    """The modules that define the links, and the user's receivers and channels."""
    classes = []
    for job in jobs.values():
        classes += [type(job.scenario), *job.trackers.values(), *job.estimators.values()]
        classes += job.schemes.values()
    paths = {name for job in jobs.values() for name in _names(job) if ":" in name}
    classes += [import_object(path) for path in sorted(paths)]
    return {getattr(cls, "__module__", "") for cls in classes} | {path.partition(":")[0] for path in paths}


def _pool(
    study: Study, jobs: dict[int, Job], workers: int, scheduler: Any, timeout: float | None, bar: Progress
) -> Pool:
    if scheduler is not None:
        inputs = {path for point in study.points for path in point.setup.inputs}
        cluster = DaskWorkers(scheduler, inputs, local_sources(_modules(jobs)))
        return Dispatcher(jobs, cluster, timeout, bar.warn)
    if workers > 1 or timeout:
        return Dispatcher(jobs, LocalWorkers(workers, bar.warn), timeout, bar.warn)
    return SerialPool(jobs)


def _prepare(pool: Pool, jobs: dict[int, Job], manifest: Manifest, bar: Progress) -> None:
    """Build every link and receiver before any trial, and note what they say and what they run on."""
    own_code = source_digests(sorted(_modules(jobs)))
    bar.say("building the link" if pool.workers() else "waiting for workers")
    # The first set-up comes last, to be still built when its trials start. Spare workers build it too.
    setups = [*reversed(jobs), *[next(iter(jobs))] * (pool.workers() - len(jobs))]
    futures = [pool.submit(setup, "briefing") for setup in setups]
    pending = set(futures)
    while pending:
        for future in pool.wait(pending):
            _result(future.result)
            pending.remove(future)
    briefings = [future.result() for future in futures]
    manifest.notes += placed_notes(manifest, {s: one.notes for s, one in zip(setups, briefings, strict=True)})
    for briefing in reversed(briefings):
        manifest.warnings = list(dict.fromkeys(manifest.warnings + briefing.warnings))
        if briefing.versions | own_code not in manifest.versions:
            manifest.versions = [*manifest.versions, briefing.versions | own_code]


def _simulate(pool: Pool, manifest: Manifest, series: list[Series], store: Store, bar: Progress) -> None:
    outlook = Outlook(manifest, series)
    running: dict[Future[Any], tuple[Series, Batch]] = {}
    while unfinished := [one for one in series if one.unfinished]:
        bar.update(outlook)
        slots = pool.slots()
        for one in unfinished:
            while len(running) < slots and (batch := one.next_batch(slots)):
                running[_result(pool.submit, one.setup, "run", batch)] = one, batch
        finished = pool.wait(running)
        failed = {future for future in finished if future.exception()}
        with store.transaction():
            for future in finished - failed:
                one, batch = running.pop(future)
                one.accept(batch, future.result())
                outlook.record(future.result().costs, pool.workers())
        for future in failed:
            _result(future.result)
    bar.finish()


def _result(call: Callable[..., Any], *arguments: Any) -> Any:
    """Make a call on the pool, and explain the loss of its workers."""
    try:
        return call(*arguments)
    except ImportError as error:
        raise WorkerError(f"{error}. It must be installed wherever the trials run.") from error
    except Exception as error:
        if type(error).__name__ == "KilledWorker":
            raise WorkerStopped from error
        raise
