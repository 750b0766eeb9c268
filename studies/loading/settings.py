"""The keys of a study file that every kind of link shares."""

from difflib import get_close_matches
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, Field

from chanest.errors import unknown_name
from chanest.link import Table
from chanest.studies.metrics import BER_METRICS, BLER_METRICS, METRICS

MAX_TRIALS = 10**9
MAX_SNRS = 1000
MAX_RECEIVERS = 100
MAX_POINTS = 10_000


def _spelling(name: str) -> str:
    """A user's own link may report any metric, so only a near miss is refused."""
    if name.lower() == "nmse":  # the field's name for the same ratio
        return "rmse"
    if name.lower() in METRICS:
        return name.lower()
    if get_close_matches(name.lower(), METRICS, cutoff=0.8):
        raise unknown_name("metric", name, METRICS)
    return name


MetricName = Annotated[str, AfterValidator(_spelling)]
Decibels = Annotated[float, Field(ge=-200, le=200)]


class Stop(Table):
    """When to stop before `trials`. A receiver stops at an SNR as soon as any rule holds for it."""

    errors: int | None = Field(default=None, ge=1)
    """Stop once the receiver has made this many errors."""

    interval_width: float | None = Field(default=None, gt=0)
    """Stop once its 95% interval is no wider than this share of its value."""

    metric: MetricName | None = None
    """What these two rules watch, such as "bler". By default the first of ber, ber_uncoded and rmse."""

    min_trials: int = Field(default=20, ge=1, le=MAX_TRIALS)
    """No rule stops sooner, since one deep fade can supply all the errors."""

    ber_floor: float | None = Field(default=None, gt=0, le=1)
    """The lowest BER of interest. A receiver stops once its interval is below this, and skips the SNRs above
    the first at which its BER is."""

    bler_floor: float | None = Field(default=None, gt=0, le=1)
    """The same for the BLER."""

    together: bool | None = None
    """Keep all receivers at an SNR going until a rule holds for every one. Unless it is set, a result folder
    keeps its choice, and a new one takes false."""

    @property
    def has_target(self) -> bool:
        """Whether `errors` or `interval_width` is set."""
        return bool(self.errors or self.interval_width)

    @property
    def floors(self) -> dict[tuple[str, ...], float]:
        """Those that are set, by the metrics that each may apply to, in order of preference."""
        floors = {BER_METRICS: self.ber_floor, BLER_METRICS: self.bler_floor}
        return {names: floor for names, floor in floors.items() if floor}


class Report(Table):
    """What the figures and tables show. These keys change no trial."""

    target_ber: float = Field(default=1e-2, gt=0, lt=0.5)
    """The report gives the SNR at which each receiver reaches this BER."""

    target_bler: float | None = Field(default=None, gt=0, lt=1)
    """The same for the BLER, such as 0.1."""

    against: str | None = None
    """A swept key for the x axis. By default the SNR, or with one SNR the longest sweep."""

    metrics: list[MetricName] = Field(default=[], max_length=20)
    """Those of the closing table and the paired differences. By default the BER, the error and the rate."""


class Plan(Table):
    """What to simulate, and for how long."""

    format: Literal[1] = 1
    """The version of the study-file format."""

    description: str = ""
    """One line, shown by `chanest list` and in the report."""

    snr_db: list[Decibels] = Field(default=[0.0, 10.0, 20.0], min_length=1, max_length=MAX_SNRS)
    """The SNRs in dB: a list, or ranges in quotes as MATLAB writes them, such as "0:2:20"."""

    trials: int = Field(default=100, ge=1, le=MAX_TRIALS)
    """Independent channel trajectories at each SNR and sweep point."""

    seed: int = Field(default=0, ge=0, lt=2**63)
    """With a trial's index, this fixes its channel, bits and noise."""

    receivers: list[Any] = Field(min_length=1, max_length=MAX_RECEIVERS)
    """Names, or tables of a `name`, an optional `label` and the receiver's options."""

    stop: Stop = Stop()
    report: Report = Report()
