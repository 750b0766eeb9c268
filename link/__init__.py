"""Simulated chains, from a random trial to counts."""

from chanest.errors import unknown_name
from chanest.link.base import Link, Outcome, Ratio, ReceiverSpec, Scenario
from chanest.plugins import import_object
from chanest.table import Table

__all__ = ["KINDS", "Link", "Outcome", "Ratio", "ReceiverSpec", "Scenario", "Table", "scenario_class"]

# The values of `kind` in a study's [link] table.
KINDS = {
    "ofdm": "chanest.link.ofdm.settings:OfdmScenario",
    "pusch": "chanest.link.pusch.settings:PuschScenario",
    "fdd": "chanest.link.fdd.settings:FddScenario",
    "nr-downlink": "chanest.link.nr.settings:NrScenario",
    "linear": "chanest.link.linear.settings:LinearScenario",
}


def scenario_class(kind: str) -> type[Scenario]:
    """The model of a study's tables for one kind of link."""
    if kind not in KINDS:
        raise unknown_name("link.kind", kind, KINDS)
    return import_object(KINDS[kind])
