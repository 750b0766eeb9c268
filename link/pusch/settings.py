"""A PUSCH study: its tables, and the link that they build."""

from typing import Any, Self

from pydantic import model_validator

from chanest.channels.models.cdl import CdlTable
from chanest.errors import InputError
from chanest.link.base import Link
from chanest.link.ofdm.settings import GridScenario
from chanest.link.ofdm.tables import UplinkModel
from chanest.link.pusch.tables import Dmrs, PuschSettings


class PuschScenario(GridScenario):
    """A 5G NR uplink with real DMRS."""

    link: PuschSettings = PuschSettings()
    channel: UplinkModel = CdlTable()
    pilots: Dmrs = Dmrs()

    @model_validator(mode="after")
    def _each_user_has_a_port(self) -> Self:
        users, layers = self.link.users, self.link.layers
        if users * layers > (ports := 2 * self.pilots.cdm_groups * self.pilots.length):
            each = f" of {layers} layers" if layers > 1 else ""
            raise InputError(f"These pilots have {ports} DMRS ports, too few for {users} users{each}.")
        return self

    def build(self) -> Link[Any]:
        from chanest.link.pusch.chain import PuschLink

        return PuschLink(self.link, self.channel, self.pilots)
