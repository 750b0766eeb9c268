"""counts.sqlite: every trial's counts. SQLite's transactions keep it whole through a kill or a full disk."""

import io
import re
import sqlite3
from collections import Counter
from collections.abc import Collection, Iterator
from contextlib import ExitStack, contextmanager
from itertools import repeat
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from chanest.arrays import Array
from chanest.errors import InputError
from chanest.studies.storage.block import Block
from chanest.studies.storage.database import connected

_TABLES = """
CREATE TABLE IF NOT EXISTS counts (
    setup INTEGER, snr_db REAL, trial INTEGER, receiver INTEGER, metric TEXT,
    numerator REAL, denominator REAL,
    PRIMARY KEY (setup, snr_db, trial, receiver, metric)) WITHOUT ROWID;
CREATE TABLE IF NOT EXISTS cells (
    setup INTEGER, snr_db REAL, receiver INTEGER, trials INTEGER,
    PRIMARY KEY (setup, snr_db, receiver));
CREATE TABLE IF NOT EXISTS curves (
    setup INTEGER, snr_db REAL, receiver INTEGER, metric TEXT, trials INTEGER, sums BLOB,
    PRIMARY KEY (setup, snr_db, receiver, metric));
CREATE TABLE IF NOT EXISTS examples (
    setup INTEGER, snr_db REAL, receiver INTEGER, arrays BLOB,
    PRIMARY KEY (setup, snr_db, receiver));
CREATE TABLE IF NOT EXISTS messages (
    setup INTEGER, receiver INTEGER, kind TEXT, pattern TEXT, text TEXT, count INTEGER,
    PRIMARY KEY (setup, receiver, kind, pattern));
"""

_ADD_COUNT = (
    "INSERT INTO counts (setup, snr_db, receiver, metric, trial, numerator, denominator) "
    "VALUES (?, ?, ?, ?, ?, ?, ?)"
)
_COUNT = np.dtype(
    [("metric", object), ("trial", int), ("receiver", int), ("numerator", float), ("denominator", float)]
)

LINK = -1  # the `receiver` of a message that came from drawing a trial
CHUNK = 256  # trials read at once
_NUMBER = re.compile(r"-?\d[\d.,]*(e[-+]?\d+)?")


class StorageError(InputError):
    """The counts cannot be read or written."""


class Cell(NamedTuple):
    """One receiver at one SNR on one set-up. Its stored trials always run from 0 without a gap."""

    setup: int
    snr_db: float
    receiver: int


