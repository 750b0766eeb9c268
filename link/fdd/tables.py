"""The tables of an FDD study, and the names of its reference receivers."""

from pathlib import Path
from typing import Any, Literal, Self

import numpy as np
from pydantic import Field, field_validator, model_validator

from chanest import checks
from chanest.arrays import Matrix
from chanest.channels.base import Geometry
from chanest.channels.feedback import GAIN_BITS, MAX_BITS, LossTrace, MarkovLoss
from chanest.channels.panels import Panel
from chanest.errors import InputError
from chanest.link.coding.tables import Coding, Modulation
from chanest.table import Table

MAX_ANTENNAS = 1024

PAPER_P0, PAPER_P1 = 0.3, 0.75

REFERENCES = {
    "perfect": "Precodes from the true channel of the same slot.",
    "genie": "Wiener prediction from the true paths, powers, autocorrelation and losses.",
    "oracle": "A tracker that is told which reports were lost.",
    "no-losses": "A tracker whose reports all arrive.",
    "ignore-losses": "A tracker that takes every report for received.",
    "hold": "The last received report, denoised and held: no model of time.",
    "codebook-beam": "Feeds back one oversampled DFT beam, in the style of NR Type I.",
    "codebook-combination": "Feeds back a quantised sum of DFT beams, in the style of NR Type II.",
}


