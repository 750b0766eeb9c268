import sqlite3
from contextlib import closing
from itertools import product

import numpy as np
import pytest
from rayleigh_link import closed_form_ber

from chanest.backend import phy
from chanest.receivers import register_estimator
from chanest.receivers.ofdm import registry
from chanest.studies import load_study, run_study
from chanest.studies.intervals import ratio_interval

pytestmark = [pytest.mark.sionna, pytest.mark.slow, pytest.mark.usefixtures("no_figures")]

SMALL_GRID = {"fft_size": 32, "cyclic_prefix": 6, "symbols": 14, "modulation": "qpsk"}


def test_intervals_cover_the_rayleigh_ber_of_the_ofdm_link():
    """One fade for each trial, and one long run cut into independent repetitions."""
    channel = {"model": "rayleigh", "rho": 1}
    tables = {"link": SMALL_GRID | {"code": "none"}, "channel": channel, "pilots": {"count": 4}}
    run_study({"receivers": ["perfect"], "snr_db": [10, 20, 30], "trials": 3000, **tables}, "out")
    query = "SELECT numerator, denominator, 1 FROM counts WHERE metric = 'ber' AND snr_db = ? ORDER BY trial"
    for snr_db, trials in product([10, 20, 30], [10, 30]):
        with closing(sqlite3.connect("out/counts.sqlite")) as counts:
            repetitions = np.reshape(counts.execute(query, [snr_db]).fetchall(), (-1, trials, 3))
        intervals = [ratio_interval(u.T @ u, "errors") for u in repetitions]
        assert np.mean([low <= closed_form_ber(snr_db) <= high for _, low, high in intervals]) >= 0.9


def test_goodput_has_the_interval_of_the_blocks_that_arrive():
    tables = {"link": SMALL_GRID | {"code": "ldpc"}, "channel": {"model": "tdl"}, "pilots": {"count": 8}}
    table = run_study({"receivers": ["perfect"], "snr_db": [-30, 3, 60], "trials": 10, **tables}).table
    dead, lossy, clean = table.query("metric == 'goodput'").itertuples()
    assert (dead.value, dead.ci_low, dead.ci_high) == (0, 0, np.inf)
    assert lossy.ci_low < lossy.value < lossy.ci_high <= clean.value
    # Half of the QPSK bits on 24 of 32 subcarriers, and Clopper and Pearson's limit for 10 of 10.
    assert (clean.ci_low, clean.ci_high) == pytest.approx((0.75 * 0.025**0.1, 0.75))


def test_workers_and_resuming_give_the_same_counts_on_a_coded_link(counts, monkeypatch):
    def registered(resource_grid):
        return phy().ofdm.LSChannelEstimator(resource_grid, interpolation_type="nn")

    monkeypatch.setattr(registry, "_registered", {})
    register_estimator("my-ls", registered)
    tables = {"link": SMALL_GRID | {"code": "ldpc"}, "channel": {"model": "tdl"}, "pilots": {"count": 8}}
    document = {"receivers": ["km-sbl", "my-ls", "perfect"], "snr_db": [0, 8], "trials": 12, **tables}
    fresh = run_study(document)
    run_study(load_study(document, {"trials": 5}), "out")
    assert "failure_rate" not in set(fresh.table["metric"])
    assert counts(run_study(document, "out", workers=2)) == counts(fresh)


def test_the_demo_reaches_a_low_bler_and_ranks_its_receivers():
    """Its highest SNR, with half of its errors."""
    top = load_study("demo").plan.snr_db[-1]
    results = run_study(load_study("demo", {"snr_db": top, "stop.errors": 40}))
    assert results.warnings == []
    own = results.table[results.table["receiver"] == "doppler-sbl"].set_index("metric")
    assert {"ber", "bler", "rmse", "srr", "support_f1"} <= set(own.index)
    assert own.loc["bler", "value"] <= 0.03
    assert own.loc["bler", "ci_high"] <= 4 * own.loc["bler", "ci_low"]
    bler = results.table.query("metric == 'bler'").sort_values("value")
    assert list(bler["receiver"]) == ["perfect", "doppler-sbl", "km-sbl", "ls-linear"]
