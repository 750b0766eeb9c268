import numpy as np
import pytest
from rayleigh_link import closed_form_ber, exact_bler
from scipy import special, stats

from chanest.studies import load_results, run_study
from chanest.studies.analysis.tally import Tally
from chanest.studies.intervals import ratio_interval
from chanest.studies.storage import manifest


def moments(numerators, denominators):
    u = np.stack(np.broadcast_arrays(numerators, denominators, 1.0))
    return u @ u.T


def samples(*receivers):
    """From each receiver's numerators and denominators, u as [trials, receivers, 3]."""
    return np.array([np.broadcast_arrays(*pair, 1.0) for pair in receivers]).transpose(2, 0, 1)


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
    u = samples((first, 4), (second, 4))
    u[5, 0] = u[30, 1] = 0
    tally.add({"x": u[:20]})
    tally.add({"x": u[20:]})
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
    tally.add({"rmse": samples((first, energy), (second, energy))})
    (value, low, high), _ = tally.difference("rmse", 0, 1, in_db=True)
    left_out = 10 * np.log10((first.sum() - first) / (second.sum() - second))
    assert value == pytest.approx(10 * np.log10(first.sum() / second.sum()))
    assert (high - low) / 2 == pytest.approx(1.966 * np.sqrt(399) * left_out.std(), rel=0.02)


def paired(name, first, second, totals=(1, 1)):
    """The difference of two receivers with these numerators."""
    tally = Tally([0, 1])
    tally.add({name: samples(*zip((first, second), totals, strict=True))})
    return tally.difference(name, 0, 1, in_db=False)[0]


@pytest.mark.parametrize(("loss_db", "symbols"), [(0.3, 60), (3, 5000)])
@pytest.mark.parametrize("trials", [6, 30])
@pytest.mark.parametrize("snr_db", [0, 10, 20, 30, 40])
def test_paired_intervals_cover_the_difference_in_ber_and_bler(snr_db, trials, loss_db, symbols):
    rng, snrs = np.random.default_rng([snr_db, trials, symbols]), np.array([snr_db - loss_db, snr_db])
    power = rng.exponential(size=(200, 1, trials)) * 10 ** (snrs[:, None] / 10)
    errors = rng.binomial(2 * symbols, special.ndtr(-np.sqrt(power)))
    for name, counts, total, (first, second) in [
        ("ber", errors, 2 * symbols, closed_form_ber(snrs)),
        ("bler", errors > 0, 1, [exact_bler(snr, symbols) for snr in snrs]),
    ]:
        _, low, high = np.transpose([paired(name, *pair, (total, total)) for pair in counts])
        assert np.mean((low <= first - second) & (first - second <= high)) >= 0.92


@pytest.mark.slow
@pytest.mark.parametrize(("trials", "symbols", "pilots"), [(6, 700, 1), (15, 40, 6)])
def test_a_studys_paired_intervals_cover_every_error_rate(study, trials, symbols, pilots):
    link = {"link.symbols": symbols, "link.goodput": True, "snr_db": [0, 10, 20, 30, 40]}
    receivers = [{"name": "ls", "pilots": pilots}, "perfect"]
    table = run_study(study(receivers=receivers, seed=range(300), trials=trials, **link)).differences
    for (name, snr_db), rows in table.groupby(["metric", "snr_db"]):
        blocks = exact_bler(snr_db, symbols, pilots) - exact_bler(snr_db, symbols)
        bits = closed_form_ber(snr_db, pilots) - closed_form_ber(snr_db)
        truth = {"ber": bits, "bler": blocks, "goodput": -2 * blocks}[name]
        assert ((rows["ci_low"] <= truth) & (truth <= rows["ci_high"])).mean() >= 0.92
    assert set(table["metric"]) == {"ber", "bler", "goodput"}


def test_the_true_rates_are_those_of_the_link(study):
    receivers = ["perfect", {"name": "ls", "pilots": 2}]
    table = run_study(study(receivers=receivers, link__symbols=10, snr_db=8, trials=3000)).table
    found = table.query("metric in ('ber', 'bler')")["value"]
    truths = [[closed_form_ber(8, pilots), exact_bler(8, 10, pilots)] for pilots in (np.inf, 2)]
    assert list(found) == pytest.approx(np.ravel(truths), rel=0.06)


