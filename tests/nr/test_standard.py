"""The downlink's block sizes, DMRS ports and timing, against the values of TS 38.212 and TS 38.214."""

import warnings
from dataclasses import replace
from itertools import product

import numpy as np
import pytest

from chanest import ChanestWarning
from chanest.link.coding.mcs import mcs_entries
from chanest.link.nr.adaptation import OuterLoop
from chanest.link.nr.carrier import Carrier
from chanest.link.nr.forecast import forecast
from chanest.link.nr.pdsch import Pdsch
from chanest.link.nr.reports import Known, exchange
from chanest.link.nr.tables import NrSettings
from chanest.studies import run_study

# Table 7.3.1.2.2-2, with two CDM groups without data, by the DMRS's length. The rows that a user cannot
# share with another, {0, 2} and {0, 2, 4, 6}, are left out.
PORT_SETS = {
    1: "0 1 2 3 01 23 012 0123",
    2: "0 1 2 3 4 5 6 7 01 23 45 67 014 236 0145 2367",
}
DATA = {"precoder": "rzf", "slots": 5}


@pytest.mark.sionna
@pytest.mark.parametrize(
    ("link", "dmrs", "size"),
    [
        ({"prbs": 52, "mcs": 10}, {}, 16_136),
        ({"prbs": 52, "mcs": 10, "x_overhead": 18}, {}, 13_576),
        ({"prbs": 32, "mcs": 6}, {"additional_position": 3}, 5248),
    ],
)
def test_every_slot_has_the_standards_block_size_with_or_without_a_csi_rs(small, run, link, dmrs, size):
    metrics = run(*small(["perfect"], link={**DATA, "ports": [8, 2], **link}, dmrs=dmrs), snr_db=40)
    assert metrics["throughput"] == pytest.approx(size / 1e3)


@pytest.mark.sionna
def test_beside_a_csi_rs_the_mcs_falls_to_the_same_efficiency():
    loop, load, entries = OuterLoop(NrSettings()), 120 / 88, mcs_entries(2)
    for sinr_db in (0, 8, 15):
        usual, crowded = (entries[loop.choose(sinr_db, one)].efficiency for one in (1, load))
        assert crowded * load == pytest.approx(usual, abs=0.4)
        assert crowded < usual
    assert loop.choose(60, load) == 20  # the last whose rate stays below 0.93


@pytest.mark.sionna
def test_a_fixed_mcs_that_cannot_fit_beside_the_csi_rs_runs_with_a_warning(small, run):
    keys = {**DATA, "ports": [8, 2], "mcs": 24}
    with pytest.warns(ChanestWarning, match=r"code rate of 1\.1\d, since their size ignores the CSI-RS"):
        link, receiver = small(["perfect"], link=keys, doppler=0.0)
    assert run(link, receiver, 60)["bler"] == 1 / 5


@pytest.mark.parametrize(
    ("users", "most"), [(u, r) for u, r in product(range(1, 9), range(1, 5)) if u * r <= 8]
)
def test_at_any_ranks_each_user_has_a_row_of_the_table_to_itself(users, most):
    length = 1 if users * most <= 4 else 2
    ports = Pdsch(Carrier(24, 15e3), length).ports(users, most)
    assert len(set(np.ravel(ports))) == users * most
    for own, rank in product(ports, range(1, most + 1)):
        assert "".join(map(str, own[:rank])) in PORT_SETS[length].split()


@pytest.mark.sionna
@pytest.mark.parametrize("estimator", ["wiener", pytest.param("doppler-sbl", marks=pytest.mark.slow)])
def test_users_keep_their_ports_as_their_ranks_change(small, monkeypatch, estimator):
    keys = {**DATA, "users": 2, "user_antennas": 4, "mcs": 2, "slots": 1}
    link, _ = small(["perfect"], link=keys, feedback={"ranks": [1, 2, 3]}, dmrs={"estimator": estimator})
    users, sent, dmrs = link.draw(np.random.default_rng(0)).users, [], Pdsch.dmrs
    monkeypatch.setattr(
        Pdsch, "dmrs", lambda self, slot, ports: sent.append(ports) or dmrs(self, slot, ports)
    )
    for ranks in ((3, 3), (1, 2), (2, 1)):
        known = [
            {4: Known(user.eigenvectors[0][..., :rank] / np.sqrt(rank), 12)}
            for user, rank in zip(users, ranks, strict=True)
        ]
        assert link._downlink.run([user.channel for user in users], known, 1e-3, 0)["bler"] == (0, 2)
    assert sent == [[0, 1, 4, 2, 3, 6], [0, 2, 3], [0, 1, 2]]


