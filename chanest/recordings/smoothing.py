"""`doppler-sbl` on a whole record that may have gaps, with a matrix or a comb as its A."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from chanest.arrays import Matrix, Vector, abs2
from chanest.doppler.comb import CombPosterior
from chanest.doppler.engine import Noise
from chanest.doppler.learning import Fit
from chanest.doppler.losses import guess_losses
from chanest.doppler.model import Comb, Observations
from chanest.doppler.tiles import tiles
from chanest.doppler.tuning import LONG_RECORD, MAX_RECORD
from chanest.estimate import Estimate, concatenate, significant
from chanest.inference.loss_chain import LossChain
from chanest.recordings.imputation import Imputer
from chanest.recordings.long_records import LongRecordEngine
from chanest.trackers.doppler import DopplerSBL

# Gaps are drawn by turns with learning. The rounds converge the more slowly the more is missing.
MANY_GAPS = 0.45
_ROUNDS, _ROUNDS_FOR_MANY = 8, 24
# Conjugate-gradient steps in a round, and for the result.
_ROUGH_STEPS, _FINAL_STEPS = 6, 60
_COMB_PASSES = 10
_MAX_CONDITION = 1e9  # of a Toeplitz covariance that is safe to invert

Progress = Callable[[float], None]


class Smoothed(NamedTuple):
    """The response h [T, K], its error variance, and the coefficients behind it."""

    h: Matrix
    var: Matrix
    coefficients: Estimate


def part_of(progress: Progress, index: int, count: int) -> Progress:
    """Reports the progress of one of `count` equal parts as that of the whole."""
    return lambda share: progress((index + share) / count)


def smooth(
    tracker: DopplerSBL, y: Matrix, guess: Matrix, atoms: Matrix | Comb, progress: Progress
) -> Smoothed:
    """Smooth y [T, K], in which NaN marks a missing entry, in overlapping stretches of time.

    Args:
        tracker: Holds the options.
        guess: A first value for each missing entry, [T, K].
        atoms: From the coefficients to the K tones.
        progress: Is told the share that is done.
    """
    present = np.flatnonzero(~np.isnan(y).all(axis=1))
    # A comb cannot leave a row out, so there it is a gap in every step.
    rows = np.ones(y.shape[1], bool) if isinstance(atoms, Comb) else ~np.isnan(y).all(axis=0)
    sensing = atoms if isinstance(atoms, Comb) else atoms[rows]
    stretches = list(tiles(present, np.arange(len(y)), MAX_RECORD))
    parts = []
    for number, (seen, served) in enumerate(stretches):
        times = present[seen]
        gaps = np.isnan(y[times][:, rows])
        filled = np.where(gaps, guess[times][:, rows], y[times][:, rows])
        gaps &= filled.any()  # Zeros have no scale at which to draw.
        fit, converged = _stable_fit(tracker, filled, gaps, times, sensing)
        part = _read_out(fit, converged, served, atoms)
        if gaps.any():
            extra = Imputer(fit, sensing, gaps).extra_variance(np.random.default_rng(1), _FINAL_STEPS)
            added, own = np.full(part.var.shape, extra[gaps].mean()), np.isin(times, served)
            added[np.ix_(np.searchsorted(served, times[own]), rows)] = extra[own]
            part = part._replace(var=part.var + added)
        parts.append(part)
        progress((number + 1) / len(stretches))
    h, var, by_stretch = zip(*parts, strict=True)
    joined = concatenate(by_stretch)
    return Smoothed(
        np.vstack(h), np.vstack(var), replace(joined, support=significant(joined.mean, joined.var))
    )


def _stable_fit(
    tracker: DopplerSBL, y: Matrix, gaps: Matrix, times: Vector, sensing: Matrix | Comb
) -> tuple[Fit, bool]:
    """A few paths without any noise can break Levinson's recursion. The fit is then told of some noise."""
    if isinstance(sensing, Comb):
        with suppress(FloatingPointError), np.errstate(invalid="raise"):
            fit, converged = _fit(tracker, y, gaps, times, sensing)
            if np.isfinite(fit.evidence.log_likelihood).all():
                return fit, converged
        tracker = replace(tracker, noise_var=max(tracker.noise_var or 0, abs2(y).sum() / _MAX_CONDITION))
    return _fit(tracker, y, gaps, times, sensing)


