"""The transmitter's steps of gain, phase and timing between slots, and the walk of its phase within one.

They are the same for all paths, so a few numbers undo them, and the channel behind them stays continuous.
Each kind of step is taken as absent until the pilots show it, and then costs one real degree of freedom.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import fft

from chanest.arrays import TINY, Array, Matrix, Vector, abs2
from chanest.doppler.grid.window import Window
from chanest.doppler.tuning import STRONG

# The share of the evidence for a kind of step that one slot hands to the next.
FORGETTING = 0.9
GAIN, DELAY, PHASE, WALK = range(4)
# The derivatives of a signal with respect to the first three, in terms of it and of it times the subcarrier.
SLOPES = np.array([[1, 0, 1j], [0, -1j, 0]])

# Multiplies pilots [B, any, o, m] by the inverse covariance of their error of prediction.
Precision = Callable[[Array], Array]


class Frame(NamedTuple):
    """The factor gain exp(j phase(t) - j slope k) that the steps have put on the channel of each link.

    Attributes:
        gain: [B].
        slope: From the timing, in radians for each subcarrier: [B].
        phase: At DC, on the newest pilot symbols: [B, o].
        times: Those symbols.
        walk: The variance that the phase gains in each symbol, [B].
        freedom: The real degrees of freedom that the newest steps took, [B].
        cost: Minus the log of their prior probability, at the resolution of the pilots: [B].
        history: The sums of `_variances` for each kind of step, [B, 4, 4].
    """

    gain: Vector
    slope: Vector
    phase: Matrix
    times: Vector
    walk: Vector
    freedom: Vector
    cost: Vector
    history: Array

    @classmethod
    def still(cls, links: int, times: Vector) -> "Frame":
        none = np.zeros(links)
        return cls(
            none + 1, none, np.zeros((links, len(times))), times, none, none, none, np.zeros((links, 4, 4))
        )

    def take(self, links: Vector) -> "Frame":
        return Frame(*(one if name == "times" else one[links] for name, one in self._asdict().items()))

    @property
    def has_habit(self) -> bool:
        """Whether any link steps from slot to slot as a rule."""
        return bool(_habits(self.history[:, :WALK]).any())

    def held(self, times: Vector) -> "Frame":
        """On later symbols, if no step came."""
        phase = self.phase[:, -1:].repeat(len(times), axis=1)
        return self._replace(phase=phase, times=times, freedom=0 * self.freedom, cost=0 * self.cost)

    def turns(self, at: Vector, tones: Vector) -> Array | None:
        """The factor without its gain, [B, at, tones], or None if it is 1."""
        if not (self.phase.any() or self.slope.any()):
            return None
        phase = np.array([np.interp(at, self.times, own) for own in self.phase])
        return np.exp(1j * phase)[..., None] * np.exp(-1j * np.outer(self.slope, tones))[:, None]

    def undo(self, window: Window) -> Window:
        """The received pilots, turned back. Their noise keeps its size, so the gain is only noted."""
        turns = self.turns(window.times, window.tones)
        y = window.y if turns is None else window.y * turns.conj()[:, None]
        return window._replace(y=y, gain=self.gain[:, None] * window.gain)


def with_slot_steps(
    frame: Frame, new: Window, predicted: Array, precision: Precision, paths: Vector
) -> Frame:
    """The frame after the steps that the pilots of a new slot show.

    Args:
        new: Its pilots, with `frame` undone.
        predicted: What the earlier slots expect of them.
        paths: The degrees of freedom of the signal in one snapshot, over all sequences: [B].
    """
    centre = new.tones.mean()
    offsets = new.tones - centre
    start = _best_match(new.y, predicted, offsets)
    turned = new.y * np.exp(1j * (np.outer(start[:, DELAY], offsets) - start[:, [PHASE]]))[:, None, None]
    scaled = predicted * np.exp(start[:, GAIN, None, None, None])
    errors = [turned - scaled, new.y - predicted]
    gram = _gram([scaled, scaled * offsets], precision, errors[0])
    information = 2 * (SLOPES.conj().T @ gram[..., :2] @ SLOPES).real
    covariance = np.linalg.inv(information * (1 + 1e-9 * np.eye(3)) + 1e-12 * np.eye(3))
    score = 2 * (gram[..., 2] @ SLOPES.conj()).real
    steps = start + (covariance @ score[..., None])[..., 0]

    def weighed(trust: Vector) -> tuple[Matrix, Array]:
        sparsity = np.maximum(trust, 1e-9)[:, None] / covariance.diagonal(0, 1, 2)
        return _variances(frame.history[:, :WALK], (steps * sparsity) ** 2, sparsity, sparsity**2)

    trust = np.ones(len(steps))
    if (shown := weighed(trust)[0].any(axis=1)).any():
        # A step counts for no more than it explains, and for less if the rest of the prediction fails too.
        after, before = _gram(errors, precision, errors[0]).diagonal(0, 1, 2).real.T
        left = after - np.einsum("bi,bij,bj->b", score, covariance, score) / 2
        promised = np.einsum("bi,bij,bj->b", steps, information, steps) / 2
        unexplained = np.maximum(left - new.samples - 3 * np.sqrt(new.samples), 0.0)
        trust[shown] = (np.clip((before - left) / (promised + TINY), 0, 1) / (1 + unexplained / (paths + 1)))[
            shown
        ]
    variances, history = weighed(trust)

    information *= trust[:, None, None]
    gain = np.linalg.solve(variances[..., None] * information + np.eye(3), variances[..., None] * information)
    steps = (gain @ steps[..., None])[..., 0]
    return frame._replace(
        gain=frame.gain * np.exp(steps[:, GAIN]),
        slope=frame.slope + steps[:, DELAY],
        phase=frame.phase + (steps[:, PHASE] + centre * steps[:, DELAY])[:, None],
        freedom=gain.trace(axis1=1, axis2=2),
        cost=_cost(steps, variances, information),
        history=np.concatenate([history, frame.history[:, WALK:]], axis=1),
    )


def without_drift(frame: Frame, window: Window, signal: Array, precision: Precision, slot: int) -> Window:
    """The window, with a smooth course of the earlier slots' steps fitted anew.

    Each slot was matched to its prediction, which hides any error in the trend that the prediction followed.

    Args:
        signal: The estimate at the window's pilots.
    """
    ages = (window.times // slot - window.times[-1] // slot) / np.ptp(window.times // slot)
    courses, offsets = np.array([ages, ages**2]), window.tones - window.tones.mean()
    vectors = [signal * course[:, None] * tilt for course in courses for tilt in (1, offsets)]
    gram, slopes = _gram(vectors, precision, window.y), np.kron(np.eye(2), SLOPES)
    information, score = (
        2 * (slopes.conj().T @ gram[:, :4, :4] @ slopes).real,
        2 * (gram[:, :4, 4] @ slopes.conj()).real,
    )
    variances = np.tile(_habits(frame.history[:, :WALK]), 2)[..., None] * np.ptp(window.times // slot)
    steps = np.linalg.solve(variances * information + np.eye(6), variances * score[..., None])
    gain, slope, phase = steps.reshape(-1, 2, 3).transpose(2, 0, 1) @ courses
    turns = np.exp(1j * (slope[..., None] * offsets - phase[..., None]))
    return window._replace(y=window.y * turns[:, None], gain=window.gain * np.exp(gain))


def suggests_walk(signal: Array, residual: Array) -> Vector:
    """Whether the residual of each symbol turns the signal much more than it scales it, [B].

    Fading and noise do both alike. This spares most slots the exact test.
    """
    products = (signal.conj() * residual).sum(axis=(1, 3))
    products = products - products.mean(axis=1, keepdims=True)
    return (products.imag**2).sum(axis=1) > 6 * (products.real**2).sum(axis=1)


def common_phases(gains: Array, times: Vector) -> Matrix:
    """The phase [B, o] that all paths' gains [B, L, o, N] share, apart from a steady turn."""
    turns = np.angle((gains[:, :, 1:] * gains[:, :, :-1].conj()).sum(axis=(1, 3)))
    turns -= turns.sum(axis=1, keepdims=True) * np.diff(times) / np.ptp(times)
    return np.pad(turns, ((0, 0), (1, 0))).cumsum(axis=1)


