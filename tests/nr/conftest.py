import numpy as np
import pytest
from geometries import random_rays

from chanest.channels.base import Source
from chanest.link.nr.channels import NrUrbanTable
from chanest.studies import load_study


@pytest.fixture
def rays():
    return random_rays


@pytest.fixture
def small(monkeypatch):
    """Builds a link of 8 ports and 24 resource blocks with its receivers, on rays that need no Sionna."""

    def build(receivers=("nr-etype2",), doppler=20.0, **tables):
        def source(self, link):
            return Source(
                lambda rng: [
                    random_rays(rng, link.user.size, link.station.size, doppler) for _ in range(link.users)
                ]
            )

        monkeypatch.setattr(NrUrbanTable, "source", source)
        usual = {"ports": [4, 1], "user_antennas": 2, "prbs": 24, "slots": 10, "precoder": "off"}
        tables["link"] = {"kind": "nr-downlink", **usual, **tables.get("link", {})}
        (point,) = load_study({"receivers": list(receivers), **tables}).points
        link = point.setup.scenario.build()
        return link, *map(link.receiver, point.receivers)

    return build


@pytest.fixture
def run():
    """The metrics of one receiver, over a few trials."""

    def metrics(link, receiver, snr_db=20.0, trials=1):
        drawn = [link.draw(np.random.default_rng(trial)) for trial in range(trials)]
        outcomes = [link.evaluate(trial, snr_db, receiver).metrics for trial in drawn]
        return {name: np.divide(*np.sum([one[name] for one in outcomes], axis=0)) for name in outcomes[0]}

    return metrics