def _fit(
    tracker: DopplerSBL, y: Matrix, gaps: Matrix, times: Vector, sensing: Matrix | Comb
) -> tuple[Fit, bool]:
    """The fit to one stretch with its gaps filled, and whether it converged."""
    # A noise variance that is to be learnt starts 10 dB below the observations.
    noise = Noise(np.array([tracker.noise_var or abs2(y).mean() / 10]), np.array([not tracker.noise_var]))
    # A few packets cannot show what a lost one looks like, and a rich channel would pass for noise.
    detect = tracker.detect_losses and len(times) > LONG_RECORD
    engine = LongRecordEngine(tracker.parts, losses=LossChain(tracker.p0, tracker.p1) if detect else None)
    if isinstance(sensing, Comb):
        # A comb's delays go all round the circle, and the prior on clusters keeps the empty ones empty.
        per_cell = sensing.atoms / sensing.pilots
        engine = _with_passes(replace(engine, oversampling=per_cell), _COMB_PASSES)
    if gaps.any():
        y = _impute(engine, Observations.of(y[None, None], times, sensing), gaps, noise)
    state = engine.update(None, Observations.of(y[None, None], times, sensing), noise)
    if not state.fit.observations.received.any():
        # Noise alone is hard to tell from a channel that fills every delay. A recording holds the latter.
        engine = replace(engine, losses=None)
        state = engine.update(None, Observations.of(y[None, None], times, sensing), noise)
    fit = state.fit
    if gaps.any():
        fit = _with(fit, Imputer(fit, sensing, gaps).fill(y, _FINAL_STEPS))
    return fit, state.converged


def _impute(engine: LongRecordEngine, observations: Observations, gaps: Matrix, noise: Noise) -> Matrix:
    """The record with plausible values in its gaps: stochastic EM draws them by turns with learning."""
    sensing, y, rng = observations.sensing, observations.y[0, 0], np.random.default_rng(0)
    assert isinstance(sensing, np.ndarray | Comb)
    if engine.losses:
        # A lost packet must not be filled with signal.
        received, _ = guess_losses(observations, noise.variance, noise.learn, engine.losses)
        observations = replace(observations, received=received)
    fit = _with_passes(replace(engine, losses=None), 1).update(None, observations, noise).fit
    rounds = _ROUNDS if gaps.mean() <= MANY_GAPS else _ROUNDS_FOR_MANY
    for number in range(rounds):
        y = Imputer(fit, sensing, gaps).draw(y, rng, _ROUGH_STEPS)
        fit = Fit.of(replace(observations, y=y[None, None]), fit.statistics)
        if number == rounds // 3:  # The first guess has faded, and no longer looks like fast fading.
            fit = fit.with_fading(engine.fading(fit, final=False))
        fit = engine.settle(fit, 1, noise.learn)
    return y


def _with_passes(engine: LongRecordEngine, passes: int) -> LongRecordEngine:
    schedule = replace(engine.parts.schedule, passes=passes)
    return replace(engine, parts=engine.parts._replace(schedule=schedule), resolved=True)


def _with(fit: Fit, y: Matrix) -> Fit:
    return Fit.of(replace(fit.observations, y=y[None, None]), fit.statistics)


def _read_out(fit: Fit, converged: bool, at: Vector, atoms: Matrix | Comb) -> Smoothed:
    posterior, (power, fading, noise_var) = fit.posterior, fit.statistics
    mean = posterior.mean(at)[0, 0]
    if isinstance(atoms, Comb):
        assert isinstance(posterior, CombPosterior)
        response, var = posterior.response(at, np.arange(atoms.pilots), 1, np.zeros(1, int))
        h = response[0, 0]
    else:
        h, var = mean @ atoms.T, posterior.variance(at, atoms)
    doppler, doppler_power = fading.density(MAX_RECORD)
    learnt = {
        "power": power[0],
        "noise_var": float(noise_var[0]),
        "doppler": doppler,
        "doppler_power": doppler_power[0],
    }
    received = np.isin(at, fit.observations.times[fit.observations.received[0]])
    coefficients = Estimate(mean, posterior.variance(at)[0], power[0] > 0, received, converged, learnt)
    return Smoothed(h, var[0], coefficients)
