"""The data-aided receiver on the OFDM and PUSCH links."""

from functools import partial
from itertools import product

import numpy as np
import pytest

import chanest
from chanest.arrays import abs2, gaussian
from chanest.link import ReceiverSpec
from chanest.link.coding.qam import Qam
from chanest.link.ofdm.settings import OfdmScenario
from chanest.link.pusch.settings import PuschScenario

pytestmark = pytest.mark.sionna


def ofdm(doppler=0.02, **link):
    grid = {"fft_size": 96, "subcarrier_spacing": 30e3, "cyclic_prefix": 8}
    coding = {"modulation": "16-qam", "code": "ldpc", "codeword_bits": 6000}
    channel = {
        "model": "sparse",
        "delays": [0, 3e-7, 5e-7, 9e-7, 1.4e-6],
        "powers_db": [0] * 5,
        "doppler": doppler,
    }
    tables = {"link": grid | coding | link, "channel": channel, "pilots": {"spacing": 6, "symbols": [2, 11]}}
    return OfdmScenario.model_validate(tables).build()


def pusch(speed=30.0, **link):
    channel = {"model": "cdl", "profile": "B", "delay_spread": 300e-9, "speed": speed}
    return PuschScenario.model_validate({"link": {"prbs": 4, **link}, "channel": channel}).build()


def receiver(link, name="doppler-sbl", **options):
    return link.receiver(ReceiverSpec(name, name, options))


def failures(link, snr_db, trials, *receivers):
    """The failed blocks, [receivers, trials]."""
    cases = [(link.draw(np.random.default_rng(seed)), snr_db) for seed in range(trials)]
    return np.array([[one.metrics["bler"][0] for one in link.evaluate_many(cases, own)] for own in receivers])


@pytest.mark.parametrize("bits", [2, 4, 8])
def test_soft_symbols_are_the_sums_over_the_constellation(bits):
    rng, qam = np.random.default_rng(0), Qam(bits)
    x_hat, no_eff, prior = gaussian(rng, 7), rng.random(7) + 0.05, 2 * rng.standard_normal((7, bits))
    labels = np.array(list(product([0, 1], repeat=bits)))
    chances = np.exp(prior @ labels.T - abs2(x_hat[:, None] - qam.points) / no_eff[:, None])
    chances /= chances.sum(axis=1, keepdims=True)
    mean, variance = qam.moments(prior.ravel(), x_hat, no_eff)
    np.testing.assert_allclose(mean, chances @ qam.points, atol=1e-5)
    np.testing.assert_allclose(variance, chances @ abs2(qam.points) - abs2(mean), atol=1e-5)
    # A known bit outweighs any estimate, and an erased symbol has none.
    certain = np.where(prior > 0, np.inf, -np.inf).ravel()
    mean, variance = qam.moments(certain, np.r_[np.nan, x_hat[1:]], np.r_[np.inf, 1e-12 * no_eff[1:]])
    np.testing.assert_allclose([mean, variance], [qam.map(certain > 0), np.zeros(7)], atol=1e-6)


@pytest.mark.parametrize(
    ("build", "link", "snr_db", "trials"),
    [
        (ofdm, {}, 11, 30),
        (ofdm, {"code": "turbo", "codeword_bits": 2400, "users": 2, "antennas": 3}, 9, 12),
        (pusch, {"users": 2, "layers": 2, "antennas": 8, "polarisation": "cross"}, 6, 10),
    ],
)
def test_it_recovers_most_of_the_gap_and_loses_no_block(build, link, snr_db, trials):
    link = build(**link)
    perfect, plain, aided = failures(
        link, snr_db, trials, receiver(link, "perfect"), receiver(link), receiver(link, data_aided=3)
    )
    assert (aided <= plain).all()
    assert plain.sum() > perfect.sum() + 3
    assert aided.sum() < (plain.sum() + perfect.sum()) / 2


@pytest.mark.parametrize("modulation", ["qpsk", "256-qam"])
def test_it_loses_no_block_at_any_snr(modulation):
    link = ofdm(modulation=modulation, doppler=0.005)
    for snr_db in (-10, 3, 21, 30):
        plain, aided = failures(link, snr_db, 2, receiver(link), receiver(link, data_aided=2))
        assert (aided <= plain).all()


@pytest.mark.parametrize("build", [ofdm, pusch])
def test_it_works_from_y_alone(build):
    """The sent bits, the true channel and its statistics change the counts, and nothing else."""
    link = build()
    aided, trial, other = receiver(link, data_aided=2), *(link.draw(np.random.default_rng(n)) for n in (3, 4))
    blind = trial._replace(sent=other.sent, reception=other.reception._replace(y=trial.reception.y))
    for snr_db in (7, 10, 13):
        one, another = (link.evaluate(own, snr_db, aided).metrics for own in (trial, blind))
        assert one["err_var"][0] == another["err_var"][0]
        assert another["bler"][0] == another["bler"][1]


@pytest.mark.parametrize(("snr_db", "most"), [(2, 0.95), (12, 1.15)])
def test_streams_that_are_hard_to_separate_do_not_spoil_the_estimate(snr_db, most):
    link = pusch(users=2, layers=2, antennas=4)
    trials = [link.draw(np.random.default_rng(seed)) for seed in range(3)]
    plain, aided = (
        sum(link.evaluate(trial, snr_db, own).metrics["rmse"][0] for trial in trials)
        for own in (receiver(link), receiver(link, data_aided=2))
    )
    assert aided < most * plain


def test_a_slot_that_decodes_gets_no_further_pass():
    link = ofdm(doppler=0.002)
    trial = link.draw(np.random.default_rng(0))
    plain, aided = (link.evaluate(trial, 25, receiver(link, data_aided=n)).metrics for n in (0, 3))
    assert plain["bler"][0] == 0
    assert {**aided, "seconds": 0} == {**plain, "seconds": 0}


@pytest.mark.parametrize(
    "build",
    [partial(ofdm, 0.001, codeword_bits=2000), partial(pusch, 3.0), pusch],
    ids=["ofdm", "slow pusch", "fast pusch"],
)
def test_a_stateful_receiver_carries_decoded_slots_forward(build):
    link = build(slots=5, warmup=1)
    trials = [link.draw(np.random.default_rng(seed)) for seed in range(3)]
    plain, aided = (
        sum(link.evaluate(trial, 22, receiver(link, data_aided=n)).metrics["rmse"][0] for trial in trials)
        for n in (0, 1)
    )
    assert aided < 0.75 * plain


def test_bad_options_are_refused():
    for link, name, options, cause in [
        (ofdm(), "km-sbl", {}, "Only doppler-sbl"),
        (ofdm(), "ls-linear", {}, "Only doppler-sbl"),
        (ofdm(), "doppler-sbl", {"lag": 0}, "without a lag"),
        (ofdm(), "doppler-sbl", {"data_aided": 99}, "data_aided"),
        (ofdm(code="none"), "doppler-sbl", {}, "soft symbols from a decoder"),
    ]:
        with pytest.raises(chanest.InputError, match=cause):
            receiver(link, name, **{"data_aided": 1, **options})
