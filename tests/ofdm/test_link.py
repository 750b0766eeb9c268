import numpy as np
import pytest
from grids import comb, grid_with, run, scene
from scipy.special import erfc

from chanest import backend
from chanest.arrays import abs2, gaussian
from chanest.link import ReceiverSpec
from chanest.link.coding.modem import Modem
from chanest.link.coding.tables import Coding
from chanest.link.ofdm.settings import OfdmScenario
from chanest.link.pusch.chain import _config
from chanest.link.pusch.settings import PuschScenario
from chanest.metrics import to_db
from chanest.receivers import register_estimator
from chanest.studies import load_study, run_study

pytestmark = pytest.mark.sionna


def build(channel=None, pilots=None, **link):
    tables = {
        "link": {"code": "none", **link},
        "channel": channel or {"model": "awgn"},
        "pilots": pilots or {},
    }
    return OfdmScenario.model_validate(tables).build()


def measure(link, name, snr_db, trials=1, **options):
    receiver = link.receiver(ReceiverSpec(name, name, options))
    outcomes = [link.evaluate(link.draw(np.random.default_rng(n)), snr_db, receiver) for n in range(trials)]
    totals = {key: np.sum([one.metrics[key] for one in outcomes], axis=0) for key in outcomes[0].metrics}
    return {key: numerator / denominator for key, (numerator, denominator) in totals.items()}


def closed_form_ber(modulation, channel, snr):
    def tail(level):
        """The mean of Q(sqrt(level snr |h|^2))."""
        half = level * snr / 2
        return erfc(np.sqrt(half)) / 2 if channel == "awgn" else (1 - np.sqrt(half / (1 + half))) / 2

    return tail(1) if modulation == "qpsk" else (3 * tail(1 / 5) + 2 * tail(9 / 5) - tail(5)) / 4


@pytest.mark.parametrize("channel", ["awgn", "rayleigh"])
@pytest.mark.parametrize(("modulation", "snr_db"), [("qpsk", 5), ("16-qam", 12)])
def test_perfect_csi_gives_the_closed_form_ber(modulation, snr_db, channel):
    link = build(
        {"model": channel}, {"count": 1}, fft_size=8, cyclic_prefix=2, symbols=15_000, modulation=modulation
    )
    expected = closed_form_ber(modulation, channel, 10 ** (snr_db / 10))
    assert measure(link, "perfect", snr_db)["ber_uncoded"] == pytest.approx(expected, rel=0.04)


@pytest.mark.parametrize(
    "link",
    [
        {},
        {"subcarriers": 40, "dc_null": True},
        {"users": 2, "antennas": 2},
        {"subcarriers": 40, "domain": "time"},
    ],
    ids=["full", "guards", "users", "time"],
)
def test_the_measured_snr_is_the_requested_one(link):
    channel = {
        "model": "sparse",
        "rolloff": 0.5,
        "doppler": 0.05,
        "delays": [0, 4e-7, 2.6e-6],
        "powers_db": [0, 0, 0],
    }
    link = build(channel, {"count": 8}, fft_size=64, cyclic_prefix=20, symbols=400, **link)
    trials = [link.draw(np.random.default_rng(seed)) for seed in range(12)]
    signal, noise = np.mean(
        [abs2(np.array([t.reception.y, t.noise]))[..., link.layout.used] for t in trials], (0, 2, 3, 4, 5)
    )
    assert to_db(signal / (noise * link.noise_variance(7))) == pytest.approx(7, abs=0.2)


def test_ebno_is_sionnas():
    link = build(snr="ebno", modulation="16-qam")
    expected = backend.phy().utils.ebnodb2no(3.0, 4, 1.0, link.grid)
    assert link.noise_variance(3.0) == pytest.approx(float(expected), rel=2e-3)


@pytest.mark.parametrize(("code", "modulation", "snr_db"), [("turbo", "qpsk", 3.5), ("ldpc", "256-qam", 19)])
def test_codes_correct_errors_and_survive_extreme_inputs(code, modulation, snr_db):
    modem, rng = (
        Modem(Coding(code=code, modulation=modulation, codeword_bits=400), 1000),
        np.random.default_rng(0),
    )
    frame = modem.transmit(rng, 2)

    def score(no):
        noisy = frame.symbols + np.sqrt(no) * gaussian(rng, frame.symbols.shape)
        return {key: a / b for key, (a, b) in modem.score(frame, noisy, np.full(noisy.shape, no)).items()}

    noisy = score(10 ** (-snr_db / 10))
    assert noisy["ber"] < 0.002 < 0.04 < noisy["ber_uncoded"]
    assert score(0.0) == {"ber": 0, "ber_uncoded": 0, "bler": 0}
    assert score(np.nan)["ber"] == pytest.approx(0.5, abs=0.05)


