"""The LDPC code and its block, against Sionna's encoder and decoder."""

from functools import cache

import numpy as np
import pytest
from llrs import awgn_llr, sionna

from chanest import InputError, backend
from chanest.link import coding
from chanest.link.coding.codes import ldpc_code
from chanest.link.coding.ldpc import LdpcCode

pytestmark = pytest.mark.sionna

LIFTING_SIZES = sorted(a * 2**j for a in (2, 3, 5, 7, 9, 11, 13, 15) for j in range(8) if a * 2**j <= 384)


@cache
def encoder(k, n, **options):
    return backend.phy().fec.ldpc.LDPC5GEncoder(k, n, **options)


def sionna_decoder(code, **options):
    return backend.phy().fec.ldpc.LDPC5GDecoder(code, **options)


def sent(code, words, seed=0):
    rng = np.random.default_rng(seed)
    bits = rng.random((words, code.k)) < 0.5
    return rng, bits, code.encode(bits)


def with_lifting_size(z, bg):
    if bg == "bg1":
        return encoder(22 * z - 1, 40 * z, bg=bg)
    k = 10 * z if z > 64 else 9 * z if z == 64 else 8 * z if z > 32 else 6 * z
    return encoder(k, 3 * k + 1, bg=bg)


@pytest.mark.parametrize("bg", ["bg1", "bg2"])
@pytest.mark.parametrize(
    "z", [z if z in (2, 18) else pytest.param(z, marks=pytest.mark.slow) for z in LIFTING_SIZES]
)
def test_every_lifting_size_has_sionnas_codewords_and_posteriors(z, bg):
    theirs = with_lifting_size(z, bg)
    assert theirs.z == z
    rng, bits, coded = sent(LdpcCode(theirs), 2)
    np.testing.assert_array_equal(coded, sionna(theirs, bits))
    llr, soft = awgn_llr(rng, coded, 0.0), {"hard_out": False, "return_infobits": False, "num_iter": 3}
    expected = sionna(sionna_decoder(theirs, **soft), llr)
    np.testing.assert_allclose(sionna(coding.LDPC5GDecoder(theirs, **soft), llr), expected, atol=0.01)


@pytest.mark.parametrize(
    ("k", "n", "snr_db"),
    [
        (60, 296, -3.5),
        (400, 440, 7.0),
        pytest.param(500, 1000, 1.3, marks=pytest.mark.slow),
        pytest.param(1000, 1400, 3.8, marks=pytest.mark.slow),
        pytest.param(3840, 11000, -0.9, marks=pytest.mark.slow),
        pytest.param(8448, 9200, 6.9, marks=pytest.mark.slow),
    ],
)
def test_the_block_decisions_are_sionnas_in_the_waterfall_and_on_extreme_llrs(k, n, snr_db):
    code = LdpcCode(encoder(k, n))
    rng, bits, coded = sent(code, 80)
    llr, certain = awgn_llr(rng, coded, snr_db), np.where(coded, np.inf, -np.inf)
    erased = rng.random(coded.shape) < 0.75 * (1 - k / n)
    llr[50:60] = np.where(erased, 0, certain)[50:60]
    llr[60:70] = np.where(rng.random(coded.shape) < 0.003, -1e30, 1e30)[60:70] * np.sign(certain[60:70])
    llr[70:78], llr[78:] = certain[70:78], 0
    ours, theirs = code.decode(llr), sionna(sionna_decoder(encoder(k, n)), llr) > 0
    right, theirs_right = (ours.bits == bits).all(axis=1), (theirs == bits).all(axis=1)
    assert 0 < right[:50].mean() < 1
    assert np.count_nonzero(right != theirs_right) <= 1
    assert right[ours.valid].all()
    assert ours.valid[70:].tolist() == [True] * 8 + [False] * 2
    np.testing.assert_array_equal(ours.bits[70:], theirs[70:])


def test_layered_is_sionnas_layered_schedule_and_corrects_more():
    theirs = encoder(60, 120)
    layered, flooding = LdpcCode(theirs, layered=True), LdpcCode(theirs)
    rng, bits, coded = sent(layered, 2000)
    llr, options = awgn_llr(rng, coded, 1.5), {"hard_out": False, "num_iter": 2, "cn_schedule": "layered"}
    expected = sionna(sionna_decoder(theirs, **options), llr[:4])
    np.testing.assert_allclose(sionna(coding.LDPC5GDecoder(theirs, **options), llr[:4]), expected, atol=0.01)
    failures = [(code.decode(llr).bits != bits).any(axis=1).sum() for code in (layered, flooding)]
    assert 0 < failures[0] < failures[1]


@pytest.mark.parametrize("decoder", ["fast", "layered"])
def test_a_word_decodes_alike_in_any_batch_and_its_posterior_is_the_codeword(decoder):
    code = ldpc_code(60, 120, decoder)
    rng, _, coded = sent(code, 30)
    llr = awgn_llr(rng, coded, 2.0)
    together = code.decode(llr.reshape(5, 6, -1), posterior=True)
    alone = [code.decode(word, posterior=True) for word in llr]
    for whole, parts in zip(together, zip(*alone, strict=True), strict=True):
        np.testing.assert_array_equal(whole.ravel(), np.ravel(parts))
    valid = together.valid.ravel()
    assert 0 < valid.mean() < 1
    np.testing.assert_array_equal(together.llr.reshape(30, -1)[valid] > 0, coded[valid])


def test_repeated_bits_add_their_llrs():
    code, once = ldpc_code(40, 1000), ldpc_code(40, 40 + 40 * 7)
    rng, bits, coded = sent(code, 20)
    np.testing.assert_array_equal(coded, np.tile(once.encode(bits), 4)[:, :1000])
    llr = awgn_llr(rng, coded, -11.0)
    summed = np.pad(llr, ((0, 0), (0, 4 * once.n - 1000))).reshape(20, 4, -1).sum(axis=1)
    expected = once.decode(summed, posterior=True).llr
    np.testing.assert_allclose(code.decode(llr, posterior=True).llr[:, : once.n], expected, atol=0.01)


def test_the_block_runs_compiled_with_an_interleaver_and_any_leading_axes():
    theirs = encoder(60, 120, num_bits_per_symbol=4)
    bits = np.random.default_rng(0).random((2, 3, 60)) < 0.5
    decoder = coding.LDPC5GDecoder(theirs)

    def chain(bits):
        decoded = decoder(4 * theirs(bits) - 2)
        assert list(decoded.shape) == [2, 3, 60]
        return decoded, decoder(4 * theirs(bits) - 2, num_iter=0)

    decoded, undecoded = backend.compiled(chain, xla=False)(bits + 0.0)
    np.testing.assert_array_equal(decoded, bits)
    assert decoded.dtype == np.float32
    assert (undecoded != bits).any()


@pytest.mark.parametrize(
    ("options", "llr", "message"),
    [
        ({"cn_update": "minsum"}, np.zeros(120), "cn_update must be 'boxplus-phi' or 'boxplus'"),
        ({"cn_schedule": np.zeros((2, 2))}, np.zeros(120), "cn_schedule must be"),
        ({"return_state": True}, np.zeros(120), "use Sionna's decoder"),
        ({}, np.zeros((2, 60)), "must have length 120"),
        ({}, np.full(120, np.nan), "llr holds NaN"),
    ],
)
def test_the_block_names_what_it_cannot_take(options, llr, message):
    with pytest.raises(InputError, match=message):
        sionna(coding.LDPC5GDecoder(encoder(60, 120), **options), llr)
