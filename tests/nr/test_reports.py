"""Measurement, timing and losses of the reports, and their metrics."""

from dataclasses import dataclass, replace
from itertools import product

import numpy as np
import pytest

from chanest import ChanestWarning, InputError
from chanest.arrays import abs2
from chanest.feedback import Codebook, User, eigenvectors, register_scheme, sgcs
from chanest.feedback.base import CodebookUser
from chanest.link.nr.reports import exchange
from chanest.studies import load_study

IDEAL = {"estimator": "ideal"}


def precoders(link, receiver, user):
    """By scored slot."""
    known = exchange(link.cell, receiver, user, receiver.measurement(user, 0.1), 0.1, link.cell.scored).known
    return {slot: one.precoder for slot, one in known.items()}


def first_user(link):
    return link.draw(np.random.default_rng(0)).users[0]


@pytest.mark.parametrize(
    ("ports", "pilots", "estimator"),
    [
        ([2, 1], {}, "ls"),
        ([3, 2], {"row": 9}, "ls"),
        ([4, 3], {"row": 15}, "ls"),
        ([8, 2], {}, "ls"),
        ([4, 2], {"density": 0.5}, "ls"),
        ([4, 2], {"density": 0.5}, "doppler-sbl"),
        ([4, 1], {"row": 6}, "doppler-sbl"),
    ],
)
def test_without_noise_the_estimated_csi_is_the_true_one(small, run, ports, pilots, estimator):
    link, ideal, estimated = small(
        [{"name": "nr-etype2", "estimator": name} for name in ("ideal", estimator)],
        link={"ports": ports},
        pilots=pilots,
    )
    metrics = run(link, estimated, snr_db=90)
    assert metrics["rmse"] < (3e-3 if "density" in pilots else 1e-3)
    assert metrics["sgcs"] == pytest.approx(run(link, ideal)["sgcs"], abs=0.01)


def test_least_squares_has_the_noise_of_its_power_and_a_tracker_has_less(small, run):
    receivers = ["nr-type1", {"name": "nr-type1", "estimator": "doppler-sbl"}]
    link, least_squares, tracked = small(receivers, pilots={"power_db": 3}, link={"slots": 20})
    user = first_user(link)
    assert abs2(least_squares.measurement(user, 1.0) - user.csi).mean() == pytest.approx(0.5, rel=0.1)
    assert run(link, tracked, 0)["rmse"] < run(link, least_squares, 0)["rmse"] / 3


@pytest.mark.filterwarnings("ignore::chanest.ChanestWarning")
def test_a_report_acts_after_its_delay_until_the_next_one_that_arrives(small, tmp_path):
    (tmp_path / "losses.txt").write_text("0\n1\n0\n1\n")
    feedback = {**IDEAL, "delay": 7, "period": 10, "trace": tmp_path / "losses.txt"}
    link, receiver = small(["perfect-report"], feedback=feedback, link={"slots": 40})
    user = first_user(link)
    used = precoders(link, receiver, user)
    assert list(used) == list(range(7, 47))
    for slot, w in used.items():
        if slot < 17:
            assert np.array_equal(w[0, :, 0], np.eye(8)[0])
        else:
            measured = link.cell.true_csi(user.channel, [10 if slot < 37 else 30])[0]
            assert sgcs(w, eigenvectors(measured, 6)) == pytest.approx(1, abs=1e-6)


@pytest.mark.parametrize(
    "entry",
    [
        {"name": "nr-etype2", "estimator": "doppler-sbl"},
        {"name": "nr-etype2", "predictor": "ar"},
        {"name": "nr-etype2-doppler", "combination": 3},
    ],
)
def test_a_later_report_changes_no_earlier_precoder(small, entry):
    link, receiver = small([entry], link={"slots": 25})
    user, other = (link.draw(np.random.default_rng(seed)).users[0] for seed in (0, 1))
    # From the CSI-RS of slot 15 on, this user has another's channel.
    spliced = {
        name: np.concatenate([getattr(user, name)[:3], getattr(other, name)[3:]])
        for name in ("csi", "despread")
    }
    before, after = (
        precoders(link, receiver, one)
        for one in (user, replace(other, **spliced, noise_seed=user.noise_seed))
    )
    assert [slot for slot in before if np.array_equal(before[slot], after[slot])] == list(range(4, 19))


