"""The stages that a resource grid gets, in words."""

import textwrap
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from chanest.doppler.grid.dictionary import Dictionary
from chanest.doppler.grid.ports import Ports
from chanest.doppler.grid.stream import Stream
from chanest.doppler.learning import are_few
from chanest.doppler.model import Elements
from chanest.doppler.priors import ClusterPrior
from chanest.doppler.tuning import MAX_PATH_PILOTS, MIN_STRETCH

Stage = tuple[str, str]


class Stages(NamedTuple):
    """Streams that are estimated alike, and the name and the description of each of their stages."""

    streams: list[int]
    stages: list[Stage]


@dataclass(frozen=True, repr=False)
class Plan:
    """What an estimator does with its grid. `groups` holds the same for each group of streams."""

    groups: list[Stages]

    def __repr__(self) -> str:
        lines = []
        for streams, stages in self.groups:
            lines.append(f"Stream{'s' * (len(streams) > 1)} {', '.join(map(str, streams))}")
            for number, (name, text) in enumerate(stages, 1):
                lines.append(textwrap.fill(f"  {number}. {name}: {text}", 100, subsequent_indent="     "))
        return "\n".join(lines)


def engine_stages(ports: Ports, stream: Stream, sample_rate: float, *, reads_data: bool) -> Iterator[Stage]:
    """Of one group of bundles."""
    model, (prior, learner, schedule) = stream.band.model, stream.band.settings.parts
    if ports.code:
        in_time = ", and pairs of symbols" if ports.code.length > 1 else ""
        yield (
            "Despreading",
            f"The pilots come in pairs of subcarriers{in_time}. Each port gets a comb of its own.",
        )
    elif ports.joint:
        yield (
            "Joint fit",
            "Streams share pilots that are no Walsh codes on pairs. Each has the others subtracted.",
        )
    yield "Solver", _solver(stream.band.dictionaries[0])
    yield "Delays", _delays(stream.band.dictionaries, 1e6 / sample_rate)
    yield "Powers", f"{prior or ClusterPrior()!r}, in up to {schedule.passes} passes."
    yield (
        "Spectrum",
        f"{learner!r}." if len(model.symbols) > 1 or stream.memory > 1 else "One symbol shows none.",
    )
    if len(model.symbols) > MIN_STRETCH and len(model.counts) == 1 and len(model.tones) <= MAX_PATH_PILOTS:
        yield "Paths off the grid", "The slot is long enough to place a few paths at free delays."
    if schedule.phase_noise and len(model.symbols) <= MIN_STRETCH:
        sources = {"the pilots": len(model.symbols) > 2 - (stream.memory > 1), "the data": reads_data}
        if shown_by := " and ".join(name for name, shows in sources.items() if shows):
            yield "Phase noise", f"Each symbol gets a phase of its own, if {shown_by} show one."
    if stream.memory > 1:
        steps = " Steps of gain, phase and timing between them are undone." * schedule.steps
        check = " A link whose newest slot is better alone starts afresh." * bool(schedule.check_period)
        yield "Memory", f"The pilots of {stream.memory} slots are kept.{steps}{check}"
    if stream.array_shape:
        yield "Beams", f"Each beam of the array of {list(stream.array_shape)} gets its own delay profile."


def _solver(dictionary: Dictionary) -> str:
    model = dictionary.model
    if dictionary.solver == "comb":
        return (
            f"Levinson's recursion, since {len(model.tones)} pilots lie {dictionary.step} subcarriers apart."
        )
    if dictionary.solver == "matrix":
        return f"One eigendecomposition, since each symbol has the same {len(model.tones)} pilots."
    count = model.counts[model.pattern].sum()
    weights = np.zeros((1, len(model.symbols), len(dictionary.tones)))
    weights.flat[:count] = 1
    if are_few(Elements(weights, dictionary.atoms, dictionary.bins)):
        return f"A Cholesky factorisation, since a slot has only {count} pilots. More, as in memory, iterate."
    return f"Conjugate gradients, since the {count} pilots of a slot are no comb."


def _delays(dictionaries: list[Dictionary], microseconds: float) -> str:
    usual, *others = (one.spacing * one.bins[[0, -1]] * microseconds for one in dictionaries)
    count = len(dictionaries[0].bins)
    if dictionaries[0].wraps:
        span = count * dictionaries[0].spacing * microseconds
        return f"{count} candidates over the {span:.3g} us that the pilots resolve, placed round the paths."
    tried = " or ".join(f"{first:.3g} to {last:.3g} us" for first, last in others)
    rule = f" If they fit poorly, {tried} is taken where it has more evidence." if others else ""
    return f"{count} candidates from {usual[0]:.3g} to {usual[1]:.3g} us.{rule}"
