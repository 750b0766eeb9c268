"""A batch of cases gives what the cases give alone."""

import warnings

import numpy as np
import pytest

from chanest import backend
from chanest.link import Link, Outcome, Ratio, ReceiverSpec, scenario_class
from chanest.link.ofdm import grid_link
from chanest.receivers import register_estimator


class NoisyLink(Link):
    def receiver(self, spec):
        return None

    def draw(self, rng):
        return rng.random()

    def evaluate(self, trial, snr_db, receiver):
        if snr_db < 0:
            warnings.warn("too noisy", stacklevel=1)
        return Outcome({"ber": Ratio(trial, snr_db)})


def test_each_warning_stays_with_its_case():
    outcomes = NoisyLink().evaluate_many([(1, -1.0), (2, 3.0), (3, -2.0)], None)
    assert [outcome.metrics["ber"] for outcome in outcomes] == [(1, -1), (2, 3), (3, -2)]
    assert [outcome.warnings for outcome in outcomes] == [["too noisy"], [], ["too noisy"]]


def warning_estimator(grid):
    least_squares = backend.phy().ofdm.LSChannelEstimator(grid)

    def estimate(y, no):
        if no > 1:
            warnings.warn("too noisy", stacklevel=1)
        return least_squares(y, no)

    return estimate


def counts(outcome):
    curves = {name: curve.tolist() for name, curve in outcome.curves.items()}
    return {name: ratio for name, ratio in outcome.metrics.items() if name != "seconds"}, curves


OFDM = {"kind": "ofdm", "fft_size": 48, "cyclic_prefix": 16, "symbols": 8, "slots": 3, "warmup": 1}


def build(**link):
    return scenario_class(link["kind"]).model_validate({"link": link, "channel": {"model": "sparse"}}).build()


@pytest.mark.sionna
@pytest.mark.parametrize(
    ("tables", "receiver"),
    [
        ({**OFDM, "code": "turbo"}, "doppler-sbl"),
        ({**OFDM, "code": "ldpc", "decoder": "layered", "users": 2, "antennas": 2}, "ls-linear"),
        ({"kind": "pusch", "prbs": 2, "users": 2, "antennas": 3, "slots": 2, "mcs": 0}, "perfect"),
    ],
)
@pytest.mark.filterwarnings("ignore::chanest.ChanestWarning")
def test_a_batch_counts_exactly_what_its_cases_do_alone(tables, receiver, monkeypatch):
    monkeypatch.setattr(grid_link, "BATCH_SYMBOLS", 5000)
    link = build(**tables)
    receiver = link.receiver(ReceiverSpec(receiver, receiver))
    cases = [(link.draw(np.random.default_rng(seed)), snr_db) for seed in range(4) for snr_db in (-10, 4, 20)]
    alone = [link.evaluate(*case, receiver) for case in cases]
    assert {outcome.metrics["bler"].numerator > 0 for outcome in alone} == {False, True}
    assert list(map(counts, link.evaluate_many(cases, receiver))) == list(map(counts, alone))
    assert list(map(counts, link.evaluate_many(cases[:2:-1], receiver))) == list(map(counts, alone[:2:-1]))
    assert link.evaluate_many([], receiver) == []


@pytest.mark.sionna
def test_an_estimators_warning_stays_with_its_case():
    register_estimator("warning-ls", warning_estimator)
    link = build(**OFDM)
    trial, receiver = link.draw(np.random.default_rng(0)), link.receiver(ReceiverSpec("warning-ls", "ls"))
    outcomes = link.evaluate_many([(trial, -5), (trial, 5), (trial, -6)], receiver)
    assert [outcome.warnings for outcome in outcomes] == [["too noisy"], [], ["too noisy"]]


@pytest.mark.sionna
@pytest.mark.slow
@pytest.mark.parametrize(
    "tables",
    [
        {**OFDM, "code": "turbo"},
        {**OFDM, "code": "ldpc"},
        {"kind": "pusch", "prbs": 4, "slots": 2, "mcs": 7},
    ],
)
def test_sionnas_decoder_loses_the_same_blocks(tables):
    failures = []
    for decoder in ("fast", "sionna"):
        link = build(**tables, decoder=decoder)
        cases = [(link.draw(np.random.default_rng(seed)), 4.0) for seed in range(20)]
        outcomes = link.evaluate_many(cases, link.receiver(ReceiverSpec("perfect", "perfect")))
        failures.append([outcome.metrics["bler"].numerator for outcome in outcomes])
    assert failures[0] == failures[1]
    assert min(failures[0]) == 0 < max(failures[0])
