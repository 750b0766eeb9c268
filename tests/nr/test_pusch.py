"""The PUSCH's transport block and DMRS ports, and what its report says of them."""

import warnings

import numpy as np
import pytest

from chanest import ChanestWarning
from chanest.link import ReceiverSpec
from chanest.link.dmrs import dmrs_ports
from chanest.link.pusch.settings import PuschScenario
from chanest.studies import run_study


def pusch(pilots=None, **link):
    return PuschScenario.model_validate(
        {"link": link, "pilots": pilots or {}, "channel": {"model": "tdl"}}
    ).build()


# TS 38.212, Tables 7.3.1.1.2-8 to -23, with all CDM groups without data.
@pytest.mark.parametrize(
    ("config_type", "length", "expected"),
    [
        (1, 1, [[0], [1], [2], [3]]),
        (1, 1, [[0, 1], [2, 3]]),
        (1, 1, [[0, 1, 2]]),
        (1, 2, [[0, 1], [2, 3], [4, 5], [6, 7]]),
        (1, 2, [[0, 1, 4], [2, 3, 6]]),
        (1, 2, [[0, 1, 4, 5], [2, 3, 6, 7]]),
        (2, 1, [[0, 1, 2], [3, 4, 5]]),
        (2, 1, [[0, 1, 2, 3]]),
        (2, 2, [[0, 1], [2, 3], [4, 5], [6, 7], [8, 9], [10, 11]]),
        (2, 2, [[0, 1, 6], [2, 3, 8], [4, 5, 10]]),
        (2, 2, [[0, 1, 6, 7], [2, 3, 8, 9], [4, 5, 10, 11]]),
    ],
)
def test_the_ports_are_rows_of_the_standards_tables(config_type, length, expected):
    assert dmrs_ports(len(expected), len(expected[0]), config_type, length, config_type + 1) == expected


@pytest.mark.sionna
def test_two_users_of_three_layers_have_a_comb_each():
    link = pusch({"length": 2}, users=2, layers=3, antennas=8, prbs=2)
    pilots = link.layout.pilots[:, :, 2:4]
    assert not pilots[0, ..., 1::2].any() and not pilots[1, ..., ::2].any()
    # The third layer has the first one's cover in frequency, and the other cover in time.
    assert np.allclose(pilots[:, 2], pilots[:, 0] * np.array([[1], [-1]]))


@pytest.mark.sionna
def test_more_users_than_the_standard_has_ports_for_run_with_a_warning():
    with pytest.warns(ChanestWarning, match="ports for 3 users of 3 layers, not 4"):
        link = pusch({"config_type": 2, "length": 2}, users=4, layers=3, antennas=16, prbs=1)
    cell = link.layout.stream_pilots[:, 2:4, :6].reshape(12, -1)
    assert np.allclose(cell @ cell.conj().T, 12 * np.eye(12), atol=1e-4)


@pytest.mark.sionna
def test_the_base_graph_follows_the_mcs_and_the_block_decodes():
    link = pusch(prbs=16, mcs=9, antennas=2)
    assert (link.codec.k, link.codec.segments.graph) == (3104, "bg2")
    trial, receiver = link.draw(np.random.default_rng(0)), link.receiver(ReceiverSpec("perfect", "perfect"))
    assert link.evaluate(trial, 30.0, receiver).metrics["bler"] == (0, 1)


@pytest.mark.sionna
def test_the_block_size_is_rounded_once():
    """(7256.8 - 24) / 128 is just above 56.5. Cut to a whole number of bits first, it would be a tie."""
    assert pusch(prbs=19, layers=2, antennas=2, mcs=9).codec.k == 57 * 128


@pytest.mark.sionna
def test_a_rate_that_cannot_be_decoded_gets_a_warning():
    with pytest.warns(ChanestWarning, match="effective code rate of 0.9[5-9]"):
        pusch(prbs=1, mcs=28)
    with warnings.catch_warnings(action="error", category=ChanestWarning):
        pusch(prbs=16, mcs=28)


@pytest.mark.sionna
def test_the_report_gives_the_block_size_the_modulation_the_rate_and_the_overhead(tmp_path):
    link = {"kind": "pusch", "prbs": 4, "mcs": 14}
    study = {"snr_db": [10], "trials": 1, "receivers": ["perfect"], "link": link, "channel": {"model": "tdl"}}
    notes = " ".join(run_study(study).notes)
    for fact in (
        "1,256 bits",
        "16-QAM",
        "553/1024 = 0.540",
        "2,304 coded bits",
        "2 DMRS symbols",
        "14.3%",
    ):
        assert fact in notes
