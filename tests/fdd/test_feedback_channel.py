from itertools import groupby

import numpy as np
import pytest
from scipy.io import savemat

from chanest import InputError
from chanest.arrays import abs2, gaussian
from chanest.channels.feedback import LossTrace, MarkovLoss, quantisation_noise, quantise, quantise_scrambled

FLAGS = [True, True, False, True, False]


def runs(received, state):
    return np.array([len(list(run)) for value, run in groupby(received) if value == state])


@pytest.mark.parametrize(("p0", "p1"), [(0.3, 0.75), (0.3, 0.5), (0.9, 0.95)])
def test_burst_lengths_are_geometric_in_p0_and_p1(p0, p1):
    received = MarkovLoss(p0, p1)(np.random.default_rng(0), 200_000)
    for state, stay in ((False, p0), (True, p1)):
        lengths = runs(received, state)
        assert lengths.mean() == pytest.approx(1 / (1 - stay), rel=0.03)
        assert (lengths > 2).mean() == pytest.approx(stay**2, abs=0.015)


@pytest.mark.parametrize(("burst_length", "expected"), [(4, 4), (None, 1.25)])
def test_loss_rate_and_burst_length(burst_length, expected):
    received = MarkovLoss.from_rate(0.2, burst_length)(np.random.default_rng(0), 100_000)
    assert 1 - received.mean() == pytest.approx(0.2, abs=0.01)
    assert runs(received, False).mean() == pytest.approx(expected, rel=0.04)


@pytest.mark.parametrize(
    ("p0", "p1", "arrivals"), [(1, 0, 0), (0, 1, 10), (1, 1, 10), (0, 0, 5), (1, 0.5, 0)]
)
def test_certain_transitions(p0, p1, arrivals):
    assert MarkovLoss(p0, p1)(np.random.default_rng(0), 10).sum() == arrivals


def test_impossible_chains_are_refused():
    with pytest.raises(InputError, match="p1 is a probability"):
        MarkovLoss(0.3, 1.1)
    with pytest.raises(InputError, match="burst_length of at least 9"):
        MarkovLoss.from_rate(0.9, 2)


@pytest.mark.parametrize(("bits", "distortion"), [(1, 0.3634), (2, 0.1188), (3, 0.03744), (5, 0.003490)])
def test_the_quantiser_has_the_textbook_distortion_and_no_bias(bits, distortion):
    """The distortions are those of Max's optimal uniform quantiser."""
    assert quantisation_noise(bits) == pytest.approx(distortion / (1 - distortion), rel=3e-3)
    report = 10 * gaussian(np.random.default_rng(0), 100_000)
    sent = quantise(report, bits)
    assert len(np.unique(sent.real)) == 2**bits
    assert np.vdot(report, sent) / np.vdot(report, report) == pytest.approx(1, abs=0.01)
    assert abs2(sent - report).mean() / 100 == pytest.approx(quantisation_noise(bits), rel=0.05)


def test_scrambling_lets_the_errors_of_a_static_channel_average_out():
    reports = np.tile(gaussian(np.random.default_rng(0), 32), (200, 1))
    plain, scrambled = (
        abs2((q(reports, 1) - reports).mean(axis=0)).mean() for q in (quantise, quantise_scrambled)
    )
    assert scrambled < plain / 20


@pytest.mark.parametrize(
    "content",
    [
        b"1\n1\n0\n1\n0\n",
        b"1,1,0,1,0",
        b"received\nTrue\nTRUE\nFalse\ntrue\nFALSE\n",
        b"slot,received\n0,1\n1,1\n2,0\n3,1\n4,0\n",
        "Drive 3\r\n\r\nSlot;Lost\r\n0;0,0\r\n1;0,0\r\n2;1,0\r\n3;0,0\r\n4;1,0\r\n".encode("utf-16"),
    ],
)
def test_a_trace_as_people_save_it(tmp_path, content):
    (tmp_path / "trace.csv").write_bytes(content)
    assert LossTrace.read(tmp_path / "trace.csv").received.tolist() == FLAGS


def test_a_trace_from_numpy_or_matlab(tmp_path):
    np.save(tmp_path / "trace.npy", np.array(FLAGS))
    savemat(tmp_path / "trace.mat", {"z": np.array(FLAGS)})
    assert [LossTrace.read(file).received.tolist() for file in tmp_path.iterdir()] == [FLAGS, FLAGS]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("received\n1\n2\n", "line 3.*must be 0 or 1"),
        ("error\n1\n0\n", "headed `received` or `lost`; its headings are error"),
        ("0,1\n1,0\n1,1\n", "headed `received` or `lost`"),
    ],
)
def test_an_unclear_trace_is_refused(tmp_path, content, message):
    (tmp_path / "trace.csv").write_text(content)
    with pytest.raises(InputError, match=message):
        LossTrace.read(tmp_path / "trace.csv")


def test_a_trace_is_replayed_in_order():
    trace, rng = LossTrace(np.array(FLAGS)), np.random.default_rng(0)
    assert trace(rng, 12).tolist() == (FLAGS * 3)[:12]
    assert {tuple(trace(rng, 4)) for _ in range(20)} == {tuple(FLAGS[:4]), tuple(FLAGS[1:])}
