"""What the learnt statistics say about the estimate beyond its posterior variance."""

import warnings

import numpy as np

from chanest.arrays import Vector, abs2, adjoint
from chanest.errors import AliasingWarning
from chanest.receivers.slots import SlotFit
from chanest.receivers.sounding import Sounding
from chanest.trackers.doppler.doppler_search import FEW_TIMES
from chanest.trackers.doppler.model import Statistics

# Finding the paths fits noise too: this many samples for each resolved delay, and for the search itself.
COST_PER_DELAY, COST_OF_SEARCH = 0.55, 2.0

# Power this late in the pilots' span, or this far before zero, has probably wrapped around.
LATE_SHARE, EARLY_CELLS = 0.7, 2.5
SUSPECT_POWER, SUSPECT_SNR = 5e-4, 20.0
# Doppler shifts alias from half a turn between pilot symbols on. A learnt spread may fall short of that.
SUSPECT_TURN = 0.42


def learning_error(sounding: Sounding, statistics: Statistics, sequences: int) -> float:
    """The error variance that comes of learning the powers from the same `sequences` slots and antennas."""
    snr = _snr(sounding, statistics)
    resolved = 0.0
    if (active := np.flatnonzero(snr)).size:
        delays = sounding.delays[active]
        in_cell = (np.abs(np.subtract.outer(delays, delays)) < sounding.cell / 2) @ snr[active]
        resolved = (snr[active] / (1 + in_cell)).sum()
    samples = COST_PER_DELAY * resolved + COST_OF_SEARCH
    return float(samples * statistics.noise_var / (sequences * abs2(sounding.pilots.values[0]).sum()))


def fading_correction(fit: SlotFit, at: Vector) -> Vector:
    """What to add to the variance at each symbol because not all paths fade as the common spectrum says.

    The error between pilot symbols is scaled by how much the pilots really change, over how much they should.
    """
    y, times, statistics = fit.recent.y, fit.recent.times, fit.statistics
    if not 2 <= len(times) <= FEW_TIMES or fit.sounding.sensing.ndim == 3:
        return np.zeros(len(at))
    kernel = statistics.spectrum.kernel(np.concatenate([times, at]), times)
    weight, vectors = np.linalg.eigh(kernel[: len(times)])
    weight, power = np.maximum(weight, 1e-12), statistics.power.sum()
    unexplained = np.maximum(1 - abs2(kernel[len(times) :] @ vectors) @ (1 / weight), 0.0)
    change = adjoint(vectors[:, : len(times) // 2]) @ y
    expected = len(y) * power * abs2(fit.sounding.pilots.values[0, 0]).sum() * weight[: len(times) // 2].sum()
    observed = max(abs2(change).sum() - change.size * statistics.noise_var, 0.0)
    doubt = 2 * np.sqrt(change.size) * statistics.noise_var
    return (observed - expected) / (expected + doubt) * power * unexplained


def warn_of_aliasing(sounding: Sounding, statistics: Statistics, sequences: int) -> None:
    """Aliases look like real paths, so this sees them only where they land in unlikely places."""
    snr, delays = _snr(sounding, statistics), sounding.delays
    suspect = snr[(delays > LATE_SHARE * sounding.span) | (delays < -EARLY_CELLS * sounding.cell)].sum()
    if suspect > max(SUSPECT_POWER * snr.sum(), SUSPECT_SNR / np.sqrt(sequences)):
        warnings.warn(
            f"Paths fill the {sounding.span / sounding.layout.sample_rate * 1e6:.3g} us of delay that "
            "the pilots resolve, so later ones probably alias. Use pilots on more subcarriers.",
            AliasingWarning,
            stacklevel=2,
        )
    gaps = np.diff(sounding.pilots.times)
    if (
        gaps.size
        and gaps.max() > 1
        and snr.sum() > 6 * SUSPECT_SNR
        and statistics.spectrum.width() * gaps.max() > SUSPECT_TURN
    ):
        warnings.warn(
            f"The channel fades too fast for pilots {gaps.max()} symbols apart, so its Doppler shifts "
            "probably alias. Use pilots on more symbols.",
            AliasingWarning,
            stacklevel=2,
        )


def _snr(sounding: Sounding, statistics: Statistics) -> Vector:
    """Of each delay, over all pilots of one slot and antenna."""
    return statistics.power * abs2(sounding.pilots.values[0]).sum() / statistics.noise_var
