"""From the block's arguments, in seconds and Hz, to the engine's settings in samples and symbols."""

import warnings
from typing import Any

from chanest import checks
from chanest.doppler.doppler_search import DopplerPrior
from chanest.doppler.engine import Parts
from chanest.doppler.grid.pilots import PilotModel
from chanest.doppler.grid.window import Settings
from chanest.doppler.tuning import ASSUMED_DOPPLER
from chanest.errors import AliasingWarning, InputError
from chanest.inference.loss_chain import LossChain
from chanest.receivers.ofdm.layout import GridLayout
from chanest.trackers.base import Tracker
from chanest.trackers.doppler import DopplerSBL

MAX_DELAY = 1e-2


def engine_settings(
    layout: GridLayout,
    tracker: Tracker,
    options: dict[str, Any],
    max_delay: float | None,
    max_doppler: float | None,
    oversampling: int | None,
) -> Settings:
    """Checked against the grid. `options` are those that the tracker was given."""
    return Settings(
        _doppler_prior(layout, max_doppler),
        layout.cyclic_prefix,
        _delay_limit(layout, max_delay, _resolved_span(layout)),
        _oversampling(type(tracker), oversampling),
        _loss_chain(tracker, options),
        tracker.parts if isinstance(tracker, DopplerSBL) else Parts(),
    )


def runs_on_engine(kind: type[Tracker]) -> bool:
    """Whether a tracker is `doppler-sbl`, or a subclass that overrides none of its ways to estimate."""
    methods = "track", "fit", "step", "start", "advance", "flush"
    return issubclass(kind, DopplerSBL) and all(getattr(kind, m) is getattr(DopplerSBL, m) for m in methods)


def _doppler_prior(layout: GridLayout, max_doppler: float | None) -> DopplerPrior:
    """The prior on the fading, in cycles per symbol, from `max_doppler` in Hz."""
    if max_doppler is None:
        return DopplerPrior(ASSUMED_DOPPLER / layout.symbol_rate, slot=layout.num_symbols)
    if checks.number("max_doppler", max_doppler, low=0) > layout.symbol_rate:
        raise InputError(
            f"max_doppler is in Hz and must be at most the symbol rate, {layout.symbol_rate:.4g}; "
            f"got {max_doppler:g}."
        )
    limit = max_doppler / layout.symbol_rate
    return DopplerPrior(assumed=limit, limit=limit, slot=layout.num_symbols)


def _oversampling(kind: type[Tracker], oversampling: int | None) -> int:
    """The candidate delays for each tap, as stated or by default."""
    if oversampling is None:
        return 3 if runs_on_engine(kind) else 2
    return checks.integer("oversampling", oversampling, 1, 16)


def _loss_chain(tracker: Tracker, options: dict[str, Any]) -> LossChain | None:
    """On a resource grid, `doppler-sbl` looks for lost pilot symbols only if the options ask for that."""
    asked = options.get("detect_losses", "p0" in options or "p1" in options)
    return LossChain(tracker.p0, tracker.p1) if asked and isinstance(tracker, DopplerSBL) else None


def _resolved_span(layout: GridLayout) -> float:
    """The delays that the pilots of every stream tell apart. Two streams with the same pilots are refused."""
    heard = map(layout.heard_with, range(len(layout.stream_pilots)))
    return min(PilotModel.of(pilots, layout.subcarriers, layout.fft_size).span for pilots in heard)


def _delay_limit(layout: GridLayout, max_delay: float | None, span: float) -> float | None:
    """`max_delay` in samples, with a warning if it exceeds the `span` that the pilots resolve."""
    if max_delay is None:
        return None
    if checks.number("max_delay", max_delay, low=0) > MAX_DELAY:
        raise InputError(f"max_delay is in seconds and must be at most {MAX_DELAY:g}, got {max_delay:g}.")
    if max_delay * layout.sample_rate > span:
        warnings.warn(
            f"max_delay is {max_delay * 1e6:.3g} us, but the pilots resolve "
            f"{span / layout.sample_rate * 1e6:.3g} us, to which the delay window is cut. Later paths alias; "
            "use denser or irregular pilots.",
            AliasingWarning,
            stacklevel=5,
        )
    return max_delay * layout.sample_rate