@pytest.mark.parametrize(("trials", "fades"), [(6, 200), (30, 30), (1000, 1)])
def test_paired_intervals_are_as_tight_as_students_on_steady_trials(trials, fades):
    rng = np.random.default_rng(trials)
    power = rng.exponential(size=(trials, fades))
    first, second = (rng.binomial(10**4, special.ndtr(-np.sqrt(g * power)).mean(axis=1)) for g in (2, 3))
    _, low, high = paired("ber", first, second, (10**4, 10**4))
    expected = np.ptp(stats.ttest_rel(first / 10**4, second / 10**4).confidence_interval())
    assert 0.98 * expected < high - low < 1.15 * expected


def test_receivers_that_never_differ_get_a_bound_and_not_a_point():
    bound = stats.binomtest(0, 20).proportion_ci().high
    assert paired("bler", [0] * 20, [0] * 20) == pytest.approx((0, -bound, bound))
    assert paired("bler", [0, 1] * 10, [0, 1] * 10) == pytest.approx((0, -bound, bound))
    errors = np.random.default_rng(0).binomial(10**4, 0.1, 20)
    assert 0 < paired("ber", errors, errors, (10**4, 10**4)).high < 0.003
    assert paired("ber", [3], [1], (100, 100)).high > 0.9


def test_a_paired_interval_turns_with_the_pair_and_with_successes_for_errors():
    first, second = np.random.default_rng(0).binomial(8, [[0.3], [0.05]], (2, 12))
    value, low, high = paired("bler", first, second, (8, 8))
    assert paired("bler", second, first, (8, 8)) == pytest.approx((-value, -high, -low))
    assert paired("srr", 8 - first, 8 - second, (8, 8)) == pytest.approx((-value, -high, -low))


def test_receivers_that_send_different_numbers_of_bits_can_be_compared():
    first, second = np.random.default_rng(0).binomial([[1000], [4000]], 0.1, (2, 50))
    _, low, high = paired("ber", first, second, (1000, 4000))
    expected = stats.ttest_rel(first / 1000, second / 4000).confidence_interval()
    assert (low, high) == pytest.approx(expected, abs=5e-4)


def test_a_difference_in_goodput_has_the_interval_of_the_block_errors(study):
    table = run_study(study(link__goodput=True, snr_db=[-20, 15, 80])).differences.set_index("snr_db")
    goodput, bler = (table[table["metric"] == name][["ci_low", "ci_high"]] for name in ("goodput", "bler"))
    np.testing.assert_allclose(goodput.loc[[15, 80]], -2 * bler.loc[[15, 80], ["ci_high", "ci_low"]])
    assert list(goodput.loc[-20]) == [-np.inf, np.inf]  # no block arrived to tell the rate


def test_the_stopping_rule_goes_by_the_interval_in_the_table(study):
    def widest(**keys):
        table = run_study(study(link__goodput=True, snr_db=80, **keys)).table.query("metric == 'goodput'")
        return table["trials"].max(), ((table["ci_high"] - table["ci_low"]) / table["value"]).max()

    trials, width = widest(trials=500, stop={"metric": "goodput", "interval_width": 0.05})
    assert width <= 0.05 < widest(trials=trials - 1)[1]


@pytest.mark.usefixtures("no_figures")
def test_a_folder_that_the_first_release_stopped_on_goodput_opens_whole_and_extends(study, monkeypatch):
    stopping = study(
        link__goodput=True, snr_db=80, trials=99, stop={"metric": "goodput", "interval_width": 0.05}
    )
    with monkeypatch.context() as release:
        release.setattr(manifest, "REVISION", 0)
        run_study(stopping, "out")
    opened = load_results("out")
    assert (set(opened.table["trials"]), opened.warnings) == ({20}, [])
    assert set(run_study(stopping, "out").table["trials"]) == {72}