class Store:
    """The counts of one study. Without a file they live in a temporary database."""

    def __init__(self, file: Path | None = None, *, create: bool = True) -> None:
        self._name = file or "the temporary database"
        with self._guard(), ExitStack() as stack:
            self._db = stack.enter_context(connected(file, write=create))
            self._db.execute("PRAGMA cache_size = -1024")
            if create:
                self._db.executescript(f"BEGIN; {_TABLES} COMMIT;")
            self._connection = stack.pop_all()

    def close(self) -> None:
        """Release the file."""
        self._connection.close()

    @contextmanager
    def transaction(self) -> Iterator[None]:
        """All that is added in this block reaches the disk together, or not at all."""
        with self._guard(), self._db:
            yield

    def add(self, cell: Cell, block: Block) -> None:
        """Store a cell's next trials."""
        for name, u in block.samples.items():
            present = np.flatnonzero(u[:, 2])
            trials, ratios = (present + block.trials.start).tolist(), u[present, :2].T.tolist()
            rows = zip(*map(repeat, (*cell, name)), trials, *ratios, strict=False)
            self._db.executemany(_ADD_COUNT, rows)
        if any(block.messages):
            self._add_messages(cell, block)
        self._db.execute("REPLACE INTO cells VALUES (?, ?, ?, ?)", (*cell, block.trials.stop))
        if any(block.curves):
            self._add_curves(cell, block.curves)
        if block.example:
            buffer = io.BytesIO()
            np.savez_compressed(buffer, **block.example)  # type: ignore[arg-type]
            self._db.execute("REPLACE INTO examples VALUES (?, ?, ?, ?)", (*cell, buffer.getvalue()))

    def trials(self, cell: Cell) -> int:
        """How many of a cell's trials are stored."""
        rows = self._select("trials FROM cells WHERE (setup, snr_db, receiver) = (?, ?, ?)", *cell)
        return rows[0][0] if rows else 0

    def samples(
        self, setup: int, snr_db: float, receivers: list[int], trials: range, metrics: Collection[str] = ()
    ) -> dict[str, Array]:
        """By metric, u = (numerator, denominator, 1) as [trials, receivers, 3], or 0 where it is absent.

        The receivers must be in ascending order. Without `metrics`, all are read.
        """
        query = (
            "SELECT metric, trial, receiver, numerator, denominator FROM counts "
            f"WHERE setup = ? AND snr_db = ? AND trial >= ? AND trial < ? AND receiver IN {_marks(receivers)}"
        )
        query += f" AND metric IN {_marks(metrics)}" if metrics else ""
        values = (setup, snr_db, trials.start, trials.stop, *receivers, *metrics)
        with self._guard():
            rows = np.fromiter(self._db.execute(query, values), _COUNT)
        layers, names = pd.factorize(rows["metric"])
        u = np.zeros((len(names), len(trials), len(receivers), 3))
        places = layers, rows["trial"] - trials.start, np.searchsorted(receivers, rows["receiver"])
        u[places] = np.transpose([rows["numerator"], rows["denominator"], np.ones(len(rows))])
        return dict(zip(names, u, strict=True))

    def curves(self, cell: Cell) -> dict[str, tuple[int, Array]]:
        """By metric: the number of trials, and the summed numerators and denominators, [2, T]."""
        rows = self._select(
            "metric, trials, sums FROM curves WHERE (setup, snr_db, receiver) = (?, ?, ?)", *cell
        )
        return {name: (trials, np.frombuffer(sums, "<f8").reshape(2, -1)) for name, trials, sums in rows}

    def example(self, cell: Cell) -> dict[str, Array]:
        """The arrays of the first trial, if they were kept."""
        rows = self._select("arrays FROM examples WHERE (setup, snr_db, receiver) = (?, ?, ?)", *cell)
        try:
            return dict(np.load(io.BytesIO(rows[0][0]), allow_pickle=False)) if rows else {}
        except (ValueError, OSError) as error:
            raise StorageError(f"{self._name} holds a damaged example: {error}") from None

    def messages(self) -> list[tuple[int, str, str, int]]:
        """The receiver, kind, first text and count of each distinct message."""
        return self._select(
            "receiver, kind, MIN(text), SUM(count) FROM messages GROUP BY kind, receiver, pattern"
        )

    def _add_messages(self, cell: Cell, block: Block) -> None:
        """Messages that differ only in their numbers count as one. A trial's drawing counts only once."""
        ((drawn,),) = self._select("IFNULL(MAX(trials), 0) FROM cells WHERE setup = ?", cell.setup)
        heard: Counter[tuple[int, str, str]] = Counter()
        for trial, messages in zip(block.trials, block.messages, strict=True):
            for kind, text in messages:
                if kind != "drawing":
                    heard[cell.receiver, kind, text] += 1
                elif trial >= drawn:
                    heard[LINK, "warning", text] += 1
        self._db.executemany(
            "INSERT INTO messages VALUES (?, ?, ?, ?, ?, ?) "
            "ON CONFLICT (setup, receiver, kind, pattern) DO UPDATE SET count = count + excluded.count",
            [
                (cell.setup, receiver, kind, _NUMBER.sub("#", text), text, count)
                for (receiver, kind, text), count in heard.items()
            ],
        )

    def _add_curves(self, cell: Cell, by_trial: list[dict[str, Array]]) -> None:
        """Curves are kept as sums, since each trial's own would fill the disk."""
        earlier = self.curves(cell)
        for name in dict.fromkeys(name for curves in by_trial for name in curves):
            trials, sums = earlier.get(name, (0, np.zeros((2, 0))))
            new = [curves[name] for curves in by_trial if name in curves]
            total = np.zeros((2, max(curve.shape[1] for curve in (sums, *new))), "<f8")
            for curve in (sums, *new):  # in order, so that the rounding does not depend on the batches
                total[:, : curve.shape[1]] += curve
            self._db.execute(
                "REPLACE INTO curves VALUES (?, ?, ?, ?, ?, ?)",
                (*cell, name, trials + len(new), total.tobytes()),
            )

    def _select(self, query: str, *values: float | str) -> list:
        with self._guard():
            return self._db.execute(f"SELECT {query}", values).fetchall()

    @contextmanager
    def _guard(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise StorageError(f"Cannot use {self._name}: {error.strerror}.") from None
        except sqlite3.Error as error:
            if getattr(error, "sqlite_errorname", "").startswith(("SQLITE_FULL", "SQLITE_IOERR")):
                raise StorageError(
                    f"Cannot write {self._name}: {error}. The earlier counts are safe. "
                    "Free some disk space, and the same command resumes."
                ) from None
            raise StorageError(f"Cannot use {self._name}: {error}.") from None


def _marks(values: Collection[object]) -> str:
    """Placeholders for a list in SQL."""
    return f"({', '.join('?' * len(values))})"