def with_walk(frame: Frame, signal: Array, error: Array, precision: Precision, gap: int | None) -> Frame:
    """The frame with a phase for each pilot symbol, where the pilots show that it walks.

    Args:
        signal: What the pilots are expected to be, with `frame` undone.
        error: What they differ from that by, such that its `precision` is C^-1 y.
        gap: The symbols from the last phase that is known to the first of these, or None if none is known.
    """
    count = len(frame.times)
    # Each increment turns its own symbol and all later ones.
    later = np.arange(count) >= np.arange(count)[:, None]
    gram = _gram([1j * signal * own[:, None] for own in later], precision, error)
    information, so_far = 2 * gram[..., :-1].real, np.diff(frame.phase, prepend=frame.phase[:, :1])
    score = 2 * gram[..., -1].real + (information @ so_far[..., None])[..., 0]
    # The test leaves the first phase free, since a step between slots is no walk.
    share = information[:, 1:, :1] / (information[:, :1, :1] + TINY)
    gaps = np.diff(frame.times)
    within = (information[:, 1:, 1:] - share * information[:, :1, 1:]) * gaps
    quality = (score[:, 1:] - share[..., 0] * score[:, :1]) ** 2 @ gaps
    terms = quality, within.trace(axis1=1, axis2=2), np.einsum("bij,bji->b", within, within)
    walk, history = _variances(frame.history[:, WALK:], *(one[:, None] for one in terms))

    for _ in range(1 if gap else 3):
        variances = (walk * np.r_[gap or 0, gaps])[..., None]
        system = variances * information + np.eye(count)
        increments = np.linalg.solve(system, variances * score[..., None])[..., 0]
        freedom = count - np.linalg.inv(system).trace(axis1=1, axis2=2)
        if not gap:
            # In a first slot, the Doppler shift has taken the mean increment, which the sums weigh most.
            walk = (increments[:, 1:] ** 2 @ (1 / gaps) / np.maximum(freedom - 1, 0.5))[:, None]
    return frame._replace(
        phase=frame.phase[:, :1] + increments.cumsum(axis=1),
        walk=walk[:, 0],
        freedom=frame.freedom + freedom,
        cost=frame.cost + _cost(increments, variances[..., 0], information),
        history=np.concatenate([frame.history[:, :WALK], history], axis=1),
    )


