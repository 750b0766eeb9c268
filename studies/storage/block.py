"""Consecutive trials of one receiver at one SNR, as workers return them and the store takes them."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from chanest.arrays import Array
from chanest.link import Ratio
from chanest.studies.metrics import FAILURE_RATE


class Message(NamedTuple):
    """A "warning" or "failure" of a receiver, or a warning from "drawing" the trial."""

    kind: str
    text: str


class Evaluation(NamedTuple):
    """One trial's checked outcome. A receiver that failed has no metrics."""

    metrics: dict[str, Ratio] | None
    curves: dict[str, Array]
    example: dict[str, Array]
    messages: list[Message]


@dataclass(frozen=True)
class Block:
    """The metrics are arrays, since an object for each would cost more than a light link's trial.

    Attributes:
        trials: Their indices.
        samples: By metric, u = (numerator, denominator, 1) for each trial, or 0 where it is absent.
        curves: For each trial, by metric.
        messages: For each trial.
        example: Of the first trial.
    """

    trials: range
    samples: dict[str, Array]
    curves: list[dict[str, Array]]
    messages: list[list[Message]]
    example: dict[str, Array]

    @classmethod
    def of(cls, trials: range, evaluations: Sequence[Evaluation]) -> Self:
        """From one evaluation for each trial."""
        columns: dict[str, list[float]] = defaultdict(lambda: [0.0] * (3 * len(trials)))
        for row, evaluation in enumerate(evaluations):
            place = slice(3 * row, 3 * row + 3)
            for name, (numerator, denominator) in (evaluation.metrics or {}).items():
                columns[name][place] = float(numerator), float(denominator), 1.0
            columns[FAILURE_RATE][place] = evaluation.metrics is None, 1.0, 1.0
        return cls(
            trials,
            {name: np.array(column, float).reshape(-1, 3) for name, column in columns.items()},
            [evaluation.curves for evaluation in evaluations],
            [evaluation.messages for evaluation in evaluations],
            evaluations[0].example,
        )

    def __getitem__(self, rows: slice) -> "Block":
        samples = {name: u[rows] for name, u in self.samples.items()}
        example = {} if rows.start else self.example
        return Block(self.trials[rows], samples, self.curves[rows], self.messages[rows], example)
