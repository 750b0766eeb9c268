from dataclasses import replace

import numpy as np
import pytest
from scipy.special import erfc

from chanest.arrays import abs2, gaussian
from chanest.dictionaries import angular_dictionary
from chanest.link import ReceiverSpec
from chanest.link.fdd.downlink import precoding_matrices
from chanest.link.fdd.settings import FddScenario
from chanest.link.fdd.uplink import Uplink
from chanest.metrics import to_db
from chanest.studies import load_study, run_study
from chanest.studies.figures.feedback import example_figures
from chanest.studies.figures.style import render


def small_scenario(**tables):
    tables["link"] = {"antennas": 32, "slots": 30, "precoder": "off", "code": "none"} | tables.get("link", {})
    return FddScenario.model_validate({"pilots": {"count": 16}} | tables)


def outcome(link, name, snr_db=20, trial=None, **options):
    trial = trial or link.draw(np.random.default_rng(0))
    return link.evaluate(trial, snr_db, link.receiver(ReceiverSpec(name, name, options)))


def values(*arguments, **options):
    return {name: top / bottom for name, (top, bottom) in outcome(*arguments, **options).metrics.items()}


@pytest.mark.sionna
@pytest.mark.parametrize("precoder", ["mrt", "zf", "rzf"])
def test_precoders_have_unit_power_and_their_closed_forms(precoder):
    h = 1e-6 * gaussian(np.random.default_rng(0), (5, 4, 16))
    w = precoding_matrices(h, precoder, loading=3e-12)
    adjoint = h.conj().swapaxes(1, 2)
    expected = (
        adjoint
        if precoder == "mrt"
        else adjoint @ np.linalg.inv(h @ adjoint + (precoder == "rzf") * 3e-12 * np.eye(4))
    )
    assert abs2(w).sum(axis=(1, 2)) == pytest.approx(1)
    assert w == pytest.approx(expected / np.linalg.norm(expected, axis=1, keepdims=True) / 2, abs=1e-6)
    if precoder == "zf":
        gains = abs2(h @ w)
        assert (gains * (1 - np.eye(4))).sum() < 1e-12 * gains.sum()


@pytest.mark.sionna
@pytest.mark.parametrize("precoder", ["mrt", "zf", "rzf"])
def test_users_with_no_channel_or_the_same_one_leave_the_precoder_finite(precoder):
    h = gaussian(np.random.default_rng(0), (1, 8)) * np.array([[1], [1], [0]])
    assert abs2(precoding_matrices(h, precoder, 1e-20)).sum(axis=0) == pytest.approx([1 / 3, 1 / 3, 0])


@pytest.mark.sionna
@pytest.mark.parametrize("users", [1, 3])
def test_perfect_csi_gives_the_closed_form_ber_and_rate(users):
    settings = {
        "precoder": "zf",
        "users": users,
        "subcarriers": 2,
        "modulation": "qpsk",
        "symbols": 600,
        "warmup": 0,
    }
    link = small_scenario(
        link=settings | {"data_power_db": -10}, channel={"model": "angular", "angle_spread": 60}
    ).build()
    h = np.stack([user.h for user in link.draw(np.random.default_rng(0)).users], axis=-2)
    snr = 0.1 / users / np.einsum("...kk->...k", np.linalg.inv(h @ h.conj().swapaxes(-1, -2))).real
    result = values(link, "perfect", snr_db=0)
    assert result["spectral_efficiency"] == pytest.approx(np.log2(1 + snr).sum(axis=-1).mean(), rel=1e-5)
    assert result["ber_uncoded"] == pytest.approx(erfc(np.sqrt(snr / 2)).mean() / 2, rel=0.05)


@pytest.mark.sionna
def test_data_meets_the_true_channel_and_not_the_believed_one():
    link = small_scenario(
        link={"precoder": "zf", "users": 2}, channel={"model": "angular", "angle_spread": 180}
    ).build()
    stale, perfect = (
        [values(link, name, snr)["spectral_efficiency"] for snr in (60, 80)]
        for name in ("codebook-beam", "perfect")
    )
    assert stale[1] - stale[0] < 0.1
    assert perfect[1] - perfect[0] == pytest.approx(2 * np.log2(100), abs=0.01)


@pytest.mark.sionna
def test_with_every_report_lost_nothing_gets_through():
    link = small_scenario(link={"precoder": "rzf", "users": 2}, feedback={"loss_rate": 1}).build()
    for name in ("oracle", "genie", "codebook-combination"):
        result = values(link, name)
        assert result["spectral_efficiency"] == 0
        assert result["ber"] == pytest.approx(0.5, abs=0.03)
    assert values(link, "km-sbl-viterbi")["rmse"] == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize("feedback", [{}, {"uplink_snr_db": 10}, {"bits": 2}, {"budget": 200}])
