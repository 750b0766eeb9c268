import numpy as np
import pytest

from chanest.channels.clusters import RayChannel
from chanest.channels.downlink import DownlinkSource
from chanest.channels.models.nr import NrUrbanChannel
from chanest.studies import load_study


def random_rays(rng, antennas, ports, doppler=20.0, delay=5e-7):
    """Six paths of one ray each."""
    beams = np.exp(2j * np.pi * rng.random((6, 1, 1, 1)) * np.arange(ports))
    gains = rng.normal(size=(6, 1, antennas, 1)) * np.exp(2j * np.pi * rng.random((6, 1, antennas, 1)))
    shifts = doppler * rng.uniform(-1, 1, (6, 1))
    return RayChannel(delay * rng.random(6), shifts, (gains * beams).astype(np.complex64)).normalised()


@pytest.fixture
def rays():
    return random_rays


@pytest.fixture
def small(monkeypatch):
    """Builds a link of 8 ports and 24 resource blocks with its receivers, on rays that need no Sionna."""

    def build(receivers=("nr-etype2",), doppler=20.0, **tables):
        def source(self, link):
            return DownlinkSource(
                lambda rng: [
                    random_rays(rng, link.antennas, link.num_ports, doppler) for _ in range(link.users)
                ]
            )

        monkeypatch.setattr(NrUrbanChannel, "downlink_source", source)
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
