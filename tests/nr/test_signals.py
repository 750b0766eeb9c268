"""The CSI-RS against the standard's table and formulas, and the PDSCH against outside test vectors."""

import numpy as np
import pytest
from scipy.io import loadmat

from chanest import InputError
from chanest.link.coding.sizes import transport_block_size
from chanest.link.nr.carrier import Carrier, reference_sequence
from chanest.link.nr.csi_rs import CsiRs
from chanest.link.nr.pdsch import Pdsch, map_to_layers, with_data

CARRIER = Carrier(25, 30e3)

# Table 7.4.1.5.3-1: ports, symbols of a CDM group, and each group as (i of k_i, n of l_n, symbols after l_n).
TABLE = {
    4: (4, 1, "000 100"),
    5: (4, 1, "000 001"),
    6: (8, 1, "000 100 200 300"),
    7: (8, 1, "000 100 001 101"),
    8: (8, 2, "000 100"),
    9: (12, 1, "000 100 200 300 400 500"),
    10: (12, 2, "000 100 200"),
    11: (16, 1, "000 100 200 300 001 101 201 301"),
    12: (16, 2, "000 100 200 300"),
    13: (24, 1, "000 100 200 001 101 201 010 110 210 011 111 211"),
    14: (24, 2, "000 100 200 010 110 210"),
    15: (24, 4, "000 100 200"),
    16: (32, 1, "000 100 200 300 001 101 201 301 010 110 210 310 011 111 211 311"),
    17: (32, 2, "000 100 200 300 010 110 210 310"),
    18: (32, 4, "000 100 200 300"),
}
TIME_COVERS = [(1, 1, 1, 1), (1, -1, 1, -1), (1, 1, -1, -1), (1, -1, -1, 1)]
RESOURCES = [(row, density) for row in TABLE for density in (1, 0.5) if density == 1 or row > 10]


def gold(seed, length):
    x1, x2 = [1] + [0] * 30, [seed >> bit & 1 for bit in range(31)]
    for n in range(1600 + length):
        x1.append((x1[n + 3] + x1[n]) % 2)
        x2.append(sum(x2[n : n + 4]) % 2)
    return (np.array(x1) + x2)[1600 : 1600 + length] % 2


def on_grid(resource, slot):
    sent = resource.sent(slot)
    grid = np.zeros((len(sent), 14, CARRIER.subcarriers), complex)
    grid[:, resource.mask] = sent.reshape(len(sent), -1)
    return grid


def test_the_reference_sequence_is_the_gold_sequence():
    signs = 1 - 2 * gold(123456789, 40)
    assert np.allclose(reference_sequence(2**31 + 123456789, 20), (signs[::2] + 1j * signs[1::2]) / 2**0.5)


@pytest.mark.parametrize(("row", "density"), RESOURCES)
def test_the_csi_rs_is_that_of_the_table_and_its_ports_are_orthonormal(row, density):
    ports, cover, groups = TABLE[row]
    resource, slot = CsiRs(CARRIER, ports, row, density, taken=(2, 5, 11)), 27
    k0 = resource.subcarriers[0, 0, 0]
    assert k0 % (4 if row == 4 else 2) == 0
    starts = resource.symbols[[0, len(resource.symbols) // 2]]
    expected = np.zeros((ports, 14, CARRIER.subcarriers), complex)
    for j, (i, n_l, later) in enumerate(map(int, group) for group in groups.split()):
        for s, k_prime, l_prime in np.ndindex(2 * cover, 2, cover):
            symbol, k_bar = int(starts[n_l]) + later + l_prime, k0 + 2 * i
            r = reference_sequence(2**10 * (14 * (slot % 20) + symbol + 1) * 3 + 1, 60)
            for n in range(0, CARRIER.prbs, int(1 / density)):
                m = int(n * 2 * density) + k_prime + int(k_bar * density / 12)
                weight = (-1) ** (s * k_prime) * TIME_COVERS[s // 2][l_prime] / np.sqrt(2 * cover)
                expected[s + j * 2 * cover, symbol, 12 * n + k_bar + k_prime] = weight * r[m]
    grid = on_grid(resource, slot)
    assert np.allclose(grid, expected)
    assert not grid[:, [0, 1, 2, 5, 11]].any()
    first_block = grid[..., :12].reshape(ports, -1)
    assert np.allclose(first_block @ first_block.conj().T, np.eye(ports))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((6,), "has 4, 8, 12, 16, 24, 32 ports"),
        ((8, 17), r"rows \[6, 7, 8\]"),
        ((8, None, 0.5), "from 16 ports up"),
        ((32, 18, 1, (2, 5, 8, 11)), "4 adjacent symbols"),
    ],
)
def test_a_csi_rs_that_the_standard_lacks_is_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        CsiRs(CARRIER, *arguments)


@pytest.mark.parametrize("cdm_groups", [1, 2])
def test_the_ports_of_a_double_symbol_dmrs_are_orthogonal_and_clear_of_the_data(cdm_groups):
    pdsch, layers = Pdsch(CARRIER, 2, 1, cdm_groups), 4 * cdm_groups
    dmrs = pdsch.dmrs(3, np.ravel(pdsch.ports(layers, 1)))
    cell = dmrs[:, 10:12, 4:8].reshape(layers, -1)
    assert np.allclose(cell @ cell.conj().T, 4 * cdm_groups * np.eye(layers), atol=1e-5)
    assert not dmrs.reshape(layers, -1)[:, pdsch.data_elements()].any()


@pytest.mark.sionna
@pytest.mark.parametrize("layers", [1, 2, 3, 4])
def test_the_pdsch_matches_the_test_vectors(data_folder, layers):
    from chanest.link.coding.qam import Qam
    from chanest.link.coding.transport import TransportCodec

    case = loadmat(data_folder / "pdsch" / f"layers{layers}.mat")
    groups, position = (
        int(case[key].item()) for key in ("NumCDMGroupsWithoutData", "DMRSAdditionalPosition")
    )
    assert case["PRBSet"].ravel().tolist() == list(range(1, 11))
    pdsch = Pdsch(Carrier(11, 1e3 * case["scs"].item()), 1, position, groups)
    allocated = np.arange(132) >= 12
    elements = pdsch.data_elements(reserved=np.tile(~allocated, (14, 1)))
    block, rate = case["trblk_out"].ravel() > 0, case["TargetCodeRate"].item()
    assert transport_block_size(len(elements) // 10, 10, rate, 2, layers) == len(block)
    codec = TransportCodec(len(block), 2 * layers * len(elements), rate, 2, layers=layers)
    scrambling = codec.encode(np.zeros_like(block))
    assert np.array_equal(codec.encode(block) ^ scrambling, case["RM_out"][0])

    # Later slots are retransmissions, so they start from the coded bits.
    grids = case["fd_slot_data"].reshape(layers, len(case["RM_out"]), 14, -1)[..., :132]
    for slot, coded in enumerate(case["RM_out"] > 0):
        # With two CDM groups, the files have the DMRS 3 dB below the data, and the standard 3 dB above.
        dmrs = (
            pdsch.dmrs(slot, *pdsch.ports(1, layers))
            * allocated
            * (1 if groups == 1 else 10 ** (-3 / 20) / np.sqrt(2))
        )
        grid = with_data(dmrs, map_to_layers(Qam(2).map(coded ^ scrambling), layers), elements)
        assert np.allclose(grid, grids[:, slot], atol=1e-4)