@pytest.mark.parametrize("predictor", ["ar", "sbl"])
def test_prediction_lies_between_holding_and_the_true_future(small, run, predictor):
    scheme = {"name": "nr-etype2-doppler", "combination": 7, "intervals": 2, "period": 10}
    receivers = [{**scheme, "predictor": name} for name in ("hold", predictor, "true-future")]
    link, *built = small(receivers, doppler=60.0, link={"warmup": 44}, feedback=IDEAL)
    held, predicted, future = (run(link, receiver, trials=2)["sgcs"] for receiver in built)
    assert held + 0.1 < predicted < future + 0.005


def test_a_shared_run_of_the_predictor_changes_no_result(small):
    own = [{}, {"name": "nr-type1"}, {"period": 10}, IDEAL, {"name": "nr-etype2-doppler"}]
    own += [{"predictor_options": {"order": 1}}, {"predictor": "sbl"}]
    link, *receivers = small([{"name": "nr-etype2", **one} for one in own], feedback={"predictor": "ar"})
    shared = link.draw(np.random.default_rng(0))
    for receiver, snr_db in product(receivers, (0, 20)):
        fresh = link.draw(np.random.default_rng(0))
        together, alone = (
            link.evaluate(trial, snr_db, receiver).metrics["sgcs"] for trial in (shared, fresh)
        )
        assert together == alone
    assert len(shared.users[0].forecasts) == 11


def test_a_receivers_period_sets_its_bit_rate_and_it_meets_the_same_losses(small, run):
    receivers = ["nr-type1", {"name": "nr-type1", "period": 20}]
    link, often, seldom = small(
        receivers, link={"slots": 40, "subcarrier_spacing": 30e3}, feedback={"delay": 8}
    )
    bits = often.reporting.schemes[1].pmi_bits
    assert run(link, often)["feedback_bits"] == run(link, seldom)["feedback_bits"] == bits
    assert run(link, often)["feedback_rate"] == pytest.approx(bits / 2.5e-3)
    assert run(link, seldom)["feedback_rate"] == pytest.approx(bits / 10e-3)
    user = replace(first_user(link), arrives=np.arange(8) == 4)
    lossy_often, lossy_seldom = (precoders(link, receiver, user) for receiver in (often, seldom))
    assert all(np.array_equal(lossy_often[slot], lossy_seldom[slot]) for slot in lossy_often)
    assert not np.array_equal(lossy_often[27], lossy_often[28])


def test_sgcs_is_the_mean_over_the_links_subbands_also_for_a_wideband_report(small, run):
    receivers = [{"name": "perfect-report", "subbands": 1}, "perfect"]
    link, wideband, perfect = small(
        receivers, link={"prbs": 25, "stride": 10}, feedback={**IDEAL, "ranks": [2]}
    )
    user = first_user(link)
    v = eigenvectors(link.cell.true_csi(user.channel, [4])[0], 7, 2)
    expected = sgcs(np.tile(eigenvectors(user.csi[0], 1, 2), (7, 1, 1)), v, per_layer=True)
    metrics = run(link, wideband)
    assert [metrics["sgcs_layer1"], metrics["sgcs_layer2"]] == pytest.approx(expected, abs=1e-5)
    assert metrics["sgcs"] == pytest.approx(expected.mean(), abs=1e-5)
    assert run(link, perfect)["sgcs"] == pytest.approx(1)


def test_the_rank_rises_with_the_snr(small, run):
    link, *receivers = small(["nr-etype2", "perfect"], feedback={**IDEAL, "ranks": [1, 2]})
    assert [run(link, receiver, snr_db)["rank"] for receiver in receivers for snr_db in (-15, 25)] == [
        1,
        2,
        1,
        2,
    ]


