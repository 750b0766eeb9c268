import re
import time
from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from references import joint_gaussian, sparse_problem, state_covariance
from scipy.io import loadmat, savemat

from chanest.arrays import gaussian
from chanest.channels.fading import JakesFading
from chanest.channels.files import load, read_profile
from chanest.dictionaries import delay_dictionary, steering_vectors
from chanest.metrics import rmse, to_db
from chanest.recordings.gaps import track_with_gaps
from chanest.recordings.hold_out import choose_seen, holdout
from chanest.recordings.response import estimate_response
from chanest.studies.cli import main, meter
from chanest.studies.running.estimation import Job

TONES = np.r_[-24:0, 1:25]
RNG = np.random.default_rng(0)
GAINS = JakesFading(0.01, (2,), RNG)(60) * [1, 0.5] * np.exp(2j * np.pi * 0.1 * np.arange(60))[:, None]
TRUTH = GAINS @ delay_dictionary([0.01, 0.08], TONES)
NOISE = 0.1 * gaussian(RNG, TRUTH.shape)
PHASES = np.exp(2j * np.pi * RNG.random((60, 1)))


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """`chanest estimate` in an empty folder. Returns the exit status and all that was printed."""
    monkeypatch.chdir(tmp_path)

    def command(line):
        with pytest.raises(SystemExit) as stop:
            main(["estimate", "--no-figure", *line.split()])
        return stop.value.code, "".join(capsys.readouterr())

    return command


@pytest.mark.parametrize("rows", [5, 40])
@pytest.mark.parametrize("scattered", [False, True])
def test_gaps_give_the_posterior_of_the_entries_that_are_there(rows, scattered):
    y, A, _, noise_var = sparse_problem(0, N=4, m=rows, k=2, T=6)
    y[2] = y[:, 1] = np.nan
    if scattered:
        y[0, 3] = y[4, 2:4] = np.nan
    prior = state_covariance(0.9 * np.eye(4), np.ones(4), np.full(4, 0.19), 6)
    mean, _, _ = joint_gaussian(np.nan_to_num(y), A * ~np.isnan(y)[..., None], prior, noise_var)
    assert_allclose(track_with_gaps("kalman", y, A, noise_var=noise_var, rho=0.9, power=1.0).mean, mean)


def test_the_estimate_beats_the_recording_and_finds_its_paths_and_doppler(run, tmp_path):
    h = TRUTH + NOISE
    h[9] = h[:, 5] = np.nan
    savemat("r.mat", {"csi": h.T, "subcarrier_index": TONES, "subcarrier_spacing_hz": 1e5})
    assert run("r.mat --figure --out out/e.mat")[0] == 0
    saved = loadmat("out/e.mat", squeeze_me=True)
    assert rmse(saved["h"], TRUTH) < 0.05 * rmse(TRUTH + NOISE, TRUTH)
    assert np.mean(np.abs(saved["h"] - TRUTH) ** 2) == pytest.approx(saved["var"].mean(), rel=0.6)
    assert saved["delay_s"][np.argmax(saved["delay_power"])] == pytest.approx(1e-7, abs=6e-8)
    assert saved["doppler"] @ saved["doppler_power"] == pytest.approx(0.1, abs=0.01)
    assert_array_equal(load("out/e.mat").h, saved["h"])
    assert read_profile("out/e.mat").delays.max() > 7e-7
    assert (tmp_path / "out" / "e.png").exists()


def test_scattered_gaps_and_scale():
    h = np.where(np.random.default_rng(1).random(TRUTH.shape) < 0.6, np.nan, TRUTH + NOISE)[:24]
    estimate = estimate_response(h, TONES).h
    assert rmse(estimate, TRUTH[:24]) < 0.2 * rmse(TRUTH + NOISE, TRUTH)
    assert rmse(1e6 * estimate_response(1e-6 * h, TONES).h, estimate) < 1e-6
    assert not estimate_response(0 * h, TONES).h.any()


