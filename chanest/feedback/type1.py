"""The Type I single-panel codebook in mode 1 (TS 38.214, 5.2.2.2.1), and its bits (TS 38.212, 6.3.2.1.2)."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from chanest import checks
from chanest.arrays import Array, abs2, compressed
from chanest.errors import InputError
from chanest.feedback.base import Codebook, CodebookUser, User
from chanest.feedback.beams import beam_grid, check_panel, oversampling
from chanest.feedback.bits import Reader, pack, width
from chanest.feedback.cqi import lmmse_sinr
from chanest.feedback.subbands import MAX_SUBBANDS, eigenvectors, subband_index, unit_peak

# The choices of beams whose rate is computed.
SHORTLIST = 64

# The sign of each layer on the second polarisation, by rank.
POLARISATION_SIGNS = {1: (1,), 2: (1, -1), 3: (1, 1, -1), 4: (1, 1, -1, -1)}

# Table 5.2.2.2.1-4: the second beam's offset at ranks 3 and 4, in orthogonal beams, by panel.
HIGH_RANK_OFFSETS = {
    (2, 1): [(1, 0)],
    (4, 1): [(1, 0), (2, 0), (3, 0)],
    (6, 1): [(1, 0), (2, 0), (3, 0), (4, 0)],
    (2, 2): [(1, 0), (0, 1), (1, 1)],
    (3, 2): [(1, 0), (0, 1), (1, 1), (2, 0)],
}


@dataclass(kw_only=True)
class TypeI(Codebook):
    """One beam, or a pair, for the whole band, and a phase between the polarisations for each subband.

    The user tries every precoder, and reports the one with the highest SGCS. In a full report with several
    layers, it takes the highest rate instead. With `subbands=1` the report is the standard's wideband PMI.

    >>> TypeI(ports=(8, 2), subbands=13).pmi_bits
    34
    """

    def __post_init__(self) -> None:
        super().__post_init__()
        check_panel(self.ports)
        checks.integer("subbands", self.subbands, 1, MAX_SUBBANDS)

    @property
    def pmi_bits(self) -> int:
        """The length of every report."""
        *wideband, phases = self._precoders.shape[:4]
        return sum(map(width, wideband)) + self.subbands * width(phases)

    def user(self) -> User:
        return _TypeIUser(self)

    def encode(self, h: Array) -> Array:
        candidates = self._candidates
        targets = eigenvectors(h, self.subbands, self.rank).conj()
        layers = candidates.reshape(-1, self.num_ports, self.rank)
        scores = sum(abs2(layers[..., layer] @ targets[..., layer].T) for layer in range(self.rank))
        return self._pack_best(np.arange(len(candidates)), np.reshape(scores, (*candidates.shape[:2], -1)))

    def encode_for_rate(self, h: Array, noise_var: float) -> Array:
        """The bits for the highest sum of log(1 + SINR), among the beams that bring the most power."""
        candidates = self._candidates
        layers = candidates.swapaxes(-1, -2).reshape(-1, self.num_ports)
        wideband = unit_peak(compressed(h.reshape(-1, self.num_ports)), axis=(0, 1))
        power = abs2(layers @ wideband.T).reshape(len(candidates), -1).sum(axis=-1)
        shortlist = np.argsort(-power, kind="stable")[:SHORTLIST]

        effective = np.einsum("brp,cnpl->cnbrl", h, candidates[shortlist], optimize=True)
        rates = np.log1p(lmmse_sinr(effective, noise_var)).sum(axis=-1)
        return self._pack_best(shortlist, rates @ np.eye(self.subbands)[subband_index(len(h), self.subbands)])

    def decode(self, bits: Array) -> Array:
        if len(bits) != self.pmi_bits:
            raise InputError(f"This Type I report must have {self.pmi_bits} bits, got {len(bits)}.")
        reader, precoders = Reader(bits), self._precoders
        for name in ("i_1,1", "i_1,2", "i_1,3"):
            precoders = precoders[reader.index(name, len(precoders))]
        phases = np.empty(self.subbands, int)
        phases[self._field_order] = [reader.index("i_2", len(precoders)) for _ in phases]
        return precoders[phases]

    def _pack_best(self, tried: Array, scores: Array) -> Array:
        """The report with the highest total of scores [tried candidates, i_2, subbands]."""
        best = scores.max(axis=1).sum(axis=-1).argmax()
        *ranges, phase_range = self._precoders.shape[:4]
        wideband = zip(map(int, np.unravel_index(tried[best], ranges)), map(width, ranges), strict=True)
        phases = scores[best].argmax(axis=0)[self._field_order]
        return pack([*wideband, *((phase, width(phase_range)) for phase in phases)])

    @property
    def _candidates(self) -> Array:
        """The precoders, with the three wideband indices as one."""
        return self._precoders.reshape(-1, *self._precoders.shape[3:])

    @property
    def _precoders(self) -> Array:
        return all_precoders(self.ports, self.rank)

    @property
    def _field_order(self) -> list[int]:
        """The even subbands, then the odd ones."""
        return [*range(0, self.subbands, 2), *range(1, self.subbands, 2)]


class _TypeIUser(CodebookUser):
    _codebook: TypeI

    def report_in_noise(self, h: Array, noise_var: float) -> Array:
        # Fixed beams follow the weaker eigenvectors so loosely that the SGCS says little about the rate.
        if self._codebook.rank == 1:
            return self.report(h)
        return self._codebook.encode_for_rate(self._codebook.check_channel(h), noise_var)


@cache
def all_precoders(ports: tuple[int, int], rank: int) -> Array:
    """The whole codebook, [i_11, i_12, i_13, i_2, ports, rank]."""
    first, second = _beam_pairs(ports, rank)
    upper = np.stack([first, second, first, second][:rank], axis=-1)[:, :, :, None]
    phases = 1j ** np.arange(4 if rank == 1 else 2)
    lower = upper * phases[:, None, None] * POLARISATION_SIGNS[rank]
    precoders = np.concatenate([np.broadcast_to(upper, lower.shape), lower], axis=-2)
    return precoders / np.sqrt(precoders.shape[-2] * rank)


def _beam_pairs(ports: tuple[int, int], rank: int) -> tuple[Array, Array]:
    """The beam of layers 1 and 3, and that of layers 2 and 4, each [i_11, i_12, i_13, N1 N2]."""
    (n1, n2), (o1, o2) = ports, oversampling(ports)
    if rank > 2 and ports not in HIGH_RANK_OFFSETS:
        # From 16 ports on, both halves of the panel form the same beam, with a phase between them.
        half = beam_grid((n1 // 2, n2))[:, :, None]
        turned = half * np.exp(1j * np.pi * np.arange(4) / 4)[:, None]
        half = np.broadcast_to(half, turned.shape)
        return np.concatenate([half, turned], axis=-1), np.concatenate([half, -turned], axis=-1)
    beams = beam_grid(ports)
    moved = [np.roll(beams, (-o1 * k1, -o2 * k2), axis=(0, 1)) for k1, k2 in _offsets(ports, rank)]
    return np.stack([beams] * len(moved), axis=2), np.stack(moved, axis=2)


def _offsets(ports: tuple[int, int], rank: int) -> list[tuple[int, int]]:
    """(k1 / O1, k2 / O2) for each i_13. Those of rank 2 are Table 5.2.2.2.1-3."""
    n1, n2 = ports
    if rank == 1:
        return [(0, 0)]
    if rank > 2:
        return HIGH_RANK_OFFSETS[ports]
    if n2 == 1:
        return [(k1, 0) for k1 in range(min(n1, 4))]
    return [(0, 0), (1, 0), (0, 1), (1, 1) if n1 == n2 else (2, 0)]
