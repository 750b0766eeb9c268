"""The model of `doppler-sbl`, for a batch of B links.

Each link has L sequences y_t = A_t x_t + noise, such as its antennas, which share their statistics. The
coefficients are independent, and E[x_n(t) conj x_n(s)] = power[n] r(t - s) with one autocorrelation r.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np

from chanest.arrays import Array, Vector
from chanest.doppler.spectrum import Spectrum, at_lags
from chanest.inference.kronecker import TimeBasis


class Comb(NamedTuple):
    """The A of evenly spaced pilots: A[k, n] = exp(-2j pi k n / atoms), whose delays go round a circle."""

    pilots: int
    atoms: int


class Patterns(NamedTuple):
    """An A that changes with time: A_t = matrices[pattern[t]], [m, N]. A row of zeros observes nothing."""

    matrices: Array
    pattern: Vector


def matrices(sensing: Array | Comb | Patterns, snapshots: int) -> Array:
    """A at each snapshot, [o, m, N]."""
    if isinstance(sensing, Patterns):
        return sensing.matrices[sensing.pattern]
    if isinstance(sensing, Comb):
        exponents = np.outer(np.arange(sensing.pilots), np.arange(sensing.atoms))
        sensing = np.exp(-2j * np.pi / sensing.atoms * exponents)
    return np.broadcast_to(sensing, (snapshots, *sensing.shape))


@dataclass(frozen=True)
class Observations:
    """The snapshots of B links, and the sensing matrix that they were taken with.

    Attributes:
        y: [B, L, o, m].
        times: The whole-numbered steps of the o snapshots.
        sensing: A, as one matrix [m, N] or in one of the two forms above.
        received: [B, o] bool. The other snapshots hold noise alone.
    """

    y: Array
    times: Vector
    sensing: Array | Comb | Patterns
    received: Array

    @classmethod
    def of(
        cls, y: Array, times: Vector, sensing: Array | Comb | Patterns, variance: Array | None = None
    ) -> "Observations":
        """With every snapshot received.

        Args:
            variance: Of each observation's noise, over the link's noise variance: [o, m]. The observation and
                its row of A are scaled to make that 1. Infinity is no observation.
        """
        if variance is not None:
            scale = 1 / np.sqrt(variance)
            y = y * scale
            sensing = Patterns(scale[..., None] * matrices(sensing, len(times)), np.arange(len(times)))
        return cls(y, times, sensing, np.ones((len(y), len(times)), bool))

    def without_lost(self) -> "Observations":
        """Without the snapshots that no link received."""
        kept = self.received.any(axis=0)
        sensing = self.sensing
        if isinstance(sensing, Patterns):
            sensing = sensing._replace(pattern=sensing.pattern[kept])
        return Observations(self.y[:, :, kept], self.times[kept], sensing, self.received[:, kept])

    def take(self, links: Vector) -> "Observations":
        return replace(self, y=self.y[links], received=self.received[links])


@dataclass(frozen=True, eq=False)
class Fading:
    """How the coefficients of each link change with time.

    Attributes:
        spectrum: [B, shapes].
        block: [B]. The channel is drawn anew at every multiple of this many steps, or never if it is 0.
        table: The autocorrelation at the first lags, [B, lags], which spares computing it for each snapshot.
    """

    spectrum: Spectrum
    block: Vector
    table: Array

    @classmethod
    def of(cls, spectrum: Spectrum, block: Vector | None = None, lags: int = 1) -> "Fading":
        block = np.zeros(len(spectrum.weight), int) if block is None else block
        return cls(spectrum, block, spectrum.autocorrelation(np.arange(lags)))

    def kernel(self, rows: Vector, columns: Vector) -> Array:
        """The correlation R between two sets of steps, [B, rows, columns]."""
        lags = np.subtract.outer(rows, columns)
        if np.abs(lags).max() < self.table.shape[1]:
            kernel = at_lags(self.table, lags)
        else:
            kernel = self.spectrum.kernel(rows, columns)
        return kernel * same_block(self.block, rows, columns) if self.block.any() else kernel

    def density(self, span: int) -> tuple[Vector, Array]:
        """Frequencies, and the share of the power at each [B, 4 span], at the resolution of `span` steps."""
        autocorrelation = self.kernel(np.arange(span), np.zeros(1, int))[..., 0]
        # A Bartlett window keeps the transform of the truncated autocorrelation from going negative.
        windowed = (1 - np.arange(span) / span) * autocorrelation
        shares = np.maximum(2 * np.fft.fft(windowed, 4 * span).real - 1, 0.0)
        return np.fft.fftshift(np.fft.fftfreq(4 * span)), np.fft.fftshift(shares / (4 * span), axes=-1)

    def take(self, links: Vector) -> "Fading":
        spectrum = Spectrum(*(part[links] for part in self.spectrum))
        return Fading(spectrum, self.block[links], self.table[links])

    def updated(self, links: Vector, other: "Fading") -> "Fading":
        """With `other` in place of these links."""
        if len(links) == len(self.block):
            return other
        chosen, place = np.zeros(len(self.block), bool), np.zeros(len(self.block), int)
        chosen[links], place[links] = True, np.arange(len(links))
        spread_out = other.take(place)
        spectrum = Spectrum.mix([self.spectrum.scaled(~chosen), spread_out.spectrum.scaled(chosen)])
        return Fading.of(spectrum, np.where(chosen, spread_out.block, self.block), other.table.shape[1])


def same_block(block: Vector, rows: Vector, columns: Vector) -> Array:
    """Whether two steps see the same draw of the channel, [B, rows, columns]."""
    length = np.where(block > 0, block, np.inf)[:, None, None]
    return rows[:, None] // length == columns // length


class Statistics(NamedTuple):
    """What is learnt: the powers [B, N], the fading, and the noise variances [B]."""

    power: Array
    fading: Fading
    noise_var: Vector

    def take(self, links: Vector) -> "Statistics":
        return Statistics(self.power[links], self.fading.take(links), self.noise_var[links])


class Evidence(NamedTuple):
    """The log-likelihood and its slopes, with C for the covariance of all observations.

    The slope in a parameter is `observed - expected` = y^H C^-1 C' C^-1 y - tr(C^-1 C'), so the two are
    equal at a maximum.

    Attributes:
        log_likelihood: Without its constant term, [B].
        observed: For each power, [B, N].
        expected: The same.
        from_noise: What `observed` would be on average if the data held noise alone, [B, N].
        noise_observed: For the noise variance, [B].
        noise_expected: The same.
    """

    log_likelihood: Vector
    observed: Array
    expected: Array
    from_noise: Array
    noise_observed: Vector
    noise_expected: Vector


class Posterior(Protocol):
    """The Gaussian posterior of the coefficients, at any steps between or beyond the observations."""

    def evidence(self) -> Evidence: ...

    def mean(self, at: Vector) -> Array:
        """The posterior mean at the steps `at`, [B, L, at, N]."""

    def variance(self, at: Vector, readout: Array | None = None) -> Array:
        """The posterior variance of x, [B, at, N], or of readout @ x for a matrix [K, N]."""


class Smoother(Protocol):
    """Exact inference for some observations and one fading. What depends on time alone is done once.

    Attributes:
        time_weights: The eigenvalues of R on the snapshots, [B, o].
        column_energy: Of each column of A, as a mean over the snapshots: [N].
    """

    observations: Observations
    time_weights: Array
    column_energy: Vector

    def solve(self, power: Array, noise_var: Vector) -> Posterior: ...


def observed_kernel(observations: Observations, fading: Fading, at: Vector | None = None) -> Array:
    """R between the steps `at` and the snapshots, or among the snapshots. A lost one has no signal."""
    received, times = observations.received, observations.times
    if received.all():
        return fading.kernel(times if at is None else at, times)
    if at is None:
        return fading.kernel(times, times) * (received[:, :, None] & received[:, None])
    return fading.kernel(at, times) * received[:, None]


def time_basis(observations: Observations, fading: Fading) -> TimeBasis:
    """The eigenvectors of R among the snapshots, weakest first."""
    kernel = observed_kernel(observations, fading)
    heard = np.flatnonzero(observations.received.any(axis=0))
    lost = len(observations.times) - len(heard)
    if not lost:
        return TimeBasis.of(kernel)
    # A lost snapshot is an eigenvector already.
    weight, vectors = np.zeros(kernel.shape[:2]), np.zeros_like(kernel)
    weight[:, lost:], vectors[:, heard, lost:] = TimeBasis.of(kernel[:, heard[:, None], heard])
    vectors[:, ~observations.received.any(axis=0), :lost] = np.eye(lost)
    return TimeBasis(weight, vectors)
