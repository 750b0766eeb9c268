"""The [link] table of an OFDM study, and the keys and channels that it shares with PUSCH."""

from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from chanest import checks
from chanest.arrays import Vector
from chanest.channels.models.cdl import CdlTable
from chanest.channels.models.own import OwnTable
from chanest.channels.models.recorded import RecordedTable
from chanest.channels.models.sionna_model import SionnaTable
from chanest.channels.models.sparse import AwgnTable, RayleighTable, SparseTable
from chanest.channels.models.tdl import TdlTable
from chanest.channels.models.urban import UrbanTable
from chanest.channels.panels import CROSSED, Panel
from chanest.errors import InputError
from chanest.link.coding.tables import Coding, Decoding

# Of one trial's channel, over slots, antennas, users, symbols and subcarriers.
MAX_SAMPLES = 2**26

UplinkModel = Annotated[
    SparseTable
    | TdlTable
    | CdlTable
    | UrbanTable
    | RecordedTable
    | RayleighTable
    | AwgnTable
    | SionnaTable
    | OwnTable,
    Field(discriminator="model"),
]

Offset = float | Annotated[list[float], Field(min_length=2, max_length=2)]


class Uplink(Decoding):
    """The keys that both links have."""

    users: int = Field(default=1, ge=1, le=64)
    """Transmitters that share the grid."""
    antennas: int = Field(default=1, ge=1, le=1024)
    """At the receiver."""
    rows: int = Field(default=1, ge=1, le=1024)
    """Of the receiver's array, for the channels that have angles; 1 is a linear array."""
    polarisation: Literal["single", "cross"] = "single"
    """Of that array. With "cross", half of the antennas slant at -45 degrees and half at 45."""
    timing_offset: Offset = 0.0
    """By how much the users arrive late, in seconds. With [low, high], each draws its own in each trial."""
    frequency_offset: Offset = 0.0
    """Of the users' carriers, in Hz. With [low, high], each draws its own in each trial."""
    slots: int = Field(default=1, ge=1, le=10_000)
    """In a trial. The channel runs on through them, and with more than one the trackers are stateful."""
    warmup: int = Field(default=0, ge=0)
    """Slots at the start of a trial that are not scored."""
    snr: Literal["element", "ebno"] = "element"
    """What `snr_db` measures: received power per used resource element and antenna over the noise, or
    Eb/N0, which charges the information bits for the pilots and the cyclic prefix."""

    @model_validator(mode="after")
    def _array_and_warmup_fit(self) -> Self:
        if self.antennas % self.polarisations:
            raise InputError(f"A cross-polarised array needs an even link.antennas, got {self.antennas}.")
        if (places := self.antennas // self.polarisations) % self.rows:
            what = "antennas" if self.polarisations == 1 else "pairs of antennas"
            raise InputError(f"link.rows must divide the {places} {what}, got {self.rows}.")
        for name in ("timing_offset", "frequency_offset"):
            if isinstance(bounds := getattr(self, name), list) and bounds[0] > bounds[1]:
                raise InputError(f"link.{name} must be a number or [low, high], got {bounds}.")
        if self.warmup >= self.slots:
            raise InputError(f"link.warmup must be less than the {self.slots} slots, got {self.warmup}.")
        return self

    @property
    def array(self) -> tuple[int, int]:
        """The receiver's rows and columns."""
        return self.rows, self.antennas // self.polarisations // self.rows

    @property
    def polarisations(self) -> int:
        return 2 if self.polarisation == "cross" else 1

    @property
    def panels(self) -> tuple[Panel, Panel]:
        """The receiver's, and each user's. A user has crossed pairs if the receiver has."""
        slants = CROSSED if self.polarisations == 2 else (0.0,)
        own = slants if self.antennas_per_user > 1 else (0.0,)
        return Panel(slants, *self.array[::-1], "sionna"), Panel(own, self.antennas_per_user // len(own))

    @property
    def array_shape(self) -> tuple[int, ...]:
        """The receiver's, for an angular dictionary in the order of its antennas."""
        return (2, *self.array[::-1]) if self.polarisations == 2 else self.array[::-1]

    @property
    def streams_per_user(self) -> int:
        return 1

    @property
    def antennas_per_user(self) -> int:
        return 1

    def _check_size(self, symbols: int, subcarriers: int) -> None:
        shape = (self.slots, self.antennas, self.users * self.antennas_per_user, symbols, subcarriers)
        checks.size("A trial's slots, antennas, users, symbols and subcarriers", shape, MAX_SAMPLES)


class OfdmSettings(Uplink, Coding):
    """The [link] table of an OFDM uplink."""

    kind: Literal["ofdm"] = "ofdm"
    """OFDM from bits to bits."""
    fft_size: int = Field(default=256, ge=2, le=16384)
    """Subcarriers, with guards and DC."""
    subcarriers: int | None = Field(default=None, ge=1)
    """The used ones, in the middle of the band. Without it, all."""
    dc_null: bool = False
    """Leave the subcarrier at DC empty."""
    subcarrier_spacing: float = Field(default=15e3, gt=0, le=1e9)
    """In Hz."""
    cyclic_prefix: int = Field(default=64, ge=0)
    """In samples."""
    symbols: int = Field(default=14, ge=1, le=100_000)
    """OFDM symbols in a slot, which an estimator sees at once."""
    domain: Literal["frequency", "time"] = "frequency"
    """With "time", a waveform goes through the channel, so that Doppler and late paths cause interference."""

    @model_validator(mode="after")
    def _grid_fits(self) -> Self:
        room = self.fft_size - self.dc_null
        if (self.subcarriers or room) > room:
            raise InputError(
                f"link.subcarriers must be at most {room} for this fft_size, got {self.subcarriers}."
            )
        if self.cyclic_prefix > self.fft_size:
            raise InputError(
                f"link.cyclic_prefix must be at most fft_size, {self.fft_size}; got {self.cyclic_prefix}."
            )
        self._check_size(self.symbols, self.fft_size)
        return self

    @property
    def guards(self) -> tuple[int, int]:
        """Empty subcarriers below and above the used ones."""
        spare = 0 if self.subcarriers is None else self.fft_size - self.subcarriers - self.dc_null
        return spare - spare // 2, spare // 2

    @property
    def used_subcarriers(self) -> Vector:
        """Their signed indices about DC."""
        indices = np.arange(self.guards[0], self.fft_size - self.guards[1]) - self.fft_size // 2
        return indices[indices != 0] if self.dc_null else indices