class FddSettings(Coding):
    """A base station's array, its single-antenna users and their data."""

    kind: Literal["fdd"] = "fdd"
    """The FDD massive-MIMO downlink."""
    antennas: int = Field(default=128, ge=1, le=MAX_ANTENNAS)
    """At the base station, half a wavelength apart."""
    rows: int = Field(default=1, ge=1, le=MAX_ANTENNAS)
    """More than one makes the array planar."""
    users: int = Field(default=1, ge=1, le=64)
    """Served at once, with equal shares of the power."""
    subcarriers: int = Field(default=1, ge=1, le=1024)
    """Each carries the pilots and has its own precoder. A report covers all of them."""
    slots: int = Field(default=150, ge=1, le=1_000_000)
    """In a trial."""
    slot_duration: float = Field(default=0.5e-3, gt=0, le=10)
    """In seconds."""
    warmup: int | None = Field(default=None, ge=0)
    """The first slots, which have no data and no causal score. By default a fifth, and 30 at most."""
    precoder: Literal["rzf", "zf", "mrt", "off"] = "rzf"
    """For one user, all three are MRT. "off" sends no data, and scores the channel estimates alone."""
    regularisation: float | None = Field(default=None, gt=0)
    """RZF's loading, for unit power at each antenna. By default, users times noise over data power."""
    data_power_db: float = Field(default=0.0, ge=-100, le=100)
    """The total power of the data over that of a pilot. Beamforming adds up to 10 log10(antennas) dB."""
    symbols: int = Field(default=48, ge=1, le=100_000)
    """Data symbols in each slot, on each subcarrier."""
    modulation: Modulation = "16-qam"
    """Gray-mapped, with unit mean energy."""
    code: Literal["none", "turbo", "ldpc"] = "ldpc"
    """The LTE Turbo code (6 iterations), 5G LDPC (20 iterations), or none."""

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if self.antennas % self.rows:
            raise InputError(f"link.rows must divide the {self.antennas} antennas, got {self.rows}.")
        if self.first_scored >= self.slots:
            raise InputError(f"link.warmup must be less than the {self.slots} slots, got {self.warmup}.")
        if self.precoder == "zf" and self.users > self.antennas:
            raise InputError(f"link.precoder 'zf' needs an antenna for each of the {self.users} users.")
        if self.regularisation is not None and self.precoder != "rzf":
            raise InputError(f"link.regularisation is for the precoder 'rzf', not {self.precoder!r}.")
        return self

    @property
    def array_shape(self) -> tuple[int, int]:
        return self.rows, self.antennas // self.rows

    def geometry(self, spacing: float) -> Geometry:
        """With subcarriers so many Hz apart. The antennas count row by row, as in `angular_dictionary`."""
        station = Panel(columns=self.array_shape[1], rows=self.rows, order="rows")
        subcarriers = np.arange(self.subcarriers) - self.subcarriers // 2
        return Geometry(
            self.users,
            station,
            Panel(),
            self.slot_duration,
            self.slots,
            subcarriers,
            spacing,
            grid="subbands",
        )

    @property
    def first_scored(self) -> int:
        """The first slot after the warm-up."""
        return min(self.slots // 5, 30) if self.warmup is None else self.warmup


class FddPilots(Table):
    """The downlink pilots P of y = P h. Each has unit power, and a trial keeps its own throughout."""

    pattern: Literal["dft", "random-phase"] = "dft"
    """In "dft" (Diag(s) F on the beams) each pilot uses one random antenna; in "random-phase", all."""
    count: int = Field(default=30, ge=1, le=MAX_ANTENNAS)
    """m, the pilots in a report, on each subcarrier."""
    file: Path | None = None
    """A matrix [m, antennas], such as a designed one, in place of `pattern` and `count`."""

    def draw(self, rng: np.random.Generator, antennas: int) -> Matrix:
        """The random pilots of one trial, [count, antennas]."""
        if self.pattern == "random-phase":
            return np.exp(2j * np.pi * rng.random((self.count, antennas))) / np.sqrt(antennas)
        chosen = np.eye(antennas)[rng.permutation(antennas)[: self.count]]
        return np.exp(2j * np.pi * rng.random((self.count, 1))) * chosen


class Feedback(Table):
    """The uplink. Its losses are set by p0 and p1, or by loss_rate and burst_length, or by a trace."""

    p0: float | None = None
    """The chance that a lost report is followed by a lost one. By default 0.3."""
    p1: float | None = None
    """The chance that a received report is followed by a received one. By default 0.75."""
    loss_rate: float | None = None
    """The share of reports that are lost."""
    burst_length: float | None = Field(default=None, ge=1)
    """The mean number of reports in a burst of losses. Without it, losses at `loss_rate` are independent."""
    trace: Path | None = None
    """A file of losses to replay: 1 for each received report and 0 for each lost one."""
    losses: Literal["unknown", "known"] = "unknown"
    """Whether the base station is told which reports were lost. A lost report is noise alone."""
    period: int = Field(default=1, ge=1, le=10_000)
    """Slots from one report to the next."""
    delay: int = Field(default=1, ge=0, le=1000)
    """Slots from the pilots to the first precoder that may use their report."""
    uplink_snr_db: float | None = Field(default=None, ge=-100, le=200)
    """Of analogue feedback. Without it, the uplink adds no noise."""
    bits: int | None = Field(default=None, ge=1, le=MAX_BITS)
    """For each real number of a report. Without it or `budget`, feedback is analogue."""
    budget: int | None = Field(default=None, ge=1, le=100_000_000)
    """The most bits in a report, in place of `bits`. Codebooks get the same."""
    scramble: bool = True
    """Rotate each report pseudo-randomly before it is quantised, so that errors differ between reports."""

    @field_validator("p0", "p1", "loss_rate")
    @classmethod
    def _is_probability(cls, value: float | None, info: Any) -> float | None:
        return None if value is None else checks.probability(f"feedback.{info.field_name}", value)

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        self._at_most_one_of(("p0", "p1"), ("loss_rate", "burst_length"), ("trace",))
        self._at_most_one_of(("uplink_snr_db",), ("bits",), ("budget",))
        if self.burst_length is not None and self.loss_rate is None:
            raise InputError("feedback.burst_length needs feedback.loss_rate beside it.")
        if self.trace is None:
            self.loss_model()
        return self

    def loss_model(self) -> MarkovLoss | LossTrace:
        if self.trace is not None:
            return LossTrace.read(self.trace)
        if self.loss_rate is not None:
            return MarkovLoss.from_rate(self.loss_rate, self.burst_length)
        return MarkovLoss(PAPER_P0 if self.p0 is None else self.p0, PAPER_P1 if self.p1 is None else self.p1)

    def bits_per_number(self, numbers: int) -> int | None:
        """For a report of this many real numbers. None is analogue."""
        if self.budget is None:
            return self.bits
        if self.budget < numbers + GAIN_BITS:
            raise InputError(
                f"feedback.budget is {self.budget} bits, but a report of {numbers // 2} pilots needs "
                f"at least {numbers + GAIN_BITS}. Raise it, or lower pilots.count."
            )
        return min((self.budget - GAIN_BITS) // numbers, MAX_BITS)

    def _at_most_one_of(self, *groups: tuple[str, ...]) -> None:
        given = [keys[0] for group in groups if (keys := [k for k in group if getattr(self, k) is not None])]
        if len(given) > 1:
            raise InputError(
                f'Give feedback.{given[0]} or feedback.{given[1]}, not both; "none" unsets a key.'
            )
