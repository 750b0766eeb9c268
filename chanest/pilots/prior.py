"""What is known of the channel when pilots are designed for the least mean squared error."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from chanest import checks
from chanest.arrays import Matrix, Vector, abs2, adjoint
from chanest.dictionaries import delay_dictionary
from chanest.errors import InputError
from chanest.estimate import Estimate
from chanest.pilots.band import MAX_SYMBOLS, Band
from chanest.temporal import jakes_autocorrelation, kernel_matrix


@dataclass(frozen=True, eq=False)
class Prior:
    """Uncorrelated Rayleigh paths, and the noise through which they are seen.

    Attributes:
        delays: In taps, which need not be whole. Seconds times fft_size times the spacing give taps.
        powers: Linear; they are scaled to sum to 1.
        snr_db: Of a resource element that is sent with unit energy.
        doppler: The maximum Doppler shift of a Jakes spectrum, in cycles per OFDM symbol. With it the
            channel is estimated over a slot; without it, each pilot symbol on its own.
        num_symbols: In a slot.

    >>> from chanest.pilots import Band, Prior, predicted_mse, uniform
    >>> band, one_path = Band.centred(64), Prior([0.0], [1.0], snr_db=10)
    >>> round(1 / predicted_mse(uniform(band, 8), band, one_path))  # 1 + 8 pilots times the SNR
    81
    """

    delays: Vector
    powers: Vector
    snr_db: float = 20.0
    doppler: float | None = None
    num_symbols: int = 14

    def __post_init__(self) -> None:
        delays, powers = checks.finite_array("delays", self.delays), checks.variances("powers", self.powers)
        if delays.ndim != 1 or delays.shape != powers.shape or np.iscomplexobj(delays) or not powers.any():
            raise InputError("A prior needs a list of real delays and a power for each, not all zero.")
        checks.number("snr_db", self.snr_db, -50, 80)
        checks.integer("num_symbols", self.num_symbols, 1, MAX_SYMBOLS)
        if self.doppler is not None:
            checks.number("doppler, in cycles per symbol,", self.doppler, 0, 0.5)
        object.__setattr__(self, "delays", delays[powers > 0])
        object.__setattr__(self, "powers", powers[powers > 0] / powers.sum())

    @classmethod
    def flat(cls, num_taps: int, snr_db: float = 20.0) -> "Prior":
        """Equal power on every tap of a window."""
        checks.size("The delay window", [checks.integer("num_taps", num_taps, low=1)], limit=2**16)
        return cls(np.arange(num_taps), np.ones(num_taps), snr_db)

    @classmethod
    def learnt(cls, estimate: Estimate, delays: ArrayLike, snr_db: float = 20.0) -> "Prior":
        """The profile that any tracker found, given the delays in taps of its dictionary's columns."""
        power = (abs2(estimate.mean) + estimate.var).reshape(-1, estimate.mean.shape[-1]).mean(axis=0)
        return cls(checks.unmasked("delays", delays), power, snr_db)

    @property
    def noise_var(self) -> float:
        """The noise variance at `snr_db`, for a channel of unit power."""
        return 10 ** (-self.snr_db / 10)

    def frequency_modes(self, band: Band) -> Matrix:
        """B [K, rank] with orthogonal columns, such that B B^H is the covariance across the band."""
        if np.ptp(self.delays) >= band.fft_size:
            raise InputError(f"The delays span {np.ptp(self.delays):g} taps; a symbol has {band.fft_size}.")
        paths = delay_dictionary(band.frequencies, self.delays) * np.sqrt(self.powers)
        if paths.shape[1] > len(paths):
            return self._strong_modes(paths @ adjoint(paths))
        gains, rotation = np.linalg.eigh(adjoint(paths) @ paths)
        return paths @ rotation[:, self._matter(gains)]

    def time_modes(self) -> Matrix:
        """The same across the symbols of a slot, [num_symbols, rank]."""
        return self._strong_modes(kernel_matrix(jakes_autocorrelation(self.doppler or 0.0, self.num_symbols)))

    def _strong_modes(self, covariance: Matrix) -> Matrix:
        gains, vectors = np.linalg.eigh(covariance)
        keep = self._matter(gains)
        return vectors[:, keep] * np.sqrt(gains[keep])

    def _matter(self, gains: Vector) -> Vector:
        """A mode far below the noise adds nothing to any error."""
        return gains > max(1e-8 * min(self.noise_var, 1.0), 1e-13 * gains.max())
