import numpy as np
import pytest

from chanest import InputError
from chanest.arrays import abs2, gaussian
from chanest.feedback.prediction import AutoregressivePredictor, predictor_class


def fed(measurements):
    predictor = AutoregressivePredictor()
    for h in measurements:
        predictor.step(h, 0.0)
    return predictor


@pytest.mark.parametrize("periods", [0, 0.4, 1, 2.5])
@pytest.mark.parametrize("scale", [1, 1e-9])
def test_it_continues_a_sum_of_doppler_shifts_also_between_the_periods(periods, scale):
    rng = np.random.default_rng(0)
    gains, shifts = scale * gaussian(rng, (3, 200)), np.array([-0.27, 0.05, 0.2])

    def channel(times):
        return np.exp(2j * np.pi * np.outer(times, shifts)) @ gains

    predicted = fed(channel(np.arange(16)) + 0.01 * scale * gaussian(rng, (16, 200))).predict(periods)
    assert abs2(predicted - channel([15 + periods])).mean() < 0.01 * scale**2


def test_on_first_order_fading_it_is_the_closed_form():
    rng, rho = np.random.default_rng(0), 0.8j
    h = [gaussian(rng, 5000)]
    for _ in range(15):
        h.append(rho * h[-1] + 0.6 * gaussian(rng, 5000))
    assert abs2(fed(h).predict(2) - rho**2 * h[-1]).mean() < 1e-3


@pytest.mark.parametrize(("value", "count"), [(0, 5), (1j, 1), (1j, 2), (1j, 20)])
def test_a_constant_channel_is_held(value, count):
    assert np.allclose(fed(np.full((count, 4), value)).predict(1.5), value, atol=0.02)


def test_bad_input_is_refused():
    with pytest.raises(InputError, match="at least one call"):
        fed([]).predict(1)
    with pytest.raises(InputError, match="but had"):
        fed([[1], [1, 2]])
    with pytest.raises(InputError, match="step and predict"):
        predictor_class("pathlib:Path")
