"""The LDPC codes of 5G NR (3GPP TS 38.212), with Sionna's graphs."""

from typing import Any

import numpy as np

from chanest import backend
from chanest.arrays import Array, Matrix, Vector
from chanest.jit import kernel
from chanest.link.coding import sum_product
from chanest.link.coding.decoding import Decoded, as_rows, likelihood_ratios, log_ratios
from chanest.link.coding.sizes import BLOCK_LIMITS, BaseGraph
from chanest.link.coding.sum_product import MAX_RATIO, Graph, block_stride

ITERATIONS = 20
# The first rows of both base graphs share their parity columns. Each later row has a column of its own.
CORE_ROWS = 4
PUNCTURED_COLUMNS = 2


class LdpcCode:
    """The code of a Sionna `LDPC5GEncoder`, with its rate matching and interleaver, on arrays.

    Args:
        encoder: Gives the graph and k.
        n: The coded bits, if they are not the encoder's. Bits repeat once all of the codeword is sent.
        layered: Decode with the layered schedule, in place of flooding.
    """

    def __init__(self, encoder: Any, n: int | None = None, *, layered: bool = False) -> None:
        self.k, self.n, self._layered = int(encoder.k), int(n or encoder.n), layered
        z, first_parity = int(encoder.z), int(encoder.k_ldpc)
        without_fillers = np.r_[: self.k, first_parity : int(encoder.n_ldpc)]
        self._sent = np.resize(without_fillers[PUNCTURED_COLUMNS * z :], self.n)
        if encoder.num_bits_per_symbol is not None:
            self._sent = interleaved(self._sent, int(encoder.num_bits_per_symbol))

        # A row whose own parity bits are not sent tells the decoder nothing.
        rows = max(CORE_ROWS, (self._sent.max() - first_parity) // z + 1)
        first_checks = encoder.pcm[: rows * z : z].sorted_indices()
        self._graph = Graph(
            z, first_checks.indptr.astype(int), *np.divmod(first_checks.indices.astype(int), z)
        )

        columns, stride = first_parity // z + rows, block_stride(z)
        positions = (stride * np.arange(columns)[:, None] + np.arange(z)).ravel().astype(np.uint32)
        self._prior = np.ones(columns * stride)
        self._prior[positions[self.k : first_parity]] = MAX_RATIO
        self._information_at, self._sent_at = positions[: self.k], positions[self._sent]

    def encode(self, bits: Array) -> Array:
        """From [..., k] to [..., n] bool."""
        words = _codewords(self._graph, as_rows("bits", bits, self.k, bool))
        return words.take(self._sent, axis=1).reshape(*np.shape(bits)[:-1], self.n)

    def decode(self, llr: Array, *, posterior: bool = False) -> Decoded:
        """From LLRs [..., n], stopping when the checks hold. `posterior` asks for the coded bits' LLRs."""
        ratios, valid = self.posterior_ratios(llr, coded=posterior)
        return Decoded(
            ratios[..., : self.k] <= 1, valid, log_ratios(ratios[..., self.k :]) if posterior else None
        )

    def posterior_ratios(
        self, llr: Array, *, coded: bool, iterations: int = ITERATIONS, early_stop: bool = True
    ) -> tuple[Array, Array]:
        """P(0) / P(1) of the information bits and then, if asked, the coded bits; and `Decoded.valid`."""
        wanted = np.concatenate([self._information_at, self._sent_at]) if coded else self._information_at
        received, words = likelihood_ratios(llr, self.n), np.shape(llr)[:-1]
        ratios, valid = sum_product.decode(
            self._graph, received, self._sent_at, self._prior, wanted, iterations, self._layered, early_stop
        )
        return ratios.reshape(*words, len(wanted)), valid.reshape(words)


def interleaved(values: Vector, bits_per_symbol: int) -> Vector:
    """The bit interleaver of TS 38.212, 5.4.2.2, which writes by rows and reads by columns."""
    return values.reshape(bits_per_symbol, -1).T.ravel()


def sionna_encoder(k: int, n: int, graph: BaseGraph | None = None) -> Any:
    """Sionna's encoder. Below the lowest rate that it takes, it is the one for that rate.

    Without a `graph`, k and n choose it. That suits a code by itself, and not a transport block.
    """
    encoder = backend.phy().fec.ldpc.LDPC5GEncoder
    if graph is None and 3 * k >= n:
        return encoder(k, n)
    graph = graph or ("bg2" if k <= BLOCK_LIMITS["bg2"] else "bg1")
    # The first base graph reaches a rate of 1/3, and the second 1/5.
    return encoder(k, min(n, 3 * k if graph == "bg1" else 5 * k), bg=graph)


@kernel()
def _codewords(graph: Graph, bits: Matrix) -> Matrix:
    """The information bits, the fillers, and the parity bits of the graph's rows."""
    z, starts, columns, shifts = graph
    rows, width = len(starts) - 1, columns[-1] + 1
    first_parity = width - rows
    words = np.zeros((len(bits), width * z), np.bool_)
    # In the sum of the core rows all parity columns cancel, but for one shift of the first.
    odd_shift = 0
    for edge in range(starts[CORE_ROWS]):
        if columns[edge] == first_parity:
            odd_shift ^= shifts[edge]
    for index in range(len(bits)):
        word = words[index]
        for i in range(bits.shape[1]):
            word[i] = bits[index, i]
        for edge in range(starts[CORE_ROWS]):
            if columns[edge] < first_parity:
                _add_shifted(word, z, columns[edge], (shifts[edge] - odd_shift) % z, first_parity)
        # Every other parity column is the last of one row, where it has no shift.
        for row in range(rows):
            if row != CORE_ROWS - 1:
                last = starts[row + 1] - 1
                for edge in range(starts[row], last):
                    _add_shifted(word, z, columns[edge], shifts[edge], columns[last])
    return words


@kernel()
def _add_shifted(word: Vector, z: int, source: int, shift: int, target: int) -> None:
    column, total = word[source * z :], word[target * z :]
    column_end, total_end = column[shift:], total[z - shift :]
    for i in range(z - shift):
        total[i] ^= column_end[i]
    for i in range(shift):
        total_end[i] ^= column[i]
