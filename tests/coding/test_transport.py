"""Transport blocks and QAM, against outside vectors and Sionna's blocks."""

import numpy as np
import pytest
from llrs import awgn_llr, sionna

from chanest import backend
from chanest.arrays import gaussian
from chanest.link.coding.qam import Qam
from chanest.link.coding.sizes import transport_block_size
from chanest.link.coding.transport import TransportCodec

pytestmark = pytest.mark.sionna


def codec_for(coded_bits, rate, bits_per_symbol, layers=1, **options):
    size = transport_block_size(1, coded_bits // bits_per_symbol // layers, rate, bits_per_symbol, layers)
    return TransportCodec(size, coded_bits, rate, bits_per_symbol, layers=layers, **options)


def unscrambled(codec, bits):
    return codec.encode(bits) ^ codec.encode(np.zeros_like(bits))


@pytest.mark.parametrize(
    "chosen", [(3749, 7654), pytest.param(None, marks=pytest.mark.slow)], ids=["second graph", "all"]
)
def test_first_transmissions_are_those_of_the_outside_vectors(data_folder, chosen):
    vectors = np.load(data_folder / "ulsch" / "vectors.npz")
    cases = [case for case in vectors["cases"] if chosen is None or case["case"] in chosen]
    assert len(cases) == (len(chosen) if chosen else 79)
    for case in cases:
        number, bits, layers, size, coded_bits, prbs = (
            int(case[key]) for key in ("case", "qm", "layers", "size", "coded_bits", "prbs")
        )
        rate, elements = float(case["rate_1024"]) / 1024, coded_bits // (bits * layers * prbs)
        assert transport_block_size(elements, prbs, rate, bits, layers) == size, number
        assert vectors[f"rv_{number}"][0] == 0
        block = np.unpackbits(vectors[f"bits_{number}"], count=size) > 0
        expected = np.unpackbits(vectors[f"coded_{number}"][0], count=coded_bits) > 0
        codec = TransportCodec(size, coded_bits, rate, bits, layers=layers)
        assert np.array_equal(unscrambled(codec, block), expected), number


@pytest.mark.parametrize(
    ("size", "coded_bits", "rate", "graph"),
    [
        (3104, 4608, 679 / 1024, "bg2"),
        (3824, 7200, 0.53, "bg2"),
        (288, 400, 0.7, "bg2"),
        (704, 1200, 0.7, "bg1"),
    ],
)
def test_the_payload_and_the_mcs_choose_the_graph_where_the_code_block_would_choose_the_other(
    size, coded_bits, rate, graph
):
    encoder, bits = backend.phy().fec.ldpc.LDPC5GEncoder, np.random.default_rng(0).random((1, size)) < 0.5
    block = sionna(backend.phy().fec.crc.CRCEncoder("CRC16"), bits)
    right, other = (
        sionna(encoder(size + 16, coded_bits, num_bits_per_symbol=2, bg=bg), block) for bg in (graph, None)
    )
    assert not np.array_equal(right, other)
    np.testing.assert_array_equal(unscrambled(TransportCodec(size, coded_bits, rate, 2), bits), right)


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
    codec = codec_for(coded_bits, rate, bits_per_symbol, layers, codeword=1, **users)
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


@pytest.mark.parametrize(("coded_bits", "rate"), [(2000, 1 / 16), (40_002, 0.12), (12_004, 0.8)])
def test_low_rates_and_several_blocks_decode_and_the_crc_tells(coded_bits, rate):
    codec, rng = codec_for(coded_bits, rate, 2), np.random.default_rng(0)
    assert codec.k == pytest.approx(rate * coded_bits, rel=0.05)
    bits = rng.random((3, codec.k)) < 0.5
    shannon_db = 10 * np.log10(4**rate - 1)
    llr = awgn_llr(rng, codec.encode(bits), shannon_db + np.array([[4.5], [-2], [-np.inf]]))
    decoded = codec.decode(llr)
    assert decoded.valid.tolist() == (decoded.bits == bits).all(axis=1).tolist() == [True, False, False]


@pytest.mark.parametrize("decoder", ["fast", pytest.param("sionna", marks=pytest.mark.slow)])
def test_a_block_in_too_few_bits_is_the_codewords_start_and_fails(decoder, capsys):
    bits = np.random.default_rng(0).random(808) < 0.5
    roomy, tight = (TransportCodec(808, n, 0.9, 1, decoder=decoder) for n in (900, 700))
    assert tight.effective_rate == 824 / 700
    np.testing.assert_array_equal(tight.encode(bits), roomy.encode(bits)[:700])
    for codec, decodes in ((roomy, True), (tight, False)):
        decoded = codec.decode(np.where(codec.encode(bits), 20.0, -20.0))
        assert np.array_equal(decoded.bits, bits) == decoded.valid == decodes
    assert capsys.readouterr().out == ""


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
