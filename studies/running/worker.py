"""What runs in a worker, be it a local process or Dask's."""

import atexit
import os
import pickle
import signal
import sys
import tempfile
import threading
import traceback
from contextlib import ExitStack, suppress
from dataclasses import replace
from functools import lru_cache
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any, NamedTuple

from pydantic import BaseModel

from chanest.feedback.registry import register_scheme
from chanest.receivers.ofdm.registry import register_estimator
from chanest.studies.loading.user_code import importing_from
from chanest.studies.running.bench import Bench, Job
from chanest.trackers.registry import register_tracker


class Bundle(NamedTuple):
    """The files of one run, for workers that cannot see them.

    Attributes:
        run: Names the run.
        inputs: The content of each input file, by its path where the run started.
        sources: The user's modules, by their paths from the import folder.
    """

    run: str
    inputs: dict[str, bytes]
    sources: dict[str, bytes]


class BundleMissing(Exception):
    """The worker has restarted, or has served another run since it got this one's files."""


# Links, warning filters and Sionna's seed are not safe for threads, of which a Dask worker may have several.
_one_at_a_time = threading.RLock()
_unpacked = ExitStack()
atexit.register(_unpacked.close)
_current_run = ""
_moved: dict[str, Path] = {}


def serve(pipe: Connection, lifeline: Connection) -> None:
    """Answer the parent's calls. Leave Ctrl-C to it, and exit as soon as it is killed."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)

    def follow_parent() -> None:
        with suppress(EOFError, OSError):
            lifeline.recv()
        os._exit(0)

    threading.Thread(target=follow_parent, daemon=True).start()
    with suppress(EOFError, OSError):
        while True:
            request = pipe.recv()
            try:
                answer = pickle.dumps((call(None, *request), None))
            except Exception as error:
                answer = pickle.dumps((None, _portable(error)))
            for stream in filter(None, (sys.stdout, sys.stderr)):
                stream.flush()  # this process ends by a kill
            pipe.send_bytes(answer)


def _portable(error: Exception) -> Exception:
    """An error that survives pickling, with its traceback as a note."""
    try:
        copy = pickle.loads(pickle.dumps(error))
    except Exception:
        copy = RuntimeError(f"{type(error).__name__}: {error}")
    copy.add_note("In the worker:\n" + "".join(traceback.format_exception(error)))
    return copy


def call_on_cluster(run: str, bundle: bytes | None, job: bytes, method: str, *arguments: Any) -> Any:
    """Like `call`. The pickled bundle comes only with a run's first call to this worker."""
    with _one_at_a_time:
        if bundle is None and run != _current_run:
            raise BundleMissing
        return call(pickle.loads(bundle) if bundle else None, job, method, *arguments)


def call(bundle: Bundle | None, job: bytes, method: str, *arguments: Any) -> Any:
    """Call a method of a job's `Bench`. The job stays pickled until the user's modules are in place."""
    with _one_at_a_time:
        if bundle and bundle.run != _current_run:
            _unpack(bundle)
        return getattr(_bench(job), method)(*arguments)


@lru_cache(maxsize=2)
def _bench(pickled: bytes) -> Bench:
    job: Job = pickle.loads(pickled)
    for name, tracker in job.trackers.items():
        register_tracker(name, tracker)
    for name, estimator in job.estimators.items():
        register_estimator(name, estimator)
    for name, scheme in job.schemes.items():
        register_scheme(name, scheme)
    return Bench(replace(job, scenario=_relocated(job.scenario)))


def _unpack(bundle: Bundle) -> None:
    """Put a run's files in a temporary folder, in place of the last run's."""
    global _current_run
    _unpacked.close()
    _bench.cache_clear()
    _moved.clear()
    root = Path(_unpacked.enter_context(tempfile.TemporaryDirectory(prefix="chanest-")))
    folders = sorted({Path(name).parent for name in bundle.inputs})
    _moved.update(
        {name: root / str(folders.index(Path(name).parent)) / Path(name).name for name in bundle.inputs}
    )
    files = {_moved[name]: content for name, content in bundle.inputs.items()}
    for path, content in (files | {root / "code" / n: c for n, c in bundle.sources.items()}).items():
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content)
    for name in bundle.sources:  # the user may have edited a module since the worker last loaded it
        sys.modules.pop(name.removesuffix(".py").removesuffix("/__init__").replace("/", "."), None)
    _unpacked.enter_context(importing_from([root / "code"]))
    _current_run = bundle.run


def _relocated(value: Any) -> Any:
    if isinstance(value, BaseModel):
        return value.model_copy(
            update={name: _relocated(getattr(value, name)) for name in value.model_fields_set}
        )
    if type(value) in (list, tuple):
        return type(value)(map(_relocated, value))
    return _moved.get(str(value), value) if isinstance(value, Path) else value
