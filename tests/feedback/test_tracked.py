"""Tracked feedback: its coder, its two ends, and what it gains on the codebook."""

import numpy as np
import pytest
from feedback.cases import moving_channel, scores

from chanest import ChanestWarning, InputError
from chanest.arrays import abs2, gaussian
from chanest.channels.feedback import MarkovLoss
from chanest.feedback import CsiReporting, eigenvectors, make_scheme, sgcs
from chanest.feedback.tracked import quantiser
from chanest.feedback.tracked.range_coder import Decoder, Encoder

pytestmark = pytest.mark.filterwarnings("error")
both_modes = pytest.mark.parametrize("acknowledged", [True, False])
SMALL = {"ports": (4, 1), "subbands": 6}


@pytest.mark.parametrize("variance", [1e-3, 0.5, 30.0])
def test_the_quantisers_probabilities_and_centroids_are_those_of_the_prior(variance):
    rng, shape = np.random.default_rng(0), quantiser.SHAPE
    values = gaussian(rng, (400_000,)) * np.sqrt((shape - 1) * variance / rng.gamma(shape, size=400_000))
    rings = (np.abs(values) + 1 - quantiser.DEAD_ZONE).astype(int)
    for ring in range(3):
        chance = max(6 * ring, 1) * 2 ** -quantiser.cost(ring, np.array(variance))
        assert (rings == ring).mean() == pytest.approx(chance, abs=3e-3)
    on_axis = (rings == 1) & (np.abs(np.angle(values)) < np.pi / 6)
    if on_axis.sum() > 100:
        centroid = quantiser.centroids(quantiser.Points(np.array(1), np.array(0)), np.array(variance))
        assert centroid == pytest.approx(values[on_axis].mean(), abs=0.05)


@pytest.mark.parametrize("seed", range(12))
def test_points_fit_their_budget_and_come_back_from_the_bits(seed):
    rng = np.random.default_rng(seed)
    count, bits = rng.integers(1, 300), int(np.exp(rng.uniform(2.5, 8)))
    variance = rng.random(count) ** 6 + 1e-6
    variance /= quantiser.squared_step(variance, bits)
    values = gaussian(rng, (1, count)) * np.sqrt(variance) * rng.choice([0.3, 1, 1e4])
    chosen, error = quantiser.keep_best(values, variance, np.array([bits]))
    points = quantiser.Points(chosen.ring[0], chosen.phase[0])
    assert error[0] == pytest.approx(abs2(values - quantiser.centroids(points, variance)).sum())
    # The coder wastes nothing: the next whole number of bits above the points' cost holds them.
    needed = int(np.ceil(quantiser.cost(points.ring, variance).sum() + 1e-9))
    assert needed <= bits
    encoder = Encoder(needed)
    quantiser.write_points(encoder, points, variance)
    np.testing.assert_array_equal(quantiser.read_points(Decoder(encoder.finish()), variance), points)


def run_in_step(scheme, channels, arrives):
    user, station = scheme.user(), scheme.station()
    for h, arrived in zip(channels, arrives, strict=True):
        bits = user.report(h)
        w = station.receive(bits if arrived else None)
        user.acknowledge(bool(arrived))
        np.testing.assert_array_equal(user.belief.mean, station.belief.mean)
        layers = w.conj().swapaxes(1, 2) @ w * scheme.rank
        np.testing.assert_allclose(layers, np.broadcast_to(np.eye(scheme.rank), layers.shape), atol=1e-9)
    return sgcs(w, eigenvectors(h, scheme.subbands, scheme.rank))


@pytest.mark.parametrize("seed", range(12))
def test_both_ends_agree_for_any_settings(seed):
    rng = np.random.default_rng(seed)
    ports, subbands = [(2, 1), (3, 1), (2, 2), (4, 3), (1, 5)][seed % 5], int(rng.choice([1, 2, 7, 21]))
    options = {"rank": seed % 4 + 1, "bits": int(np.exp(rng.uniform(3.3, 7))), "acknowledged": seed % 3 > 0}
    scheme = make_scheme("tracked", ports=ports, subbands=subbands, **options)
    run_in_step(scheme, moving_channel(rng, 12, 0.1, ports, subbands), rng.random(12) < 0.7)


