"""Subbands, their eigenvectors, and how close a precoder comes to those."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from chanest import checks
from chanest.arrays import Array, abs2, adjoint
from chanest.errors import InputError

# TS 38.214, Table 5.2.1.4-2: the two subband sizes of a band with up to this many resource blocks.
SUBBAND_SIZES = {72: (4, 8), 144: (8, 16), 275: (16, 32)}
MAX_SUBBANDS = 19


def subband_count(resource_blocks: int, size: int | None = None) -> int:
    """The subbands of a band, at one of the standard's two sizes. The default is the smaller size.

    >>> subband_count(52), subband_count(52, size=8), subband_count(273)
    (13, 7, 18)
    """
    blocks = checks.integer("resource_blocks", resource_blocks, 24, max(SUBBAND_SIZES))
    small, large = next(sizes for most, sizes in SUBBAND_SIZES.items() if blocks <= most)
    size = small if size is None else checks.integer("size", size)
    if size not in (small, large):
        raise InputError(f"A subband of {blocks} resource blocks holds {small} or {large}, got {size}.")
    return -(-blocks // size)


def subband_index(resource_blocks: int, subbands: int) -> Array:
    """The subband of each resource block, so that `w[subband_index(...)]` has a precoder for each.

    As in the standard, a subband holds a power of two of resource blocks, and the last may hold fewer. At
    most one such size gives `subbands`. If none does, the blocks must divide into equal subbands.

    >>> subband_index(10, 3).tolist()
    [0, 0, 0, 0, 1, 1, 1, 1, 2, 2]
    """
    blocks = checks.integer("resource_blocks", resource_blocks, 1)
    subbands = checks.integer("subbands", subbands, 1)
    sizes = [2**exponent for exponent in range(blocks.bit_length() + 1)]
    counts = [-(-blocks // size) for size in sizes]
    if subbands in counts:
        return np.arange(blocks) // sizes[counts.index(subbands)]
    if blocks % subbands:
        raise InputError(
            f"{blocks} resource blocks do not form {subbands} subbands. "
            f"Sizes that are powers of two give {', '.join(map(str, sorted(set(counts))))}."
        )
    return np.arange(blocks) // (blocks // subbands)


def eigenvectors(h: ArrayLike, subbands: int, rank: int = 1) -> Array:
    """The strongest eigenvectors of the sum of H^H H over each subband's resource blocks.

    Args:
        h: [..., resource blocks, receive antennas, ports].

    Returns:
        [..., subbands, ports, rank], orthonormal columns, the strongest first. Their phases are arbitrary.
    """
    channel = checks.finite_array("h", h)
    if channel.ndim < 3 or channel.size == 0:
        raise InputError(
            f"h must be [..., resource blocks, receive antennas, ports], got shape {list(channel.shape)}."
        )
    rank = checks.integer("rank", rank, 1, channel.shape[-1])
    rows = unit_peak(_stack_subbands(channel, subbands), axis=(-2, -1))
    if rank <= rows.shape[-2] < rows.shape[-1]:
        # The smaller Gram matrix has the same eigenvalues. QR also fills in for those that are zero.
        left = np.linalg.eigh(rows @ adjoint(rows))[1][..., ::-1][..., :rank]
        return np.linalg.qr(adjoint(rows) @ left)[0]
    return np.linalg.eigh(adjoint(rows) @ rows)[1][..., ::-1][..., :rank]


def sgcs(w: ArrayLike, v: ArrayLike, *, per_layer: bool = False) -> Any:
    """Squared generalised cosine similarity: |v^H w|^2 / (|v|^2 |w|^2), averaged over subbands and layers.

    Args:
        w: The precoder, [..., subbands, ports, rank]. A column of zeros scores 0.
        v: The true channel's `eigenvectors`, in the same shape.
        per_layer: Keep the layers apart, as 3GPP's studies report them.

    Returns:
        [...], or [..., rank] with `per_layer`.

    >>> float(sgcs([[[1], [1j]]], [[[1], [0]]]))
    0.5
    """
    precoder, truth = checks.finite_array("w", w), checks.finite_array("v", v)
    if precoder.shape != truth.shape or truth.ndim < 3 or truth.size == 0:
        raise InputError(
            "w and v must both be [..., subbands, ports, rank], "
            f"got shapes {list(precoder.shape)} and {list(truth.shape)}."
        )
    precoder, truth = unit_peak(precoder, axis=-2), unit_peak(truth, axis=-2)
    # Only a column of zeros now has a power below 1.
    powers = np.maximum(abs2(precoder).sum(axis=-2) * abs2(truth).sum(axis=-2), 1)
    layers = (abs2((truth.conj() * precoder).sum(axis=-2)) / powers).mean(axis=-2)
    return layers if checks.flag("per_layer", per_layer) else layers.mean(axis=-1)


def nearest_precoder(estimate: Array, fallback: Array) -> Array:
    """The orthogonal layers of equal power nearest to [subbands, ports, rank], or `fallback` if it is 0."""
    left, _, right = np.linalg.svd(estimate, full_matrices=False)
    known = estimate.any(axis=(1, 2), keepdims=True)
    return np.where(known, left @ right / np.sqrt(estimate.shape[-1]), fallback)


def _stack_subbands(h: Array, subbands: int) -> Array:
    """[..., subbands, rows, ports], with the rows of a subband's blocks. Zeros fill up the last subband."""
    *batch, blocks, _, ports = h.shape
    size = np.count_nonzero(subband_index(blocks, subbands) == 0)
    padded = np.zeros((*batch, subbands * size, *h.shape[-2:]), complex)
    padded[..., :blocks, :, :] = h
    return padded.reshape(*batch, subbands, -1, ports)


def unit_peak(values: Array, axis: int | tuple[int, ...]) -> Array:
    """Scaled so that squaring neither overflows nor underflows."""
    peak = np.abs(values).max(axis=axis, keepdims=True)
    return values / np.where(peak > 0, peak, 1)
