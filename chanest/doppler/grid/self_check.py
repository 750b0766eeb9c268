"""Say where the model and the pilots disagree. Aliases look like real paths, so no warning is no proof."""

from collections.abc import Iterator

import numpy as np

from chanest.arrays import abs2
from chanest.doppler.grid.stream import Stream, StreamState, sees_fading
from chanest.doppler.learning import comb_noise_floor
from chanest.doppler.tuning import FAR_OFF, FAST_TURN, NEGLIGIBLE, STRONG_CELL
from chanest.errors import AliasingWarning, ChanestWarning

# The SNR of a straight line's error between two pilot symbols, up to a constant, from which it rules.
CURVED = 300.0


def findings(
    stream: Stream, state: StreamState, sample_rate: float, symbol_rate: float
) -> Iterator[ChanestWarning]:
    """The warnings that the newest slot calls for."""
    yield from _delay_findings(stream, state, sample_rate)
    yield from _noise_findings(state)
    yield from _doppler_findings(stream, state, symbol_rate)


def _delay_findings(stream: Stream, state: StreamState, sample_rate: float) -> Iterator[ChanestWarning]:
    if not state.gather(lambda track: track.channel.crowded).any():
        return
    model = stream.band.model
    if stream.band.dictionaries[0].wraps or model.repeats_within(0):
        yield AliasingWarning(
            f"Paths fill the {1e6 * model.span / sample_rate:.3g} us of delay that the pilots resolve, so "
            "later ones probably alias. Use pilots on more subcarriers, or give bundle_size if the precoder "
            "changes across the band."
        )
    else:
        yield AliasingWarning(
            "The channel has too many paths for these pilots. Use pilots on more subcarriers."
        )


def _noise_findings(state: StreamState) -> Iterator[ChanestWarning]:
    stated, y = state.pilots.stated_noise.mean(axis=1), state.pilots.y
    floor = state.gather(lambda track: np.array(comb_noise_floor(track.window.y))) * abs2(y).mean(
        axis=(1, 2, 3)
    )
    if ((stated > 0) & (floor > 0) & (state.noise_var > FAR_OFF * np.maximum(stated, floor))).any():
        yield ChanestWarning(
            "The pilots hold more than the channel and the stated noise can explain, and the estimator takes "
            "it as noise. The cause may be interference from other signals or between subcarriers, a wrong "
            "`no`, or pilots other than those of the resource grid."
        )


def _doppler_findings(stream: Stream, state: StreamState, symbol_rate: float) -> Iterator[ChanestWarning]:
    model, prior = stream.band.model, stream.band.settings.doppler
    gap, widths = model.gap, state.gather(lambda track: track.doppler_width)
    snr = state.gather(lambda track: track.channel.snr.max(axis=1))
    width = (widths * (snr > STRONG_CELL)).max()
    on_two = state.gather(lambda track: np.array(len(track.window.times) == 2))
    # Two adjacent symbols show little more of the fading than one does.
    seen = state.gather(lambda track: sees_fading(track, prior.slot) & (np.ptp(track.window.times) > 1))
    if gap > 1 and width * gap > FAST_TURN:
        yield AliasingWarning(
            f"The channel fades too fast for pilots {gap} symbols apart, so its Doppler shifts probably "
            "alias. Use pilots on more symbols."
        )
    elif width > FAR_OFF * max(prior.limit, NEGLIGIBLE):
        yield ChanestWarning(
            "The channel fades faster than max_doppler says, so the estimator follows the pilots."
        )
    elif (on_two * snr * (widths * gap) ** 4).max() > CURVED:
        # A straight line's error grows with the fourth power of the Doppler shift.
        yield ChanestWarning(
            "The channel changes much between the two pilot symbols, which cannot show its course. That sets "
            "the error, and err_var may be far off. Use pilots on a third symbol."
        )
    elif prior.limit == np.inf and prior.slot > len(model.symbols) + 2 * stream.lateness and not seen.all():
        yield ChanestWarning(
            "Pilots at one place in the slot do not show how fast the channel fades, so err_var assumes "
            f"about {prior.assumed * symbol_rate:.0f} Hz at most. Give max_doppler, or use pilots on more "
            "symbols."
        )
