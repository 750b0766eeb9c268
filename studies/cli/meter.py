"""The progress of a command that turns out to take more than a few seconds."""

import sys
import threading
import time
from typing import Self

QUIET_SECONDS = 3.0
# A terminal's line is rewritten often. A log file gets a new line seldom.
TERMINAL_SECONDS, LOG_SECONDS = 0.5, 10.0


class Meter:
    """Shows the time that has passed and, once it is known, the share that is done and the time left.

    A thread of its own does that, so that one long step does not look like a hang.
    """

    def __init__(self, activity: str) -> None:
        self._activity, self._share = activity, 0.0
        self._start = self._updated = time.monotonic()
        self._finished = threading.Event()
        self._thread = threading.Thread(target=self._show, daemon=True)

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._finished.set()
        self._thread.join()

    def update(self, share: float) -> None:
        self._share, self._updated = share, time.monotonic()

    def _show(self) -> None:
        live, wait, text = sys.stderr.isatty(), QUIET_SECONDS, ""
        while not self._finished.wait(wait):
            text = self._line().ljust(len(text) * live)
            # The cursor returns to the start, so that a warning overwrites the line.
            print(text, end="\r" if live else "\n", file=sys.stderr, flush=True)
            wait = TERMINAL_SECONDS if live else LOG_SECONDS
        if live and text:
            print(" " * len(text), end="\r", file=sys.stderr, flush=True)

    def _line(self) -> str:
        elapsed = time.monotonic() - self._start
        if not self._share:
            return f"{self._activity}: {elapsed:.0f} s so far"
        left = max((self._updated - self._start) / self._share - elapsed, 1.0)
        return f"{self._activity}: {self._share:.0%} after {elapsed:.0f} s, about {left:.0f} s left"
