import json
from collections import Counter
from itertools import permutations

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from chanest import ChanestWarning, InputError, backend, pilots
from chanest.link.ofdm.pilots import PilotSettings
from chanest.pilots import Band, Pattern
from chanest.pilots.difference_sets import cyclic_difference_set

BAND = Band.centred(256, 200)


def built(streams=1, **table):
    return PilotSettings(**table).build(
        256, BAND.subcarriers, 14, streams, num_taps=20, subcarrier_spacing=15e3
    )


@given(st.integers(1, 12), st.integers(1, 4), st.integers(1, 3), st.sets(st.integers(0, 59), max_size=12))
def test_layouts_keep_their_budget_and_avoid_forbidden_tones(count, streams, period, forbidden):
    band = Band.centred(64, 60, dc_null=True, forbidden=sorted(forbidden))
    for pattern in (
        pilots.staggered(band, count, num_streams=streams, period=period),
        pilots.random(band, count, num_streams=streams),
    ):
        energies = pattern.energies(6, 60)
        assert ((energies > 0).sum(axis=2) == count).all() and ((energies > 0).sum(axis=0) <= 1).all()
        assert not energies[..., sorted(forbidden)].any()
        assert_allclose(energies.sum(axis=2), count * streams)


@pytest.mark.parametrize(
    "size", [(7, 4), (21, 5), (35, 17), (40, 13), (73, 9), (101, 25), (133, 12), (381, 20)]
)
def test_every_difference_of_a_difference_set_is_equally_common(size):
    modulus, count = size
    differences = Counter((a - b) % modulus for a, b in permutations(cyclic_difference_set(*size), 2))
    assert differences == dict.fromkeys(range(1, modulus), count * (count - 1) // (modulus - 1))


def test_difference_sets_fit_between_guards_and_beside_each_other():
    band = Band.centred(73, guards=(3, 3), dc_null=True)
    pattern = pilots.difference_set(band, 9, num_streams=2)
    assert pilots.coherence(pattern, band, 73) == pytest.approx(pilots.welch_bound(9, 73))
    with pytest.raises(InputError, match="9 of 73"):
        pilots.difference_set(band, 10)


def test_the_table_covers_the_usual_grids():
    assert built().subcarriers == list(range(5, 200, 10)) and built().symbols is None
    assert np.argwhere(built(spacing=4, symbols=[2, 11]).mask(14, 200)).tolist() == [
        [symbol, position] for symbol in (2, 11) for position in range(0, 200, 4)
    ]
    assert built(4, pattern="kronecker").mask(14, 200).all()
    assert built(pattern="random", seed=1) == built(pattern="random", seed=1) != built(pattern="random")
    staggered = built(pattern="staggered", spacing=6, symbols=[0, 4, 7]).mask(14, 200)
    assert staggered[[0, 4, 7]].argmax(axis=1).tolist() == [0, 3, 0]


def test_the_table_designs_for_a_profile_in_seconds(tmp_path):
    (tmp_path / "p.csv").write_text("delay_us,power_db\n0,0\n6.25,0\n")
    pattern = built(pattern="mse", count=2, profile_file=tmp_path / "p.csv")
    assert pilots.ambiguity(pattern, BAND, [24]) < 1e-9


@pytest.mark.parametrize(
    "pattern",
    [
        Pattern([3, 1], powers=[0.5, 1.5]),
        Pattern([[0, 2], [1]], symbols=[2, 11]),
        pilots.staggered(BAND, 4),
        pilots.staggered(BAND, 4, num_streams=3),
    ],
)
def test_a_file_gives_the_pattern_back(tmp_path, pattern):
    pilots.save_pattern(tmp_path / "p.json", pattern, BAND)
    assert built(pattern.num_streams, pattern="uniform", count=20, file=tmp_path / "p.json") == pattern
    with pytest.warns(ChanestWarning, match="fft_size is 256 there and 512 here"):
        pilots.load_pattern(tmp_path / "p.json", Band.centred(512, 200))


def test_a_file_written_by_hand(tmp_path):
    (tmp_path / "p.json").write_text('{"Subcarriers": [30, 0, 10.0], "powers": [2, 1, 1]}', encoding="utf-16")
    assert_array_equal(pilots.load_pattern(tmp_path / "p.json").energies(1, 31)[0, 0, [0, 10, 30]], [1, 1, 2])


@pytest.mark.parametrize(
    ("entries", "cause"),
    [
        ({"subcarriers": [0, 200]}, "0 to 199"),
        ({"subcarriers": [-5, 5]}, "from 0"),
        ({"subcarriers": [1, 1]}, "more than once"),
        ({"subcarriers": [1.5]}, "whole"),
        ({"subcarriers": [True, 2]}, "whole"),
        ({"subcarriers": []}, "none empty"),
        ({"subcarriers": [[1], 2]}, "nested alike"),
        ({"subcarriers": [[1], [1]]}, "disjoint"),
        ({"subcarriers": [[1], [2]]}, "2 streams"),
        ({"subcarriers": [1], "symbols": [14]}, "symbol 14"),
        ({"subcarriers": [1], "powers": [0]}, "positive"),
        ({"subcarriers": [1], "version": 2}, "later chanest"),
        ({"subcarrier": [1]}, "Did you mean 'subcarriers'"),
        ([1, 2], "looks like"),
    ],
)
def test_a_bad_file_names_the_cause(tmp_path, entries, cause):
    (tmp_path / "p.json").write_text(json.dumps(entries))
    with pytest.raises(InputError, match=cause):
        built(file=tmp_path / "p.json")


@pytest.mark.sionna
@pytest.mark.parametrize("dc_null", [False, True])
def test_kronecker_combs_are_sionnas(dc_null):
    grid = backend.phy().ofdm.ResourceGrid(
        num_ofdm_symbols=14,
        fft_size=32,
        subcarrier_spacing=15e3,
        num_tx=2,
        num_streams_per_tx=2,
        num_guard_carriers=(4, 4 - dc_null),
        dc_null=dc_null,
        pilot_pattern="kronecker",
        pilot_ofdm_symbol_indices=[2, 11],
    )
    band = Band.centred(32, 24, dc_null=dc_null)
    assert_array_equal(band.subcarriers + 16, backend.to_numpy(grid.effective_subcarrier_ind))
    ours = pilots.comb(band, 4, num_streams=4).on_symbols([2, 11]).to_sionna(14, 24, num_streams_per_tx=2)
    assert_array_equal(backend.to_numpy(ours.mask), backend.to_numpy(grid.pilot_pattern.mask))
    assert_allclose(*(np.abs(backend.to_numpy(one.pilots)) for one in (ours, grid.pilot_pattern)), atol=1e-6)
