"""Compressed feedback: its quantiser, its memoryless user, and the trackers at its station."""

import numpy as np
import pytest
from feedback.cases import moving_channel, scores

from chanest import InputError
from chanest.arrays import abs2
from chanest.feedback import CsiReporting, eigenvectors, make_scheme, sgcs
from chanest.feedback.compressed import lloyd_max
from chanest.trackers.registry import tracker_names

SMALL = {"ports": (4, 1), "subbands": 6}


def one_path(beam, reports, ports=8, subbands=6):
    """A still channel on one DFT beam of the first polarisation."""
    steering = np.exp(2j * np.pi * beam * np.arange(ports) / (ports // 2)) * (np.arange(ports) < ports // 2)
    return np.broadcast_to(steering, (reports, subbands, 1, ports))


@pytest.mark.parametrize(("bits", "distortion"), [(1, 0.3634), (2, 0.1175), (3, 0.03454), (4, 0.009497)])
def test_the_quantiser_has_the_error_of_maxs_table(bits, distortion):
    quantiser, x = lloyd_max(bits), np.random.default_rng(0).standard_normal(200_000)
    rounded = quantiser.levels[np.searchsorted(quantiser.thresholds, x)]
    assert quantiser.distortion == pytest.approx(distortion, rel=2e-3)
    assert np.mean((rounded - x) ** 2) == pytest.approx(distortion, rel=0.03)


@pytest.mark.parametrize("scramble", [True, False])
def test_a_report_depends_on_no_earlier_channel(scramble):
    scheme = make_scheme("compressed", **SMALL, scramble=scramble)
    first, second = scheme.user(), scheme.user()
    a, b, h = moving_channel(np.random.default_rng(0), 3, 0.3)
    first.report(a), second.report(b)
    bits = first.report(h)
    assert np.array_equal(bits, second.report(h))
    assert np.array_equal(bits, scheme.user().report(h)) != scramble


@pytest.mark.parametrize("rank", [1, 3])
def test_with_enough_fine_projections_one_report_gives_the_eigenvectors(rank):
    scheme = make_scheme("compressed", **SMALL, rank=rank, bits=rank * 48 * 8, resolution=4)
    assert scores(scheme, moving_channel(np.random.default_rng(0), 1, 0.0))[0] > 0.97


def test_a_sparse_channel_comes_back_from_fewer_projections_than_coefficients():
    scheme = make_scheme("compressed", ports=(16, 1), subbands=6, bits=24, delays=2)
    assert scheme.sensing.shape == (12, 64)
    assert scores(scheme, one_path(3, 10, ports=32))[-1] > 0.95


def test_the_tracker_averages_the_rounding_error_away_through_losses():
    scheme, h = make_scheme("compressed", **SMALL, bits=96), moving_channel(np.random.default_rng(0), 20, 0.0)
    found = scores(scheme, h, np.arange(20) % 4 != 1)
    assert found[0] < 0.8
    assert found[-1] > 0.93


@pytest.mark.filterwarnings("ignore::chanest.ConvergenceWarning")
@pytest.mark.parametrize(
    "tracker",
    [
        name if name in ("km-sbl", "km-sbl-sawtooth", "omp") else pytest.param(name, marks=pytest.mark.slow)
        for name in tracker_names()
    ],
)
def test_any_tracker_reconstructs(tracker):
    options = {"rho": 0.99, "power": 1.0} if tracker == "kalman" else {}
    scheme = make_scheme(
        "compressed", **SMALL, bits=64, resolution=2, tracker=tracker, tracker_options=options
    )
    assert scores(scheme, one_path(1, 6), np.arange(6) % 4 != 0)[-1] > 0.85


@pytest.mark.parametrize("trouble", ["every report lost", "a new channel", "a zero channel"])
def test_it_recovers_within_thirty_reports(trouble):
    channels, arrives = one_path(1, 40).copy(), np.ones(40, bool)
    if trouble == "every report lost":
        arrives[:10] = False
    else:
        channels[:10] = one_path(2, 10) * (trouble == "a new channel")
    assert scores(make_scheme("compressed", **SMALL, bits=16), channels, arrives)[-1] > 0.9


def test_a_full_report_chooses_among_compressed_ranks():
    reporting = CsiReporting("compressed", **SMALL, ranks=[1, 2], bits=768, resolution=4)
    user, station = reporting.user(), reporting.station()
    for h in moving_channel(np.random.default_rng(0), 2, 0.0):
        csi = station.receive(user.report(h, noise_var=0.1))
    assert csi.rank == 2
    assert sgcs(csi.precoder, eigenvectors(h, 6, 2)) > 0.95
    np.testing.assert_allclose(abs2(csi.precoder).sum(axis=1), 0.5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bits": 3, "rank": 2}, "bits"),
        ({"delays": 7}, "delays"),
        ({"resolution": 5}, "resolution"),
        ({"tracker": "dopler-sbl"}, "doppler-sbl"),
        ({"tracker_options": {"memry": 8}}, "memory"),
        ({"tracker_options": 8}, "table of options"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        make_scheme("compressed", **SMALL, **options)


def test_a_report_of_the_wrong_length_is_refused():
    with pytest.raises(InputError, match="must have 62 bits, got 63"):
        make_scheme("compressed", **SMALL, bits=63).station().receive(np.zeros(63))