def _variances(history: Array, quality: Matrix, sparsity: Matrix, curvature: Matrix) -> tuple[Matrix, Array]:
    """The variance of each kind of step [B, kinds], or 0 unless this slot or the recent ones show it.

    Also returns the new `history`: the fading sums of the three factors and of a bounded quality factor.
    The bound keeps one large step from passing for a habit.
    """
    newest = np.stack([quality, sparsity, curvature, quality], axis=-1)
    history = FORGETTING * history + np.minimum(newest, np.stack([*newest.T[:3], 2 * STRONG * sparsity.T]).T)
    return np.maximum(_habits(newest), _habits(history)), history


def _habits(sums: Array) -> Matrix:
    """The variance that such sums show, where it gains enough likelihood over none."""
    quality, sparsity, curvature, bounded = np.moveaxis(sums, -1, 0)
    ratio = np.maximum(bounded / (sparsity + TINY), 1.0)
    gain = sparsity**2 / (2 * curvature + TINY) * (ratio - 1 - np.log(ratio))
    return np.maximum(quality - sparsity, 0.0) / (curvature + TINY) * (gain > STRONG)


def _cost(steps: Matrix, variances: Matrix, information: Array) -> Vector:
    spread = np.linalg.slogdet(variances[..., None] * information + np.eye(steps.shape[1]))[1]
    return (spread + (steps**2 / (variances + TINY) * (variances > 0)).sum(axis=1)) / 2


def _gram(vectors: list[Array], precision: Precision, last: Array) -> Array:
    """u^H C^-1 v for n vectors u [B, L, o, m], and for v among them or the `last`: [B, n, n + 1]."""
    stacked = np.stack([*vectors, last], axis=1)
    links, count = len(last), len(vectors)
    solved = precision(stacked[:, :-1].reshape(links, -1, *last.shape[2:])).reshape(links, count, -1)
    return solved.conj() @ stacked.reshape(links, count + 1, -1).swapaxes(1, 2)


def _best_match(y: Array, predicted: Array, offsets: Vector) -> Matrix:
    """The steps [B, 3] that bring the prediction nearest to y, however large they are."""
    products = (predicted.conj() * y).sum(axis=(1, 2))
    places = np.round(offsets - offsets[0]).astype(int)
    step = max(np.gcd.reduce(places), 1)
    spread = np.zeros((len(y), fft.next_fast_len(8 * (places[-1] // step + 1))), complex)
    spread[:, places // step] = products
    match = np.abs(fft.ifft(spread))
    # A channel of two equal paths matches itself at other delays too. Small steps are the likelier.
    turns = fft.fftfreq(spread.shape[1])
    peak = np.argmax(match * (1 - np.abs(turns)) * (np.abs(turns) < 0.3), axis=1)
    before, top, after = np.take_along_axis(match, (peak[:, None] + [-1, 0, 1]) % len(turns), 1).T
    shift = np.clip((after - before) / (2 * (2 * top - before - after) + TINY), -0.5, 0.5)
    slope = 2 * np.pi / step * (turns[peak] + shift / len(turns))
    factor = (products * np.exp(1j * np.outer(slope, offsets))).sum(axis=1)
    factor /= abs2(predicted).sum(axis=(1, 2, 3)) + TINY
    return np.stack([np.log(np.clip(np.abs(factor), 1e-3, 1e3)), slope, np.angle(factor)], axis=1)
