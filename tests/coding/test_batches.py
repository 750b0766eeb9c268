"""A batch of cases gives what the cases give alone."""

import warnings

from chanest.link import Link, Outcome, Ratio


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
