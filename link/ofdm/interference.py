"""The equaliser of a reference receiver, which is told the power of the interference that it cannot remove.

Without that, it would trust its symbols more and more as the noise falls, and its decoder would fail.
"""

import numpy as np
from scipy.ndimage import uniform_filter1d

from chanest.arrays import Array, Vector, abs2
from chanest.link.ofdm.equaliser import equalise

# A power is the mean over a slot's symbols and so many subcarriers. That follows the channel across the
# band, but gives away next to nothing of a single element's own interference.
WINDOW = 7


def equalise_told(
    y: Array, h_hat: Array, err_var: Array, no: float, data: Vector, interference: Array
) -> tuple[Array, Array]:
    """`equalise`, where `interference` is the part of y that leaks in from other subcarriers and symbols.

    The weights take it as white noise. It is not white across the antennas: what leaks from a neighbouring
    subcarrier comes through nearly the same channel as the signal, so more antennas do not reduce it.
    The variances that are returned therefore hold the power that really passes the weights.
    """
    slots, _, streams, *grid = h_hat.shape
    power = _around(abs2(interference).mean(axis=(1, 2), dtype=float))[:, None]
    uncertain = err_var + power[:, None, None] / streams
    x_hat, no_eff = equalise(y, h_hat, uncertain, no, data)
    passed, _ = equalise(interference, h_hat, uncertain, no, data)

    assumed = (power / (no + uncertain.sum(axis=2).mean(axis=1))).reshape(slots, -1)[:, data]
    ratios, is_data = np.zeros((streams, slots, *grid)), np.zeros(grid)
    ratios.reshape(streams, slots, -1)[..., data] = np.nan_to_num(abs2(passed) / no_eff)
    is_data.flat[data] = 1
    subcarriers = data % grid[1]
    real = _around(ratios.sum(axis=2))[..., subcarriers] / _around(is_data.sum(axis=0))[subcarriers]
    return x_hat, no_eff * (np.maximum(1 - assumed, np.finfo(np.float32).eps) + real)


def _around(values: Array) -> Array:
    """The mean of non-negative values over neighbouring subcarriers."""
    return np.maximum(uniform_filter1d(values, WINDOW, axis=-1), 0)
