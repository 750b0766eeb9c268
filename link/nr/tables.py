"""The tables of an NR downlink study, and the names of its receivers."""

from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from chanest.channels.base import Geometry
from chanest.channels.feedback import LossTrace, MarkovLoss
from chanest.channels.panels import CROSSED, Panel
from chanest.errors import InputError
from chanest.feedback import subband_count
from chanest.link.coding.tables import Decoding
from chanest.link.nr.carrier import SYMBOLS, Carrier
from chanest.table import Table

REFERENCES = {
    "nr-type1": "3GPP's Type I codebook, single panel, mode 1.",
    "nr-etype2": "3GPP's enhanced Type II codebook. It takes a combination from 1 to 8.",
    "nr-etype2-doppler": "3GPP's enhanced Type II codebook for predicted channels.",
    "tracked": "Both ends run one tracker, and a report of `bits` holds what it lacks. Not a 3GPP format.",
    "compressed": "Quantised projections, from which a tracker at the base station rebuilds the precoder.",
    "perfect": "The eigenvectors, rank and CQI of the true channel in the same slot.",
    "perfect-report": "Unquantised eigenvectors, with the measurement, delay and losses of the others.",
}

# The periods that a CSI-RS may have, in slots.
CSI_RS_PERIODS = (4, 5, 8, 10, 16, 20, 32, 40, 64, 80, 160, 320, 640)


