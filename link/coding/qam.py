"""Sionna's BPSK and Gray-mapped QAM constellations, with a mapper and a demapper on arrays."""

from functools import cache

import numpy as np

from chanest import backend
from chanest.arrays import Array, Matrix, Vector

# A symbol with this much noise or more is an erasure. The least keeps LLRs finite.
MIN_NOISE, MAX_NOISE = 1e-9, 1e9
# Single precision holds likelihoods down to about exp(-87), so exact LLRs saturate near this.
LEAST_LOG_LIKELIHOOD = -80.0
# An LLR that stands for infinity.
CERTAIN = 1e30
# The distances that are held at once, which stay in the processor's cache.
CHUNK = 2**16


class Qam:
    """The even bits of a symbol choose its real part, and the odd ones its imaginary part.

    One bit per symbol is BPSK, which has only the real part.
    """

    def __init__(self, bits_per_symbol: int) -> None:
        self.bits_per_symbol, self.points = bits_per_symbol, _points(bits_per_symbol)
        self._num_axes = min(bits_per_symbol, 2)
        self._place_values = (1 << np.arange(bits_per_symbol)[::-1]).astype(np.uint16)
        # Both axes are the same PAM. Its levels are listed by their labels, as binary numbers.
        real_bits = (np.arange(len(self.points)) & int(self._place_values[1::2].sum())) == 0
        self._levels = self.points.real[real_bits].astype(np.float32)

    def map(self, bits: Array) -> Array:
        """From [..., S * bits_per_symbol] bool to [..., S]."""
        return self.points[bits.reshape(*bits.shape[:-1], -1, self.bits_per_symbol) @ self._place_values]

    def demap(self, x_hat: Array, no_eff: Array, *, max_log: bool = False) -> Array:
        """LLRs [..., S * bits_per_symbol] from unbiased symbol estimates [..., S] and their noise variances.

        A symbol with no finite estimate, as a zero channel estimate gives, is an erasure.
        """
        symbols, variances = x_hat.ravel(), np.broadcast_to(no_eff, x_hat.shape).ravel()
        usable = np.isfinite(symbols) & (variances < MAX_NOISE)
        if not usable.all():
            symbols, variances = np.where(usable, symbols, 0), np.where(usable, variances, np.inf)
        axes = np.array([symbols.real, symbols.imag][: self._num_axes], np.float32)
        precisions = 1 / np.maximum(variances.astype(np.float32), MIN_NOISE)
        llr = np.empty((len(symbols), self.bits_per_symbol), np.float32)
        step = CHUNK // (2 * len(self._levels))
        for start in range(0, len(symbols), step):
            part = slice(start, start + step)
            for bit, values in enumerate(self._pam_llr(axes[:, part], precisions[part], max_log)):
                for axis, along_axis in enumerate(values):
                    llr[part, self._num_axes * bit + axis] = along_axis
        return llr.reshape(*x_hat.shape[:-1], -1)

    def moments(self, prior: Array, x_hat: Array, no_eff: Array) -> tuple[Array, Array]:
        """The posterior mean and variance of the symbols [..., S], from their estimates and their bits' LLRs.

        Args:
            prior: LLRs [..., S * bits_per_symbol] that do not rest on `x_hat`. They may be infinite.
        """
        usable = np.isfinite(x_hat) & (no_eff < MAX_NOISE)
        x_hat, precision = np.where(usable, x_hat, 0), usable / np.clip(no_eff, MIN_NOISE, MAX_NOISE)
        axes = np.stack([x_hat.real, x_hat.imag][: self._num_axes], axis=-1)
        logits = np.square(axes[..., None] - self._levels) * -precision[..., None, None]
        # A known bit must outweigh any likelihood.
        by_axis = np.clip(prior, -CERTAIN, CERTAIN).reshape(*x_hat.shape, -1, self._num_axes).swapaxes(-1, -2)
        labels = (np.arange(len(self._levels)) >> np.arange(by_axis.shape[-1])[::-1, None]) & 1
        logits += np.minimum(by_axis, 0) @ labels + np.minimum(-by_axis, 0) @ (1 - labels)
        chances = np.exp(logits - logits.max(axis=-1, keepdims=True))
        chances /= chances.sum(axis=-1, keepdims=True)
        mean = chances @ self._levels
        variance = (chances * np.square(self._levels - mean[..., None])).sum(axis=(-2, -1))
        return mean[..., 0] + 1j * mean[..., 1:].sum(axis=-1), variance

    def _pam_llr(self, axes: Matrix, precisions: Vector, max_log: bool) -> list[Matrix]:
        """For each bit of a level's label, the LLRs [axes, S] of the symbols' parts [axes, S]."""
        if len(self._levels) == 2:
            return [-4 * self._levels[0] * precisions * axes]
        logits = np.square(axes - self._levels[:, None, None]) * -precisions
        if max_log:
            return [ones - zeros for zeros, ones in _by_bit(logits, np.maximum)]
        likelihoods = np.exp(np.maximum(logits - logits.max(axis=0), LEAST_LOG_LIKELIHOOD))
        return [np.log(ones / zeros) for zeros, ones in _by_bit(likelihoods, np.add)]


def _by_bit(values: Array, combine: np.ufunc) -> list[Array]:
    """For each bit, `values` [levels, ...] combined over the levels where it is 0, and where it is 1."""
    results = []
    while len(values) > 1:
        halves = values.reshape(2, -1, *values.shape[1:])
        results.append(combine.reduce(halves, axis=1))
        values = combine(*halves)
    return results


@cache
def _points(bits_per_symbol: int) -> Vector:
    kind = "pam" if bits_per_symbol == 1 else "qam"
    return backend.to_numpy(backend.phy().mapping.Constellation(kind, bits_per_symbol).points)
