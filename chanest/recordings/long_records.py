"""The engine of `doppler-sbl` for a long stretch of packets, at about the cost per packet of a short one.

Each width that is tried for the Doppler spectrum costs the cube of the packets. So the widths are tried on
a few short samples. Only the choice among those, and the spectrum's fine shape, are made on all the packets.
"""

import numpy as np

from chanest.arrays import Vector, abs2
from chanest.doppler.engine import Engine
from chanest.doppler.learning import Fit
from chanest.doppler.lines import with_lines
from chanest.doppler.model import Fading
from chanest.doppler.series import ModeSeries, series_of
from chanest.doppler.spectrum import Spectrum

_SAMPLE = 48  # packets
_SHORT = 2 * _SAMPLE  # up to which sampling saves nothing


class LongRecordEngine(Engine):
    """For one link, whose A does not change with time."""

    def fading(self, fit: Fit, *, final: bool = True) -> Fading:
        """By way of samples where the record is long."""
        heard = fit.observations.at(np.flatnonzero(fit.observations.received[0]))
        times = heard.times
        if len(times) <= _SHORT:
            return super().fading(fit, final=final)

        def spectrum_of(packets: Vector) -> Spectrum:
            return Engine.fading(self, Fit.of(heard.at(packets), fit.statistics), final=False).spectrum

        series = series_of(fit)
        assert isinstance(series, ModeSeries)
        # The run of packets that changes most and a usual one show fast fading, and bursts of it.
        change = abs2(np.diff(series.matched(), axis=2)).sum(axis=(0, 1, 3))
        starts = np.argsort(np.convolve(change, np.ones(_SAMPLE - 1), "valid"))
        fastest, usual = (spectrum_of(starts[rank] + np.arange(_SAMPLE)) for rank in (-1, len(starts) // 2))
        # A sample that is spread over the whole record shows how slow the fading is.
        slow = spectrum_of(np.arange(0, len(times), len(times) // _SAMPLE))
        candidates = Spectrum.mix([fastest, usual]), usual, slow
        best = min(candidates, key=lambda one: series.deviance(one.kernel(times, times)[:, None]).item())
        spectrum = with_lines(series, best) if final and self.parts.learner.lines else best
        return Fading.of(spectrum, lags=np.ptp(fit.observations.times) + 1)
