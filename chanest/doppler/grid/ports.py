"""Give each port pilots of its own, where several share their elements under a cover code.

NR's codes span pairs of subcarriers, and perhaps pairs of symbols. Plain despreading leaves an error floor,
since the channel differs within a pair. So both halves of each pair are first moved to one subcarrier.
That turns the pairs of DMRS type 2 into a comb too. Any other shared pilots are fitted jointly.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import fft

from chanest.arrays import Array, Vector, abs2
from chanest.doppler.engine import first_fit
from chanest.doppler.grid.aliases import cut_delays
from chanest.doppler.grid.band import Band
from chanest.doppler.grid.pilots import PilotModel
from chanest.doppler.grid.response import cell_snr
from chanest.doppler.grid.window import Settings, Window
from chanest.doppler.learning import concentrate, noise_floor
from chanest.doppler.model import Comb, Observations, unwrapped_bins
from chanest.doppler.tuning import CERTAIN_CELL, MIN_COMB

HADAMARD = np.array([[1, 1], [1, -1]]) / np.sqrt(2)


class CoverCode(NamedTuple):
    """Walsh codes on pairs.

    Attributes:
        length: The adjacent symbols that they span, 1 or 2.
        in_time: The index of each port's code across those, [S].
        in_frequency: The same across a pair of subcarriers.
        scale: Each port's factor on its code of unit energy.
    """

    length: int
    in_time: Vector
    in_frequency: Vector
    scale: Vector

    @classmethod
    def of(cls, model: PilotModel) -> "CoverCode | None":
        tones, streams = model.tones, len(model.weights)
        if (model.counts != len(tones)).any() or len(tones) % 2 or len(tones) < 2 * MIN_COMB:
            return None
        gaps = np.diff(tones)
        if (
            np.ptp(gaps[::2])
            or np.ptp(gaps[1::2])
            or gaps[0] > gaps[1]
            or (streams == 1 and not np.ptp(gaps))
        ):
            return None
        length = 1 if len(model.counts) == 1 else 2
        if len(model.symbols) % length or (length == 2 and (np.diff(model.symbols)[::2] != 1).any()):
            return None
        weights = model.amplitude * model.weights[:, model.pattern].reshape(
            streams, -1, length, len(tones) // 2, 2
        )
        codes = weights[:, 0, :, 0]
        parts = ((HADAMARD @ codes if length == 2 else codes) @ HADAMARD).reshape(streams, -1)
        chosen = np.abs(parts).argmax(axis=1)
        scale = parts[np.arange(streams), chosen]
        is_walsh = np.allclose(abs2(scale), abs2(parts).sum(axis=1)) and len(set(chosen)) == streams
        repeats = np.allclose(weights, codes[:, None, :, None], 0, 1e-4 * model.amplitude)
        return cls(length, chosen // 2, chosen % 2, scale) if is_walsh and repeats else None


@dataclass(frozen=True)
class Ports:
    """The first `count` streams of a model, which have the same pilot elements."""

    model: PilotModel
    count: int
    settings: Settings
    code: CoverCode | None
    joint: Band | None

    @classmethod
    def of(cls, model: PilotModel, count: int, settings: Settings) -> "Ports":
        code = CoverCode.of(model)
        is_joint = code is None and len(model.weights) > 1
        return cls(
            model, count, settings, code, Band(model, settings._replace(losses=None)) if is_joint else None
        )

    @property
    def symbols_merged(self) -> int:
        """How many pilot symbols make one of a port's."""
        return self.code.length if self.code else 1

    def models(self) -> list[PilotModel]:
        """The pilots that `separate` gives each port."""
        if self.code is None and self.joint is None:
            return [self.model]
        like = self.model.window(
            np.zeros((1, 1, *self.model.positions[self.model.pattern].shape)), 0, np.zeros(1)
        )
        limit = self.model.span if self.joint else np.inf
        return [self.model.like(self._own(like, port, like.y), limit) for port in range(self.count)]

    def separate(self, window: Window) -> list[Window]:
        if self.code:
            despread = self._despread(window, self.code)
            codes = zip(self.code.in_time, self.code.in_frequency, strict=True)
            by_port = [despread[:, :, :, in_time, in_frequency] for in_time, in_frequency in codes]
        elif self.joint:
            signals = np.empty((len(window.weights), *window.y.shape), complex)
            for track in self.joint.acquire(window, np.arange(len(window.y))):
                signals[:, track.links] = track.channel.at_pilots(track.window)
            by_port = list(window.y - signals.sum(axis=0) + signals)
        else:
            return [window]
        return [self._own(window, port, by_port[port]) for port in range(self.count)]

    def _own(self, window: Window, port: int, y: Array) -> Window:
        """A port's window, with real weights."""
        weights = window.weights[[port]]
        if self.code:
            first, second = window.tones[::2], window.tones[1::2]
            window = window.at(slice(None, None, self.code.length))._replace(tones=(first + second) // 2)
            weights = np.full((1, len(window.times), len(first)), self.code.scale[port])
            y = y if y.shape[-1] == len(first) else window.y[..., ::2]
        return window._replace(y=y * np.exp(-1j * np.angle(weights)), weights=np.abs(weights))

    def _despread(self, window: Window, code: CoverCode) -> Array:
        """[B, L, positions, time codes, frequency codes, pairs]."""
        links, sequences, _, count = window.y.shape
        halves = window.y.reshape(links, sequences, -1, code.length, count // 2, 2).swapaxes(-1, -2)
        despread = HADAMARD @ self._on_one_comb(halves, window)
        if code.length == 1:
            return despread
        despread = np.einsum("cd,blpdfm->blpcfm", HADAMARD, despread, optimize=True)
        if despread.shape[2] > 1:
            # Each code in time also catches half of what the other code's channel changes by in a symbol.
            despread += np.gradient(despread, window.times[::2], axis=2)[:, :, :, ::-1] / 2
        return despread

    def _on_one_comb(self, halves: Array, window: Window) -> Array:
        """Move both halves [B, ..., 2, pairs] to the middle of their pairs, noise and all.

        A rough Wiener filter carries them past the band's edges, where a plain FFT would ring.
        """
        links, pairs, (first, second, third) = len(halves), halves.shape[-1], window.tones[:3]
        comb = Comb(pairs, fft.next_fast_len(max(2 * pairs, 48)))
        observations = Observations.of(halves.reshape(links, -1, 1, pairs), np.zeros(1, int), comb)
        noise_var = np.maximum(window.stated_noise.mean(axis=1), noise_floor(observations))
        fit = first_fit(observations, np.minimum(noise_var, abs2(window.y).mean(axis=(1, 2, 3)) + 1e-30))
        # The FFT's side lobes pass for paths at all delays. Each pass takes them about 30 dB down, but
        # less where a few pilots let them overlap the main lobe.
        snr_db = 10 * np.log10(cell_snr(fit, comb.atoms / pairs).max() + 1)
        for _ in range(int(snr_db // min(1.5 * pairs, 30))):
            fit = concentrate(fit, np.zeros(links, bool))
        gains = fit.posterior.mean(np.zeros(1, int))
        gains += fft.ifft(observations.y - fft.fft(gains)[..., :pairs], comb.atoms)
        # A wrong alias would swap the ports, so only certain paths have a say, beside one at zero.
        snr = cell_snr(fit, comb.atoms / pairs)
        snr = np.where(snr > CERTAIN_CELL, snr, 0.0) + (np.arange(comb.atoms) == 0)
        latest = (self.settings.max_delay or 0) * (third - first) / self.model.fft_size
        start = cut_delays(snr, comb.atoms / pairs, latest).first[:, None, None]
        delays = unwrapped_bins(start, comb.atoms) / (comb.atoms * (third - first))
        shifts = (first + second) // 2 - np.array([[first], [second]])
        gains = gains.reshape(links, -1, 2, comb.atoms) * np.exp(-2j * np.pi * shifts * delays)
        return fft.fft(gains)[..., :pairs].reshape(halves.shape)
