"""Each result in the README holds as it is worded there."""

import re
import runpy

import numpy as np
import pytest
from project.manual import ROOT, claimed

from chanest.metrics import to_db
from chanest.studies import load_study, run_study

# The README rounds to 0.1 dB, and processors differ a little.
ROUNDING_DB = 0.07


@pytest.fixture(scope="module")
def nmse_db():
    """By receiver, on TDL-A and TDL-C at 10 and 20 dB."""
    changes = {"link.code": "none", "channel.profile": ["A", "C"], "snr_db": [10, 20], "trials": 32}
    table = run_study(load_study("ofdm-tdl", changes)).table.query("metric == 'rmse'")
    return to_db(table.pivot(index=["channel.profile", "snr_db"], columns="receiver", values="value"))


@pytest.mark.slow
@pytest.mark.sionna
def test_the_gap_to_the_exact_lmmse_estimator(nmse_db):
    stated = claimed(
        "is {} to {} dB higher when both remember 16 slots, and {} to {} dB higher when both see one."
    )
    gaps = [nmse_db[f"doppler-sbl{memory}"] - nmse_db[f"genie{memory}"] for memory in ("", ", one slot")]
    assert [end for gap in gaps for end in (gap.min(), gap.max())] == pytest.approx(stated, abs=ROUNDING_DB)


@pytest.mark.slow
@pytest.mark.sionna
def test_the_gap_to_sionnas_approximation(nmse_db):
    with_memory, most = claimed(
        "is at most {} dB higher when both remember 16 slots, and up to {} dB higher when both see one."
    )
    assert (nmse_db["doppler-sbl"] - nmse_db["lmmse"]).max() < with_memory
    assert (nmse_db["doppler-sbl, one slot"] - nmse_db["lmmse, one slot"]).max() < most + ROUNDING_DB


@pytest.mark.slow
@pytest.mark.sionna
def test_the_gap_of_decoded_data_to_perfect_knowledge(monkeypatch):
    slow_db, slow, fast_db, fast = claimed("needs {} dB more SNR at {} km/h, and {} dB more at {} km/h.")
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    benchmark = runpy.run_path(str(ROOT / "benchmarks" / "data_aided.py"))
    for stated, speed in ((slow_db, slow), (fast_db, fast)):
        link, trials = benchmark["tdl_trials"](round(speed / 3.6, 6))
        perfect = benchmark["crossing"](link, trials, "perfect", 8.5)
        gap = benchmark["crossing"](link, trials, "three passes", perfect) - perfect
        assert gap == pytest.approx(stated, abs=ROUNDING_DB)


@pytest.mark.slow
@pytest.mark.sionna
def test_the_gain_of_tracked_feedback_over_the_best_codebooks():
    more, fewer = claimed("Tracked feedback gives {}% more throughput with at least {}% fewer bits.")

    def beside_tracked(rival, trials):
        receivers = [{"name": "tracked", "bits": 62}, rival | {"label": "rival"}]
        near = {"channel.spatial_consistency": True, "channel.scatterer_distance": 10}
        changes = {"receivers": receivers, "feedback.loss_rate": 0, "trials": trials}
        study = load_study("nr-tracked", near | changes)
        values = run_study(study).table.pivot(index="receiver", columns="metric", values="value")
        ratios = values.loc["tracked"] / values.loc["rival"]
        assert ratios["feedback_rate"] < 1 - fewer / 100
        return 100 * (ratios["throughput"] - 1)

    # The interval of the manual is 2 percentage points to either side.
    assert beside_tracked({"name": "nr-etype2", "combination": 8, "period": 20}, 24) == pytest.approx(
        more, abs=2
    )
    assert (
        beside_tracked({"name": "nr-etype2-doppler", "combination": 9, "intervals": 8, "period": 30}, 6) > 0
    )


def test_the_speed_is_the_benchmarks():
    """No test is timed, so the README must repeat what the manual reports of the benchmark."""
    row = re.search(
        r"^\| Sionna's CDL, .* \| (\d+) \|$", (ROOT / "docs/decoders.md").read_text("utf-8"), re.M
    )
    assert claimed("A trial runs {} times faster.") == [float(row[1])]


@pytest.mark.sionna
def test_the_figure_shows_the_stated_link():
    order, speed, share = claimed("LDPC-coded {}-QAM at {} km/h, with {}% of the grid for pilots.")
    scenario = load_study("demo").points[0].setup.scenario
    layout = scenario.build().layout
    assert (scenario.link.code, scenario.link.modulation) == ("ldpc", f"{order:g}-qam")
    assert 100 * np.mean(layout.pilots != 0) == pytest.approx(share, abs=0.05)
    # The preset states its Doppler shift for a carrier of 2 GHz.
    assert scenario.channel.doppler * layout.symbol_rate * 3e8 / 2e9 * 3.6 == pytest.approx(speed, rel=0.02)


@pytest.mark.slow
@pytest.mark.sionna
def test_the_figures_gaps_to_perfect_knowledge():
    stated = claimed("doppler-sbl stays about {} dB from perfect channel knowledge, km-sbl about {} dB")
    study = load_study("demo", {"snr_db": "19:2:25", "trials": 600})
    gaps = run_study(study).required_snr().query("metric == 'bler'").set_index("receiver")["gap_db"]
    assert gaps[["doppler-sbl", "km-sbl"]].tolist() == pytest.approx(stated, abs=0.5)
    assert not gaps["ls-linear"] <= gaps["km-sbl"]  # It is NaN if it never reaches the target.