@pytest.mark.parametrize("pattern", ["dft", "random-phase"])
def test_reports_have_the_stated_snr_and_the_noise_that_trackers_are_told(feedback, pattern):
    scenario = small_scenario(
        link={"slots": 600},
        channel={"model": "angular", "angle_spread": 180, "speed": 50},
        pilots={"count": 16, "pattern": pattern},
        feedback=feedback,
    )
    trial = scenario.build().draw(np.random.default_rng(0))
    h, impairments = trial.users[0].h, trial.impairments[0]
    reports = Uplink(scenario.link, scenario.feedback, 16).reports(
        h, trial.pilots, impairments, 0.1, "unknown"
    )
    signal = h @ trial.pilots.T
    assert reports.received is None
    assert abs2(signal).mean() == pytest.approx(1, rel=0.05)
    assert (reports.noise_var == 0.1) == (not feedback)
    for error in ((reports.y - signal)[:, impairments.received], reports.y[:, ~impairments.received]):
        assert abs2(error).mean() == pytest.approx(reports.noise_var, rel=0.08)


def test_the_papers_pilots_are_rows_of_a_dft_on_the_beams():
    A = small_scenario().build().draw(np.random.default_rng(0)).pilots @ angular_dictionary(32)
    assert abs2(A) == pytest.approx(1 / 32)
    assert (abs2(np.fft.fft(A)) > 1e-9).sum(axis=1).tolist() == [1] * 16


def test_a_later_channel_changes_no_earlier_error():
    link = small_scenario(feedback={"bits": 3, "delay": 2, "p1": 1}).build()
    trial = link.draw(np.random.default_rng(0))
    user = trial.users[0]
    other = replace(trial, users=[user._replace(h=user.h * np.where(np.arange(30) < 20, 1, 3)[:, None])])
    first, second = (
        outcome(link, "km-sbl-viterbi", trial=one).example["angular_spectrum"] for one in (trial, other)
    )
    assert np.flatnonzero((first != second).any(axis=1))[0] == 22


def test_the_references_stand_in_order():
    link = small_scenario(link={"slots": 80}, channel={"model": "angular", "speed": 4}).build()
    names = ("genie", "no-losses", "oracle", "hold", "ignore-losses")
    results = {name: values(link, name, snr_db=5) for name in (*names, "km-sbl-viterbi")}
    errors = [results[name]["rmse"] for name in names]
    assert errors[0] < errors[2] and errors[1:] == sorted(errors[1:])
    assert to_db(np.array(errors)) == pytest.approx([-18.1, -15.7, -14.1, -13.2, -4.6], abs=1)  # as measured
    assert results["km-sbl-viterbi"]["rmse"] == pytest.approx(results["oracle"]["rmse"], rel=0.05)
    assert results["oracle"]["rmse_smoothed"] < results["oracle"]["rmse"]
    assert [name for name in results if "loss_detection_error" in results[name]] == ["km-sbl-viterbi"]


def test_codebooks_get_the_reports_budget():
    link = small_scenario(link={"subcarriers": 2, "slots": 5}, feedback={"bits": 2}).build()
    bits = {
        name: values(link, name)["feedback_bits"]
        for name in ("oracle", "codebook-beam", "codebook-combination")
    }
    assert bits["oracle"] == 2 * 16 * 2 * 2 + 6
    assert bits["codebook-beam"] == 7
    assert 0.9 * bits["oracle"] < bits["codebook-combination"] <= bits["oracle"]


