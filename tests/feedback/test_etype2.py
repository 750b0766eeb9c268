"""The enhanced Type II codebooks against the standard's formulas, and their search against brute force."""

from itertools import combinations, permutations

import numpy as np
import pytest
from feedback import standard
from feedback.cases import STUDY, channel_of, multipath, random_etype2, through

from chanest import InputError
from chanest.arrays import gaussian
from chanest.feedback import eigenvectors, make_scheme, sgcs
from chanest.feedback.bits import subset_at, subset_index
from chanest.feedback.etype2_bits import pack_pmi, unpack_pmi
from chanest.feedback.etype2_pmi import Pmi
from chanest.feedback.etype2_search import strongest_beams

NAMES = ["nr-etype2", "nr-etype2-doppler"]


def random_pmi(rng, size):
    """Any indicator that the format allows, whether or not a search would choose it."""
    layers, shape = range(size.rank), size.coefficient_shape
    window = int(rng.integers(size.windows))
    choices = size.delay_choices(window)
    delays = [[0, *sorted(rng.choice(choices, size.delays - 1, replace=False))] for _ in layers]
    dopplers = [[0, rng.integers(1, size.intervals)] if size.intervals > 1 else [0] for _ in layers]
    strongest = rng.integers(2 * size.beams * size.dopplers, size=size.rank)
    peaks = (layers, strongest // (2 * size.beams), 0, strongest % (2 * size.beams))

    bitmap, count = np.zeros(shape, bool), rng.integers(size.rank, size.budget + 1)
    bitmap[peaks] = True
    for index in map(tuple, rng.permutation(list(np.ndindex(shape)))):
        bitmap[index] |= bitmap.sum() < count and bitmap[index[0]].sum() < size.layer_budget
    amplitudes, phases = bitmap * rng.integers(8, size=shape), bitmap * rng.integers(16, size=shape)
    amplitudes[peaks], phases[peaks] = 7, 0
    rotation = rng.integers(16 if size.ports[1] > 1 else 4)
    beams = np.sort(rng.choice(np.prod(size.ports), size.beams, replace=False))
    indices = rotation, beams, window, np.array(delays), np.array(dopplers), strongest
    return Pmi(*indices, rng.integers(1, 16, size.rank), bitmap, amplitudes, phases)


def all_intervals(scheme, bits):
    station = scheme.station()
    station.receive(bits)
    return np.array([station.precoder(n) for n in range(scheme.intervals)])


@pytest.mark.parametrize(
    ("name", "rank", "payloads"),
    [
        ("nr-etype2", 1, [62, 91, 111, 168, 225, 279, 243, 328]),
        ("nr-etype2", 2, [113, 169, 207, 319, 431, 539, 467, 635]),
        ("nr-etype2-doppler", 1, [60, 166, 202, 202, 315, 428, 534, 462, 631]),
    ],
)
def test_payloads(name, rank, payloads):
    rng = np.random.default_rng(0)
    for combination, payload in enumerate(payloads, 1):
        scheme = make_scheme(name, **STUDY, rank=rank, combination=combination)
        assert scheme.pmi_bits == payload
        # White noise has no coefficient that rounds to zero.
        assert len(scheme.user().report(gaussian(rng, (scheme.intervals, 52, 4, 32)))) == payload


def test_subsets_are_numbered_downwards_in_dictionary_order():
    among = [1, 2, 3, 20, 21, 22, 23]
    for size in range(5):
        for index, chosen in enumerate(reversed(list(combinations(among, size)))):
            assert subset_index(chosen, among) == index
            assert subset_at(index, size, among) == list(chosen)


@pytest.mark.parametrize("seed", range(60))
@pytest.mark.parametrize("name", NAMES)
def test_any_indicator_survives_packing_and_gives_the_standards_precoder(name, seed):
    rng = np.random.default_rng(seed)
    settings = random_etype2(rng, "doppler" in name)
    scheme = make_scheme(name, **settings)
    pmi = random_pmi(rng, scheme.dimensions)
    bits = pack_pmi(pmi, scheme.dimensions)
    np.testing.assert_equal(unpack_pmi(bits, scheme.dimensions), pmi)
    assert np.ma.allclose(all_intervals(scheme, bits), standard.etype2(bits, pmi.bitmap.sum(), **settings))


@pytest.mark.parametrize("seed", range(100, 140))
@pytest.mark.parametrize("name", NAMES)
def test_a_users_report_is_the_standards_and_has_unit_power(name, seed):
    rng = np.random.default_rng(seed)
    settings = random_etype2(rng, "doppler" in name)
    scheme = make_scheme(name, **settings)
    h = multipath(rng, scheme.ports, 2 * scheme.subbands)
    h = h + 0.2 * gaussian(rng, (scheme.intervals, *h.shape))
    bits = scheme.user().report(h)
    w, count = all_intervals(scheme, bits), scheme.size_field(bits, scheme.rank)[0] + 1
    assert len(bits) <= scheme.pmi_bits
    assert np.allclose(w, standard.etype2(bits, count, **settings))
    assert np.allclose(np.linalg.norm(w, axis=-2) ** 2, 1 / scheme.rank)
    # A random precoder scores one over the number of ports.
    assert sgcs(w, eigenvectors(h, scheme.subbands, scheme.rank)).mean() > 1.5 / scheme.num_ports


@pytest.mark.parametrize("seed", range(10))
@pytest.mark.parametrize("coefficients", [1, 2])
def test_the_search_equals_brute_force_over_the_whole_codebook(coefficients, seed):
    """With 4 ports and 4 subbands, combinations 1 and 2 have one delay, and as many coefficients."""
    h = multipath(np.random.default_rng(seed), (2, 1), 4, paths=2)
    v = eigenvectors(h, 4)[..., 0]
    best = 0
    for q1 in range(4):
        beams = np.kron(np.eye(2), [standard.v(2, 1, 4 * n1 + q1, 0) for n1 in (0, 1)]) / np.sqrt(2)
        for first, second in permutations(range(4), 2):
            amplitudes = np.outer(standard.P1[1:] if first // 2 != second // 2 else 1, standard.P2)
            values = np.outer(amplitudes, standard.turn(np.arange(16) / 16)).ravel()
            w = beams[first] + np.array([0, *values] if coefficients == 2 else [0])[:, None] * beams[second]
            best = max(best, (np.mean(abs(w @ v.conj().T) ** 2, axis=1) / np.sum(abs(w) ** 2, axis=1)).max())
    found = through(make_scheme("nr-etype2", ports=(2, 1), subbands=4, combination=coefficients), h)
    assert sgcs(found, v[..., None]) == pytest.approx(best, abs=1e-9)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", NAMES)
def test_channels_full_of_ties_and_zeros_give_valid_reports(name):
    rng = np.random.default_rng(0)
    for _ in range(40):
        scheme = make_scheme(name, **random_etype2(rng, "doppler" in name))
        shape = scheme.intervals, scheme.subbands, 4, scheme.num_ports
        pattern = rng.integers(-1, 2, [rng.choice([1, length]) for length in shape])
        h = np.broadcast_to(pattern, shape) * (rng.random(shape) < rng.choice([0.02, 1]))
        assert np.allclose(np.linalg.norm(through(scheme, h), axis=1) ** 2, 1 / scheme.rank)


def test_the_beams_are_those_of_brute_force():
    size = make_scheme("nr-etype2", ports=(3, 2), subbands=5, rank=2, combination=3).dimensions
    v = eigenvectors(multipath(np.random.default_rng(0), (3, 2), 5), 5, 2)
    for (q1, q2), found in zip(np.ndindex(4, 4), strongest_beams(v, size)[0], strict=True):
        beams = np.array([standard.v(3, 2, 4 * (n % 3) + q1, 4 * (n // 3) + q2) for n in range(6)])
        power = {
            chosen: np.linalg.norm(np.kron(np.eye(2), beams[list(chosen)].conj()) @ v)
            for chosen in combinations(range(6), 4)
        }
        assert tuple(found) == max(power, key=power.get)


@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("nr-etype2", {"subbands": 13, "combination": 1}),
        ("nr-etype2", {"subbands": 13, "combination": 6}),
        ("nr-etype2", {"subbands": 36, "combination": 4}),
        ("nr-etype2-doppler", {"subbands": 13, "combination": 3, "intervals": 8}),
    ],
)
def test_the_search_finds_a_codeword_whose_subbands_have_random_phases(name, settings):
    rng, scheme = np.random.default_rng(0), make_scheme(name, ports=(8, 2), **settings)
    scores = []
    for _ in range(10):
        w = all_intervals(scheme, pack_pmi(random_pmi(rng, scheme.dimensions), scheme.dimensions))
        h = channel_of(w) * gaussian(rng, (*w.shape[:2], 1, 1))
        scores.append(sgcs(all_intervals(scheme, scheme.user().report(h)), w).mean())
    # The search is local, so with many coefficients it may stop just beside the codeword.
    assert max(scores) == pytest.approx(1)
    assert min(scores) > 0.98


def test_a_single_beam_takes_one_coefficient():
    w = np.tile(np.kron([0, 1], standard.v(8, 2, 13, 6))[:, None], (13, 1, 1))
    scheme = make_scheme("nr-etype2", **STUDY)
    bits = scheme.user().report(channel_of(w))
    assert len(bits) == 62 - 3 * 7 - 2
    assert np.allclose(scheme.station().receive(bits), w / 4)


def test_coefficients_that_cancel_on_a_subband_leave_a_precoder_of_unit_power():
    scheme = make_scheme("nr-etype2", **STUDY, rank=2)
    bitmap = np.zeros(scheme.dimensions.coefficient_shape, bool)
    bitmap[:, 0, :2, 0] = True
    phases = 8 * bitmap
    phases[:, 0, 0] = 0
    pmi = random_pmi(np.random.default_rng(0), scheme.dimensions)
    pmi = pmi._replace(strongest=np.array([0, 0]), bitmap=bitmap, amplitudes=7 * bitmap, phases=phases)
    w = scheme.station().receive(pack_pmi(pmi, scheme.dimensions))
    assert np.allclose(np.linalg.norm(w, axis=1) ** 2, 0.5)


@pytest.mark.parametrize("rank", [1, 3])
@pytest.mark.parametrize("name", NAMES)
def test_a_report_with_a_flipped_bit_is_refused_or_is_another_valid_report(name, rank):
    scheme = make_scheme(name, ports=(3, 2), subbands=21, rank=rank, combination=2)
    bits, refused = scheme.user().report(multipath(np.random.default_rng(0), (3, 2), 21)), 0
    for flipped in bits ^ np.eye(len(bits), dtype=np.uint8):
        try:
            pmi = unpack_pmi(flipped, scheme.dimensions)
        except InputError:
            refused += 1
        else:
            assert np.array_equal(pack_pmi(pmi, scheme.dimensions), flipped)
    assert np.prod(scheme.dimensions.coefficient_shape) <= refused < len(bits)


def test_a_reserved_reference_amplitude_is_refused():
    scheme = make_scheme("nr-etype2", **STUDY)
    pmi = random_pmi(np.random.default_rng(0), scheme.dimensions)._replace(reference=[0])
    with pytest.raises(InputError, match="reserved"):
        scheme.station().receive(pack_pmi(pmi, scheme.dimensions))


def test_the_doppler_codebook_follows_two_paths_that_turn_against_each_other():
    still, moving = (np.kron([1, 0], standard.v(8, 2, m1, 0)) for m1 in (1, 9))
    w = still + 2**-0.5 * standard.turn(3 * np.arange(4) / 4)[:, None] * moving
    w = np.tile(w[:, None, :, None], (1, 13, 1, 1))
    scheme = make_scheme("nr-etype2-doppler", **STUDY)
    station = scheme.station()
    first = station.receive(scheme.user().report(channel_of(w)))
    assert sgcs(first, w[0]) == pytest.approx(1)
    assert sgcs(first, w[2]) < 0.2
    assert sgcs([station.precoder(n) for n in range(6)], w[[0, 1, 2, 3, 3, 3]]) == pytest.approx(1)
    assert sgcs([station.receive(None), station.precoder(1)], w[[3, 3]]) == pytest.approx(1)


def test_one_channel_stands_for_all_intervals():
    h, user = (
        multipath(np.random.default_rng(0), (8, 2), 52),
        make_scheme("nr-etype2-doppler", **STUDY).user(),
    )
    assert np.array_equal(user.report(h), user.report([h] * 4))
