"""The Turbo code, against Sionna's and against brute force."""

from itertools import product

import numpy as np
import pytest
from llrs import awgn_llr, sionna

from chanest import backend
from chanest.link.coding import turbo
from chanest.link.coding.codes import turbo_code

pytestmark = pytest.mark.sionna


@pytest.mark.parametrize(("k", "outputs"), [(58, 2), (40, 3), pytest.param(2812, 3, marks=pytest.mark.slow)])
def test_codewords_are_sionnas(k, outputs):
    bits = np.random.default_rng(0).random((20, k)) < 0.5
    encoder = backend.phy().fec.turbo.TurboEncoder(constraint_length=4, rate=1 / outputs, terminate=True)
    np.testing.assert_array_equal(turbo_code(k, outputs).encode(bits), sionna(encoder, bits))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("k", "outputs", "snr_db"), [(58, 2, 1.0), (40, 3, -1.5), (1194, 2, 1.1), (2812, 3, -1.4)]
)
def test_decisions_are_sionnas_in_the_waterfall_and_on_extreme_llrs(k, outputs, snr_db):
    code, rng = turbo_code(k, outputs), np.random.default_rng(0)
    bits = rng.random((130, k)) < 0.5
    coded = code.encode(bits)
    llr, certain = awgn_llr(rng, coded, snr_db), np.where(coded, np.inf, -np.inf)
    llr[100:120] = np.where(rng.random(coded.shape) < 0.3, 0, certain)[100:120]
    llr[120:128], llr[128:] = certain[120:128], 0
    ours, theirs = code.decode(llr), turbo_code(k, outputs, "sionna").decode(llr)
    right = (ours.bits == bits).all(axis=1)
    assert 0 < right[:100].mean() < 1
    assert np.count_nonzero((ours.bits != theirs.bits).any(axis=1)) <= 1
    # A short code now and then settles on a wrong codeword.
    assert right[ours.valid].mean() > 0.9
    assert ours.valid[120:].tolist() == [True] * 8 + [False] * 2


def test_bcjr_gives_the_exact_posteriors():
    bits = np.array(list(product([False, True], repeat=6)))
    words = turbo._codewords(bits, np.arange(6, dtype=np.uint32))[:, 0]
    ratios = np.exp(np.random.default_rng(0).normal(0, 3, words.shape[1:]))
    likelihoods = np.where(words, 1, ratios).prod(axis=(1, 2))
    posterior = np.empty_like(ratios)
    turbo._bcjr(ratios, np.empty((len(ratios), turbo.STATES)), posterior)
    expected = np.tensordot(likelihoods, ~words, 1) / np.tensordot(likelihoods, words, 1)
    np.testing.assert_allclose(posterior, expected, rtol=1e-10)


def test_saturated_contradictions_leave_the_posteriors_finite():
    code, rng = turbo_code(58, 2), np.random.default_rng(0)
    decoded = code.decode(rng.choice([-np.inf, np.inf], (200, code.n)), posterior=True)
    assert np.isfinite(decoded.llr).all()
    assert not decoded.valid.any()


def test_the_posterior_corrects_the_coded_bits():
    code, rng = turbo_code(58, 2), np.random.default_rng(0)
    coded = code.encode(rng.random((20, 58)) < 0.5)
    llr = awgn_llr(rng, coded, 5.0)
    assert ((llr > 0) != coded).any()
    np.testing.assert_array_equal(code.decode(llr, posterior=True).llr > 0, coded)
