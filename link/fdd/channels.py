"""The channel models of the FDD link, with its defaults."""

from typing import Annotated, Literal, NamedTuple

from pydantic import Field

from chanest.arrays import Array
from chanest.channels.base import Channel, Geometry, Source, normalising_factor
from chanest.channels.models.angular import AngularTable, DrawnCluster
from chanest.channels.models.cdl import CdlTable
from chanest.channels.models.common import with_defaults
from chanest.channels.models.own import OwnTable
from chanest.channels.models.recorded import RecordedTable
from chanest.channels.models.sionna_model import SionnaTable
from chanest.channels.models.sparse import AwgnTable, RayleighTable, SparseTable
from chanest.channels.models.tdl import TdlTable
from chanest.channels.models.urban import UrbanTable
from chanest.table import Table

SUBBAND = 720e3
_MOTION = {"carrier_frequency": 2e9, "speed": 7.5}


class Subbands(Table):
    subcarrier_spacing: float = Field(default=SUBBAND, gt=0, le=1e10)
    """Between the link's subcarriers, in Hz. Each stands for one subband."""


@with_defaults(**_MOTION, profile="B", element="38.901", max_elevation=0.0)
class FddCdlTable(Subbands, CdlTable):
    # Study files of release 0.2.0 may sweep "cdl" beside "sionna" with a value that is meant for the latter.
    normalise: bool | Literal["long-run"] = Field(default=True, json_schema_extra={"inherited": False})
    """As on the uplinks. A sweep of models gives it to the other models alone."""


@with_defaults(**_MOTION)
class FddUrbanTable(Subbands, UrbanTable): ...


@with_defaults(**_MOTION, profile="B")
class FddTdlTable(Subbands, TdlTable): ...


class FddSparseTable(Subbands, SparseTable): ...


class FddSionnaTable(Subbands, SionnaTable): ...


class FddOwnTable(Subbands, OwnTable): ...


FddModel = Annotated[
    AngularTable
    | FddCdlTable
    | FddUrbanTable
    | FddTdlTable
    | FddSparseTable
    | RayleighTable
    | AwgnTable
    | RecordedTable
    | FddSionnaTable
    | FddOwnTable,
    Field(discriminator="model"),
]


class TrueChannel(NamedTuple):
    """One user's h [subcarriers, slots, antennas], and the cluster behind it if the model is `angular`."""

    h: Array
    angular: DrawnCluster | None = None

    @classmethod
    def of(cls, channel: Channel, link: Geometry, source: Source) -> "TrueChannel":
        h = channel.response(link.times, link.frequencies)[:, :, 0].swapaxes(0, 1).astype(complex, order="C")
        if source.unit_power == "in each trial":
            h *= normalising_factor(channel, h)
        return cls(h, channel if isinstance(channel, DrawnCluster) else None)
