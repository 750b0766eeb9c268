"""An OFDM study: its tables, and the link that they build."""

from typing import Any

from chanest.channels.models.sparse import SparseTable
from chanest.link.base import Link, Scenario
from chanest.link.ofdm.pilots import PilotSettings
from chanest.link.ofdm.tables import OfdmSettings, Uplink, UplinkModel
from chanest.receivers.ofdm.registry import REFERENCES, registered_estimators
from chanest.trackers.registry import DEFAULT_TRACKER


class GridScenario(Scenario):
    """What the OFDM and PUSCH studies share."""

    link: Uplink
    channel: UplinkModel

    @classmethod
    def references(cls) -> dict[str, str]:
        return REFERENCES | dict.fromkeys(registered_estimators(), "A registered estimator")

    def receiver_options(self, name: str) -> tuple[str, ...]:
        return ("data_aided",) if name == DEFAULT_TRACKER else ()

    def snr_name(self) -> str:
        return "Eb/N0" if self.link.snr == "ebno" else "SNR"


class OfdmScenario(GridScenario):
    """An OFDM uplink from one or more users."""

    link: OfdmSettings = OfdmSettings()
    channel: UplinkModel = SparseTable()
    pilots: PilotSettings = PilotSettings()

    def build(self) -> Link[Any]:
        from chanest.link.ofdm.chain import OfdmLink

        return OfdmLink(self.link, self.channel, self.pilots)
