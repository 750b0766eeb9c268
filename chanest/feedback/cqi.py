"""The channel quality indicator: the best modulation and code rate that a precoded channel supports."""

from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from chanest import checks
from chanest.arrays import TINY, Array, abs2, adjoint
from chanest.errors import InputError
from chanest.feedback.subbands import subband_index

# How far the standard's LDPC codes stay from the mutual information at a block error rate of 10%.
MARGIN_DB = 1.5


class CqiEntry(NamedTuple):
    """A row of a CQI table. That of index 0, "out of range", carries nothing."""

    bits_per_symbol: int
    code_rate: float

    @property
    def efficiency(self) -> float:
        """Information bits in a symbol of one layer."""
        return self.bits_per_symbol * self.code_rate


def _table(rates: dict[int, tuple[int, ...]]) -> tuple[CqiEntry, ...]:
    return CqiEntry(0, 0), *(CqiEntry(bits, rate / 1024) for bits in rates for rate in rates[bits])


# TS 38.214, Tables 5.2.2.1-2 and -3: code rates in 1024ths, by bits per symbol.
CQI_TABLES = {
    1: _table({2: (78, 120, 193, 308, 449, 602), 4: (378, 490, 616), 6: (466, 567, 666, 772, 873, 948)}),
    2: _table({2: (78, 193, 449), 4: (378, 490, 616), 6: (466, 567, 666, 772, 873), 8: (711, 797, 885, 948)}),
}


def layer_sinr(h: ArrayLike, w: ArrayLike, noise_var: float) -> Array:
    """The SINR [resource blocks, rank] after an LMMSE equaliser, for y = h w x + noise and unit-power x.

    Args:
        h: [resource blocks, receive antennas, ports].
        w: [subbands, ports, rank].
        noise_var: Of noise and interference on each receive antenna. It may be 0.
    """
    channel, precoder = checks.finite_array("h", h), checks.finite_array("w", w)
    if channel.ndim != 3 or precoder.ndim != 3 or channel.shape[-1] != precoder.shape[1]:
        raise InputError(
            "h must be [resource blocks, receive antennas, ports] and w [subbands, ports, rank], "
            f"got shapes {list(channel.shape)} and {list(precoder.shape)}."
        )
    effective = channel @ precoder[subband_index(len(channel), len(precoder))]
    return lmmse_sinr(effective, checks.number("noise_var", noise_var, 0))


def lmmse_sinr(effective: Array, noise_var: float) -> Array:
    """[..., rank] for precoded channels [..., receive antennas, rank]."""
    # Beyond 120 dB, rounding would decide the inverse.
    effective = effective / max(np.sqrt(noise_var), 1e-6 * np.abs(effective).max(), TINY)
    errors = np.linalg.inv(np.eye(effective.shape[-1]) + adjoint(effective) @ effective)
    return np.maximum(1 / np.diagonal(errors, axis1=-2, axis2=-1).real - 1, 0)


def select_cqi(sinr: ArrayLike, table: int = 1, margin_db: float = MARGIN_DB) -> int:
    """The highest CQI whose efficiency is at most the mean mutual information of its modulation.

    This is the mutual-information effective SINR mapping (MIESM), with each SINR lowered by `margin_db`.

    Args:
        sinr: Linear, of all the resource blocks and layers that one codeword covers.
        table: 1 ends at 64-QAM, and 2 at 256-QAM.

    >>> select_cqi([0.01]), select_cqi([10.0]), select_cqi([1000.0])
    (0, 9, 15)
    """
    entries = CQI_TABLES[checks.integer("table", table, 1, len(CQI_TABLES))]
    ratios = checks.finite_array("sinr", sinr)
    if ratios.size == 0 or np.iscomplexobj(ratios) or ratios.min() < 0:
        raise InputError("sinr must hold at least one value, and only real, non-negative ratios, not dB.")
    sinr_db = 10 * np.log10(ratios + TINY) - checks.number("margin_db", margin_db)
    modulations = {entry.bits_per_symbol for entry in entries[1:]}
    information = {bits: np.interp(sinr_db, *information_curve(bits), left=0).mean() for bits in modulations}
    return max(
        cqi for cqi, row in enumerate(entries) if row.efficiency <= information.get(row.bits_per_symbol, 0)
    )


@cache
def information_curve(bits_per_symbol: int) -> tuple[Array, Array]:
    """SNRs in dB, and the mutual information there of Gray-mapped QAM whose bits are demapped one by one."""
    snr_db = np.arange(-30, 40.1, 0.5)
    # Square QAM is two independent amplitude modulations.
    bits = bits_per_symbol // 2
    index = np.arange(2**bits)
    points = (index - index.mean()) / index.std()
    labels = (index ^ (index >> 1))[:, None] >> np.arange(bits) & 1
    noise, weights = np.polynomial.hermite_e.hermegauss(32)

    # Axes: SNR, the point sent, noise, and then the point tried or the bit.
    distances = 10 ** (snr_db[:, None, None, None] / 20) * (points[:, None, None] - points)
    likelihoods = np.exp(-abs2(distances + noise[:, None]) / 2)
    with_true_bit = likelihoods @ (labels[:, None] == labels).astype(float)
    entropy = np.log2(likelihoods.sum(axis=-1, keepdims=True) / with_true_bit).sum(axis=-1).mean(axis=1)
    return snr_db, 2 * (bits - entropy @ weights / weights.sum())