@pytest.mark.slow
def test_both_ends_agree_over_ten_thousand_reports():
    rng = np.random.default_rng(0)
    channels = np.concatenate([moving_channel(rng, 2500, doppler) for doppler in (0.3, 0.0, 0.1, 0.02)])
    arrives = MarkovLoss.from_rate(0.2, 3)(rng, 10_000) | (np.arange(10_000) > 9990)
    assert run_in_step(make_scheme("tracked", **SMALL, bits=48), channels, arrives) > 0.9


@both_modes
@pytest.mark.parametrize(("doppler", "lead"), [(0.02, 0.08), (0.3, -0.01)])
def test_it_starts_as_the_codebook_and_leads_it_where_the_channel_is_slow(acknowledged, doppler, lead):
    rng, panel = np.random.default_rng(0), {"ports": (8, 2), "subbands": 13}
    users = [moving_channel(rng, 16, doppler, **panel) for _ in range(3)]
    schemes = (
        make_scheme("tracked", **panel, bits=62, acknowledged=acknowledged),
        make_scheme("nr-etype2", **panel),
    )
    tracked, codebook = (np.mean([scores(scheme, h) for h in users], axis=0) for scheme in schemes)
    assert tracked[0] == pytest.approx(codebook[0])
    assert tracked[1:6].mean() > codebook[1:6].mean() - 0.01
    assert tracked[6:].mean() > codebook[6:].mean() + lead


@both_modes
@pytest.mark.parametrize("trouble", ["every report lost", "a new channel", "a zero channel", "a burst"])
def test_it_recovers_within_thirty_reports(acknowledged, trouble):
    rng, scheme = (
        np.random.default_rng(1),
        make_scheme("tracked", **SMALL, bits=32, acknowledged=acknowledged),
    )
    calm = moving_channel(rng, 66, 0.01)
    channels, arrives = calm.copy(), np.ones(66, bool)
    if trouble == "a new channel":
        channels[:30] = moving_channel(rng, 30, 0.0)
    elif trouble == "a zero channel":
        channels[:30] = 0
    else:
        arrives[0 if trouble == "every report lost" else 20 : 30] = False
    assert scores(scheme, channels, arrives)[59:].mean() > scores(scheme, calm)[59:].mean() - 0.015


def test_without_acknowledgements_a_loss_costs_later_reports_little_on_a_fast_channel():
    scheme = make_scheme("tracked", **SMALL, bits=48, acknowledged=False)
    channels, arrives = moving_channel(np.random.default_rng(0), 40, 0.4), np.arange(40) % 4 != 1
    assert (
        scores(scheme, channels, arrives)[arrives].mean() > scores(scheme, channels)[arrives].mean() - 0.035
    )


@both_modes
def test_a_station_fed_random_bits_stays_finite(acknowledged):
    station = make_scheme("tracked", ports=(3, 1), subbands=4, bits=40, acknowledged=acknowledged).station()
    for bits in np.random.default_rng(0).integers(2, size=(200, 40)):
        np.testing.assert_allclose(abs2(station.receive(bits)).sum(axis=(1, 2)), 1)


def test_the_fewest_bits_still_find_a_path():
    scheme = make_scheme("tracked", ports=(8, 2), subbands=13, bits=22, acknowledged=False)
    h = np.ones((8, 13, 1, 32))
    assert scores(scheme, h)[-1] > 0.9


def test_a_full_report_chooses_among_tracked_ranks():
    reporting = CsiReporting("tracked", **SMALL, ranks=[1, 2], bits=80)
    user, station = reporting.user(), reporting.station()
    for step, h in enumerate(moving_channel(np.random.default_rng(0), 14, 0.005)):
        bits = user.report(h, noise_var=0.1)
        csi = station.receive(None if step == 3 else bits)
        user.acknowledge(step != 3)
    assert csi.rank == 2
    assert sgcs(csi.precoder, eigenvectors(h, 6, 2)) > 0.9


def test_mistakes_get_clear_messages():
    with pytest.raises(InputError, match="bits"):
        make_scheme("tracked", ports=(8, 2), subbands=13, bits=21)
    scheme, h = make_scheme("tracked", ports=(3, 1), subbands=4, bits=40), np.ones((4, 1, 6))
    with pytest.raises(InputError, match="must have 40 bits, got 39"):
        scheme.station().receive(np.zeros(39))
    user = scheme.user()
    with pytest.raises(InputError, match="no report to acknowledge"):
        user.acknowledge(True)
    user.report(h)
    with pytest.warns(ChanestWarning, match="acknowledged=False"):
        user.report(h)
