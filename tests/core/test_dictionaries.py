import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from chanest import metrics
from chanest.dictionaries import (
    alias_free_window,
    angular_dictionary,
    delay_dictionary,
    pulse_dictionary,
    raised_cosine,
    resolvable_span,
)


@given(spacing=st.integers(1, 16), count=st.integers(3, 400), offset=st.integers(-50, 50))
def test_a_comb_resolves_one_over_its_spacing(spacing, count, offset):
    tones = (offset + spacing * np.arange(count)) * 15e3
    assert resolvable_span(tones) == pytest.approx(1 / (spacing * 15e3), rel=2e-3)


def test_twenty_uniform_pilots_cut_the_window_to_their_span_and_irregular_ones_do_not():
    start, stop = alias_free_window(np.arange(0, 200, 10) / 256, 59)
    assert (start, stop) == pytest.approx((-2.56, 23.04), abs=0.01)
    assert alias_free_window(np.random.default_rng(0).choice(200, 20, replace=False) / 256, 59)[1] == 59


def test_a_gap_at_dc_does_not_hide_the_alias():
    tones = np.delete(np.arange(-100, 101), 100)[::10]
    assert resolvable_span(tones / 256) == pytest.approx(25.6, abs=0.3)


@given(delay=st.floats(0, 5), rolloff=st.floats(0.2, 1))
def test_the_pulse_dictionary_is_the_transform_of_the_sampled_pulse(delay, rolloff):
    frequencies, taps = np.linspace(-0.5, 0.49, 40), np.arange(-3000, 3000)
    expected = delay_dictionary(frequencies, taps) @ raised_cosine(taps - delay, rolloff)
    np.testing.assert_allclose(pulse_dictionary(frequencies, [delay], rolloff)[:, 0], expected, atol=1e-6)


def test_the_raised_cosine_is_the_textbook_quotient():
    t = np.linspace(-4, 4, 30)
    np.testing.assert_allclose(
        raised_cosine(t, 0.3), np.sinc(t) * np.cos(0.3 * np.pi * t) / (1 - (0.6 * t) ** 2)
    )


@pytest.mark.parametrize(("shape", "oversampling", "redundancy"), [(8, 1, 1), ((2, 4), 2, 4), ((1, 8), 4, 4)])
def test_beams_form_a_tight_frame(shape, oversampling, redundancy):
    beams = angular_dictionary(shape, oversampling)
    np.testing.assert_allclose(beams @ beams.conj().T, redundancy * np.eye(8), atol=1e-12)


def test_metrics_on_known_cases():
    assert metrics.rmse([[1, 1j], [0, 0]], [[1, 0], [0, 1]]) == 1
    assert metrics.tnrmse([[0, 0], [3, 2]], [[1, 0], [3, 4]]) == pytest.approx((1 + 0.4) / 2)
    truth = np.arange(100) < 6
    assert metrics.srr(np.zeros(100), truth) == 0.94
    assert metrics.support_f1(np.zeros(100), truth) == 0
    assert metrics.support_f1(np.arange(100) < 4, truth) == 0.8
    with pytest.raises(ValueError, match="shape"):
        metrics.rmse(np.ones(3), np.ones((3, 1)))
