"""Runs one receiver on many cases at once, and still tells which case warned or failed."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from chanest.link import Link, Outcome
from chanest.studies.running.messages import Heard, describe, one_line, take
from chanest.studies.storage.block import Evaluation, Message

MAX_COUNT = 1e154  # whose square, which the intervals need, is still finite
MAX_REPEATED_SECONDS = 20
SLOW_START = 1.5  # a first call's time over that of later ones

# The receivers whose first call on a new link has been seen to take no longer than their second.
_quick_starters: set[str] = set()


class Case(NamedTuple):
    """A trial at one SNR, with the messages from drawing it."""

    trial: Any
    snr_db: float
    keep_example: bool
    messages: list[Message]


class Evaluator:
    """One receiver on one link."""

    def __init__(self, link: Link[Any], receiver: Any, name: str) -> None:
        self._link, self._receiver, self._name = link, receiver, name
        self._cold = True
        self._batches = type(link).evaluate_many is not Link.evaluate_many
        # While it keeps raising or warning, a batch would only have to be repeated.
        self._troubled = False

    def run(self, cases: Sequence[Case], at_once: int, heard: Heard) -> list[Evaluation]:
        """An evaluation for each case, from calls of at most `at_once` cases."""
        cold, self._cold = self._cold, False
        made = [self._single(cases[0], heard)] if cold else []
        self._troubled &= not cold  # many warnings come only with the first call
        while rest := cases[len(made) : len(made) + at_once]:
            made += self._several(rest, heard)
        if cold:
            made[0] = self._warmed(cases[0], made, heard)
        return made

    def _several(self, cases: Sequence[Case], heard: Heard) -> list[Evaluation]:
        """In one call, unless that raises an error or a warning, which could belong to any of the cases."""
        if self._batches and not self._troubled and len(cases) > 1:
            try:
                outcomes = self._link.evaluate_many([case[:2] for case in cases], self._receiver)
                if not heard:
                    return [_evaluation(*pair, []) for pair in zip(cases, outcomes, strict=True)]
            except Exception:
                pass  # the case that raises it again is counted as a failure
        unattributed, self._troubled = take(heard), False
        made = [self._single(case, heard) for case in cases]
        # A warning that is given only once does not come again, and must not be lost.
        if unattributed and not any(kind == "warning" for one in made for kind, _ in one.messages):
            kept = [Message("warning", text) for text in unattributed]
            made[0] = made[0]._replace(messages=made[0].messages + kept)
        return made

    def _single(self, case: Case, heard: Heard) -> Evaluation:
        try:
            outcome = self._link.evaluate(case.trial, case.snr_db, self._receiver)
            self._troubled |= bool(heard)
            return _evaluation(case, outcome, take(heard))
        except Exception as error:
            self._troubled = True
            return _failure(case, describe(error), take(heard))

    def _warmed(self, case: Case, made: list[Evaluation], heard: Heard) -> Evaluation:
        """The receiver's first call, made again if it looks slow: compiling is no part of `seconds`."""
        first, *later = made
        usual = max(map(_seconds, later), default=0.0)
        if self._name in _quick_starters or not SLOW_START * usual < _seconds(first) < MAX_REPEATED_SECONDS:
            return first
        again = self._single(case, heard)
        if _seconds(first) < SLOW_START * _seconds(again):
            _quick_starters.add(self._name)
        return again._replace(messages=list(dict.fromkeys(again.messages + first.messages)))


def _seconds(evaluation: Evaluation) -> float:
    return (evaluation.metrics or {}).get("seconds", (0.0, 1.0))[0]


def _evaluation(case: Case, outcome: Outcome, warned: list[str]) -> Evaluation:
    """What is kept of an outcome, or a failure if any of its numbers is not finite."""
    warned = [*warned, *map(one_line, outcome.warnings)]
    curves = {name: np.array(curve, float).reshape(2, -1) for name, curve in outcome.curves.items()}
    for name, (numerator, denominator) in outcome.metrics.items():
        if not math.hypot(numerator, denominator) < MAX_COUNT:
            return _failure(case, f"FloatingPointError: {name} is not finite", warned)
    for name, curve in curves.items():
        if not np.isfinite(curve).all():
            return _failure(case, f"FloatingPointError: {name} is not finite", warned)
    example = {}
    if case.keep_example:
        arrays = {name: np.array(array) for name, array in outcome.example.items()}
        example = {name: array for name, array in arrays.items() if array.dtype != object}
    return Evaluation(dict(outcome.metrics), curves, example, _messages(case, warned))


def _failure(case: Case, text: str, warned: list[str]) -> Evaluation:
    return Evaluation(None, {}, {}, [Message("failure", text), *_messages(case, warned)])


def _messages(case: Case, warned: list[str]) -> list[Message]:
    if not warned:
        return case.messages
    return case.messages + [Message("warning", text) for text in dict.fromkeys(warned)]
