"""Where trials run: in this process, in local worker processes, or on a Dask cluster."""

import multiprocessing
import os
import secrets
import signal
import sys
import warnings
from abc import ABC, abstractmethod
from collections.abc import Iterator
from concurrent.futures import Future, ProcessPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import cache, lru_cache
from pathlib import Path
from types import ModuleType
from typing import Any

import cloudpickle

from chanest.errors import InputError
from chanest.studies.running import worker
from chanest.studies.running.bench import Bench, Job

MAX_WORKERS = 1024
_THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")


class WorkerError(InputError):
    """The workers cannot go on."""


class Pool(ABC):
    """Runs the methods of each set-up's `Bench` somewhere."""

    def __init__(self, jobs: dict[int, Job]) -> None:
        self._jobs = jobs
        self._resources = ExitStack()
        self._pickled = cache(self._pickle)

    @abstractmethod
    def workers(self) -> int:
        """How many trials can run at once just now."""

    @abstractmethod
    def submit(self, setup: int, method: str, *arguments: Any) -> Future[Any]:
        """Start a call."""

    def slots(self) -> int:
        """How many tasks to keep in flight. A second for each worker hides the round trip."""
        return 2 * max(1, self.workers())

    def close(self) -> None:
        """Abandon the tasks in flight."""
        self._resources.close()

    def _pickle(self, setup: int) -> bytes:
        try:
            return cloudpickle.dumps(self._jobs[setup])  # by value for classes in scripts and notebooks
        except Exception as error:
            raise InputError(f"A registered receiver cannot be sent to workers: {error}.") from error


class SerialPool(Pool):
    """Runs each call at once, in this process."""

    def __init__(self, jobs: dict[int, Job]) -> None:
        super().__init__(jobs)
        self._bench = lru_cache(maxsize=1)(lambda setup: Bench(jobs[setup]))

    def workers(self) -> int:
        return 1

    def slots(self) -> int:
        return 1

    def submit(self, setup: int, method: str, *arguments: Any) -> Future[Any]:
        future: Future[Any] = Future()
        future.set_result(getattr(self._bench(setup), method)(*arguments))
        return future


class ProcessPool(Pool):
    """Local processes. They are spawned, because TensorFlow does not survive a fork."""

    def __init__(self, jobs: dict[int, Job], workers: int) -> None:
        super().__init__(jobs)
        self._workers = workers
        context = multiprocessing.get_context("spawn")
        lifeline, hold = context.Pipe(duplex=False)
        self._executor = ProcessPoolExecutor(workers, context, worker.start_local, (lifeline,))
        self._resources.callback(lifeline.close)
        self._resources.callback(self._executor.shutdown)
        self._resources.callback(hold.close)

    def workers(self) -> int:
        return self._workers

    def submit(self, setup: int, method: str, *arguments: Any) -> Future[Any]:
        job = self._pickled(setup)
        with _ready_to_spawn():
            return self._executor.submit(worker.call, None, job, method, *arguments)


class DaskPool(Pool):
    """A Dask cluster. Its scheduler runs a lost worker's tasks again elsewhere."""

    def __init__(
        self, jobs: dict[int, Job], scheduler: Any, inputs: set[Path], sources: dict[str, Path]
    ) -> None:
        super().__init__(jobs)
        luggage = worker.Luggage(
            secrets.token_hex(8),
            {str(path): path.read_bytes() for path in inputs},
            {name: path.read_bytes() for name, path in sources.items()},
        )
        self._client = self._connect(scheduler)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            # As a task, unlike scattered data, the scheduler can supply it again after a worker is lost.
            self._luggage = self._client.submit(
                worker.receive, cloudpickle.dumps(luggage), key=f"luggage-{luggage.run}"
            )
        self._executor = self._client.get_executor(pure=False)
        self._resources.callback(self._executor.shutdown, wait=False)

    def workers(self) -> int:
        with self._reaching():
            return len(self._client.nthreads())

    def submit(self, setup: int, method: str, *arguments: Any) -> Future[Any]:
        job = self._pickled(setup)
        with self._reaching():
            return self._executor.submit(worker.call, self._luggage, job, method, *arguments)

    def _connect(self, scheduler: Any) -> Any:
        try:
            from distributed import Client
        except ImportError:
            raise InputError('A scheduler needs Dask: pip install "dask[distributed]"') from None
        if isinstance(scheduler, Client):
            return scheduler
        try:
            return self._resources.enter_context(Client(scheduler, timeout=15, set_as_default=False))
        except (OSError, ValueError, TypeError) as error:
            raise InputError(f"Cannot reach a Dask scheduler at {scheduler}: {error}") from None

    @contextmanager
    def _reaching(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            raise WorkerError(f"Lost the Dask scheduler ({error}). The same command resumes.") from error


@contextmanager
def _ready_to_spawn() -> Iterator[None]:
    """A process that starts in this block gets one thread and no Ctrl-C, and skips the user's script."""
    saved = {name: os.environ.get(name) for name in _THREAD_VARIABLES}
    with ExitStack() as undo:
        if hasattr(signal, "pthread_sigmask"):
            mask = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
            undo.callback(signal.pthread_sigmask, signal.SIG_SETMASK, mask)
        undo.callback(sys.modules.update, {"__main__": sys.modules["__main__"]})
        sys.modules["__main__"] = ModuleType("__main__")
        for name, value in saved.items():
            os.environ[name] = "1"
            if value is None:
                undo.callback(os.environ.pop, name)
            else:
                undo.callback(os.environ.update, {name: value})
        yield
