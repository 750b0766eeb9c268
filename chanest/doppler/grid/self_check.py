"""Say where the model and the pilots disagree. Aliases look like real paths, so no warning is no proof."""

from collections.abc import Iterator

import numpy as np

from chanest.arrays import Vector
from chanest.doppler.grid.band import BandState
from chanest.doppler.grid.pilots import PilotModel
from chanest.doppler.grid.stream import Stream, StreamState
from chanest.doppler.tuning import CLEAR_CHANGE, CROWDED, FAR_OFF, FAST_TURN, NEGLIGIBLE, SIGNIFICANCE
from chanest.errors import AliasingWarning, ChanestWarning


def findings(
    stream: Stream, state: StreamState, sample_rate: float, symbol_rate: float
) -> Iterator[ChanestWarning]:
    """The warnings that the newest slot calls for."""
    band = state.shared or state.own
    yield from _delay_findings(stream.model, band, sample_rate)
    yield from _noise_findings(band, state.misfit)
    yield from _doppler_findings(stream, state, symbol_rate)


def _delay_findings(model: PilotModel, band: BandState, sample_rate: float) -> Iterator[ChanestWarning]:
    circle_is_full = band.survey is not None and (band.survey.extent > CROWDED).any()
    widened = any(one.wide for one in band.links)
    if model.combs and circle_is_full and not widened:
        yield AliasingWarning(
            f"Paths fill the {1e6 * model.fft_size / model.combs.step / sample_rate:.3g} us of delay that "
            "the pilots resolve, so later ones probably alias. Use pilots on more subcarriers, or give "
            "bundle_size if the precoder changes across the band."
        )
    elif any(one.crowded for one in band.links):
        yield AliasingWarning(
            "The channel has too many paths for these pilots. Use pilots on more subcarriers."
        )


def _noise_findings(band: BandState, misfit: Vector) -> Iterator[ChanestWarning]:
    stated = band.window.stated_noise.mean(axis=1)
    noise = band.noise_var + misfit
    if ((stated > 0) & (band.floor > 0) & (noise > FAR_OFF * np.maximum(stated, band.floor))).any():
        yield ChanestWarning(
            "The pilots hold more than the channel and the stated noise can explain. The cause may be "
            "interference, phase noise, a wrong `no`, or pilots other than those of the resource grid."
        )


def _doppler_findings(stream: Stream, state: StreamState, symbol_rate: float) -> Iterator[ChanestWarning]:
    model, prior = stream.model, stream.settings.doppler
    gap = np.diff(model.symbols).max(initial=0)
    widths = state.own.gather(lambda _, channel: channel.fit.statistics.fading.spectrum.width())
    # Only a path some 20 dB above the noise shows its spectrum well enough for a warning.
    snr = state.own.gather(lambda _, channel: channel.snr.max(axis=1))
    width = (widths * (snr > SIGNIFICANCE**3)).max()
    if gap > 1 and width * gap > FAST_TURN:
        yield AliasingWarning(
            f"The channel fades too fast for pilots {gap} symbols apart, so its Doppler shifts probably "
            "alias. Use pilots on more symbols."
        )
    elif width > FAR_OFF * max(prior.limit, NEGLIGIBLE):
        yield ChanestWarning(
            "The channel fades faster than max_doppler says, so the estimator follows the pilots."
        )
    elif len(state.own.window.times) == 2 and (snr * (widths * gap) ** 4).max() > CLEAR_CHANGE:
        # A straight line's error grows with the fourth power of the Doppler shift.
        yield ChanestWarning(
            "The channel changes much between the two pilot symbols, which cannot show its course. That sets "
            "the error, and err_var may be far off. Use pilots on a third symbol."
        )
    elif prior.limit == np.inf and prior.block > len(model.symbols) and _fading_is_unseen(stream, state):
        yield ChanestWarning(
            "Pilots at one place in the slot do not show how fast the channel fades, so err_var assumes "
            f"about {prior.assumed * symbol_rate:.0f} Hz at most. Give max_doppler, or use pilots on more "
            "symbols."
        )


def _fading_is_unseen(stream: Stream, state: StreamState) -> bool:
    """Whether a link rests on one symbol, or on two adjacent ones, which show little more."""
    return bool(not stream.sees_fading(state).all() or np.ptp(state.own.window.times) == 1)
