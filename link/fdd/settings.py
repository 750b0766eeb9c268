"""An FDD study: its tables, and the link that they build."""

from typing import Any, Self

from pydantic import model_validator

from chanest import checks
from chanest.channels.models.angular import AngularTable
from chanest.errors import InputError
from chanest.link.base import Link, Scenario
from chanest.link.fdd.channels import FddModel
from chanest.link.fdd.tables import REFERENCES, FddPilots, FddSettings, Feedback

# Of the channel, the reports and the data of one trial. A few arrays of this size are alive at once.
MAX_SAMPLES = 2**25


class FddScenario(Scenario):
    """Users feed back the pilots that they received, and the base station precodes from what arrives."""

    link: FddSettings = FddSettings.model_validate({})
    channel: FddModel = AngularTable()
    pilots: FddPilots = FddPilots()
    feedback: Feedback = Feedback()

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        link, pilots = self.link, self.pilots
        if pilots.file is None and pilots.pattern == "dft" and pilots.count > link.antennas:
            raise InputError(
                f"pilots.count must be at most the {link.antennas} antennas, got {pilots.count}."
            )
        if self.feedback.delay >= link.slots:
            raise InputError(
                f"feedback.delay must be less than the {link.slots} slots, got {self.feedback.delay}."
            )
        widest = max(link.antennas, link.users, pilots.count, 0 if link.precoder == "off" else link.symbols)
        shape = (link.users, link.subcarriers, link.slots, widest)
        checks.size("A trial's users, subcarriers, slots and antennas or symbols", shape, MAX_SAMPLES)
        return self

    def build(self) -> Link[Any]:
        from chanest.link.fdd.chain import FddLink

        return FddLink(self.link, self.channel, self.pilots, self.feedback)

    @classmethod
    def references(cls) -> dict[str, str]:
        return dict(REFERENCES)

    def snr_name(self) -> str:
        return "Pilot SNR"
