"""The channel models of the NR downlink, with the defaults of 3GPP's CSI studies."""

from typing import Annotated

from pydantic import Field

from chanest.channels.models.cdl import CdlTable
from chanest.channels.models.common import with_defaults
from chanest.channels.models.own import OwnTable
from chanest.channels.models.recorded import RecordedTable
from chanest.channels.models.sionna_model import SionnaTable
from chanest.channels.models.sparse import AwgnTable, RayleighTable, SparseTable
from chanest.channels.models.tdl import TdlTable
from chanest.channels.models.urban import UrbanTable

WALKING, DRIVING = 3 / 3.6, 30 / 3.6
_PANEL = {"element": "38.901", "elements_per_port": 4, "vertical_spacing": 0.8, "normalise": "long-run"}
_DELAY_LINE = {"carrier_frequency": 2e9, "speed": WALKING, "delay_spread": 300e-9}


@with_defaults(
    **_PANEL,
    carrier_frequency=2e9,
    cell="uma",
    site_distance=200.0,
    downtilt=0.0,
    indoor_speed=WALKING,
    outdoor_speed=DRIVING,
)
class NrUrbanTable(UrbanTable):
    # Study files of release 0.2.0 sweep "urban" beside "cdl" with a speed that is meant for the latter alone.
    speed: float | None = Field(default=None, ge=0, le=1e4, json_schema_extra={"inherited": False})
    """Of each user, in m/s. A sweep of models gives it to the other models alone."""


@with_defaults(**_PANEL, **_DELAY_LINE, max_elevation=0.0, user_bearing="random")
class NrCdlTable(CdlTable): ...


@with_defaults(**_DELAY_LINE)
class NrTdlTable(TdlTable): ...


@with_defaults(playback="timed")
class NrRecordedTable(RecordedTable): ...


# Sionna holds every ray at every port and step, so a sample for each symbol would take gigabytes.
@with_defaults(time_step=2.5e-4)
class NrSionnaTable(SionnaTable): ...


NrModel = Annotated[
    NrUrbanTable
    | NrCdlTable
    | NrTdlTable
    | SparseTable
    | RayleighTable
    | AwgnTable
    | NrRecordedTable
    | NrSionnaTable
    | OwnTable,
    Field(discriminator="model"),
]
