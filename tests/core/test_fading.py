import numpy as np
import pytest
from scipy.special import j0
from scipy.stats import kstest

from chanest.channels import AR1Fading, DelayProfile, JakesFading

LAGS = np.arange(120)
PROCESSES = {
    "jakes": (lambda shape, rng: JakesFading(0.02, shape, rng), j0(2 * np.pi * 0.02 * LAGS)),
    "ar1": (lambda shape, rng: AR1Fading(0.95, shape, rng), 0.95**LAGS),
}


@pytest.mark.parametrize("name", PROCESSES)
def test_fading_is_rayleigh_with_its_autocorrelation_across_calls(name):
    make, autocorrelation = PROCESSES[name]
    fading = make((6000,), np.random.default_rng(0))
    samples = np.concatenate([fading(12) for _ in range(10)])
    np.testing.assert_allclose(samples @ samples[0].conj() / 6000, autocorrelation, atol=0.05)
    assert kstest(np.abs(samples[-1]) ** 2, "expon").pvalue > 0.01


@pytest.mark.parametrize("name", PROCESSES)
def test_slots_join_into_one_long_call(name):
    whole, pieces = (PROCESSES[name][0]((3,), np.random.default_rng(0)) for _ in range(2))
    np.testing.assert_allclose(np.concatenate([pieces(5), pieces(9)]), whole(14), atol=1e-12)


@pytest.mark.parametrize(
    ("delays", "powers", "message"),
    [([0, 200], [1, 1], "in seconds"), ([0], [1, 1], "a power for each"), ([0], [-3], "non-negative")],
)
def test_a_bad_profile_is_refused(delays, powers, message):
    with pytest.raises(ValueError, match=message):
        DelayProfile(delays, powers)