@pytest.mark.sionna
def test_a_double_symbol_dmrs_on_one_cdm_group_runs_with_a_warning(small, run):
    keys, dmrs = {**DATA, "mcs": 0, "slots": 5}, {"cdm_groups": 1}
    with pytest.warns(ChanestWarning, match="set dmrs.cdm_groups = 2"):
        assert run(*small(["perfect"], link={**keys, "users": 3}, dmrs=dmrs), 30)["bler"] == 0
    with warnings.catch_warnings(action="error", category=ChanestWarning):
        small(["perfect"], link={**keys, "users": 2}, dmrs=dmrs)


@pytest.mark.parametrize(("spacing", "least"), [(15e3, 4), (30e3, 8), (60e3, 16), (120e3, 32)])
def test_a_report_younger_than_the_standard_allows_gets_a_warning(small, spacing, least):
    with pytest.warns(ChanestWarning, match=f"at least {least} slots old"):
        small(link={"subcarrier_spacing": spacing}, feedback={"delay": least - 1})
    with warnings.catch_warnings(action="error", category=ChanestWarning):
        small(link={"subcarrier_spacing": spacing}, feedback={"delay": least})


def test_a_study_of_compression_alone_gets_a_note_in_place_of_that(small):
    with warnings.catch_warnings(action="error", category=ChanestWarning):
        link, _ = small(feedback={"delay": 0})
    assert any("without delay" in note for note in link.notes())


def test_such_a_warning_reaches_the_report(tmp_path):
    link = {"kind": "nr-downlink", "ports": [4, 1], "user_antennas": 1, "slots": 10, "precoder": "off"}
    study = {"snr_db": [10], "trials": 1, "receivers": ["nr-type1"], "channel": {"model": "recorded"}}
    with pytest.warns(ChanestWarning, match="set feedback.delay = 8"):
        run_study({**study, "link": {**link, "subcarrier_spacing": 30e3}}, tmp_path / "out")
    assert "set feedback.delay = 8" in (tmp_path / "out" / "report.html").read_text(encoding="utf-8")


def doppler_link(small, period, intervals=4):
    entry = {"name": "nr-etype2-doppler", "combination": 5, "period": period, "intervals": intervals}
    link, receiver = small([entry], link={"slots": 40}, feedback={"predictor": "true-future"}, doppler=40.0)
    return link, receiver, link.draw(np.random.default_rng(0)).users[0]


@pytest.mark.parametrize(("period", "intervals"), list(product((5, 20, 40), (1, 4))))
def test_the_doppler_codebooks_intervals_are_one_csi_rs_period_apart(small, period, intervals):
    link, receiver, user = doppler_link(small, period, intervals)
    described = forecast(link.cell, receiver, user, user.csi, 0.1).channels[0]
    # The first report acts from slot 4, so its first interval is slots 4 to 8.
    assert np.allclose(described, link.cell.true_csi(user.channel, [6, 11, 16, 21][:intervals]))
    assert any(f"describes {5 * intervals} slots" in note for note in link.notes()) == (
        period != 5 * intervals
    )


@pytest.mark.parametrize(
    ("period", "lost", "expected"),
    [
        (5, [], "00 10 20 30 40 50 60 70"),
        (20, [], "00 01 02 03 40 41 42 43"),
        (40, [], "00 01 02 03 03 03 03 03"),
        (5, [1, 2, 3, 4, 6], "00 01 02 03 03 50 51 70"),
        (10, [2], "00 01 02 03 40 41 60 61"),
        (20, [4], "00 01 02 03 03 03 03 03"),
    ],
)
def test_each_interval_acts_in_its_own_slots_until_a_later_report_arrives(small, period, lost, expected):
    """`expected` names the CSI-RS of the report, and the interval, for each five slots."""
    link, receiver, user = doppler_link(small, period)
    user = replace(user, arrives=~np.isin(np.arange(8), lost))
    scheme, described = receiver.reporting.schemes[1], forecast(link.cell, receiver, user, user.csi, 0.1)
    known = exchange(link.cell, receiver, user, user.csi, 0.1, link.cell.scored).known
    for step, (occasion, interval) in enumerate(map(int, pair) for pair in expected.split()):
        station = scheme.station()
        station.receive(scheme.user().report(described.channels[5 * occasion // period]))
        assert not np.allclose(station.precoder(0), station.precoder(1))
        for slot in range(4 + 5 * step, 9 + 5 * step):
            assert np.allclose(known[slot].precoder, station.precoder(interval))
