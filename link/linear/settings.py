"""A linear study: its tables, and the link that they build."""

from typing import Any, Self

from pydantic import Field, model_validator

from chanest.channels.models.signals import SparseFading
from chanest.errors import InputError
from chanest.link.base import Link, Scenario
from chanest.link.linear.tables import REFERENCES, LinearSettings, SignalModel


class LinearScenario(Scenario):
    """Trackers recover a synthetic sparse signal from random measurements."""

    link: LinearSettings = LinearSettings()
    channel: SignalModel = Field(default=SparseFading(), discriminator="model")

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if isinstance(self.channel, SparseFading) and self.channel.nonzeros > self.link.coefficients:
            raise InputError(
                f"channel.nonzeros must be at most the {self.link.coefficients} coefficients, "
                f"got {self.channel.nonzeros}."
            )
        return self

    def build(self) -> Link[Any]:
        from chanest.link.linear.chain import LinearLink

        return LinearLink(self.link, self.channel)

    @classmethod
    def references(cls) -> dict[str, str]:
        return dict(REFERENCES)
