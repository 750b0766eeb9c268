"""Find the snapshots that hold noise alone, link by link. `chanest.inference.losses` has the method."""

from dataclasses import replace
from functools import partial

import numpy as np

from chanest.arrays import Array, Vector, abs2
from chanest.doppler.learning import Fit
from chanest.doppler.model import Comb, Elements, Observations, Patterns, Statistics, matrices
from chanest.doppler.separable import SeparablePosterior
from chanest.doppler.tuning import DECISIVE, LONG_RECORD, MAX_PATH_PILOTS, PARAMETER_COST
from chanest.inference import loss_ratios
from chanest.inference.losses import LossChain, LossySmoother, detect_losses, first_guess
from chanest.inference.modal import KernelSmoother
from chanest.inference.snapshots import Snapshots


def guess_losses(
    observations: Observations, noise_var: Vector, learn: Vector, chain: LossChain
) -> tuple[Array, Vector]:
    """Decide from each snapshot alone whether it was received, [B, o]. Also returns the noise, [B]."""
    received, noise_var = observations.received.copy(), noise_var.copy()
    for link in np.flatnonzero(observations.y.any(axis=(1, 2, 3))).tolist():
        stated = None if learn[link] else noise_var[link]
        guess, fit = first_guess(_snapshots(observations, link), stated, chain)
        # A link needs some snapshots to learn from, so one that seems to have none keeps all.
        received[link] = guess | ~guess.any()
        noise_var[link] = fit.noise_var
    return received, noise_var


def follow_losses(
    last: Fit, observations: Observations, statistics: Statistics, chain: LossChain, *, revise: bool
) -> Fit | None:
    """Carry the decisions of `last` over to a later window, and decide on its new snapshots.

    Returns None if no new snapshot holds signal. Those are taken in with the next one that does.

    Args:
        revise: Test the whole window again, even if the new decisions are clear.
    """
    before, times = last.observations, observations.times
    if times[-1] <= before.times[-1]:
        return None
    kept = before.received[:, np.searchsorted(before.times, times[times <= before.times[-1]])]
    ratios = _marginal_ratios(last, observations, len(times) - kept.shape[1])
    clear = (np.abs(ratios) > DECISIVE).all()
    if clear and (ratios < 0).all() and kept.any():
        return None
    received = np.hstack([kept, ratios >= 0])
    received |= ~received.any(axis=1, keepdims=True)
    fit = Fit.of(replace(observations, received=received), statistics)
    if revise or not clear:
        revised = revise_losses(fit, chain)
        if not np.array_equal(revised, received):
            fit = Fit.of(replace(observations, received=revised), statistics)
    return fit


def _marginal_ratios(last: Fit, observations: Observations, count: int) -> Array:
    """The log-likelihood ratio of signal to none, for each of the newest snapshots alone: [B, count]."""
    power, _, noise_var = last.statistics
    posterior = last.posterior
    ratios = []
    for link in range(len(power)):
        data = _snapshots(observations, link, slice(-count, None))
        if isinstance(posterior, SeparablePosterior) and np.array_equal(posterior.sensing, data.sensing):
            # The fit already has the eigenvectors of one snapshot's covariance.
            z = data.y @ posterior.modes.basis[link].conj()
            variance = posterior.modes.gain[link] + noise_var[link]
            ratios.append(loss_ratios.predictive_ratios(z, z, variance, noise_var[link]))
        else:
            ratios.append(loss_ratios.marginal_ratios(data, power[link], noise_var[link]))
    return np.array(ratios)


def revise_losses(fit: Fit, chain: LossChain) -> Array:
    """Decide which snapshots were received, [B, o], by comparing each with its prediction from the rest."""
    observations = fit.observations
    power, fading, noise_var = fit.statistics
    received = observations.received.copy()
    if isinstance(observations.sensing, Patterns | Elements):
        return received
    kernels = fading.kernel(observations.times, observations.times)
    for link in _in_doubt(fit, kernels, chain):
        smoother = partial(KernelSmoother, kernel=kernels[link])
        start = LossySmoother(_snapshots(observations, link), received[link], smoother)
        best = detect_losses(start, power[link], noise_var[link], chain).received
        received[link] = best if best.any() else received[link]
    return received


def _in_doubt(fit: Fit, kernels: Array, chain: LossChain) -> list[int]:
    """The links whose decisions might change. Where the fit has the ratios at hand, most are ruled out."""
    observations, posterior = fit.observations, fit.posterior
    if not isinstance(posterior, SeparablePosterior):
        return list(range(len(kernels)))
    received = observations.received
    z = observations.y @ posterior.modes.basis.conj()[:, None]
    error, variance = posterior.solve.leave_one_out()
    if not received.all():
        mean, lost_variance = posterior.solve.predict(kernels * received[:, None])
        error = np.where(received[:, None, :, None], error, z - mean)
        variance = np.where(received[..., None], variance, lost_variance)
    return [
        link
        for link, terms in enumerate(zip(z, error, variance, fit.statistics.noise_var, strict=True))
        if not np.array_equal(chain.decode(loss_ratios.predictive_ratios(*terms)), received[link])
    ]


def mute_silent_links(fit: Fit, learn_noise: Vector) -> Fit:
    """Mark all snapshots as lost on the links that noise alone explains about as well."""
    observations = fit.observations
    power, fading, noise_var = fit.statistics
    energy = np.where(learn_noise, abs2(observations.y).mean(axis=(1, 2, 3)), 0.0)
    all_noise = np.where(energy > 0, energy, noise_var)
    silent = _holds_noise_alone(fit, Fit(fit.smoother, Statistics(0 * power, fading, all_noise)))
    silent &= observations.y.any(axis=(1, 2, 3))
    if not silent.any():
        return fit
    statistics = Statistics(power * ~silent[:, None], fading, np.where(silent, all_noise, noise_var))
    return Fit.of(replace(observations, received=observations.received & ~silent[:, None]), statistics)


def _holds_noise_alone(fit: Fit, silent: Fit) -> Vector:
    """Whether the powers gain no more log-likelihood over `silent` than they would by fitting noise, [B].

    A few snapshots of signal gain little more than that, so a short record pays less for each coefficient.
    """
    in_use = np.minimum(fit.statistics.power * fit.evidence.sparsity, 1.0).sum(axis=1)
    cost = in_use * (0.5 if len(fit.observations.times) <= LONG_RECORD else 3.0) + 3 * PARAMETER_COST
    return fit.evidence.log_likelihood - silent.evidence.log_likelihood < cost


def _snapshots(observations: Observations, link: int, steps: slice = slice(None)) -> Snapshots:
    chosen = observations.at(steps)
    y, sensing = chosen.y[link], chosen.sensing
    if isinstance(sensing, Comb):
        # A part of a wide band tells as well as all of it whether anything was sent.
        y = y[..., :MAX_PATH_PILOTS]
        sensing = matrices(Comb(y.shape[-1], sensing.atoms), 1)[0]
    elif isinstance(sensing, Elements):
        empty = ~sensing.weights.any(axis=0)
        rows = np.argsort(empty, axis=1, kind="stable")[:, : min((~empty).sum(axis=1).max(), MAX_PATH_PILOTS)]
        y, weights = (np.take_along_axis(one, rows[None], 2) for one in (y, sensing.weights))
        atoms = np.exp(-2j * np.pi / sensing.atoms * rows[..., None] * sensing.bins)
        sensing = np.concatenate(weights[..., None] * atoms, axis=-1)
    elif isinstance(sensing, Patterns):
        sensing = matrices(sensing, y.shape[1])
    return Snapshots(y, sensing, np.ones(y.shape[1], bool))