@pytest.mark.parametrize("profile", ["A", "D"])
def test_the_true_statistics_of_a_tdl_are_sionnas(profile):
    link = build(
        {"model": "tdl", "profile": profile, "speed": 30}, {"count": 8}, fft_size=32, cyclic_prefix=8
    )
    statistics, ofdm = link.draw(np.random.default_rng(0)).reception.statistics, backend.phy().ofdm
    frequency = ofdm.tdl_freq_cov_mat(profile, 15e3, 32, 100e-9)
    time = ofdm.tdl_time_cov_mat(profile, 30.0, 3.5e9, link.grid.ofdm_symbol_duration, 14, np.arccos(0.7))
    np.testing.assert_allclose(statistics.frequency_covariance(), backend.to_numpy(frequency), atol=2e-3)
    np.testing.assert_allclose(statistics.time_covariance(14), backend.to_numpy(time), atol=2e-3)


@pytest.mark.parametrize("rounding", [1e-17j, 1e-21j, 1e-30j])
def test_lmmse_loses_no_subcarrier_to_rounding_in_its_covariance(rounding):
    grid = grid_with(comb(shape=(14, 32)))
    h, y = scene(grid, no=1e-4, delays=[0.0], doppler=0.0)
    estimator = backend.lmmse_estimator(grid, np.ones((14, 14)), np.ones((32, 32)) + rounding * np.eye(32))
    np.testing.assert_allclose(run(estimator, y, 1e-4)[0], h, atol=0.02)


def test_the_receivers_rank_as_their_knowledge_does():
    link = build({"model": "tdl", "delay_spread": 5e-7}, {"spacing": 4, "symbols": [2, 11]}, fft_size=96)
    names = ("genie", "lmmse", "doppler-sbl", "ls-linear", "ls-nearest")
    genie, lmmse, ours, linear, nearest = (to_db(measure(link, name, 15, 12)["rmse"]) for name in names)
    assert genie < lmmse < linear - 3 < nearest - 3
    assert genie < ours < lmmse + 1


@pytest.mark.parametrize("doppler", [0.0, 0.05])
def test_the_time_domain_has_the_closed_form_inter_carrier_interference(doppler):
    channel = {"model": "sparse", "doppler": doppler}
    link = build(channel, {"count": 8}, fft_size=64, cyclic_prefix=20, symbols=300, domain="time")
    measured = np.mean(
        [abs2(link.draw(np.random.default_rng(seed)).reception.interference) for seed in range(6)]
    )
    assert measured == pytest.approx((np.pi * doppler * 64 / 84) ** 2 / 6, rel=0.15, abs=1e-9)


def test_a_users_estimator_runs_by_name_or_by_path():
    register_estimator("my-ls", backend.phy().ofdm.LSChannelEstimator)
    link = build({"model": "sparse"})
    names = ("my-ls", "sionna.phy.ofdm:LSChannelEstimator")
    own = [measure(link, name, 10, interpolation_type="lin")["rmse"] for name in names]
    assert own == pytest.approx([measure(link, "ls-linear", 10)["rmse"]] * 2, rel=1e-5)


def test_support_is_scored_only_where_the_channel_has_one():
    on_taps = {"model": "sparse", "profile": "random", "num_paths": 3, "num_taps": 15}
    assert measure(build(on_taps), "doppler-sbl", 30, 3)["support_f1"] == 1
    assert "srr" not in measure(build({"model": "sparse"}), "km-sbl", 30)


