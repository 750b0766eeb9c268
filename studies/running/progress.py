"""The progress bar. In a log file, such as a batch job's, it becomes a line now and then."""

import time
import warnings
from datetime import timedelta
from typing import Self

from rich import progress
from rich.console import Console

from chanest.errors import ChanestWarning
from chanest.studies.running.outlook import Outlook

LOG_SECONDS = 30
REFRESH_SECONDS = 0.5


class Progress:
    """How far a run has come, and the time left."""

    def __init__(self, name: str, *, visible: bool) -> None:
        self._name, self._visible = name, visible
        self._console = Console(stderr=True, markup=False, highlight=False, emoji=False)
        self._live = self._console.is_terminal or self._console.is_jupyter
        self._bar = progress.Progress(
            progress.TextColumn("{task.description}", markup=False),
            progress.BarColumn(bar_width=20),
            progress.TaskProgressColumn(),
            progress.TimeElapsedColumn(),
            progress.TextColumn("{task.fields[left]}"),
            console=self._console,
            transient=True,
            refresh_per_second=2,
            disable=not (visible and self._live),
        )
        self._task = self._bar.add_task(name, total=None, left="")
        self._shown = time.monotonic()

    def __enter__(self) -> Self:
        if not self._bar.disable:
            self._bar.start()
        return self

    def __exit__(self, *_: object) -> None:
        if not self._bar.disable:
            self._bar.stop()

    def say(self, activity: str) -> None:
        """Name what is going on while no trials run."""
        self._bar.update(self._task, description=f"{self._name}: {activity}", left="")
        if self._visible and not self._live:
            self._console.print(f"{self._name}: {activity}")

    def warn(self, text: str) -> None:
        """Say what cannot wait for the end of the run."""
        if self._visible:
            self._console.print(f"Warning: {text}", soft_wrap=True)
        else:
            warnings.warn(text, ChanestWarning, stacklevel=2)

    def update(self, outlook: Outlook) -> None:
        """Show the share that is done, the time left, and the point that will take longest."""
        now = time.monotonic()
        wait = REFRESH_SECONDS if self._live else LOG_SECONDS
        if not self._visible or now - self._shown < wait:
            return
        self._shown = now
        share, seconds = outlook.forecast()
        left = "" if seconds is None else f"about {timedelta(seconds=round(seconds))} left"
        detail = "; ".join(filter(None, [left, outlook.slowest()]))
        self._bar.update(self._task, description=self._name, completed=share, total=1, left=detail)
        if not self._live:
            self._console.print(
                ", ".join(filter(None, [f"{self._name}: {share:.0%}", detail])), soft_wrap=True
            )

    def finish(self) -> None:
        """All the trials are done."""
        self._bar.update(self._task, completed=1, total=1)
