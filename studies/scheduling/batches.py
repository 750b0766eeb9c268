"""The trials that a worker is asked for, and what it returns."""

from typing import NamedTuple

from chanest.studies.storage.block import Block


class Batch(NamedTuple):
    """Some trials, each of which is drawn once.

    Attributes:
        trials: Their indices.
        cells: By (SNR, receiver), those of the trials that it needs.
        example_snrs: The SNRs at which the study's first trial is kept for figures.
    """

    trials: range
    cells: dict[tuple[float, int], range]
    example_snrs: tuple[float, ...] = ()


class Costs(NamedTuple):
    """The seconds that it takes to draw a trial, and by receiver to evaluate it at one SNR."""

    draw: float
    evaluate: dict[int, float]


class BatchResult(NamedTuple):
    """A block for each of a batch's cells, and what they cost."""

    blocks: dict[tuple[float, int], Block]
    costs: Costs
