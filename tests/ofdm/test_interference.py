"""A reference receiver is told the power of the interference between subcarriers and symbols."""

import numpy as np
import pytest

from chanest.arrays import abs2
from chanest.link import ReceiverSpec
from chanest.link.ofdm.settings import OfdmScenario
from chanest.link.pusch.settings import PuschScenario

pytestmark = pytest.mark.sionna


def ofdm(speed=0.0, delay_spread=300e-9, **link):
    tables = {
        "link": {"fft_size": 72, "cyclic_prefix": 18, "modulation": "64-qam", "code": "ldpc"} | link,
        "channel": {"model": "tdl", "delay_spread": delay_spread, "speed": speed},
        "pilots": {"spacing": 4, "symbols": [0, 3, 5, 8, 10, 13]},
    }
    return OfdmScenario.model_validate(tables).build()


@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("perfect", {"antennas": 16, "frequency_offset": 1500}),
        ("perfect", {"antennas": 4, "users": 3, "frequency_offset": [-1500, 1500]}),
        ("perfect", {"antennas": 2, "domain": "time", "speed": 139, "slots": 2, "warmup": 1}),
        ("perfect", {"domain": "time", "cyclic_prefix": 12, "delay_spread": 2e-6}),
        ("genie", {"antennas": 4, "frequency_offset": 1500}),
        ("lmmse", {"antennas": 4, "frequency_offset": 1500}),
    ],
)
def test_the_stated_variance_is_the_real_error_of_the_symbols(name, settings):
    """At this SNR, the noise alone would state a variance that is a thousand times too low."""
    link, ratios = ofdm(**settings), []
    receiver = link.receiver(ReceiverSpec(name, name, {}))
    for seed in range(9):
        _, symbols = link.modulate(np.random.default_rng(seed).spawn(4)[0])
        case = link._equalise(link.draw(np.random.default_rng(seed)), 60, receiver)
        ratios.append(abs2(case.x_hat - symbols[link.settings.warmup :].swapaxes(0, 1)) / case.no_eff)
    # The median of the trials, since the error has a heavy tail where three users' channels nearly coincide.
    assert np.median([trial.mean() for trial in ratios]) == pytest.approx(
        1, abs=0.15 if name == "perfect" else 0.35
    )


def test_perfect_does_not_get_worse_as_the_noise_falls():
    tables = {
        "link": {"prbs": 4, "antennas": 2, "mcs": 22, "frequency_offset": 2400},
        "channel": {"model": "tdl", "delay_spread": 300e-9},
    }
    link = PuschScenario.model_validate(tables).build()
    perfect = link.receiver(ReceiverSpec("perfect", "perfect", {}))
    trials = [link.draw(np.random.default_rng(seed)) for seed in range(20)]
    failed = [
        sum(link.evaluate(trial, snr_db, perfect).metrics["bler"][0] for trial in trials)
        for snr_db in (15, 25, 45, 100)
    ]
    assert failed[0] > failed[1] >= failed[2] >= failed[3] == 0
