"""The standard's antenna panels and their oversampled DFT beams (TS 38.214, clause 5.2.2.2.1)."""

from functools import cache

import numpy as np

from chanest.arrays import Array
from chanest.errors import InputError

# (N1, N2) of Table 5.2.2.2.1-2.
PANELS = (
    *((n1, 1) for n1 in (2, 4, 6, 8, 12, 16)),
    *((n1, 2) for n1 in (2, 3, 4, 6, 8)),
    (4, 3),
    (4, 4),
)


def check_panel(ports: tuple[int, int]) -> None:
    """Refuse a panel for which the standard has no codebook."""
    if ports not in PANELS:
        raise InputError(f"The standard has no codebook for ports {ports}. Choose from: {str(PANELS)[1:-1]}.")


def oversampling(ports: tuple[int, int]) -> tuple[int, int]:
    """(O1, O2)."""
    return 4, 4 if ports[1] > 1 else 1


def dft(count: int, length: int) -> Array:
    """[count, length]: the vectors exp(2j pi k n / count), for n below `length`."""
    return np.exp(2j * np.pi * np.outer(np.arange(count), np.arange(length)) / count)


def beam_grid(ports: tuple[int, int]) -> Array:
    """[N1 O1, N2 O2, N1 N2]: the beams v_lm on one polarisation, with entries of magnitude 1."""
    (n1, n2), (o1, o2) = ports, oversampling(ports)
    return np.kron(dft(n1 * o1, n1), dft(n2 * o2, n2)).reshape(n1 * o1, n2 * o2, n1 * n2)


@cache
def orthogonal_beams(ports: tuple[int, int]) -> Array:
    """[O1 O2, N1 N2, N1 N2]: for the rotation O2 q1 + q2, the beam N1 n2 + n1, with unit norm."""
    (n1, n2), (o1, o2) = ports, oversampling(ports)
    by_rotation = beam_grid(ports).reshape(n1, o1, n2, o2, -1).transpose(1, 3, 2, 0, 4)
    return by_rotation.reshape(o1 * o2, n1 * n2, -1) / np.sqrt(n1 * n2)


def dft_bases(ports: tuple[int, int]) -> Array:
    """The standard's rotations of the DFT beams on both polarisations, [rotations, ports, beams]."""
    return np.array([np.kron(np.eye(2), beams).T for beams in orthogonal_beams(ports)])
