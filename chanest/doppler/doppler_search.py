"""Learn the Doppler spectrum, given the powers and the noise.

Each family of spectra has one parameter, its width. The search zooms in on the likely widths and averages
their spectra by posterior probability. A few snapshots give a broad average, and a long record a sharp one.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from chanest.arrays import TINY, Array, Vector
from chanest.doppler.lines import with_lines
from chanest.doppler.model import Fading, Observations, Statistics, same_block
from chanest.doppler.series import ModeSeries, Series, series_of
from chanest.doppler.spectrum import Spectrum
from chanest.doppler.tuning import (
    CANDIDATES,
    CLEAR_CHANGE,
    FAST_TURN,
    FASTEST_TURN,
    LONG_RECORD,
    PARAMETER_COST,
    REVIEW_PERIOD,
    SHIFT_COST,
    SIGNIFICANCE,
    SLOWEST_TURN,
    USUAL_DOPPLER_RANGE,
    ZOOMS,
)


@dataclass(frozen=True)
class DopplerPrior:
    """What is known of the fading beforehand. Frequencies are in cycles per step.

    Attributes:
        assumed: The usual maximum Doppler shift, or 0 if none is known.
        limit: A spectrum wider than this must be significantly likelier than any other.
        block: The steps in a slot, if each slot may be a new draw of the channel; else 0.
    """

    assumed: float = 0.0
    limit: float = np.inf
    block: int = 0

    def cost(self, width: Array) -> Array:
        """Minus the log-prior of a width. The prior is uniform up to a stated limit, or else log-uniform."""
        if self.limit < np.inf:
            # A limit of zero must still leave the slowest candidates inside it.
            limit = max(self.limit, 2 * SLOWEST_TURN)
            return np.where(width > limit, SIGNIFICANCE**2 / 2, -np.log(width / limit))
        return self.rarity(width)

    def rarity(self, frequency: Array) -> Array:
        """The cost of a Doppler frequency far beyond the usual one."""
        return 2 * np.log1p((frequency / (USUAL_DOPPLER_RANGE * self.assumed or np.inf)) ** 2)


class Candidate(NamedTuple):
    """A spectrum for each link, and minus the log of its evidence."""

    spectrum: Spectrum
    cost: Vector


def learn_fading(
    observations: Observations, statistics: Statistics, prior: DopplerPrior, *, free: bool
) -> Fading:
    """The fading that best explains the observations.

    Args:
        free: Let a long record depart from the simple shapes.
    """
    # The autocorrelation is tabulated far enough to serve until the next search.
    lags = 2 * (np.ptp(observations.times) + prior.block + REVIEW_PERIOD)
    observations = observations.without_lost()
    times, links = observations.times, len(observations.y)
    if len(times) < 2:
        return Fading.of(Spectrum.of(spread=np.zeros((links, 1))), lags=lags)
    series = series_of(observations, statistics)
    spectrum = _best_spectrum(series, prior, free)
    if not prior.block or times[0] // prior.block == times[-1] // prior.block:
        return Fading.of(spectrum, lags=lags)
    # The slots may be independent: Sionna's channel models draw each anew, and a phase jump acts alike.
    apart = _best_spectrum(series.by_block(prior.block), prior, free)
    joined_kernel = spectrum.kernel(times, times)
    apart_kernel = apart.kernel(times, times) * same_block(np.array([prior.block]), times, times)
    joined, separate = (series.deviance(kernel[:, None])[:, 0] for kernel in (joined_kernel, apart_kernel))
    spectrum = Spectrum.mix([spectrum.scaled(joined <= separate), apart.scaled(joined > separate)])
    return Fading.of(spectrum, prior.block * (joined > separate), lags)


def _best_spectrum(series: Series, prior: DopplerPrior, free: bool) -> Spectrum:
    """Jakes fading about zero or about the mean Doppler shift, or AR(1) fading."""
    times = series.times
    still = np.zeros(len(series.y))
    if len(times) < 2:
        return Spectrum.of(spread=still[:, None])
    spreads = SLOWEST_TURN / np.ptp(times), FASTEST_TURN / series.usual_gap
    candidates = [_zoom(series, "spread", still, spreads, prior)]
    shift = _mean_shift(series)
    if shift.any():
        candidates.append(_zoom(series, "spread", shift, spreads, prior))
    # Fewer snapshots than this cannot tell AR(1) fading from Jakes fading.
    if len(times) > LONG_RECORD / 2:
        centre = shift * (candidates[-1].cost < candidates[0].cost)
        # The decay per step ranges from static to white.
        rough = _zoom(series, "decay", centre, (1e-8, 10.0), prior)
        # A radio channel is smooth through a slot, unless the pilots clearly show otherwise.
        penalty = SIGNIFICANCE**2 / 2 if np.ptp(times) < prior.block else PARAMETER_COST
        candidates.append(rough._replace(cost=rough.cost + penalty))
    if prior.limit < np.inf:
        candidates.append(_at_limit(series, prior))
    spectrum = _average(candidates)
    if not isinstance(series, ModeSeries):
        return spectrum
    if len(times) > LONG_RECORD:
        return with_lines(series, spectrum) if free else spectrum
    # The strongest path may be a line of sight, so the weaker ones are asked how wide the scatter is.
    centre = (spectrum.weight * spectrum.shift).sum(axis=1)
    weak = _zoom(series.without_strongest(), "spread", centre, spreads, prior).spectrum
    return _with_scatter(spectrum, np.exp((weak.weight * np.log(weak.spread + TINY)).sum(axis=1)))


def _at_limit(series: Series, prior: DopplerPrior) -> Candidate:
    """A stated limit is often the Doppler shift itself, so it gets as much prior as all widths below it."""
    spectrum = Spectrum.of(spread=np.full((len(series.y), 1), prior.limit))
    return Candidate(spectrum, series.deviance(spectrum.kernel(series.times, series.times)[:, None])[:, 0])


def _average(candidates: list[Candidate]) -> Spectrum:
    """The spectra, weighted by their posterior probabilities."""
    costs = np.array([one.cost for one in candidates])
    shares = np.exp(costs.min(axis=0) - costs)
    return Spectrum.mix([one.spectrum.scaled(share) for one, share in zip(candidates, shares, strict=True)])


def _with_scatter(spectrum: Spectrum, scatter: Vector) -> Spectrum:
    """Replace each narrow Jakes component by a steady path plus Jakes scatter of the width `scatter` [B].

    The second moment stays the same, so on a few symbols the strongest path cannot tell the two apart. But
    the scatter is far harder to interpolate.
    """
    width = np.maximum(spectrum.spread, scatter[:, None])
    scattered = spectrum.weight * (spectrum.spread / (width + TINY)) ** 2
    steady = spectrum._replace(weight=spectrum.weight - scattered, spread=0 * width)
    return Spectrum.mix([steady, spectrum._replace(weight=scattered, spread=width)])


def _mean_shift(series: Series) -> Vector:
    """The mean turn of the phase from one snapshot to the next, in cycles per step."""
    y, gaps = series.matched(), np.diff(series.times)
    if not np.iscomplexobj(y):
        return np.zeros(len(y))
    lengths = np.unique(gaps[gaps <= series.usual_gap])
    products = (y[:, :, 1:] * y[:, :, :-1].conj()).sum(axis=(1, 3)) @ np.equal.outer(gaps, lengths)
    weights = np.abs(products) * lengths
    return (weights * np.angle(products)).sum(axis=1) / (2 * np.pi * weights @ lengths + TINY)


def _shift_cost(series: Series, shift: Vector, width: Array, prior: DopplerPrior) -> Array:
    """The cost of fitting a shift [B] to spectra of these widths [B, H]. Fine tuning costs more."""
    size = np.abs(shift)[:, None]
    through_noise = 1 / (np.pi * series.usual_gap * np.sqrt(series.snr[:, None]) + TINY)
    return SHIFT_COST * (size > 0) + prior.rarity(size) + np.log1p(size / np.hypot(width, through_noise))


def _zoom(
    series: Series, parameter: str, shift: Vector, bounds: tuple[float, float], prior: DopplerPrior
) -> Candidate:
    """Average one family of spectra over its width, which is the field `parameter` of `Spectrum`.

    Each round tries a logarithmic grid of widths, and narrows it to the likely ones and their neighbours.
    """
    turned = series.shifted(-shift)
    links = np.arange(len(shift))
    lags = np.subtract.outer(series.times, series.times)
    distinct, place = np.unique(np.abs(lags), return_inverse=True)
    # The first round is the same for all links, and so shares its work.
    low, high = np.log(bounds)[:, None]
    whole, evenly = high - low, np.linspace(0, 1, CANDIDATES)
    # On a long record, a spectrum that is too narrow explains no more than one that is white. Fast fading
    # leaves little room between the two, so the first round steps more finely at the wide end.
    first = 1 - (1 - evenly) ** 2 if len(series.times) > LONG_RECORD else evenly
    for places in [first] + (ZOOMS - 1) * [evenly]:
        logs = low[:, None] + (high - low)[:, None] * places
        family = Spectrum.of(**{parameter: np.exp(logs)})
        cost = turned.deviance(family.shapes(distinct)[..., place.reshape(lags.shape)])
        cost += prior.cost(np.maximum(np.exp(logs), np.abs(shift)[:, None]))
        if shift.any():
            cost += _shift_cost(series, shift, np.exp(logs), prior)
        likely = cost < cost.min(axis=1, keepdims=True) + 2 * PARAMETER_COST
        logs = np.broadcast_to(logs, cost.shape)
        share = (high - low) / whole
        low = logs[links, np.maximum(likely.argmax(axis=1) - 1, 0)]
        high = logs[links, np.minimum(CANDIDATES - likely[:, ::-1].argmax(axis=1), CANDIDATES - 1)]
    weight = np.exp(cost.min(axis=1, keepdims=True) - cost)
    # The evidence is the mean likelihood in the last range, times that range's share of the prior.
    total = cost.min(axis=1) - np.log(weight.mean(axis=1) * share)
    if parameter == "spread":
        # Once the change between snapshots stands well above the noise, too narrow a spectrum costs little:
        # it interpolates linearly. Too wide a one bends the estimate, so the average leans away from it.
        # Towards aliasing, a straight line is no longer safe, and the lean ends.
        turn = np.minimum(np.exp(logs) * series.usual_gap, FAST_TURN / 2)
        change = series.snr[:, None] * (np.pi * turn) ** 2
        weight = weight / (1 + change / CLEAR_CHANGE)
    weight = weight / weight.sum(axis=1, keepdims=True)
    return Candidate(Spectrum.of(weight, shift[:, None], **{parameter: np.exp(logs)}), total)
