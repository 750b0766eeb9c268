"""The PDSCH from the reports to the decoder."""

import numpy as np
import pytest

from chanest.arrays import abs2, gaussian
from chanest.channels.base import precoded
from chanest.feedback import CQI_TABLES
from chanest.link.coding.mcs import mcs_entries
from chanest.link.nr.adaptation import OuterLoop, cqi_thresholds_db, precode
from chanest.link.nr.carrier import Carrier
from chanest.link.nr.pdsch import Pdsch
from chanest.link.nr.reports import Known
from chanest.link.nr.tables import NrSettings
from chanest.receivers.nr.dmrs import WienerDmrs

pytestmark = pytest.mark.sionna


@pytest.mark.parametrize(
    ("length", "groups", "layers", "position"), [(1, 2, 3, 1), (2, 2, 8, 1), (2, 1, 3, 0)]
)
def test_the_wiener_filter_separates_the_layers_and_knows_its_error(rays, length, groups, layers, position):
    rng, carrier = np.random.default_rng(0), Carrier(25, 15e3)
    pdsch, channel = Pdsch(carrier, length, position, groups), rays(rng, 2, 8, doppler=1.0, delay=3e-6)
    h = precoded(
        channel, carrier.times(0, np.arange(14)), carrier.frequencies, gaussian(rng, (7, 8, layers)), 48
    )
    dmrs = pdsch.dmrs(0, np.ravel(pdsch.ports(layers, 1)))
    y = (h * dmrs).sum(axis=1) + 0.3 * gaussian(rng, (2, 14, 300))
    h_hat, err_var = WienerDmrs(pdsch.dmrs_symbols, 48)(y, 0.09, dmrs)
    assert abs2(h_hat - h).mean() < 0.09 / 4
    assert abs2(h_hat - h).mean() == pytest.approx(err_var.mean(), rel=0.3)


@pytest.mark.parametrize(
    "estimator", ["ideal", "wiener", pytest.param("doppler-sbl", marks=pytest.mark.slow)]
)
def test_a_fixed_mcs_delivers_its_transport_blocks_or_nothing(small, run, estimator):
    keys = {"precoder": "rzf", "mcs": 5, "users": 3, "slots": 5}
    link, receiver = small(
        link=keys, feedback={"ranks": [2]}, dmrs={"estimator": estimator}, doppler=1.0, receivers=["perfect"]
    )
    clear, noisy = run(link, receiver, 40), run(link, receiver, -20)
    assert (clear["ber"], clear["bler"], noisy["bler"], noisy["throughput"]) == (0, 0, 1, 0)
    # 8 symbols of data on 2 layers hold 6804 bits at this MCS, which the standard rounds to 6784.
    assert clear["throughput"] == pytest.approx(3 * 6784 / 1e3)


def test_blocks_fail_where_the_precoded_snr_passes_the_codes_threshold(small, run):
    keys = {"precoder": "rzf", "mcs": 3, "user_antennas": 1, "slots": 5}
    link, receiver = small(["perfect"], link=keys, dmrs={"estimator": "ideal"}, doppler=0.0)
    user = link.draw(np.random.default_rng(0)).users[0]
    gains = abs2(user.csi[0] @ np.repeat(user.eigenvectors[0], 4, axis=0))
    snr_db = np.arange(-20, 10, 0.1)
    capacity = [np.log2(1 + gains * 10 ** (db / 10)).mean() for db in snr_db]
    shannon_db = np.interp(2 * 449 / 1024, capacity, snr_db)
    assert run(link, receiver, shannon_db)["bler"] == 1
    assert run(link, receiver, shannon_db + 2.5)["bler"] == 0


@pytest.mark.filterwarnings("ignore:Every report is lost")
def test_the_precoder_meets_the_true_channel_so_lost_reports_cost_blocks(small, run):
    keys = {"precoder": "rzf", "mcs": 5, "users": 2, "user_antennas": 1, "slots": 5}
    blers = [
        run(*small(["perfect-report"], doppler=1.0, link=keys, feedback={"loss_rate": rate}))["bler"]
        for rate in (0, 1)
    ]
    assert blers == [0, 1]


def test_rzf_is_the_textbooks_and_the_station_expects_the_loss_of_sharing():
    rng, link = np.random.default_rng(0), NrSettings(ports=[4, 1], prbs=24, users=2)
    v = np.linalg.qr(gaussian(rng, (2, 6, 8, 1)))[0]
    w = precode(link, [Known(one, 9) for one in v]).w
    h = v[..., 0].conj().swapaxes(0, 1) * 10 ** (cqi_thresholds_db(2)[9] / 20)
    expected = h.conj().swapaxes(1, 2) @ np.linalg.inv(h @ h.conj().swapaxes(1, 2) + 2 * np.eye(2))
    assert np.allclose(w, expected / np.linalg.norm(expected, axis=1, keepdims=True) / np.sqrt(2), atol=1e-5)
    orthogonal = [
        Known(np.tile(np.eye(8)[:, own] / np.sqrt(len(own)), (6, 1, 1)), 9) for own in ([0], [1, 2, 3])
    ]
    shares = np.array(precode(link, orthogonal).sinr_db) - cqi_thresholds_db(2)[9]
    assert shares == pytest.approx(10 * np.log10([1 / 4, 3 / 4]), abs=1e-3)


@pytest.mark.parametrize("table", [1, 2])
def test_a_cqi_maps_to_the_mcs_of_its_own_modulation_and_rate(table):
    loop = OuterLoop(NrSettings(mcs_table=table))
    chosen = [mcs_entries(table)[loop.choose(db)] for db in cqi_thresholds_db(table)]
    assert chosen[2:] == list(CQI_TABLES[table][2:])


@pytest.mark.parametrize("target", [0.1, 0.3])
def test_the_outer_loop_reaches_its_target_though_the_cqi_is_too_high(target):
    rng, loop, failures = np.random.default_rng(0), OuterLoop(NrSettings(target_bler=target)), []
    for supported in rng.normal(10, 2, 2000):
        mcs = loop.choose(20.0)
        loop.learn(mcs, mcs <= supported)
        failures.append(mcs > supported)
    assert np.mean(failures) == pytest.approx(target, abs=0.01)


@pytest.mark.slow
def test_the_adaptive_link_keeps_near_its_target_bler(small, run):
    link, receiver = small(link={"precoder": "rzf", "warmup": 34, "slots": 200}, feedback={"ranks": [1, 2]})
    assert run(link, receiver, 5, trials=2)["bler"] == pytest.approx(0.1, abs=0.03)