class NrSettings(Decoding):
    """A 5G NR cell in FDD: its carrier, its antennas and its data."""

    kind: Literal["nr-downlink"] = "nr-downlink"
    """The NR downlink, precoded from its users' CSI reports."""
    ports: list[Annotated[int, Field(ge=1, le=16)]] = Field(default=[8, 2], min_length=2, max_length=2)
    """[N1, N2]: the columns and rows of cross-polarised pairs of ports. There are 4 to 32 ports in all."""
    users: int = Field(default=1, ge=1, le=64)
    """Served at once, on all resource blocks. With data, users times the highest rank is 8 at most."""
    user_antennas: Literal[1, 2, 4] = 4
    """Of each user."""
    prbs: int = Field(default=52, ge=24, le=275)
    """Resource blocks of 12 subcarriers."""
    subcarrier_spacing: float = 15e3
    """In Hz: 15e3, 30e3, 60e3 or 120e3. At 15e3 a slot lasts 1 ms."""
    subband_size: int | None = Field(default=None, ge=4, le=32)
    """Resource blocks in a subband. By default the smaller of the standard's two sizes."""
    slots: int = Field(default=40, ge=1, le=100_000)
    """In a trial, after the warm-up."""
    warmup: int | None = Field(default=None, ge=0, le=100_000)
    """The slots before those, which have reports and no score. By default, and at least, feedback.delay."""
    stride: int = Field(default=1, ge=1, le=100_000)
    """Only one slot in so many carries data and is scored. The first is the one after the warm-up."""
    precoder: Literal["rzf", "zf", "mrt", "off"] = "rzf"
    """For several users; one user gets the precoder that it reported. "off" sends no data, and scores the
    CSI alone."""
    bundle_size: Literal[2, 4] = 4
    """The resource blocks that share a precoder."""
    mcs: int | None = Field(default=None, ge=0, le=28)
    """A fixed index into `mcs_table`. Without it, the MCS follows the CQI."""
    mcs_table: Literal[1, 2] = 2
    """Of TS 38.214, and with it the CQI table: 1 reaches 64-QAM, and 2 reaches 256-QAM."""
    x_overhead: Literal[0, 6, 12, 18] = 0
    """The standard's xOverhead: resource elements of each resource block that the size of a transport block
    leaves out, in every slot. The size takes no other account of the CSI-RS."""
    target_bler: float = Field(default=0.1, gt=0, lt=1)
    """What the outer loop aims at."""
    outer_loop_step_db: float = Field(default=1.0, ge=0, le=10)
    """How far a failed block lowers the SINR that the MCS is chosen for. 0 turns the outer loop off."""

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if self.subcarrier_spacing not in (15e3, 30e3, 60e3, 120e3):
            raise InputError(
                f"link.subcarrier_spacing is {self.subcarrier_spacing:g}; NR has 15e3, 30e3, 60e3 and 120e3."
            )
        if self.mcs == 28 and self.mcs_table == 2:
            raise InputError("link.mcs must be at most 27 in mcs_table 2, got 28.")
        try:
            subband_count(self.prbs, self.subband_size)
        except InputError as error:
            raise InputError(f"link.subband_size does not fit. {error}") from None
        return self

    @property
    def carrier(self) -> Carrier:
        return Carrier(self.prbs, self.subcarrier_spacing)

    @property
    def panel(self) -> tuple[int, int]:
        return self.ports[0], self.ports[1]

    @property
    def num_ports(self) -> int:
        return 2 * self.ports[0] * self.ports[1]

    @property
    def subbands(self) -> int:
        return subband_count(self.prbs, self.subband_size)

    @property
    def has_data(self) -> bool:
        return self.precoder != "off"

    def geometry(self, slots: int) -> Geometry:
        """For so many slots. A user has one vertical antenna, or pairs of a vertical and a horizontal one."""
        user = Panel() if self.user_antennas == 1 else Panel((0.0, 90.0), self.user_antennas // 2)
        carrier, station = self.carrier, Panel(CROSSED, *self.panel)
        sampling = carrier.slot_duration / SYMBOLS, slots * SYMBOLS + 1
        return Geometry(
            self.users, station, user, *sampling, carrier.frequencies / carrier.spacing, carrier.spacing
        )


class CsiRsSettings(Table):
    """The CSI-RS, from which users measure the channel of each port."""

    period: int = 5
    """In slots: 4, 5, 8, 10, 16, 20, 32, 40, 64, 80, 160, 320 or 640. The first is in slot 0."""
    density: float = 1.0
    """1 for every resource block, or, from 16 ports up, 0.5 for every second."""
    row: int | None = Field(default=None, ge=4, le=18)
    """Of Table 7.4.1.5.3-1 in TS 38.211. By default row 4, 8, 10, 12, 14 or 17, by the number of ports."""
    power_db: float = Field(default=0.0, ge=-100, le=100)
    """The power of one of its resource elements over that of the data, each summed over all ports."""

    @model_validator(mode="after")
    def _period_exists(self) -> Self:
        if self.period not in CSI_RS_PERIODS:
            raise InputError(f"pilots.period must be one of {list(CSI_RS_PERIODS)}, got {self.period}.")
        return self


class _Estimating(Table):
    estimator: str
    estimator_options: dict[str, Any] = Field(default_factory=dict)
    """For an estimator that is a tracker."""

    def import_paths(self) -> list[str]:
        return [self.estimator]


class DmrsSettings(_Estimating):
    """The PDSCH's DMRS, of configuration type 1. It takes two adjacent symbols if one has too few ports."""

    estimator: str = "wiener"
    """How a user estimates its precoded channel: "ideal", "wiener", or any tracker."""
    additional_position: int = Field(default=1, ge=0, le=3)
    """Further DMRS positions in the slot."""
    cdm_groups: Literal[1, 2] = 2
    """The combs without data on a DMRS symbol. Each has two ports on one symbol. The standard allows two
    adjacent symbols only with both combs."""


class NrFeedback(_Estimating):
    """The reports. A receiver may state its own period, estimator, predictor and acknowledged."""

    estimator: str = "ls"
    """How a user gets its CSI: "ideal", "ls" (least squares), or any tracker."""
    predictor: str | None = None
    """What a user reports: "hold" (its latest CSI), a prediction by "sbl", "ar" or a "module:Class", or
    "true-future". By default "sbl" for a scheme with several intervals, and otherwise "hold"."""
    predictor_options: dict[str, Any] = Field(default_factory=dict)
    """For the predictor's class, such as `memory`."""
    period: int | None = Field(default=None, ge=1, le=100_000)
    """Slots from one report to the next, a multiple of pilots.period. By default that."""
    delay: int = Field(default=4, ge=0, le=1000)
    """Slots from a CSI-RS to the first precoder that uses its report. The standard needs at least 4 ms,
    which are 4 slots at 15 kHz and 8 at 30 kHz; less gets a warning."""
    ranks: list[Annotated[int, Field(ge=1, le=4)]] = Field(default=[1], min_length=1, max_length=4)
    """Those that a user chooses from, for each report."""
    loss_rate: float = Field(default=0.0, ge=0, le=1)
    """The share of reports that are lost. The base station knows which."""
    burst_length: float | None = Field(default=None, ge=1)
    """The mean length of a burst of losses, in this table's periods. Without it, losses are independent."""
    trace: Path | None = None
    """A file of losses to replay: 1 for each received report and 0 for each lost one."""
    acknowledged: bool = False
    """Whether a user learns, before its next report, if the last one arrived."""

    @model_validator(mode="after")
    def _losses_exist(self) -> Self:
        if self.trace is None:
            self.loss_model()
        elif self.loss_rate or self.burst_length:
            raise InputError("Give feedback.trace, or feedback.loss_rate and burst_length, and not both.")
        return self

    def loss_model(self) -> MarkovLoss | LossTrace:
        return (
            LossTrace.read(self.trace)
            if self.trace
            else MarkovLoss.from_rate(self.loss_rate, self.burst_length)
        )

    def import_paths(self) -> list[str]:
        return [*super().import_paths(), *filter(None, [self.predictor])]
