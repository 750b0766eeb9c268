import numpy as np
import pytest
from scipy.special import j0

from chanest import InputError
from chanest.arrays import abs2, gaussian
from chanest.feedback import AutoregressivePredictor, CsiPredictor
from chanest.feedback.prediction import predictor_class

PORTS, BLOCKS, ANTENNAS = (4, 2), 12, 2


def clusters(rng, times, doppler, *, angle_spread=0.1, count=6):
    """Clusters of rays, each with one delay and one beam: [times, blocks, antennas, ports]."""
    angles = rng.uniform(0, 2 * np.pi, (count, 1)) + angle_spread * rng.standard_normal((count, 60))
    rays = np.exp(2j * np.pi * doppler * np.multiply.outer(times, np.cos(angles)))
    gains = np.einsum("tcr,crap->tcap", rays, gaussian(rng, (count, 60, ANTENNAS, 2))) / np.sqrt(60 * count)
    across = (np.exp(2j * np.pi * np.outer(rng.random(count), np.arange(size))) for size in (BLOCKS, *PORTS))
    return np.einsum("tcap,ck,cm,cn->tkapmn", gains, *across).reshape(len(times), BLOCKS, ANTENNAS, -1)


def fed(h, noise_var, kind=CsiPredictor, stated=None):
    predictor, rng = kind(PORTS, memory=24), np.random.default_rng(9)
    for one in h:
        noisy = one + np.sqrt(noise_var) * gaussian(rng, one.shape)
        predictor.step(noisy, noise_var if stated is None else stated)
    return predictor


@pytest.mark.parametrize("periods", [0, 0.4, 1, 2.5])
@pytest.mark.parametrize("scale", [1, 1e-9])
def test_it_continues_each_cluster_also_between_the_periods(periods, scale):
    h = scale * clusters(np.random.default_rng(0), np.r_[:24, 23 + periods], 0.3, angle_spread=0.02)
    error = abs2(fed(h[:-1], 0.01 * scale**2).predict(periods) - h[-1]).mean() / scale**2
    assert error < 0.01


def test_it_beats_one_model_for_all_paths():
    h = clusters(np.random.default_rng(1), np.arange(25), 0.4, count=12)
    own, common = (
        abs2(fed(h[:-1], 0.1, kind).predict(1) - h[-1]).mean()
        for kind in (CsiPredictor, AutoregressivePredictor)
    )
    assert own < common / 4


def test_under_jakes_fading_it_is_near_the_wiener_filter_that_knows_the_statistics():
    rng, doppler, noise_var = np.random.default_rng(2), 0.2, 0.3
    kernel = j0(2 * np.pi * doppler * np.subtract.outer(np.arange(25), np.arange(25)))
    weights, vectors = np.linalg.eigh(kernel)
    # Every entry fades by itself, so that there is no sparsity to gain from.
    h = np.tensordot(vectors * np.sqrt(np.maximum(weights, 0)), gaussian(rng, (25, BLOCKS, 4, 16)), axes=1)
    cross = kernel[-1, :-1]
    least = 1 - cross @ np.linalg.solve(kernel[:-1, :-1] + noise_var * np.eye(24), cross)
    assert 0.9 * least < abs2(fed(h[:-1], noise_var).predict(1) - h[-1]).mean() < 1.25 * least


@pytest.mark.parametrize("doppler", [0, 0.003, 0.03, 0.3, 0.6, 1.1])
@pytest.mark.parametrize("noise_var", [0, 0.01, 1])
def test_it_is_never_worse_than_holding(doppler, noise_var):
    h = clusters(np.random.default_rng(3), np.arange(25), doppler, angle_spread=0.3)
    held = abs2(h[-2] - h[-1]).mean() + noise_var
    assert abs2(fed(h[:-1], noise_var).predict(1) - h[-1]).mean() < held + 1e-6


