"""The sizes of transport blocks, against values worked out from the standard and against Sionna."""

from itertools import product

import numpy as np
import pytest

from chanest import InputError, backend
from chanest.link.coding.mcs import mcs_entries
from chanest.link.coding.sizes import SMALL_SIZES, coded_lengths, segmentation, transport_block_size


@pytest.mark.parametrize(
    ("elements", "prbs", "rate", "bits", "layers", "size"),
    [
        (120, 52, 658, 4, 1, 16_136),
        (96, 32, 434, 4, 1, 5248),  # (5208 - 24) / 128 is 40.5, and rounds up
        (144, 16, 679, 2, 1, 3104),
        (156, 16, 553, 4, 1, 5376),
        (162, 16, 553, 4, 1, 5376),  # only 156 elements count
        (1, 1, 30, 2, 1, 24),
        (103, 28, 679, 2, 1, 3840),  # 3824.7 is above 3824
        (144, 106, 193, 2, 1, 5768),  # two code blocks, since the rate is low
        (156, 273, 948, 8, 4, 1_277_992),  # the largest of one codeword
    ],
)
def test_the_size_is_the_standards(elements, prbs, rate, bits, layers, size):
    assert transport_block_size(elements, prbs, rate / 1024, bits, layers) == size


@pytest.mark.parametrize(
    ("size", "rate", "expected"),
    [
        (288, 0.9, ("bg2", 16, 1, 304)),
        (304, 0.9, ("bg1", 16, 1, 320)),
        (3104, 679 / 1024, ("bg2", 16, 1, 3120)),
        (3824, 0.67, ("bg2", 16, 1, 3840)),
        (3824, 0.68, ("bg1", 16, 1, 3840)),
        (3840, 0.26, ("bg1", 24, 1, 3864)),
        (3848, 0.25, ("bg2", 24, 2, 1960)),
        (8424, 0.5, ("bg1", 24, 1, 8448)),
        (8456, 0.5, ("bg1", 24, 2, 4264)),
    ],
)
def test_the_graph_and_the_code_blocks_change_at_the_standards_limits(size, rate, expected):
    assert segmentation(size, rate) == expected


def test_every_size_makes_equal_code_blocks_of_whole_bytes():
    for prbs, rate, layers in product(range(1, 276), (30, 251, 308, 948), (1, 3)):
        size = transport_block_size(132, prbs, rate / 1024, 4, layers)
        assert segmentation(size, rate / 1024).block_bits % 8 == 0
    with pytest.raises(InputError, match="no transport block size"):
        segmentation(8425, 0.5)


def test_the_shorter_code_blocks_come_first():
    assert coded_lengths(11 * 12, 3, 12) == [36, 48, 48]


@pytest.mark.sionna
def test_the_table_of_small_sizes_is_sionnas():
    wanted = np.arange(8, 3825, 4)
    modulations = backend.to_tensor(np.full(len(wanted), 2, np.int32))
    theirs, *_ = backend.phy().nr.utils.calculate_tb_size(
        modulations,
        backend.to_tensor(np.full(len(wanted), 0.5, np.float32)),
        num_coded_bits=backend.to_tensor((2 * wanted).astype(np.int32)),
        return_cw_length=False,
    )
    ours = [transport_block_size(1, int(bits), 0.5, 2) for bits in wanted]
    assert ours == backend.to_numpy(theirs).tolist()
    assert len(set(SMALL_SIZES)) == 93
    assert set(ours) == set(SMALL_SIZES)


@pytest.mark.sionna
@pytest.mark.parametrize(("table", "count"), [(1, 29), (2, 28), (3, 29)])
def test_the_mcs_tables_are_sionnas(table, count):
    indices = backend.to_tensor(np.arange(count, dtype=np.int32))
    columns = backend.phy().nr.utils.decode_mcs_index(indices, table_index=table, is_pusch=False)
    assert np.array_equal(np.transpose(mcs_entries(table)), [backend.to_numpy(one) for one in columns])
