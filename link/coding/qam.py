"""Sionna's Gray-mapped QAM constellations, with a mapper and a demapper on arrays."""

from functools import cache

import numpy as np

from chanest import backend
from chanest.arrays import Array, Matrix, Vector
from chanest.jit import kernel

# A symbol with this much noise or more is an erasure. The least keeps LLRs finite.
MIN_NOISE, MAX_NOISE = 1e-9, 1e9


class Qam:
    """The even bits of a symbol choose its real part, and the odd ones its imaginary part."""

    def __init__(self, bits_per_symbol: int) -> None:
        self.bits_per_symbol, self.points = bits_per_symbol, _points(bits_per_symbol)
        self._place_values = (1 << np.arange(bits_per_symbol)[::-1]).astype(np.uint16)
        self._levels, first = np.unique(self.points.real.astype(float), return_index=True)
        self._labels = (first & self._place_values[::2, None]) > 0

    def map(self, bits: Array) -> Array:
        """From [..., S * bits_per_symbol] bool to [..., S]."""
        return self.points[bits.reshape(*bits.shape[:-1], -1, self.bits_per_symbol) @ self._place_values]

    def demap(self, x_hat: Array, no_eff: Array, *, max_log: bool = False) -> Array:
        """LLRs [..., S * bits_per_symbol] from unbiased symbol estimates [..., S] and their noise variances.

        A symbol with no finite estimate, as a zero channel estimate gives, is an erasure.
        """
        symbols = np.ravel(x_hat).astype(complex, copy=False)
        variances = np.ravel(no_eff if no_eff.shape == x_hat.shape else np.broadcast_to(no_eff, x_hat.shape))
        # With two levels on an axis, max-log is exact.
        exact = not max_log and self.bits_per_symbol > 2
        llr = _demap(symbols, variances.astype(float, copy=False), self._levels, self._labels, exact)
        return llr.reshape(*x_hat.shape[:-1], -1)


@cache
def _points(bits_per_symbol: int) -> Vector:
    return backend.to_numpy(backend.phy().mapping.Constellation("qam", bits_per_symbol).points)


@kernel()
def _demap(symbols: Vector, variances: Vector, levels: Vector, labels: Matrix, exact: bool) -> Array:
    """Each axis is a PAM of these levels, whose bits are `labels` [bits, levels]."""
    llr = np.zeros((len(symbols), len(labels), 2), np.float32)
    distances, likelihoods = np.empty(len(levels)), np.zeros(len(levels))
    for index in range(len(symbols)):
        symbol = symbols[index]
        if not (np.isfinite(symbol.real + symbol.imag) and variances[index] < MAX_NOISE):
            continue
        precision = 1 / max(variances[index], MIN_NOISE)
        for axis in range(2):
            value, least = symbol.imag if axis else symbol.real, np.inf
            for level in range(len(levels)):
                distances[level] = (value - levels[level]) ** 2 * precision
                least = min(least, distances[level])
            if exact:
                for level in range(len(levels)):
                    likelihoods[level] = np.exp(least - distances[level])
            for bit in range(len(labels)):
                nearest_zero, nearest_one, zeros, ones = np.inf, np.inf, 0.0, 0.0
                for level in range(len(levels)):
                    if labels[bit, level]:
                        nearest_one, ones = min(nearest_one, distances[level]), ones + likelihoods[level]
                    else:
                        nearest_zero, zeros = min(nearest_zero, distances[level]), zeros + likelihoods[level]
                # Max-log also serves where a likelihood would underflow, far beyond where decoders clip.
                max_log = nearest_zero - nearest_one
                llr[index, bit, axis] = np.log(ones / zeros) if exact and abs(max_log) < 700 else max_log
    return llr
