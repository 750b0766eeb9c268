"""The receivers of an NR downlink study: a feedback scheme, with its own period, estimator and predictor."""

import inspect
import warnings
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from pydantic import ValidationError

from chanest.arrays import Array
from chanest.errors import ChanestWarning, InputError, unknown_name
from chanest.feedback import Codebook, CsiReporting, Scheme, eigenvectors, scheme_names, subband_index
from chanest.feedback.etype2 import EnhancedTypeIIDoppler
from chanest.feedback.prediction import PREDICTORS, Predictor, predictor_class
from chanest.feedback.registry import scheme_class
from chanest.link.base import ReceiverSpec
from chanest.link.nr.cell import Cell
from chanest.link.nr.measurement import Measurement
from chanest.link.nr.tables import REFERENCES, NrFeedback
from chanest.plugins import check_options, option_names
from chanest.trackers.registry import tracker_names

# The keys of [feedback] that a receiver may state for itself, and the scheme's options that the link sets.
OWN_KEYS = ("period", "estimator", "estimator_options", "predictor", "predictor_options", "acknowledged")
LINK_KEYS = {
    "ports": "link.ports",
    "rank": "feedback.ranks",
    "ranks": "feedback.ranks",
    "delay": "feedback.delay",
}
HOLD, TRUE_FUTURE = "hold", "true-future"


@dataclass(kw_only=True)
class Unquantised(Codebook):
    """Sends the eigenvectors as floating-point numbers."""

    def encode(self, h: Array) -> Array:
        vectors = eigenvectors(h, self.subbands, self.rank).astype(np.complex64)
        return np.unpackbits(vectors.ravel().view(np.uint8))

    def decode(self, bits: Array) -> Array:
        return np.packbits(bits).view(np.complex64).reshape(self.subbands, self.num_ports, self.rank)


@dataclass(frozen=True)
class Receiver:
    """How a user reports.

    Attributes:
        reporting: The scheme at each rank.
        period: In slots.
        window: The slots that one report describes, which the scheme's intervals divide equally.
        measurement: Gives the user's CSI.
        predictor: Makes a predictor, or is `HOLD` or `TRUE_FUTURE`.
        acknowledged: Whether the user learns of losses.
        counts_bits: False for a reference whose bits mean nothing.
    """

    reporting: CsiReporting
    period: int
    window: int
    measurement: Measurement
    predictor: partial[Predictor] | str
    acknowledged: bool
    counts_bits: bool


def build_receiver(spec: ReceiverSpec, cell: Cell) -> Receiver | None:
    """The receiver for one entry of a study. `perfect` needs no reports, and is None."""
    link, options = cell.link, dict(spec.options)
    if spec.name == "perfect":
        if options:
            raise InputError(f"perfect takes no options, got {', '.join(options)}.")
        return None
    scheme = _scheme(spec.name)
    for option in options.keys() & LINK_KEYS.keys():
        raise InputError(f"{option} is the same for all receivers; set {LINK_KEYS[option]}.")
    feedback = _own_table(cell.feedback, {key: options.pop(key) for key in OWN_KEYS if key in options})
    check_options(spec.name, scheme, options, also=OWN_KEYS)
    if "acknowledged" in option_names(scheme):
        options["acknowledged"] = feedback.acknowledged
    options = {"ports": link.panel, "subbands": link.subbands, **options}
    reporting = CsiReporting(scheme, ranks=feedback.ranks, cqi_table=link.mcs_table, **options)

    subband_size = np.count_nonzero(subband_index(link.prbs, reporting.subbands) == 0)
    if link.has_data and reporting.subbands > 1 and subband_size % link.bundle_size:
        raise InputError(
            f"Subbands of {subband_size} resource blocks do not hold whole bundles; see link.bundle_size."
        )
    period = cell.report_period(feedback)
    if link.slots % period:
        warnings.warn(
            f"link.slots, {link.slots}, is no multiple of the report period {period}, so reports are scored "
            "at some ages more often than at others.",
            ChanestWarning,
            stacklevel=2,
        )
    name = feedback.predictor or ("sbl" if reporting.intervals > 1 else HOLD)
    predictor = _predictor(name, feedback.predictor_options, link.panel)
    measurement = Measurement(cell, feedback)
    # TS 38.214, 5.2.1.4.2: with a periodic CSI-RS, each interval of this codebook lasts one of its periods.
    window = reporting.intervals * cell.pilots.period if issubclass(scheme, EnhancedTypeIIDoppler) else period
    return Receiver(
        reporting, period, window, measurement, predictor, feedback.acknowledged, scheme is not Unquantised
    )


def _scheme(name: str) -> type[Scheme]:
    if name == "perfect-report":
        return Unquantised
    if ":" in name or name in scheme_names():
        return scheme_class(name)
    if name in tracker_names():
        raise InputError(
            "On this link a receiver is a feedback scheme, and a tracker is its estimator: "
            f'write {{ name = "nr-etype2", estimator = "{name}" }}.'
        )
    raise unknown_name("receiver", name, [*REFERENCES, *scheme_names()])


def _own_table(feedback: NrFeedback, stated: dict[str, Any]) -> NrFeedback:
    """The study's table with a receiver's keys. The options of one method do not pass to another."""
    shared = feedback.model_dump()
    for method in ("estimator", "predictor"):
        if stated.get(method, shared[method]) != shared[method]:
            del shared[f"{method}_options"]
    try:
        return NrFeedback.model_validate(shared | stated)
    except ValidationError as error:
        first = error.errors()[0]
        raise InputError(f"The option {first['loc'][0]} is {first['input']!r}. {first['msg']}.") from None


def _predictor(name: str, options: dict[str, Any], ports: tuple[int, int]) -> partial[Predictor] | str:
    if name in (HOLD, TRUE_FUTURE):
        if options:
            raise InputError(f"The predictor {name!r} takes no predictor_options, got {', '.join(options)}.")
        return name
    if ":" not in name and name not in PREDICTORS:
        raise unknown_name("predictor", name, [HOLD, *PREDICTORS, TRUE_FUTURE])
    kind = predictor_class(name)
    if "ports" in options:
        raise InputError("A predictor's ports are the link's; set link.ports.")
    check_options(name, kind, options)
    try:
        inspect.signature(kind).bind(ports=ports, **options)
    except TypeError as error:
        raise InputError(
            f"The predictor {name!r} is built as Class(ports=(N1, N2), **predictor_options), which it does "
            f"not take: {error}."
        ) from None
    make = partial(kind, ports=ports, **options)
    make()  # refuses bad values now
    return make
