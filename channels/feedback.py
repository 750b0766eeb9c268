"""What the uplink does to a report: bursts of loss, and quantisation."""

from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np

from chanest import checks
from chanest.arrays import TINY, Array, abs2
from chanest.errors import InputError

MAX_BITS = 12
# A quantised report also carries its level, in steps of 1 dB from this one upwards.
GAIN_BITS, LOWEST_GAIN_DB = 6, -32

_RECEIVED_NAMES = ("received", "arrived", "delivered", "ok", "ack", "z")
_LOST_NAMES = ("lost", "loss", "dropped", "missing", "nack")


@dataclass(frozen=True)
class MarkovLoss:
    """Two-state losses: p0 is the chance of staying lost, and p1 of staying received.

    >>> import numpy as np
    >>> from chanest.channels.feedback import MarkovLoss
    >>> losses = MarkovLoss.from_rate(0.2, burst_length=4)
    >>> received = losses(np.random.default_rng(0), 100_000)
    >>> losses.p0, round(float(received.mean()), 1)
    (0.75, 0.8)
    """

    p0: float
    p1: float

    def __post_init__(self) -> None:
        checks.probability("p0", self.p0)
        checks.probability("p1", self.p1)

    @classmethod
    def from_rate(cls, loss_rate: float, burst_length: float | None = None) -> "MarkovLoss":
        """From the share of lost reports and the mean burst length. Without that, losses are independent."""
        rate = checks.probability("loss_rate", loss_rate)
        if burst_length is None or rate == 1:
            return cls(rate, 1 - rate)
        shortest = rate / (1 - rate)
        if checks.number("burst_length", burst_length, low=1) < shortest * (1 - 1e-9):
            raise InputError(
                f"A loss_rate of {rate:g} needs a burst_length of at least {shortest:g}, "
                f"got {burst_length:g}."
            )
        return cls(1 - 1 / burst_length, max(1 - shortest / burst_length, 0.0))

    @property
    def loss_rate(self) -> float:
        """The share of lost reports in the long run."""
        return (1 - self.p1) / (2 - self.p0 - self.p1) if self.p1 < 1 else 0.0

    def __call__(self, rng: np.random.Generator, reports: int) -> Array:
        """Which reports arrive, [reports] bool. The first is lost as often as any other."""
        checks.size("The losses", (checks.integer("reports", reports, low=1),))
        received, chance = np.empty(reports, bool), 1 - self.loss_rate
        for index, draw in enumerate(rng.random(reports).tolist()):
            received[index] = arrived = draw < chance
            chance = self.p1 if arrived else 1 - self.p0
        return received


@dataclass(frozen=True)
class LossTrace:
    """Replays `received`, [reports] bool: a random stretch of a long trace, or a short one over and over."""

    received: Array

    @classmethod
    def read(cls, path: str | Path) -> "LossTrace":
        """From zeros and ones in a text table, .npy, .npz or .mat. 1 is received, unless headed `lost`."""
        from chanest.channels.files import read_array

        if Path(path).suffix.lower() not in (".npy", ".npz", ".mat", ".h5", ".hdf5"):
            return cls(_read_flags(path))
        values = read_array(path)
        if (
            values.size == 0
            or values.size != max(values.shape, default=1)
            or not np.isin(values, (0, 1)).all()
        ):
            raise InputError(f"{path} must hold one vector of 1 (received) and 0 (lost), and nothing else.")
        return cls(values.ravel() == 1)

    @property
    def loss_rate(self) -> float:
        """The share of lost reports."""
        return float(1 - self.received.mean())

    def __call__(self, rng: np.random.Generator, reports: int) -> Array:
        """Which reports arrive, [reports] bool."""
        checks.size("The losses", (checks.integer("reports", reports, low=1),))
        start = rng.integers(max(len(self.received) - reports, 0) + 1)
        return self.received[(start + np.arange(reports)) % len(self.received)]


def quantise(reports: Array, bits: int) -> Array:
    """Reports [..., m] after `bits` bits for each real number, on a uniform scale matched to each report.

    The result is scaled to be unbiased: for Gaussian entries it is the report plus an uncorrelated
    error of `quantisation_noise(bits)` times its power.
    """
    step, distortion = _uniform_quantiser(checks.integer("bits", bits, 1, MAX_BITS))
    level_db = np.round(10 * np.log10(abs2(reports).mean(axis=-1, keepdims=True) + TINY))
    level_db = np.clip(level_db, LOWEST_GAIN_DB, LOWEST_GAIN_DB + 2**GAIN_BITS - 1)
    width, half = step * np.sqrt(10 ** (level_db / 10) / 2), 2 ** (bits - 1)
    real, imag = (
        np.clip(np.floor(part / width), -half, half - 1) + 0.5 for part in (reports.real, reports.imag)
    )
    return (real + 1j * imag) * width / (1 - distortion)


def quantise_scrambled(reports: Array, bits: int) -> Array:
    """`quantise` behind a pseudo-random rotation of each report [reports, m], which both ends know.

    A slow channel would otherwise meet the same error in report after report, and no tracker
    could average it away.
    """
    phases = np.exp(2j * np.pi * np.random.default_rng(0).random(reports.shape))
    return np.fft.ifft(quantise(np.fft.fft(reports * phases, norm="ortho"), bits), norm="ortho") / phases


def quantisation_noise(bits: int) -> float:
    """The variance of the error of `quantise`, over the power of its input."""
    distortion = _uniform_quantiser(checks.integer("bits", bits, 1, MAX_BITS))[1]
    return distortion / (1 - distortion)


@cache
def _uniform_quantiser(bits: int) -> tuple[float, float]:
    """The step with the least mean squared error for a standard normal input, and that error."""
    from scipy.optimize import minimize_scalar
    from scipy.special import ndtr

    half = 2 ** (bits - 1)

    def error(reach: float) -> float:
        edges = np.append(np.arange(half) * reach / half, np.inf)
        levels = edges[:-1] + reach / half / 2
        mass, moment = np.diff(ndtr(edges)), -np.diff(np.exp(-(edges**2) / 2)) / np.sqrt(2 * np.pi)
        return float(1 + 2 * (levels**2 @ mass - 2 * levels @ moment))

    best = minimize_scalar(error, bounds=(1, 6), method="bounded")
    return float(best.x / half), float(best.fun)


def _read_flags(path: str | Path) -> Array:
    from chanest.channels.files import read_table

    sheet = read_table(path, flags=True)
    received, lost = sheet.find(*_RECEIVED_NAMES), sheet.find(*_LOST_NAMES)
    named = lost if received is None else received
    if named is None and (sheet.names or min(sheet.width, len(sheet.rows)) > 1):
        found = f"its headings are {', '.join(sheet.names[:10])}" if sheet.names else "it has several"
        raise InputError(f"{path} needs a column headed `received` or `lost`; {found}.")
    columns = range(sheet.width) if named is None else [named]
    for column in columns:
        if (wrong := np.flatnonzero(~np.isin(sheet.column(column), (0, 1)))).size:
            raise sheet.fault(wrong[0], column, "must be 0 or 1.")
    flags = np.concatenate([sheet.column(column) for column in columns]) == 1
    return ~flags if received is None and lost is not None else flags
