"""The keys and steps that several channel models share."""

from typing import Annotated, Any, Literal

from pydantic import Field

from chanest import checks
from chanest.channels.models.sources import UnitPower
from chanest.channels.rays import SPEED_OF_LIGHT
from chanest.table import Table

# Sionna holds every ray at every antenna and step, several times over.
RAYS = 24 * 20
MAX_RAY_SAMPLES = 2**26

Speed = Annotated[float, Field(ge=0, le=1e4, description="Of each user, in m/s.")]
Profile = Annotated[Literal["A", "B", "C", "D", "E"], Field(description="D and E have a line of sight.")]


class Moving(Table):
    carrier_frequency: float = Field(default=3.5e9, ge=5e8, le=1e11)
    """In Hz."""
    speed: Speed = 3.0

    def doppler(self, step_duration: float) -> float:
        """The maximum Doppler shift, in cycles per step."""
        return self.speed * self.carrier_frequency / SPEED_OF_LIGHT * step_duration


class FddMoving(Moving):
    """With the FDD link's defaults, and its wider range of carriers."""

    carrier_frequency: float = Field(default=2e9, ge=1e6, le=1e12)
    """In Hz."""
    speed: Speed = 7.5


class Subbands(Table):
    subcarrier_spacing: float = Field(default=720e3, gt=0, le=1e10)
    """Between the link's subcarriers, in Hz. Each stands for one subband."""


class DelayLine(Moving):
    profile: Profile = "C"
    delay_spread: float = Field(default=100e-9, gt=0, le=1e-4)
    """The rms delay spread, in seconds."""

    def sionna_arguments(self) -> dict[str, Any]:
        """Those that Sionna's TDL and CDL share."""
        speeds = {"min_speed": self.speed, "max_speed": self.speed}
        return {
            "model": self.profile,
            **self.model_dump(include={"delay_spread", "carrier_frequency"}),
            **speeds,
        }


class Normalised(Table):
    normalise: bool = True
    """Give each user unit power in each trial. With false the channel keeps the model's own power, and
    `snr_db` is the SNR that a channel of unit power would give."""

    @property
    def unit_power(self) -> UnitPower:
        return "in each trial" if self.normalise else "never"


def check_cdl_size(antennas: int, steps: int) -> None:
    """Refuse a channel whose rays would not fit in memory."""
    checks.size("The CDL channel's rays, antennas and slots", (RAYS, antennas, steps), MAX_RAY_SAMPLES)
