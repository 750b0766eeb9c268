"""Rank, CQI and the two parts of a full report."""

from dataclasses import dataclass

import numpy as np
import pytest
from feedback import standard
from feedback.cases import STUDY, channel_of, multipath
from scipy.special import logsumexp

from chanest import InputError, feedback
from chanest.arrays import adjoint, gaussian
from chanest.feedback import CQI_TABLES, CsiReporting, eigenvectors, layer_sinr, select_cqi, sgcs
from chanest.feedback.cqi import information_curve

H = multipath(np.random.default_rng(0), (8, 2), 52)
ALL_RANKS = (1, 2, 3, 4)
EFFICIENCIES = {
    1: ".1523 .2344 .3770 .6016 .8770 1.1758 1.4766 1.9141 2.4063 2.7305 3.3223 3.9023 4.5234 5.1152 5.5547",
    2: ".1523 .377 .877 1.4766 1.9141 2.4063 2.7305 3.3223 3.9023 4.5234 5.1152 5.5547 6.2266 6.9141 7.4063",
}


def exchange(reporting, h, noise_var):
    return reporting.station().receive(reporting.user().report(h, noise_var))


@pytest.mark.parametrize("table", EFFICIENCIES)
def test_the_tables_give_the_standards_efficiencies_and_every_cqi_is_reached_below_capacity(table):
    expected = np.array([0, *EFFICIENCIES[table].split()], float)
    assert [entry.efficiency for entry in CQI_TABLES[table]] == pytest.approx(expected, abs=6e-5)
    ratios = 10 ** np.arange(-1.5, 3.2, 0.05)
    chosen = [select_cqi([ratio], table, margin_db=0) for ratio in ratios]
    assert chosen == sorted(chosen)
    assert set(chosen) == set(range(16))
    assert (expected[chosen] < np.log2(1 + ratios)).all()


@pytest.mark.parametrize(
    ("points", "snr_db"), [([-1, 1], 0), ([-3, -1, 3, 1], 8), ([7, 5, 1, 3, -7, -5, -1, -3], 14)]
)
def test_the_mutual_information_is_that_of_a_simulated_demapper(points, snr_db):
    """`points` is one axis of the QAM, in the order of its Gray labels."""
    rng, bits = np.random.default_rng(0), len(points).bit_length() - 1
    points = np.array(points) / np.std(points) * 10 ** (snr_db / 20)
    sent = rng.integers(len(points), size=50_000)
    metric = -(((points[sent] + rng.standard_normal(len(sent)))[:, None] - points) ** 2) / 2
    information = 0
    for bit in range(bits):
        agrees = (sent[:, None] ^ np.arange(len(points))) >> bit & 1 == 0
        information += 1 + np.mean(logsumexp(metric, 1, agrees) - logsumexp(metric, 1)) / np.log(2)
    assert np.interp(snr_db, *information_curve(2 * bits)) == pytest.approx(2 * information, abs=0.03)


def test_a_strong_block_cannot_make_up_for_a_dead_one():
    assert CQI_TABLES[1][select_cqi([1e9, 0])].efficiency == pytest.approx(2.7305, abs=1e-4)


