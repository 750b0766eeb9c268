"""An NR downlink study: its tables, and the link that they build."""

from typing import TYPE_CHECKING, Self

from pydantic import model_validator

from chanest.feedback.registry import registered_schemes
from chanest.link.base import Scenario
from chanest.link.nr.cell import Cell
from chanest.link.nr.channels import NrModel, NrUrbanTable
from chanest.link.nr.tables import REFERENCES, CsiRsSettings, DmrsSettings, NrFeedback, NrSettings

if TYPE_CHECKING:
    from chanest.link.nr.chain import NrLink


class NrScenario(Scenario):
    """Users measure the CSI-RS and report in bits, and the base station precodes the PDSCH from those."""

    link: NrSettings = NrSettings.model_validate({})
    channel: NrModel = NrUrbanTable()
    pilots: CsiRsSettings = CsiRsSettings()
    dmrs: DmrsSettings = DmrsSettings()
    feedback: NrFeedback = NrFeedback()

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        self.cell()
        return self

    def cell(self) -> Cell:
        return Cell(self.link, self.pilots, self.dmrs, self.feedback)

    def build(self) -> "NrLink":
        from chanest.link.nr.chain import NrLink

        return NrLink(self.cell(), self.channel)

    @classmethod
    def references(cls) -> dict[str, str]:
        return REFERENCES | dict.fromkeys(registered_schemes(), "A registered feedback scheme")
