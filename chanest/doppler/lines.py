"""A Doppler spectrum of any shape, for a long record.

The autocorrelation is r = sum_k weight[k] r_k, over the simple spectrum, a grid of narrow lines and a few
wide AR(1) floors. The weights follow the same fixed point as the powers. The mixture replaces the simple
spectrum if it raises the log-likelihood by more than a penalty for its extra parameters.
"""

import numpy as np

from chanest.arrays import TINY
from chanest.doppler.series import ModeSeries
from chanest.doppler.spectrum import Spectrum, at_lags
from chanest.doppler.tuning import LINE_TOLERANCE, MAX_LINES, PARAMETER_COST, SEARCH_PASSES


def with_lines(series: ModeSeries, simple: Spectrum) -> Spectrum:
    """The better of `simple` [B, shapes] and the mixture, for each link."""
    spectra = [
        _fit_mixture(series.take(link), Spectrum(*(part[link] for part in simple)))
        for link in range(len(series.y))
    ]
    longest = max(len(one.weight) for one in spectra)
    padded = [np.pad(np.array(one), ((0, 0), (0, longest - len(one.weight)))) for one in spectra]
    return Spectrum(*np.stack(padded, axis=1))


def _fit_mixture(series: ModeSeries, simple: Spectrum) -> Spectrum:
    """The same for a single link."""
    times = series.times
    span = np.ptp(times) + 1
    # The lines reach a little beyond the simple spectrum, but not beyond the Nyquist frequency.
    reach = min(simple.weight @ (1.5 * simple.spread + simple.decay) + 1 / span, 0.5 / series.usual_gap)
    mixture = _first_mixture(simple, reach, span, real=not np.iscomplexobj(series.y))
    shapes = mixture.shapes(np.arange(span))
    lags = np.subtract.outer(times, times)
    # The record resolves frequencies 1 / span apart, which sets the number of free parameters.
    to_beat = series.slopes(simple.kernel(times, times))[0] - PARAMETER_COST * (1 + reach * span)
    best = simple
    weight = mixture.weight
    previous = np.inf
    for _ in range(SEARCH_PASSES):
        deviance, quality, sparsity = series.slopes(at_lags(weight @ shapes, lags))
        if deviance < to_beat:
            best, to_beat = mixture._replace(weight=weight), deviance
        if previous - deviance < LINE_TOLERANCE:
            break
        previous = deviance
        ratio = np.maximum((shapes @ quality).real, TINY) / np.maximum((shapes @ sparsity).real, TINY)
        # The step is bounded, and over-relaxed a little.
        weight = weight * np.clip(ratio, 1e-2, 1e2) ** 1.5
        weight /= weight.sum()
    return best


def _first_mixture(simple: Spectrum, reach: float, span: int, *, real: bool) -> Spectrum:
    """The start of the fit. Most of the weight is on the lines, and the floors have just enough to grow."""
    centre = simple.weight @ simple.shift
    # Four lines share each frequency that the record resolves.
    count = int(np.clip(8 * reach * span, 9, MAX_LINES))
    if real:
        # Real data have a symmetric spectrum, so Jakes spectra of all widths stand in for the lines.
        lines = Spectrum.of(0.7 / count, spread=np.linspace(0, reach, count))
    else:
        lines = Spectrum.of(0.7 / count, centre + np.linspace(-reach, reach, count), spread=reach / count)
    floors = Spectrum.of(1e-5 / 4, centre, decay=[1e-3, 1e-2, 1e-1, 10.0])
    return Spectrum.mix([simple.scaled(0.3), lines, floors])