def test_a_few_gaps_in_a_long_record_cost_little():
    rng = np.random.default_rng(1)
    h = np.where(rng.random(TRUTH.shape) < 0.1, np.nan, TRUTH + NOISE)
    whole, gappy = (rmse(estimate_response(x, TONES).h, TRUTH) for x in (TRUTH + NOISE, h))
    assert gappy < 1.4 * whole


def test_offsets_are_told_of_removed_and_put_back(run):
    np.savez("r.npz", h=TRUTH * PHASES + NOISE, subcarrier_index=TONES)
    assert "need alignment" in run("r.npz --no-align --out raw.npz")[1]
    assert "was removed" in run("r.npz")[1]
    raw, aligned = (rmse(np.load(name)["h"], TRUTH * PHASES) for name in ("raw.npz", "r-estimate.npz"))
    assert aligned < raw < 0.2 * rmse(TRUTH + NOISE, TRUTH)


@pytest.mark.filterwarnings("ignore::chanest.errors.AliasingWarning")
def test_hidden_tones_reach_neither_the_alignment_nor_the_tracker():
    h, estimator = TRUTH * PHASES + NOISE, partial(estimate_response, subcarriers=TONES)
    seen = choose_seen(h, TONES, 12)
    honest, spoilt = (holdout(estimator, x, TONES, seen, snr_db=10) for x in (h, np.where(seen, h, 1j)))
    assert honest.estimate.offsets is not None
    assert_array_equal(honest.estimate.h, spoilt.estimate.h)
    assert honest.rmse < honest.linear_rmse / 2 and spoilt.rmse > 1


def test_array_responses_and_paths(run):
    h = GAINS @ steering_vectors(32, [0.11, -0.3]).T
    np.save("ula.npy", h + 0.1 * NOISE[:, :32])
    assert run("ula.npy --antennas 32 --holdout --seen 14")[0] == 0
    assert np.load("ula-estimate.npz")["holdout_rmse"] < 0.02
    np.savez("cir.npz", a=GAINS, tau=[1e-7, 8e-7])
    assert run("cir.npz --subcarriers 49 --spacing 1e5")[0] == 0
    assert rmse(np.delete(np.load("cir-estimate.npz")["h"], 24, axis=1), TRUTH) < 1e-6


def test_raw_bins_in_fft_order(run):
    bins = np.zeros((60, 64), complex)
    bins[:, TONES], bins[:, 0] = TRUTH + NOISE, 1e3
    np.save("raw.npy", bins)
    assert (
        f"--ignore 0,{','.join(map(str, range(25, 40)))}\n"
        in run("raw.npy --fft-order --tracker omp --noise-var 1")[1]
    )
    assert run("raw.npy --fft-order --ignore 0,25-39")[0] == 0
    assert rmse(np.load("raw-estimate.npz")["h"][:, TONES], TRUTH) < 1e-3


def test_own_y_and_a(run):
    y, A, x, noise_var = sparse_problem(0, T=30, real=True)
    savemat("both.mat", {"y": y.T, "A": A})
    np.savetxt("y.csv", y, delimiter=",")
    np.save("A.npy", A)
    for line in ("both.mat", "y.csv --sensing A.npy --figure"):
        assert run(f"{line} --tracker km-sbl --set rho=0.9 --noise-var {noise_var} --out x.npz")[0] == 0
        assert rmse(np.load("x.npz")["mean"], x) < 0.01


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("r.npz --out r.npz", "is an input"),
        ("r.npz --out link.npz", "is an input"),
        ("r.npz --out e.csv", ".npz or .mat"),
        ("r.npz --tracker km-slb", "Did you mean"),
        ("r.npz --set align=true", "align"),
        ("r.npz --trace 1", "trace"),
        ("r.npz --seen 5", "--holdout"),
        ("r.npz --holdout --seen 48", "seen"),
        ("r.npz --max-delay 1e-6", "--spacing"),
        ("r.npz --max-delay 100 --spacing 15e3", "seconds"),
        ("r.npz --ignore 48", "--ignore"),
        ("r.npz --ignore 5-2", "ascending"),
        ("r.npz --antennas 5x5", "48 antennas"),
        ("r.npz --antennas 48 --no-align", "does not apply"),
        ("r.npz --sensing B", "Unknown variable 'B'"),
        ("none.npz", "does not exist"),
    ],
)
def test_bad_arguments_leave_the_input_whole(run, tmp_path, line, cause):
    np.savez("r.npz", h=TRUTH)
    (tmp_path / "link.npz").symlink_to("r.npz")
    status, printed = run(line)
    assert status == 2 and cause in printed
    assert_array_equal(np.load("r.npz")["h"], TRUTH)


