"""The Type I codebook against the standard's tables, and its search against brute force."""

from itertools import product

import numpy as np
import pytest
from feedback import standard
from feedback.cases import STUDY, multipath, through

from chanest import InputError
from chanest.arrays import adjoint, gaussian
from chanest.feedback import CsiReporting, eigenvectors, layer_sinr, make_scheme, sgcs
from chanest.feedback.type1 import all_precoders

RANKS = [1, 2, 3, 4]


def brute_force(ports, subbands, rank):
    """Every precoder across the band."""
    *wideband, phases = standard.type1_ranges(*ports, rank)
    for i1 in np.ndindex(*wideband):
        matrices = [standard.type1_matrix(*ports, rank, *i1, i2) for i2 in range(phases)]
        yield from map(np.array, product(matrices, repeat=subbands))


@pytest.mark.parametrize(("rank", "bits"), [(1, 34), (2, 23), (3, 22), (4, 22)])
def test_payloads(rank, bits):
    scheme = make_scheme("nr-type1", **STUDY, rank=rank)
    assert scheme.pmi_bits == bits
    assert len(scheme.user().report(multipath(np.random.default_rng(0), (8, 2), 52))) == bits


@pytest.mark.parametrize("rank", RANKS)
@pytest.mark.parametrize("ports", standard.PANELS, ids=str)
def test_every_precoder_is_the_standards_with_orthogonal_layers_of_unit_total_power(ports, rank):
    rng, table = np.random.default_rng([*ports, rank]), all_precoders(ports, rank)
    assert table.shape[:4] == standard.type1_ranges(*ports, rank)
    assert np.allclose(adjoint(table) @ table, np.eye(rank) / rank)
    for last in np.ndindex(table.shape[2:4]):
        index = (*rng.integers(table.shape[:2]), *last)
        assert np.allclose(table[index], standard.type1_matrix(*ports, rank, *index))

    settings = {"ports": ports, "subbands": int(rng.integers(1, 20)), "rank": rank}
    scheme = make_scheme("nr-type1", **settings)
    bits = scheme.user().report(gaussian(rng, (scheme.subbands, 4, scheme.num_ports)))
    assert np.allclose(scheme.station().receive(bits), standard.type1(bits, **settings)[0])


@pytest.mark.parametrize("rank", RANKS)
@pytest.mark.parametrize("ports", [(2, 1), (2, 2), (6, 1), (8, 1)], ids=str)
def test_the_search_equals_brute_force(ports, rank):
    h = multipath(np.random.default_rng(rank), ports, 12)
    v, every = eigenvectors(h, 3, rank), np.array(list(brute_force(ports, 3, rank)))
    found = through(make_scheme("nr-type1", ports=ports, subbands=3, rank=rank), h)
    assert sgcs(found, v) == pytest.approx(sgcs(every, np.broadcast_to(v, every.shape)).max())


@pytest.mark.parametrize("rank", [2, 3, 4])
def test_a_full_report_has_the_best_rate_of_brute_force(rank):
    h = multipath(np.random.default_rng(rank), (2, 1), 12)
    reporting = CsiReporting("nr-type1", ports=(2, 1), subbands=3, ranks=[rank])
    found = reporting.station().receive(reporting.user().report(h, 0.1)).precoder
    found, *every = (np.log1p(layer_sinr(h, w, 0.1)).sum() for w in (found, *brute_force((2, 1), 3, rank)))
    assert found == pytest.approx(max(every))


def test_an_index_past_the_codebook_is_refused():
    scheme = make_scheme("nr-type1", ports=(3, 2), subbands=4)
    with pytest.raises(InputError, match="i_1,1 is 15, but its values end at 11"):
        scheme.station().receive(np.ones(scheme.pmi_bits))
