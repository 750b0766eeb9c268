"""BPSK against Sionna's blocks and the closed forms, on each link that has it."""

import numpy as np
import pytest
from llrs import sionna
from scipy.special import erfc, expit

from chanest import backend
from chanest.arrays import abs2, gaussian
from chanest.link import ReceiverSpec, scenario_class
from chanest.link.coding.modem import Modem
from chanest.link.coding.qam import Qam
from chanest.link.coding.tables import Coding

pytestmark = pytest.mark.sionna


def build(kind, link, **tables):
    return scenario_class(kind).model_validate({"link": {"modulation": "bpsk", **link}, **tables}).build()


def rates(link, snr_db, trials=1, name="perfect", **options):
    cases = [(link.draw(np.random.default_rng(seed)), snr_db) for seed in range(trials)]
    outcomes = link.evaluate_many(cases, link.receiver(ReceiverSpec(name, name, options)))
    return {key: np.divide(*np.sum([one.metrics[key] for one in outcomes], 0)) for key in outcomes[0].metrics}


def in_awgn(snr):
    return erfc(np.sqrt(snr)) / 2


def in_rayleigh(snr):
    return (1 - np.sqrt(snr / (1 + snr))) / 2


def with_two_branches(snr):
    return in_rayleigh(snr) ** 2 * (3 - 2 * in_rayleigh(snr))


def test_symbols_and_llrs_are_sionnas():
    bpsk, mapping, rng = Qam(1), backend.phy().mapping, np.random.default_rng(0)
    bits = rng.random((2, 100)) < 0.5
    symbols, no = bpsk.map(bits), 10 ** rng.uniform(-1, 1, bits.shape)
    np.testing.assert_array_equal(symbols, 1 - 2.0 * bits)
    y = symbols + np.sqrt(no) * gaussian(rng, no.shape)
    expected = sionna(mapping.Demapper("app", "pam", 1), y, no)
    np.testing.assert_allclose(bpsk.demap(y, no), expected, rtol=1e-4, atol=1e-3)
    assert bpsk.demap(np.array([np.nan, 1]), np.array([1, np.inf])).tolist() == [0, 0]


def test_soft_symbols_follow_bayes_rule():
    rng = np.random.default_rng(0)
    x_hat, no_eff, prior = gaussian(rng, (2, 7)), rng.random((2, 7)) + 0.5, rng.standard_normal((2, 7))
    prior[0, :2] = np.inf, -np.inf
    minus = expit(prior + (abs2(x_hat - 1) - abs2(x_hat + 1)) / no_eff)
    mean, variance = Qam(1).moments(prior, x_hat, no_eff)
    np.testing.assert_allclose([mean, variance], [1 - 2 * minus, 4 * minus * (1 - minus)], atol=1e-6)


@pytest.mark.parametrize(
    ("model", "antennas", "snr_db", "closed_form"),
    [
        ("awgn", 1, -3, in_awgn),
        ("awgn", 1, 3, in_awgn),
        ("rayleigh", 1, 6, in_rayleigh),
        ("rayleigh", 2, 0, with_two_branches),
    ],
)
def test_the_ofdm_link_has_the_closed_form_ber(model, antennas, snr_db, closed_form):
    grid = {"fft_size": 8, "cyclic_prefix": 2, "symbols": 30_000, "antennas": antennas, "code": "none"}
    link = build("ofdm", grid, channel={"model": model}, pilots={"count": 1})
    assert rates(link, snr_db)["ber"] == pytest.approx(closed_form(10 ** (snr_db / 10)), rel=0.04)


def test_uncoded_bpsk_and_qpsk_agree_against_ebno():
    grid = {"fft_size": 8, "cyclic_prefix": 2, "symbols": 20_000, "code": "none", "snr": "ebno"}
    for modulation in ("bpsk", "qpsk"):
        link = build(
            "ofdm", grid | {"modulation": modulation}, channel={"model": "awgn"}, pilots={"count": 1}
        )
        # The bits get 7 of the 8 subcarriers, and 8 of the 10 samples.
        assert rates(link, 3)["ber"] == pytest.approx(in_awgn(10**0.3 * 0.7), rel=0.04)


def test_the_fdd_link_has_the_closed_form_ber():
    settings = {"antennas": 32, "slots": 30, "warmup": 0, "symbols": 4000, "code": "none"}
    link = build("fdd", settings | {"data_power_db": -15})
    gains = abs2(link.draw(np.random.default_rng(0)).users[0].h).sum(axis=-1)
    assert rates(link, 0)["ber"] == pytest.approx(in_awgn(10**-1.5 * gains).mean(), rel=0.04)


@pytest.mark.parametrize("code", ["turbo", pytest.param("ldpc", marks=pytest.mark.slow)])
def test_a_code_needs_3_db_less_than_with_qpsk(code):
    """QPSK is two BPSK streams, each with half of the energy."""

    def bler(modulation, symbols, no):
        modem = Modem(Coding(modulation=modulation, code=code, codeword_bits=301), symbols)
        rng = np.random.default_rng(0)
        frame = modem.transmit(rng, 400)
        y = frame.symbols + np.sqrt(no) * gaussian(rng, frame.symbols.shape)
        return np.divide(*modem.score(frame, y, np.full(y.shape, no))["bler"])

    with_qpsk = bler("qpsk", 301, 0.7)
    assert 0.05 < with_qpsk < 0.6
    assert bler("bpsk", 602, 1.4) == pytest.approx(with_qpsk, rel=0.3)


@pytest.mark.slow
def test_decoded_symbols_improve_the_estimate():
    grid = {"fft_size": 96, "subcarrier_spacing": 30e3, "cyclic_prefix": 8, "code": "ldpc"}
    channel = {"model": "sparse", "delays": [0, 3e-7, 9e-7, 1.4e-6], "powers_db": [0] * 4, "doppler": 0.01}
    link = build("ofdm", grid, channel=channel, pilots={"spacing": 6, "symbols": [2, 11]})
    perfect = rates(link, 1, 30)
    plain, aided = (rates(link, 1, 30, "doppler-sbl", data_aided=passes) for passes in (0, 3))
    assert perfect["bler"] <= aided["bler"] < plain["bler"]
    assert aided["rmse"] < plain["rmse"]
