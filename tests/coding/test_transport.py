"""Transport blocks and QAM, against Sionna's blocks."""

import numpy as np
import pytest
from llrs import awgn_llr, sionna

from chanest import InputError, backend
from chanest.arrays import gaussian
from chanest.link.coding.qam import Qam
from chanest.link.coding.transport import TransportCodec

pytestmark = pytest.mark.sionna


@pytest.mark.parametrize(
    ("coded_bits", "rate", "bits_per_symbol", "layers", "snr_db"),
    [
        (480, 0.4, 2, 1, 0.3),
        pytest.param(9216, 0.54, 4, 1, 1.6, marks=pytest.mark.slow),
        pytest.param(24_012, 0.8, 6, 2, 4.7, marks=pytest.mark.slow),  # three blocks, of two lengths
        pytest.param(20_002, 0.24, 2, 1, -2.8, marks=pytest.mark.slow),  # two blocks on the second graph
    ],
)
def test_coded_bits_decisions_and_crc_are_sionnas(coded_bits, rate, bits_per_symbol, layers, snr_db):
    users, nr, rng = {"n_rnti": [7, 65535], "n_id": [1023, 0]}, backend.phy().nr, np.random.default_rng(0)
    codec = TransportCodec(coded_bits, rate, bits_per_symbol, layers=layers, codeword=1, **users)
    encoder = nr.TBEncoder(
        codec.k, coded_bits, rate, bits_per_symbol, layers, channel_type="PDSCH", codeword_index=1, **users
    )
    bits = rng.random((8, 2, codec.k)) < 0.5
    coded = codec.encode(bits)
    np.testing.assert_array_equal(coded, sionna(encoder, bits))
    llr = awgn_llr(rng, coded, snr_db)
    ours, (theirs, crc) = codec.decode(llr, posterior=True), sionna(nr.TBDecoder(encoder), llr)
    assert 0 < crc.mean() < 1
    np.testing.assert_array_equal(ours.valid, crc)
    np.testing.assert_array_equal(ours.bits[crc], theirs[crc])
    assert np.mean((ours.llr > 0)[crc] != coded[crc]) < 0.01


@pytest.mark.parametrize(("coded_bits", "rate"), [(2000, 0.06), (40_002, 0.12), (12_004, 0.8)])
def test_low_rates_and_several_blocks_decode_and_the_crc_tells(coded_bits, rate):
    codec, rng = TransportCodec(coded_bits, rate, 2), np.random.default_rng(0)
    assert codec.k == pytest.approx(rate * coded_bits, rel=0.05)
    bits = rng.random((3, codec.k)) < 0.5
    shannon_db = 10 * np.log10(4**rate - 1)
    llr = awgn_llr(rng, codec.encode(bits), shannon_db + np.array([[4.5], [-2], [-np.inf]]))
    decoded = codec.decode(llr)
    assert decoded.valid.tolist() == (decoded.bits == bits).all(axis=1).tolist() == [True, False, False]


def test_a_block_that_does_not_fit_is_refused():
    with pytest.raises(InputError, match="choose a lower MCS"):
        TransportCodec(240, 0.92, 2)


@pytest.mark.parametrize("bits_per_symbol", [2, 4, 6, 8])
def test_symbols_and_llrs_are_sionnas(bits_per_symbol):
    qam, mapping, rng = Qam(bits_per_symbol), backend.phy().mapping, np.random.default_rng(0)
    bits = rng.random((2, 100 * bits_per_symbol)) < 0.5
    symbols, no = qam.map(bits), 10 ** rng.uniform(-4, 1, (2, 100))
    np.testing.assert_array_equal(symbols, sionna(mapping.Mapper("qam", bits_per_symbol), bits))
    y = symbols + np.sqrt(no) * gaussian(rng, no.shape)
    for method in ("app", "maxlog"):
        expected = sionna(mapping.Demapper(method, "qam", bits_per_symbol), y, no)
        llr = qam.demap(y, no, max_log=method == "maxlog")
        np.testing.assert_allclose(np.clip(llr, -60, 60), np.clip(expected, -60, 60), rtol=1e-4, atol=1e-3)


@pytest.mark.parametrize("bits_per_symbol", [2, 8])
@pytest.mark.parametrize("max_log", [False, True])
def test_llrs_ignore_their_neighbours_and_an_unusable_symbol_is_erased(bits_per_symbol, max_log):
    qam, y = Qam(bits_per_symbol), gaussian(np.random.default_rng(0), 20_001)
    no = np.full(y.shape, 0.05)
    y[:2], no[2:5] = (np.nan, np.inf), (np.nan, np.inf, 0.0)
    llr = qam.demap(y, no, max_log=max_log).reshape(len(y), -1)
    assert not llr[:4].any()
    assert np.isfinite(llr).all() and np.abs(llr[4]).min() > 60
    for part in (slice(7, None), slice(20_000, None), slice(9, 12)):
        np.testing.assert_array_equal(qam.demap(y[part], no[part], max_log=max_log), llr[part].ravel())