def passing(rng, times, speed, distance):
    """Past twelve fixed scatterers. The speed is in wavelengths a period, and the distance in wavelengths."""
    places = distance * np.exp(2j * np.pi * rng.random((12, 1)) + 0.2j * rng.standard_normal((12, 20)))
    rays = np.exp(-2j * np.pi * np.abs(places - speed * times[:, None, None]))
    gains = np.einsum("tcr,crap->tcap", rays, gaussian(rng, (12, 20, ANTENNAS, 2))) / np.sqrt(240)
    across = (np.exp(2j * np.pi * np.outer(rng.random(12), np.arange(size))) for size in (BLOCKS, *PORTS))
    return np.einsum("tcap,ck,cm,cn->tkapmn", gains, *across).reshape(len(times), BLOCKS, ANTENNAS, -1)


@pytest.mark.parametrize(("speed", "distance"), [(0.03, 20), (0.3, 20), (0.55, 67), (1.1, 67), (1.1, 20)])
@pytest.mark.parametrize("noise_var", [0.01, 0.3])
def test_on_a_moving_channel_it_is_never_behind_its_own_denoised_measurement(speed, distance, noise_var):
    h = passing(np.random.default_rng(0), np.arange(26), speed, distance)
    predictor = fed(h[:-1], noise_var)
    predicted, held = (abs2(predictor.predict(periods) - h[-1]).mean() for periods in (1, 0))
    assert predicted < held


def test_it_learns_how_fast_to_forget(monkeypatch):
    def errors(memory):
        found = []
        for h in channels:
            predictor = fed(h[:-1], 0.03, lambda ports, **_: CsiPredictor(ports, memory=memory))
            found.append(abs2(predictor.predict(1) - h[-1]).mean())
        return found

    channels = [passing(np.random.default_rng(1), np.arange(34), 0.55, distance) for distance in (1e6, 30)]
    learnt = errors(32)
    monkeypatch.setattr("chanest.feedback.csi_predictor.SHORTEST_MEMORY", np.inf)
    long, short = errors(32), errors(8)
    assert long[0] < 0.8 * short[0] and short[1] < 0.8 * long[1]
    assert learnt[0] < 1.05 * long[0] and learnt[1] < 1.05 * short[1]


def test_a_prediction_does_not_depend_on_the_earlier_ones():
    h = passing(np.random.default_rng(2), np.arange(9), 0.3, 30)
    often, once = CsiPredictor(PORTS, memory=6), CsiPredictor(PORTS, memory=6)
    for one in h:
        often.step(one, 0.01)
        often.predict(1)
        once.step(one, 0.01)
    np.testing.assert_array_equal(often.predict(1.2), once.predict(1.2))


def test_a_noise_variance_stated_too_high_drops_no_paths():
    h = clusters(np.random.default_rng(4), np.arange(25), 0.1)
    assert abs2(fed(h[:-1], 0, stated=1.0).predict(1) - h[-1]).mean() < 0.005


def test_after_a_jump_it_recovers_within_its_memory():
    old, new = (clusters(np.random.default_rng(seed), np.arange(25), 0.1) for seed in (5, 6))
    assert abs2(fed([*old, *new[:-1]], 0.01).predict(1) - new[-1]).mean() < 0.01


@pytest.mark.parametrize(("value", "count"), [(0, 1), (0, 5), (1j, 1), (1j, 2), (1j, 30)])
def test_a_constant_channel_is_held(value, count):
    assert np.allclose(fed(np.full((count, 3, 1, 16), value), 0).predict(1.5), value, atol=0.02)


def test_it_keeps_no_buffer_of_the_caller():
    h, predictor = np.ones((3, 1, 16), complex), predictor_class("sbl")(ports=PORTS)
    predictor.step(h, 0.0)
    h[:] = 0
    assert np.allclose(predictor.predict(0), 1, atol=1e-3)


def test_bad_input_is_refused():
    with pytest.raises(InputError, match=r"\(N1, N2\)"):
        CsiPredictor(ports=32)
    with pytest.raises(InputError, match="at least one call"):
        fed([], 0).predict(1)
    with pytest.raises(InputError, match="16 ports"):
        fed(np.ones((1, 3, 16, 2)), 0)
    with pytest.raises(InputError, match="but had"):
        fed([np.ones((3, 1, 16)), np.ones((4, 1, 16))], 0)
    with pytest.raises(InputError, match="periods"):
        fed(np.ones((1, 3, 1, 16)), 0).predict(25)
    with pytest.raises(InputError, match="noise_var"):
        fed(np.ones((1, 3, 1, 16)), 0, stated=-1)