@pytest.mark.parametrize("acknowledged", [False, True])
def test_a_scheme_hears_of_losses_only_where_reports_are_acknowledged(small, acknowledged):
    heard = []

    class Listener(CodebookUser):
        def acknowledge(self, received):
            heard.append(received)

    @dataclass(kw_only=True)
    class Own(Codebook):
        acknowledged: bool = True

        def encode(self, h):
            return [1]

        def decode(self, bits):
            return self.default_precoder()

        def user(self) -> User:
            return Listener(self)

    register_scheme("Own", Own)
    link, receiver = small([{"name": "Own", "acknowledged": acknowledged}])
    precoders(link, receiver, replace(first_user(link), arrives=np.array([False, True])))
    assert receiver.reporting.schemes[1].acknowledged == acknowledged
    assert heard == [False, True] * acknowledged


def test_a_trial_that_would_bias_the_result_gets_a_warning(small):
    with pytest.warns(ChanestWarning, match=r"About [34]\d% of the users .* raise link.warmup"):
        small(feedback={"loss_rate": 0.4})
    with pytest.warns(ChanestWarning, match="no multiple of the report period 20"):
        small([{"name": "nr-type1", "period": 20}])


def test_a_slip_that_would_pass_in_silence_gets_a_warning(small):
    with pytest.warns(ChanestWarning, match="Unknown dmrs.estimator 'weiner'. Did you mean 'wiener'"):
        small(dmrs={"estimator": "weiner"})
    with pytest.warns(ChanestWarning, match="Every report is lost"):
        small(feedback={"loss_rate": 1.0})


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"feedback.ranks": [1, 4], "link.user_antennas": 2}, "link.user_antennas is 2"),
        ({"link.users": 5, "feedback.ranks": [2]}, "need 10 layers"),
        ({"link.users": 5, "dmrs.additional_position": 2}, "double-symbol"),
        ({"feedback.period": 7}, "multiple of pilots.period"),
        ({"pilots.period": 3}, "pilots.period must be one of"),
        ({"link.warmup": 2}, "at least feedback.delay"),
        ({"link.ports": [5, 1]}, "got 10"),
        ({"link.subband_size": 16}, "holds 4 or 8"),
        ({"feedback.loss_rate": 0.9, "feedback.burst_length": 2}, "at least 9"),
        ({"link.slots": 100_000}, "A trial's"),
    ],
)
def test_tables_that_do_not_fit_together_are_refused(keys, message):
    with pytest.raises(InputError, match=message):
        load_study({"receivers": ["perfect"], "link": {"kind": "nr-downlink"}}, keys)


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        ("doppler-sbl", 'estimator = "doppler-sbl"'),
        ("nr-etype", "nr-etype2"),
        ("nr-type2", "Release 15, which chanest does not have"),
        ({"name": "nr-etype2", "rank": 2}, "set feedback.ranks"),
        ({"name": "nr-etype2", "perod": 10}, "period"),
        ({"name": "nr-etype2", "period": 0}, "option period is 0"),
        ({"name": "nr-etype2", "estimator": "lss"}, "'ls'"),
        ({"name": "nr-etype2", "estimator_options": {"lag": 0}}, "are for a tracker"),
        ({"name": "nr-etype2", "predictor": "future"}, "true-future"),
        ({"name": "nr-etype2", "predictor_options": {"memory": 8}}, "takes no predictor_options"),
        ({"name": "nr-etype2", "predictor": "sbl", "predictor_options": {"memry": 8}}, "memory"),
        ({"name": "nr-etype2", "predictor": "ar", "predictor_options": {"order": 0}}, "order"),
        ({"name": "nr-etype2", "combination": 7}, "32 ports"),
        ({"name": "perfect", "period": 5}, "no options"),
    ],
)
def test_a_bad_receiver_is_refused(small, entry, message):
    with pytest.raises(InputError, match=message):
        small([entry])
