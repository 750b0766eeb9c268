"""The contract between a link and the study runner."""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from chanest.arrays import Array, abs2
from chanest.table import Table

TrialT = TypeVar("TrialT")


@dataclass(frozen=True)
class ReceiverSpec:
    """One entry of a study's `receivers`: what to run, what to call it, and its options.

    >>> from chanest.link import ReceiverSpec
    >>> ReceiverSpec("km-sbl", "KM-SBL", {"rho": 0.99}).options
    {'rho': 0.99}
    """

    name: str
    label: str
    options: dict[str, Any] = field(default_factory=dict)


class Ratio(NamedTuple):
    """One trial's share of a metric. Over trials, the metric is sum(numerator) / sum(denominator).

    >>> import numpy as np
    >>> from chanest.link import Ratio
    >>> Ratio.of_error(estimate=np.array([1.0, 1.0]), truth=np.array([1.0, 2.0]))
    Ratio(numerator=1.0, denominator=5.0)
    """

    numerator: float
    denominator: float = 1.0

    @classmethod
    def of_error(cls, estimate: Array, truth: Array) -> "Ratio":
        """The `rmse`."""
        return cls(float(abs2(estimate - truth).sum(dtype=float)), float(abs2(truth).sum(dtype=float)))


@dataclass
class Outcome:
    """What one receiver made of one trial at one SNR.

    Attributes:
        metrics: By name. A metric that does not apply is absent.
        curves: Metrics against time, each a numerator [T] over a denominator [T] as one [2, T] array.
        example: Arrays for the figures that show a single trial. Only the first trial's are kept.
        warnings: The texts of the warnings that concern this case, where it was one of a batch.

    >>> from chanest.link import Outcome, Ratio
    >>> outcome = Outcome({"ber": Ratio(3, 1000), "bler": Ratio(1, 2)})
    >>> outcome.metrics["ber"].numerator
    3
    """

    metrics: dict[str, Ratio]
    curves: dict[str, Array] = field(default_factory=dict)
    example: dict[str, Array] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)


@contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """Hold back the warnings that pass the caller's filters. The list has their texts when the block ends."""
    texts: list[str] = []
    with warnings.catch_warnings(record=True) as heard:
        yield texts
    texts.extend(dict.fromkeys(str(warning.message) for warning in heard))


class Link(ABC, Generic[TrialT]):
    """A simulated chain. A trial is drawn once and then shown to every receiver at every SNR.

    >>> import numpy as np
    >>> from chanest.link import Link, Outcome, Ratio
    >>> class Bpsk(Link):
    ...     def receiver(self, spec):
    ...         return np.sign
    ...     def draw(self, rng):
    ...         return rng.choice([-1, 1], 1000), rng.standard_normal(1000)
    ...     def evaluate(self, trial, snr_db, receiver):
    ...         sent, noise = trial
    ...         wrong = receiver(sent + 10 ** (-snr_db / 20) * noise) != sent
    ...         return Outcome({"ber": Ratio(int(wrong.sum()), wrong.size)})
    >>> link = Bpsk()
    >>> link.evaluate(link.draw(np.random.default_rng(0)), 20.0, np.sign).metrics
    {'ber': Ratio(numerator=0, denominator=1000)}
    """

    @abstractmethod
    def receiver(self, spec: ReceiverSpec) -> Any:
        """Build a receiver for `evaluate`, or raise `InputError` for a bad name or option."""

    @abstractmethod
    def draw(self, rng: np.random.Generator) -> TrialT:
        """Channel, bits and unit-variance noise. All randomness comes from `rng`."""

    @abstractmethod
    def evaluate(self, trial: TrialT, snr_db: float, receiver: Any) -> Outcome:
        """Run one receiver. The result depends on the arguments alone, apart from `seconds`."""

    def evaluate_many(self, cases: Sequence[tuple[TrialT, float]], receiver: Any) -> list[Outcome]:
        """Run one receiver on several cases, each a trial and an SNR in dB.

        Apart from `seconds`, each outcome equals that of `evaluate`, whatever else is in the batch. A
        warning that `evaluate` would issue is stored in its case's `warnings` instead. If one case
        raises an error, so does the batch.
        """
        outcomes = []
        for trial, snr_db in cases:
            with collected_warnings() as texts:
                outcome = self.evaluate(trial, snr_db, receiver)
            outcome.warnings.extend(texts)
            outcomes.append(outcome)
        return outcomes

    def notes(self) -> list[str]:
        """Facts about the set-up that belong in the report, such as a recording's path loss."""
        return []


class Scenario(Table, ABC):
    """The tables that describe one kind of link. Importing and checking them needs no Sionna.

    >>> import numpy as np
    >>> from chanest.link import ReceiverSpec, scenario_class
    >>> link = scenario_class("linear")().build()
    >>> trial, receiver = link.draw(np.random.default_rng(0)), link.receiver(ReceiverSpec("m-sbl", "M-SBL"))
    >>> error, energy = link.evaluate(trial, 20.0, receiver).metrics["rmse"]
    >>> bool(error / energy < 0.01)
    True
    """

    @abstractmethod
    def build(self) -> Link[Any]:
        """The link that these tables describe."""

    @classmethod
    @abstractmethod
    def references(cls) -> dict[str, str]:
        """The receivers that this kind offers beside the trackers, each with a line of description."""

    def receiver_options(self, name: str) -> tuple[str, ...]:
        """The options that the link itself reads from this receiver, for the hint on a misspelt one."""
        return ()

    def snr_name(self) -> str:
        """What `snr_db` measures here, for axis labels."""
        return "SNR"
