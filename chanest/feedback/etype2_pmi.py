"""An enhanced Type II precoder indicator, and the precoder that it stands for.

TS 38.214, clauses 5.2.2.2.5 and 5.2.2.2.10. The Release 16 codebook is the case of one slot interval.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from chanest.arrays import Array, abs2
from chanest.feedback.beams import dft, orthogonal_beams
from chanest.feedback.subbands import MAX_SUBBANDS

# Tables 5.2.2.2.5-2 and -3, in steps of 1.5 dB and 3 dB. The reference amplitude 0 is reserved.
REFERENCE_AMPLITUDES = 2 ** ((np.arange(16) - 15) / 4)
AMPLITUDES = 2 ** ((np.arange(8) - 7) / 2)
PHASES = np.exp(2j * np.pi * np.arange(16) / 16)


@dataclass(frozen=True)
class Dimensions:
    """The sizes that the settings fix."""

    ports: tuple[int, int]
    rank: int
    subbands: int  # N3
    intervals: int  # N4
    beams: int  # L
    delays: int  # M
    layer_budget: int  # K0, the most non-zero coefficients in one layer

    @property
    def dopplers(self) -> int:
        """Q."""
        return min(self.intervals, 2)

    @property
    def coefficient_shape(self) -> tuple[int, int, int, int]:
        return self.rank, self.dopplers, self.delays, 2 * self.beams

    @property
    def budget(self) -> int:
        """The most non-zero coefficients in all layers."""
        return min(self.rank, 2) * self.layer_budget

    @property
    def windows(self) -> int:
        """The number of values of i_15."""
        return 2 * self.delays if self.subbands > MAX_SUBBANDS else 1

    def delay_choices(self, window: int) -> list[int]:
        """The delays besides 0 that a layer may use: all, or those in a window of 2 M around 0."""
        if self.subbands <= MAX_SUBBANDS:
            return list(range(1, self.subbands))
        start = window - 2 * self.delays if window else 0
        return sorted(delay % self.subbands for delay in range(start, start + 2 * self.delays) if delay)


class Pmi(NamedTuple):
    """The indices of one report. Arrays of coefficients are [rank, Q, M, 2 L]."""

    rotation: int  # i_11, as O2 q1 + q2
    beams: Array  # [L], rising
    window: int  # i_15
    delays: Array  # [rank, M], rising from 0
    dopplers: Array  # [rank, Q], rising from 0
    strongest: Array  # [rank], as 2 L tau + i. The strongest coefficient is at delay 0.
    reference: Array  # [rank], the amplitude of the polarisation without the strongest coefficient
    bitmap: Array
    amplitudes: Array
    phases: Array


def precoders(pmi: Pmi, size: Dimensions) -> Array:
    """[intervals, subbands, ports, rank], with equal power in all layers."""
    strongest_beam = pmi.strongest % (2 * size.beams)
    polarisation = np.arange(2 * size.beams) // size.beams
    weaker = polarisation != polarisation[strongest_beam, None]
    reference = np.where(weaker, REFERENCE_AMPLITUDES[pmi.reference, None], 1)
    coefficients = pmi.bitmap * reference[:, None, None] * AMPLITUDES[pmi.amplitudes] * PHASES[pmi.phases]

    over_time = dft(size.intervals, size.intervals)[pmi.dopplers]
    over_band = dft(size.subbands, size.subbands)[pmi.delays]
    weights = np.einsum("lqn,lmt,lqmi->ntli", over_time, over_band, coefficients)

    # Where a layer's coefficients cancel, the standard's formula is 0 / 0. Its strongest beam stands in.
    cancelled = abs2(weights).sum(axis=-1, keepdims=True) < 1e-20
    weights = np.where(cancelled, np.eye(2 * size.beams)[strongest_beam], weights)
    weights /= np.sqrt(size.rank) * np.linalg.norm(weights, axis=-1, keepdims=True)

    layers = weights.reshape(-1, size.beams) @ orthogonal_beams(size.ports)[pmi.rotation, pmi.beams]
    return layers.reshape(size.intervals, size.subbands, size.rank, -1).swapaxes(-1, -2)