def test_the_sinr_is_that_of_an_explicit_lmmse_filter():
    w = gaussian(np.random.default_rng(0), (13, 32, 3))
    for block in (0, 7, 51):
        a = H[block] @ w[block // 4]
        equaliser = adjoint(a) @ np.linalg.inv(a @ adjoint(a) + 0.3 * np.eye(4))
        powers = abs(equaliser @ a) ** 2
        rest = powers.sum(axis=1) - powers.diagonal() + 0.3 * np.sum(abs(equaliser) ** 2, axis=1)
        assert layer_sinr(H, w, 0.3)[block] == pytest.approx(powers.diagonal() / rest)


@pytest.mark.parametrize(
    ("name", "options", "bits"),
    [
        ("nr-type1", {}, 4),
        ("nr-type1", {"ranks": ALL_RANKS, "subband_cqi": True}, 2 + 4 + 26),
        ("nr-etype2", {}, 4 + 2),
        ("nr-etype2", {"ranks": (1, 2, 3), "combination": 6}, 2 + 4 + 6),
        ("nr-etype2", {"ranks": (2,), "subbands": 26, "subband_cqi": True}, 4 + 26 + 3),
        ("nr-etype2-doppler", {"ranks": (1, 2), "combination": 2}, 1 + 4 + 5),
    ],
)
def test_the_length_of_part_1(name, options, bits):
    reporting = CsiReporting(name, **STUDY | options)
    report = reporting.user().report(H, 1.0)
    assert reporting.part1_bits == bits
    csi = reporting.station().receive(report)
    assert np.allclose(reporting.schemes[csi.rank].station().receive(report[bits:]), csi.precoder)


def test_a_report_reads_field_by_field_as_the_standard_orders_it():
    h = H * np.repeat(np.geomspace(0.3, 3, 13), 4)[:, None, None]
    reporting = CsiReporting("nr-etype2", **STUDY, ranks=(2, 3), combination=4, cqi_table=2, subband_cqi=True)
    bits = reporting.user().report(h, 1.0)
    take, part2 = standard.fields(bits)
    rank, cqi, offsets, count = 2 + take(1), take(4), [take(2) for _ in range(13)], 1 + take(5)
    w = standard.etype2(part2, count, **STUDY, rank=rank, combination=4)[0]

    sinr = layer_sinr(h, w, 1.0)
    differences = np.array([select_cqi(part, 2) for part in np.split(sinr, 13)]) - cqi
    assert cqi == select_cqi(sinr, 2)
    assert offsets == [3 if difference < 0 else min(difference, 2) for difference in differences]
    assert {2, 3} < set(offsets)
    csi = reporting.station().receive(bits)
    assert (csi.rank, csi.cqi) == (rank, cqi)
    assert np.array_equal(csi.subband_cqi, cqi + np.clip(differences, -1, 2))
    assert np.allclose(csi.precoder, w)


@pytest.mark.parametrize("name", feedback.scheme_names())
def test_the_rank_promises_the_most_bits_and_rises_with_the_snr(name):
    chosen = []
    for noise_var in (100, 1, 1e-4):
        fixed = [exchange(CsiReporting(name, **STUDY, ranks=[rank]), H, noise_var) for rank in ALL_RANKS]
        chosen.append(exchange(CsiReporting(name, **STUDY, ranks=ALL_RANKS), H, noise_var).rank)
        assert chosen[-1] == 1 + np.argmax([csi.rank * CQI_TABLES[1][csi.cqi].efficiency for csi in fixed])
    assert chosen[0] == 1 < chosen[1] <= chosen[2]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", ["nr-type1", "nr-etype2"])
def test_few_antennas_no_noise_no_signal_and_any_scale(name):
    reporting = CsiReporting(name, **STUDY, ranks=ALL_RANKS)
    assert exchange(reporting, H[:, :2], 0)[1:3] == (2, 15)
    assert exchange(reporting, 0 * H, 1)[1:3] == exchange(reporting, 0 * H, 0)[1:3] == (1, 0)
    assert exchange(reporting, 1e-9 * H, 1e-18)[1:3] == exchange(reporting, H, 1)[1:3]


def test_the_station_holds_its_csi_over_a_loss_and_over_a_bad_report():
    reporting = CsiReporting("nr-etype2", **STUDY, ranks=(1, 2, 3))
    station, bits = reporting.station(), reporting.user().report(H, 1.0)
    assert station.receive(None)[1:3] == (1, 0)
    csi = station.receive(bits)
    other_count = bits ^ (np.arange(len(bits)) == reporting.part1_bits - 1)
    for wrong, message in [
        (bits[:5], "Part 1"),
        (bits | 1, "rank indicator is 3"),
        (other_count, "another length"),
    ]:
        with pytest.raises(InputError, match=message):
            station.receive(wrong)
    np.testing.assert_equal(station.receive(None), csi)
    assert np.array_equal(station.precoder(3), csi.precoder)


def test_a_full_report_carries_later_intervals():
    still, moving = (np.kron([1, 0], standard.v(8, 2, m1, 0)) for m1 in (0, 8))
    w = np.tile(np.array([still + moving, still - moving])[:, None, :, None], (1, 13, 1, 1))
    reporting = CsiReporting("nr-etype2-doppler", **STUDY, intervals=2)
    station = reporting.station()
    station.receive(reporting.user().report(channel_of(w), 1.0))
    assert sgcs([station.precoder(0), station.precoder(1)], w) == pytest.approx(1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rank": 2}, "list of ranks"),
        ({"ranks": 2}, "list of ranks"),
        ({"ranks": []}, "empty"),
        ({"ranks": [0, 1]}, "Each of ranks"),
        ({"cqi_table": 3}, "cqi_table"),
        ({"ranks": ALL_RANKS, "combination": 7}, "rank 1 or 2"),
    ],
)
def test_bad_settings_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        CsiReporting("nr-etype2", **STUDY, **options)


def test_bad_calls_are_refused():
    user = CsiReporting("nr-type1", **STUDY).user()
    with pytest.raises(InputError, match="noise_var must be at least 0"):
        user.report(H, -1)
    with pytest.raises(InputError, match="no report to acknowledge"):
        user.acknowledge(True)
    with pytest.raises(InputError, match="not dB"):
        select_cqi([-3.0])


@dataclass(kw_only=True)
class Signs(feedback.Scheme):
    """A scheme with memory: each report has the signs of the station's error."""

    def user(self):
        return SignsUser(self)

    def station(self):
        return SignsStation(self)


class SignsStation(feedback.Station):
    def __init__(self, scheme):
        self.w = scheme.default_precoder()

    def receive(self, bits):
        if bits is not None:
            self.w = self.w + 0.1 * (bits - 0.5).view(complex).reshape(self.w.shape)
        return self.w


class SignsUser(feedback.User):
    def __init__(self, scheme):
        self.scheme, self.copy = scheme, scheme.station()

    def report(self, h):
        error = eigenvectors(h, self.scheme.subbands, self.scheme.rank) - self.copy.w
        self.sent = error.ravel().view(float) > 0
        return self.sent

    def acknowledge(self, received):
        self.copy.receive(self.sent if received else None)


@pytest.mark.parametrize("acknowledged", [True, False])
def test_the_cqi_of_an_own_scheme_with_memory_is_that_of_the_stations_precoder(acknowledged):
    rng, reporting = np.random.default_rng(0), CsiReporting(Signs, ports=(4, 1), subbands=2, ranks=(1, 2))
    user, station, ranks = reporting.user(), reporting.station(), set()
    for _ in range(40):
        h, noise_var = multipath(rng, (4, 1), 8), 10 ** rng.uniform(-1.5, 1)
        bits, arrived = user.report(h, noise_var), not acknowledged or rng.random() < 0.6
        csi = station.receive(bits if arrived else None)
        if acknowledged:
            user.acknowledge(arrived)
        if arrived:
            assert csi.cqi == select_cqi(layer_sinr(h, csi.precoder, noise_var))
            ranks.add(csi.rank)
    assert ranks == {1, 2}
