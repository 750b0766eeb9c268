import numpy as np
import pytest
from rayleigh_link import closed_form_ber
from scipy import special, stats

from chanest.studies import run_study
from chanest.studies.intervals import ratio_interval
from chanest.studies.reporting.tally import Tally
from chanest.studies.storage.store import Count


def moments(numerators, denominators):
    u = np.stack(np.broadcast_arrays(numerators, denominators, 1.0))
    return u @ u.T


def coverage(samples, truth, kind):
    intervals = [ratio_interval(moments(*sample), kind) for sample in samples]
    return np.mean([low <= truth <= high for _, low, high in intervals])


@pytest.mark.parametrize("fades", [1, 8])
@pytest.mark.parametrize("trials", [3, 20, 100, 1000])
@pytest.mark.parametrize("snr_db", [0, 10, 20, 30, 40])
def test_intervals_cover_the_rayleigh_ber(snr_db, trials, fades):
    rng = np.random.default_rng([snr_db, trials, fades])
    power = rng.exponential(size=(400, trials, fades))
    errors = rng.binomial(10_000, special.erfc(np.sqrt(power * 10 ** (snr_db / 10) / 2)).mean(axis=-1) / 2)
    assert coverage([(row, 10_000) for row in errors], closed_form_ber(snr_db), "errors") >= 0.9


def test_a_studys_intervals_cover_the_rayleigh_ber_even_with_early_stopping(study):
    seeds = study(receivers=["perfect"], seed=range(50), snr_db=[10, 20], trials=60, stop={"errors": 300})
    table = run_study(seeds).table.query("metric == 'ber'")
    truth = closed_form_ber(table["snr_db"])
    assert ((table["ci_low"] <= truth) & (truth <= table["ci_high"])).mean() >= 0.9


@pytest.mark.parametrize("trials", [5, 50])
def test_intervals_cover_a_skewed_ratio_of_sums(trials):
    rng = np.random.default_rng(trials)
    samples = [(0.01 * rng.exponential(size=trials), rng.gamma(3, 1 / 3, trials)) for _ in range(1000)]
    assert 0.92 <= coverage(samples, 0.01, "positive") <= 0.99


def test_plenty_of_steady_trials_give_students_interval():
    errors = np.random.default_rng(0).binomial(10_000, 0.01, 200)
    expected = stats.ttest_1samp(errors / 10_000, 0).confidence_interval()
    for kind in ("errors", "positive", "real"):
        assert ratio_interval(moments(errors, 10_000), kind)[1:] == pytest.approx(expected, rel=5e-4)


@pytest.mark.parametrize("failed", [0, 1, 7, 40])
def test_trials_that_fail_whole_give_clopper_and_pearsons_interval(failed):
    interval = ratio_interval(moments(500 * (np.arange(40) < failed), 500), "errors")
    assert interval[1:] == pytest.approx(stats.binomtest(failed, 40).proportion_ci(), abs=1e-12)


def test_one_trial_gives_no_tight_interval():
    assert ratio_interval(moments([100], 10**6), "errors").high > 0.9
    assert ratio_interval(moments([0.3], 1), "positive") == (0.3, 0, np.inf)
    assert ratio_interval(moments([0.3], 1), "real") == (0.3, -np.inf, np.inf)


def test_intervals_do_not_depend_on_the_scale():
    errors, energies = np.random.default_rng(0).exponential(size=(2, 30))
    tiny = ratio_interval(moments(errors * 1e-12, energies * 1e-12), "positive")
    assert tiny == pytest.approx(ratio_interval(moments(errors, energies), "positive"))


def test_paired_differences_equal_the_paired_t_test_on_the_shared_trials():
    rng = np.random.default_rng(0)
    first = rng.exponential(size=50) * 100
    second = first + rng.normal(1, 2, 50)
    tally = Tally([3, 8])
    for part in (range(20), range(20, 50)):
        pairs = [[Count(t, 3, "x", first[t], 4), Count(t, 8, "x", second[t], 4)] for t in part]
        tally.add([count for pair in pairs for count in pair if count[:2] not in [(5, 3), (30, 8)]])
    (value, *limits), trials = tally.difference("x", 3, 8, in_db=False)
    a, b = np.delete(first, [5, 30]) / 4, np.delete(second, [5, 30]) / 4
    assert trials == 48
    assert value == pytest.approx((a - b).mean())
    assert limits == pytest.approx(list(stats.ttest_rel(a, b).confidence_interval()))


def test_paired_differences_in_db_agree_with_the_jackknife():
    rng = np.random.default_rng(0)
    energy, shared = rng.gamma(2, size=(2, 400))
    first, second = shared * rng.gamma(9, size=400), shared * rng.gamma(5, size=400)
    tally = Tally([0, 1])
    tally.add(
        [
            Count(t, r, "rmse", errors[t], energy[t])
            for t in range(400)
            for r, errors in enumerate((first, second))
        ]
    )
    (value, low, high), _ = tally.difference("rmse", 0, 1, in_db=True)
    left_out = 10 * np.log10((first.sum() - first) / (second.sum() - second))
    assert value == pytest.approx(10 * np.log10(first.sum() / second.sum()))
    assert (high - low) / 2 == pytest.approx(1.966 * np.sqrt(399) * left_out.std(), rel=0.02)
