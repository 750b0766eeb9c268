"""Learn the Doppler spectrum, given the powers and the noise.

Each family of spectra has one parameter, its width. The search zooms in on the likely widths and averages
their spectra by posterior probability. A few snapshots give a broad average, and a long record a sharp one.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from chanest import checks
from chanest.arrays import TINY, Array, Vector
from chanest.doppler.lines import with_lines
from chanest.doppler.model import Fading, carried_share
from chanest.doppler.series import ElementSeries, ModeSeries, Series
from chanest.doppler.spectrum import Spectrum
from chanest.doppler.tuning import DECISIVE, LONG_RECORD, MIN_STRETCH, PARAMETER_COST
from chanest.errors import InputError

# Doppler shifts beyond this many times the usual one are rare, so their prior falls off.
USUAL_DOPPLER_RANGE = 5.0
# The slowest fading tried turns by this many cycles over the record, which is static at any practical SNR.
# The fastest turns by this many between snapshots, where a Jakes correlation has its minimum.
SLOWEST_TURN, FASTEST_TURN = 3e-4, 0.61
# The shares of the power that each slot may draw anew.
RENEWALS = np.logspace(-5, 0, 6)


@dataclass(frozen=True)
class DopplerPrior:
    """What is known of the fading beforehand. Frequencies are in cycles per step.

    Attributes:
        assumed: The usual maximum Doppler shift, or 0 if none is known.
        limit: A spectrum wider than this must be significantly likelier than any other.
        slot: The steps in a slot, if each slot may be a new draw of the channel; else 0.
    """

    assumed: float = 0.0
    limit: float = np.inf
    slot: int = 0

    def cost(self, width: Array) -> Array:
        """Minus the log-prior of a width. The prior is uniform up to a stated limit, or else log-uniform."""
        if self.limit < np.inf:
            # A limit of zero must still leave the slowest candidates inside it.
            limit = max(self.limit, 2 * SLOWEST_TURN)
            return np.where(width > limit, DECISIVE, -np.log(width / limit))
        return self.rarity(width)

    def is_long(self, times: Vector) -> bool:
        """Whether these snapshots can show a spectrum of any shape. Those of one usual slot cannot."""
        return len(times) > LONG_RECORD and np.ptp(times) >= min(self.slot, MIN_STRETCH)

    def rarity(self, frequency: Array) -> Array:
        """The cost of a Doppler frequency far beyond the usual one."""
        return 2 * np.log1p((frequency / (USUAL_DOPPLER_RANGE * self.assumed or np.inf)) ** 2)


class Candidate(NamedTuple):
    """A spectrum for each link, and minus the log of its evidence."""

    spectrum: Spectrum
    cost: Vector


@dataclass(frozen=True)
class DopplerLearner:
    """Learns the Doppler spectrum. It is called with the snapshots and the prior, and returns the spectrum.

    The defaults were set on simulated TDL, CDL and sparse channels.

    Attributes:
        candidates: The widths in each round of the search.
        zooms: Its rounds. Three resolve the width to a tenth. A brief record gets one fewer.
        shifted: Also try Jakes fading about the mean Doppler shift, as a line of sight or an offset gives.
        shift_cost: The log-likelihood that such a shift must gain, since a fading path turns by chance.
        rough: Also try AR(1) fading, on a record that is longer than a slot.
        lines: Let a long record have a spectrum of any shape.

    >>> import chanest
    >>> from chanest.doppler import DopplerLearner
    >>> jakes_alone = DopplerLearner(shifted=False, rough=False, lines=False)
    >>> tracker = chanest.make_tracker("doppler-sbl", learner=jakes_alone)
    """

    candidates: int = 7
    zooms: int = 3
    shifted: bool = True
    shift_cost: float = 4.0
    rough: bool = True
    lines: bool = True

    def __post_init__(self) -> None:
        checks.integer("candidates", self.candidates, 4, 256)
        checks.integer("zooms", self.zooms, 1, 16)
        checks.number("shift_cost", self.shift_cost, low=0)
        for name in ("shifted", "rough", "lines"):
            checks.flag(name, getattr(self, name))

    def __call__(self, series: Series, prior: DopplerPrior, final: bool) -> Spectrum:
        """The spectrum of each link. `final` is False while the powers are still rough."""
        times, still = series.times, np.zeros(len(series.y))
        spreads = SLOWEST_TURN / np.ptp(times), FASTEST_TURN / series.usual_gap
        candidates = [self._zoom(series, "spread", still, spreads, prior)]
        shift = _mean_shift(series) if self.shifted else still
        if shift.any():
            candidates.append(self._zoom(series, "spread", shift, spreads, prior))
        # A few snapshots cannot tell AR(1) fading from Jakes fading, and within a slot it takes many.
        in_slot = np.ptp(times) < prior.slot
        least = (LONG_RECORD if isinstance(series, ModeSeries) else np.inf) if in_slot else LONG_RECORD / 2
        if self.rough and len(times) > least:
            centre = shift * (candidates[-1].cost < candidates[0].cost)
            # The decay per step ranges from static to white.
            rough = self._zoom(series, "decay", centre, (1e-8, 10.0), prior)
            # A radio channel is smooth through a slot, unless the pilots clearly show otherwise.
            candidates.append(rough._replace(cost=rough.cost + (DECISIVE if in_slot else PARAMETER_COST)))
        if prior.limit < np.inf:
            candidates.append(_at_limit(series, prior))
        spectrum = _average(candidates)
        is_free = final and self.lines and prior.is_long(times)
        return with_lines(series, spectrum) if is_free and isinstance(series, ModeSeries) else spectrum

    def _zoom(
        self, series: Series, parameter: str, shift: Vector, bounds: tuple[float, float], prior: DopplerPrior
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
        whole, evenly = high - low, np.linspace(0, 1, self.candidates)
        # On a long record, a spectrum that is too narrow explains no more than one that is white. Fast fading
        # leaves little room between the two, so the first round steps more finely at the wide end.
        first = 1 - (1 - evenly) ** 2 if len(series.times) > LONG_RECORD else evenly
        # A few snapshots cannot show a finer width, and for pilots on any elements each width costs most.
        is_brief = len(series.times) <= LONG_RECORD / 2 or isinstance(series, ElementSeries)
        for places in [first] + (self.zooms - 1 - (is_brief and self.zooms > 2)) * [evenly]:
            logs = low[:, None] + (high - low)[:, None] * places
            family = Spectrum.of(**{parameter: np.exp(logs)})
            cost = turned.deviance(family.shapes(distinct)[..., place.reshape(lags.shape)])
            cost += prior.cost(np.maximum(np.exp(logs), np.abs(shift)[:, None]))
            if shift.any():
                cost += self.shift_cost * (shift != 0)[:, None] + _shift_cost(
                    series, shift, np.exp(logs), prior
                )
            likely = cost < cost.min(axis=1, keepdims=True) + 2 * PARAMETER_COST
            logs = np.broadcast_to(logs, cost.shape)
            share = (high - low) / whole
            low = logs[links, np.maximum(likely.argmax(axis=1) - 1, 0)]
            high = logs[
                links, np.minimum(self.candidates - likely[:, ::-1].argmax(axis=1), self.candidates - 1)
            ]
        weight = np.exp(cost.min(axis=1, keepdims=True) - cost)
        # The evidence is the mean likelihood in the last range, times that range's share of the prior.
        total = cost.min(axis=1) - np.log(weight.mean(axis=1) * share)
        weight = weight / weight.sum(axis=1, keepdims=True)
        return Candidate(Spectrum.of(weight, shift[:, None], **{parameter: np.exp(logs)}), total)


def learn_fading(
    series: Series, learner: DopplerLearner, prior: DopplerPrior, *, final: bool = True
) -> Fading:
    """The fading that best explains the snapshots."""
    times, links = series.times, len(series.y)

    def spectrum_of(series: Series) -> Spectrum:
        if len(series.times) < 2:
            return Spectrum.of(spread=np.zeros((links, 1)))
        spectrum = learner(series, prior, final)
        if not isinstance(spectrum, Spectrum) or spectrum.weight.shape[:-1] != (links,):
            raise InputError(f"The learner must return a Spectrum whose fields are [{links} links, shapes].")
        return spectrum

    joined = spectrum_of(series)
    # The autocorrelation is tabulated far enough to serve until the next search.
    lags = 2 * (np.ptp(times) + (prior.slot or 64)) if len(times) else 1
    if not prior.slot or not len(times) or times[0] // prior.slot == times[-1] // prior.slot:
        return Fading.of(joined, lags=lags)
    # Sionna's channel models draw each slot anew, and an unstated gap renews a part of the channel.
    within = spectrum_of(series.by_block(prior.slot))
    renewed = within.kernel(times, times)[:, None] * carried_share(RENEWALS, prior.slot, times, times)
    best = series.deviance(np.concatenate([joined.kernel(times, times)[:, None], renewed], axis=1)).argmin(1)
    spectrum = Spectrum.mix([joined.scaled(best == 0), within.scaled(best > 0)])
    return Fading.of(spectrum, np.r_[0.0, RENEWALS][best], prior.slot, lags)


def _at_limit(series: Series, prior: DopplerPrior) -> Candidate:
    """A stated limit is often the Doppler shift itself, so it gets as much prior as all widths below it."""
    spectrum = Spectrum.of(spread=np.full((len(series.y), 1), prior.limit))
    return Candidate(spectrum, series.deviance(spectrum.kernel(series.times, series.times)[:, None])[:, 0])


def _average(candidates: list[Candidate]) -> Spectrum:
    """The spectra, weighted by their posterior probabilities."""
    costs = np.array([one.cost for one in candidates])
    shares = np.exp(costs.min(axis=0) - costs)
    return Spectrum.mix([one.spectrum.scaled(share) for one, share in zip(candidates, shares, strict=True)])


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
    return prior.rarity(size) + np.log1p(size / np.hypot(width, through_noise))