def test_measured_wifi(data_folder):
    recording = load(data_folder / "wifi_robot_5300.npz", axes="trace,time,subcarrier")
    estimator = partial(estimate_response, subcarriers=recording.tones)
    scores = [holdout(estimator, h[:200], recording.tones, 11, snr_db=10) for h in recording.traces]
    assert to_db(sum(one.linear_rmse for one in scores) / sum(one.rmse for one in scores)) > 4


def test_empty_traces_are_left_out_of_a_hold_out(run):
    h = np.array([[np.nan * TRUTH, TRUTH + NOISE], [0 * TRUTH, TRUTH - NOISE]])[:, :, :6]
    np.savez("r.npz", h=h, subcarrier_index=TONES)
    status, printed = run("r.npz --holdout --figure")
    assert status == 0 and "trace 0 has no values, trace 2 is all zero" in printed
    assert re.findall(r"^(\d) .* dB$", printed, re.MULTILINE) == ["1", "3"]
    saved = np.load("r-estimate.npz")
    assert np.isnan(saved["holdout_rmse"][:, 0]).all()
    assert (saved["holdout_rmse"][:, 1] < saved["holdout_linear_rmse"][:, 1]).all()
    assert np.isnan(saved["h"][:, 0]).all() and not saved["received"][:, 0].any()
    assert run("r.npz --trace 2 --holdout")[0] == 2


def test_taps_keep_their_delays_and_a_late_one_is_said_to_alias(run):
    taps = 0.01 * NOISE[:4, :32]
    taps[:, 24] = 1
    np.savez("cir.npz", h=taps, sample_rate_hz=32e6)
    assert "alias at 7.5e-07 s" in run("cir.npz --axes time,tap")[1]


def test_a_spacing_in_another_unit_gets_a_warning(run):
    np.save("r.npy", TRUTH[0])
    assert "For 312.5 kHz, write 312.5e3" in run("r.npy --spacing 312.5")[1]


def test_an_output_that_cannot_be_written_is_refused_before_the_file_is_read(run, tmp_path):
    (tmp_path / "file").write_text("x")
    for out in ("file/e.npz", f"{'e' * 300}.npz"):
        status, printed = run(f"absent.npz --out {out}")
        assert status == 2 and "cannot be written" in printed


def test_running_out_of_memory_is_one_line(run, monkeypatch):
    monkeypatch.setattr(Job, "run", lambda *_: np.empty(2**60, np.uint8))
    status, printed = run("r.npz")
    assert status == 2 and printed.startswith("Error: out of memory (Unable") and printed.count("\n") == 1


def test_only_long_work_shows_its_progress(monkeypatch, capsys):
    with meter.Meter("Quick"):
        pass
    monkeypatch.setattr(meter, "QUIET_SECONDS", 0.05)
    printed, deadline = "", time.monotonic() + 30
    slow = meter.Meter("Slow")
    slow.update(0.25)
    with slow:
        while not printed and time.monotonic() < deadline:
            time.sleep(0.05)
            printed = capsys.readouterr().err
    assert printed.startswith("Slow: 25% after")