@pytest.mark.parametrize(
    ("tables", "receiver", "message"),
    [
        ({"subcarriers": 300}, "perfect", "link.subcarriers must be at most 256"),
        ({"antennas": 1024, "symbols": 10_000}, "perfect", "the limit is"),
        ({"slots": 2, "warmup": 2}, "perfect", "link.warmup must be less"),
        ({"code": "turbo", "code_rate": 0.8}, "perfect", "must be 0.5 or 0.333"),
        ({"code": "turbo", "decoder": "layered"}, "perfect", 'needs link.code = "ldpc"'),
        ({"pilots": {"spacing": 1}}, "perfect", "hold 0 bits"),
        ({"channel": {"model": "recorded"}}, "genie", "not offered"),
        ({"channel": {"model": "sparse", "delays": [0, 200], "powers_db": [0, 0]}}, "perfect", "in seconds"),
        ({}, "ls-lin", "Did you mean 'ls-linear'"),
    ],
)
def test_bad_settings_name_their_cause(tables, receiver, message):
    with pytest.raises(ValueError, match=message):
        build(**tables).receiver(ReceiverSpec(receiver, receiver))


def test_pusch_decodes_with_the_estimate_that_it_is_handed():
    link = PuschScenario.model_validate({"link": {"users": 2, "antennas": 4, "prbs": 4}}).build()
    ours, baseline = measure(link, "doppler-sbl", 25), measure(link, "ls-linear", 25)
    assert ours["bler"] == 0 < ours["rmse"] < baseline["rmse"] / 2
    assert measure(link, "ls-linear", -5)["bler"] == 1


def test_pusch_decodes_the_same_bits_as_sionnas_receiver():
    scenario = PuschScenario.model_validate({"link": {"users": 2, "antennas": 2, "prbs": 2}})
    link, nr, snr_db = scenario.build(), backend.phy().nr, 7.0
    trial, no = link.draw(np.random.default_rng(0)), link.noise_variance(snr_db)
    y = trial.reception.y + np.sqrt(no) * trial.noise
    transmitter = nr.PUSCHTransmitter([_config(scenario.link, scenario.pilots, user) for user in range(2)])
    theirs = backend.compiled(nr.PUSCHReceiver(transmitter), xla=False)(y[None], no) > 0
    receiver = link.receiver(ReceiverSpec("ls-linear", "ls-linear"))
    # Wrong bits depend on every log-likelihood ratio, so they make the sharper comparison.
    assert 0 < np.mean(theirs != trial.sent) < 0.4
    assert link.evaluate(trial._replace(sent=theirs), snr_db, receiver).metrics["ber"] == (0, theirs.size)


def preset_rmse(name, **overrides):
    table = run_study(load_study(name, {"link.code": "none", **overrides})).table
    return to_db(table[table.metric == "rmse"].pivot(index="snr_db", columns="receiver", values="value"))


def test_pedestrian_b():
    rmse = preset_rmse(
        "ofdm-pedb", snr_db=[20], trials=4, receivers=["doppler-sbl", "km-sbl", "ls-linear", "genie"]
    )
    assert (rmse["km-sbl"] < rmse["ls-linear"] - 12).all()
    assert (rmse["doppler-sbl"] < rmse["genie"] + 2.5).all()


def test_the_urban_task_has_the_noise_of_ebnodb2no_and_three_codewords():
    link = load_study("umi-uplink", {"channel.spec_version": "16.1"}).points[0].setup.scenario.build()
    expected = backend.phy().utils.ebnodb2no(-10.0, 4, 0.6, link.grid)
    assert link.noise_variance(-10.0) == pytest.approx(float(expected), rel=1e-3)
    assert link.bits_per_slot == pytest.approx(3 * 0.6 * 9984, abs=3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*spec_version")
def test_the_urban_task_gains_as_much_over_least_squares_as_the_leaderboards_best():
    rmse = preset_rmse("umi-uplink", trials=8, receivers=["doppler-sbl", "ls-linear"])
    # A few users' own powers move both errors alike.
    assert (rmse["ls-linear"] - rmse["doppler-sbl"] > [14.5, 13.4, 10.6]).all()


@pytest.mark.slow
@pytest.mark.parametrize("profile", ["A", "C"])
def test_stateful_tracking_comes_close_to_lmmse_with_the_same_slots_and_the_true_covariances(profile):
    rmse = preset_rmse("ofdm-tdl", snr_db=[10, 20], trials=12, **{"channel.profile": profile})
    assert (rmse["doppler-sbl"] < rmse["lmmse, one slot"] - 1.5).all()
    assert (rmse["genie"] < rmse["doppler-sbl"]).all()
    assert (rmse["doppler-sbl"] < rmse["lmmse"] + 1.2).all()