def test_a_recording_pilots_and_losses_from_files(tmp_path):
    np.save(tmp_path / "pilots.npy", 5 * gaussian(np.random.default_rng(0), (20, 32)))
    (tmp_path / "trace.csv").write_text("lost\n0\n0\n1\n")
    link = small_scenario(
        channel={"model": "recorded"},
        pilots={"file": tmp_path / "pilots.npy"},
        feedback={"trace": tmp_path / "trace.csv"},
    ).build()
    result = outcome(link, "km-sbl-viterbi")
    assert result.example["reports_detected"].tolist() == [True, True, False] * 10
    assert "srr" not in result.metrics
    on_the_grid = values(link, "km-sbl-viterbi", oversampling=1)["rmse_smoothed"]
    assert np.divide(*result.metrics["rmse_smoothed"]) < on_the_grid


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"feedback": {"p0": 1.2}}, r"feedback.p0 is a probability and must be in \[0, 1\], got 1.2"),
        ({"feedback": {"p1": 0.5, "loss_rate": 0.1}}, "feedback.p1 or feedback.loss_rate, not both"),
        ({"feedback": {"bits": 2, "uplink_snr_db": 3}}, "not both"),
        ({"feedback": {"burst_length": 3}}, "needs feedback.loss_rate"),
        ({"feedback": {"delay": 30}}, "less than the 30 slots"),
        ({"feedback": {"budget": 20}}, "needs at least 38"),
        ({"link": {"rows": 5}}, "must divide"),
        ({"link": {"antennas": 8}}, "pilots.count must be at most"),
        ({"link": {"slots": 10**6, "users": 64}}, "the limit is"),
        (
            {"link": {"slots": 10**5, "antennas": 128}, "channel": {"model": "cdl"}},
            "times, paths.*the limit is",
        ),
        ({"link": {"slots": 151}, "channel": {"model": "recorded"}}, "has 150 steps"),
    ],
)
def test_bad_settings(tables, message):
    with pytest.raises(ValueError, match=message):
        small_scenario(**tables).build().receiver(ReceiverSpec("oracle", "oracle"))


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("oracel", {}, "Did you mean 'oracle'"),
        ("km-sbl-viterbi", {"p0": 2}, "p0 is a probability"),
        ("oracle", {"tracker": "km-sbl", "rh": 1}, "Did you mean 'rho'"),
        ("kf-cs", {"losses": "knwon"}, "Did you mean 'known'"),
        ("omp", {"learn_noise": True}, "needs noise_var"),
        ("codebook-combination", {"beam": 2}, "Did you mean 'beams'"),
    ],
)
def test_bad_receivers(name, options, message):
    with pytest.raises(ValueError, match=message):
        small_scenario().build().receiver(ReceiverSpec(name, name, options))


def test_the_timeline_marks_the_losses():
    link = small_scenario().build()
    examples = {
        name: outcome(link, name).example for name in ("no-losses", "km-sbl-viterbi", "codebook-beam")
    }
    figures = example_figures(examples, r"$\oops$")
    lost, detected = (len(bars.get_paths()) for bars in figures["loss_timeline"].axes[1].collections)
    assert lost == detected == (~examples["km-sbl-viterbi"]["reports_received"]).sum() > 0
    assert all(render(figure, "png", dpi=20) for figure in figures.values())
    assert example_figures({"other": {"delay": np.ones(3)}}, "") == {}


@pytest.mark.slow
@pytest.mark.parametrize("p1", [0.75, 0.5])
@pytest.mark.parametrize(("snr_db", "gap_db", "wrong"), [(0, 0.7, 0.03), (10, 0.3, 0.005), (20, 0.3, 0.005)])
def test_on_the_papers_set_up_blind_tracking_matches_the_oracle(p1, snr_db, gap_db, wrong):
    link = FddScenario.model_validate({"link": {"precoder": "off"}, "feedback": {"p1": p1}}).build()
    trials = [link.draw(np.random.default_rng(seed)) for seed in range(4)]
    blind, oracle, kf_cs = (
        [values(link, name, snr_db, trial) for trial in trials]
        for name in ("km-sbl-viterbi", "oracle", "kf-cs")
    )

    def mean(results, metric):
        return np.mean([result[metric] for result in results])

    for kind in ("", "_smoothed"):
        assert to_db(mean(blind, f"rmse{kind}") / mean(oracle, f"rmse{kind}")) < gap_db
        assert mean(blind, f"loss_detection_error{kind}") < wrong
    assert mean(blind, "rmse_smoothed") < mean(kf_cs, "rmse_smoothed")


# Each receiver's rmse in dB as measured in the short run below, averaged over the preset's sweep.
MEASURED_DB = {
    "fdd-bursty": {
        "doppler-sbl": -11.2,
        "km-sbl-viterbi": -8.3,
        "oracle": -8.3,
        "ignore-losses": -2.1,
        "genie": -12.8,
        "no-losses": -12.3,
        "hold": -7.8,
        "kf-cs": -7.8,
    },
    "paper-fdd": {"km-sbl-viterbi": -8.1, "oracle": -8.0, "no-losses": -13.7, "kf-cs": -6.2},
    "fdd-cdl": {"doppler-sbl": -3.9, "km-sbl-viterbi": -3.7, "hold": -3.5},
    "fdd-feedback-budget": {"doppler-sbl": -4.8, "km-sbl-viterbi": -4.1},
}


@pytest.mark.slow
@pytest.mark.sionna
@pytest.mark.parametrize("preset", MEASURED_DB)
def test_presets_run_and_stay_within_1_db_of_their_measured_errors(preset):
    table = run_study(load_study(preset, {"trials": 1, "snr_db": [10], "link.slots": 15}), workers=1).table
    assert np.isfinite(table["value"]).all()
    errors = table[table["metric"] == "rmse"]
    for receiver, measured in MEASURED_DB[preset].items():
        assert np.mean(to_db(errors.loc[errors["receiver"] == receiver, "value"].to_numpy())) < measured + 1
    assert (errors["value"] < 0.95).all()  # an estimate of zero scores 1
    assert not table.loc[table["metric"] == "failure_rate", "value"].any()
