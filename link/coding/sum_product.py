"""Sum-product decoding of a quasi-cyclic LDPC code, on likelihood ratios P(0) / P(1).

Ratios need no exponential or logarithm. For an edge whose last message was r, and whose bit has the
posterior ratio P, tanh(LLR / 2) of the incoming message is t = (P - r) / (P + r). With p the product of
the check's other t, the new message is (1 + p) / (1 - p).

Messages are in single precision. Posteriors are in double, which holds the product of all 30 messages of
a bit without clipping. The z checks of a row of the base graph lie in the vector lanes. Each block of z
values is followed by a copy of its start, so that a cyclic shift is a plain load.
"""

from typing import NamedTuple

import numpy as np

from chanest.arrays import Matrix, Vector
from chanest.jit import kernel
from chanest.link.coding.decoding import MAX_LLR
from chanest.link.coding.lanes import LANES, aligned, all_positive, clip, load, single, store

# Holds a message to an LLR of 16.6, where Sionna's saturates in single precision.
MAX_TANH = 1 - 2.0**-23
# A posterior beyond this or its inverse gives |t| = 1 whatever the message. Both fit single precision.
CERTAIN = 1e20
MAX_RATIO = float(np.exp(MAX_LLR))


class Graph(NamedTuple):
    """A base graph and its lifting size z.

    Row i has the edges `starts[i]` to `starts[i + 1]`, by rising column. Check j of that row meets bit
    (j + shift) % z of an edge's column.
    """

    z: int
    starts: Vector
    columns: Vector
    shifts: Vector


@kernel()
def block_stride(z: int) -> int:
    """The room for z values and the copy of their start, in whole vectors."""
    return (z + 2 * LANES - 1) // LANES * LANES


@kernel(inline="always")
def _wrapped(index: int, z: int) -> int:
    return index - z if index >= z else index


@kernel(inline="always")
def _repeat_start(values: Vector, block: int, z: int) -> None:
    if z >= LANES:
        store(values, block + z, load(values, block))
    else:
        for i in range(block, block + LANES):
            values[i + z] = values[i]


@kernel()
def _iterate(graph: Graph, source: Vector, posterior: Vector, messages: Vector, work: Matrix) -> None:
    """Renew the messages row by row from the posteriors in `source`, and take them into `posterior`."""
    z, starts, columns, shifts = graph
    stride, tanhs, products, changes = block_stride(z), work[0], work[1], work[2]
    for row in range(len(starts) - 1):
        first, degree = starts[row], starts[row + 1] - starts[row]
        for check in range(0, z, LANES):
            earlier = single(1.0)
            for i in range(degree):
                edge = np.uint32(first + i)  # unsigned, which spares Numba's test for a negative index
                ratio = load(source, columns[edge] * stride + _wrapped(check + shifts[edge], z))
                ratio = clip(single(ratio), 1 / CERTAIN, CERTAIN)
                old = load(messages, edge * stride + check)
                tanh = (ratio - old) / (ratio + old)
                store(tanhs, i * LANES, tanh)
                store(products, i * LANES, earlier)
                earlier = earlier * tanh
            later = single(1.0)
            for i in range(degree - 1, -1, -1):
                others = clip(load(products, i * LANES) * later, -MAX_TANH, MAX_TANH)
                later = later * load(tanhs, i * LANES)
                at = (first + i) * stride + check
                old = load(messages, at)
                change = (1.0 + others) / ((1.0 - others) * old)
                store(changes, i * stride + check, change)
                store(messages, at, old * change)
        for i in range(degree):
            _repeat_start(changes, i * stride, z)
        for i in range(degree):
            block, back = columns[first + i] * stride, z - shifts[first + i]
            for bit in range(0, z, LANES):
                change = load(changes, i * stride + _wrapped(bit + back, z))
                store(posterior, block + bit, load(posterior, block + bit) * change)
            _repeat_start(posterior, block, z)


@kernel()
def _checks_hold(graph: Graph, posterior: Vector) -> bool:
    """An undecided bit, whose ratio is 1, fails its checks."""
    z, starts, columns, shifts = graph
    stride = block_stride(z)
    for row in range(len(starts) - 1):
        for check in range(0, z, LANES):
            parity = single(1.0)
            for edge in range(starts[row], starts[row + 1]):
                ratio = load(posterior, columns[edge] * stride + _wrapped(check + shifts[edge], z))
                sign = clip(single(ratio - 1.0) * CERTAIN, -1.0, 1.0)
                parity = parity * sign
            if not all_positive(parity):
                return False
    return True


@kernel()
def decode(
    graph: Graph,
    ratios: Matrix,
    sent: Vector,
    prior: Vector,
    wanted: Vector,
    iterations: int,
    layered: bool,
    early_stop: bool,
) -> tuple[Matrix, Vector]:
    """Decode each row of `ratios` by itself. Bit j of column c has the position c * block_stride(z) + j.

    Args:
        graph: The code.
        ratios: From the channel, [words, n].
        sent: The position of each of those n bits. A position may repeat.
        prior: The ratio at every position before anything is received.
        wanted: The positions whose posterior is returned.
        iterations: The most that are run.
        layered: Each row sees the updates of the rows before it. Otherwise the schedule is flooding.
        early_stop: Stop when the checks hold.

    Returns:
        The posterior ratios [words, wanted], and whether the checks hold [words].
    """
    z, stride = graph.z, block_stride(graph.z)
    results, valid = np.empty((len(ratios), len(wanted)), np.float32), np.empty(len(ratios), np.bool_)
    posterior = aligned(len(prior), np.float64)
    source = posterior if layered else aligned(len(prior), np.float64)
    messages = aligned(len(graph.columns) * stride, np.float32)
    # No row has more edges than the graph has columns.
    work = aligned(3 * len(prior), np.float32).reshape(3, -1)
    for word in range(len(ratios)):
        for at in range(0, len(messages), LANES):
            store(messages, at, 1.0)
        _copy(prior, posterior)
        for i in range(len(sent)):
            posterior[sent[i]] = min(max(posterior[sent[i]] * ratios[word, i], 1 / MAX_RATIO), MAX_RATIO)
        for block in range(0, len(posterior), stride):
            _repeat_start(posterior, block, z)
        valid[word] = False
        for iteration in range(iterations):
            if not layered:
                _copy(posterior, source)
            _iterate(graph, source, posterior, messages, work)
            if (early_stop or iteration == iterations - 1) and _checks_hold(graph, posterior):
                valid[word] = True
                break
        for i in range(len(wanted)):
            results[word, i] = posterior[wanted[i]]
    return results, valid


@kernel()
def _copy(source: Vector, target: Vector) -> None:
    for at in range(0, len(source), LANES):
        store(target, at, load(source, at))
