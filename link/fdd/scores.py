"""How close the base station's view of the channel is to the truth."""

from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np

from chanest.arrays import TINY, Array, Vector, abs2
from chanest.link.base import Outcome, Ratio
from chanest.link.fdd.channels import TrueChannel
from chanest.link.fdd.tables import FddSettings
from chanest.metrics import srr, support_f1
from chanest.receivers.fdd.reports import Csi, Schedule

# The figures of a single trial show this many slots at most.
EXAMPLE_SLOTS = 400


class Scorer:
    """Causal views count after the warm-up. Smoothed ones count at every report, as in the paper."""

    def __init__(self, link: FddSettings, schedule: Schedule) -> None:
        self._link, self._measured = link, schedule.measured

    def outcome(
        self,
        users: Sequence[TrueChannel],
        arrivals: Sequence[Array],
        causal: Sequence[Csi],
        smoothed: Sequence[Csi],
        directions_only: bool,
    ) -> Outcome:
        """The metrics summed over the users, and the first user as the example.

        Args:
            users: The truth.
            arrivals: Which of each user's reports arrived.
            causal: Each user's view in every slot.
            smoothed: Each user's view at every report, or none at all.
            directions_only: The views have no gain or phase, and so no squared error.
        """
        parts: dict[str, list[Ratio]] = defaultdict(list)
        slots = slice(self._link.first_scored, None)
        for user, received, view in zip(users, arrivals, causal, strict=True):
            parts["sgcs"].append(Ratio(float(_similarity(view.h, user.h)[:, slots].mean())))
            if not directions_only:
                parts["rmse"].append(Ratio.of_error(view.h[:, slots], user.h[:, slots]))
            for name, ratio in _decisions(
                view, user, received, self._measured, self._measured >= slots.start
            ):
                parts[name].append(ratio)
        for user, received, view in zip(users, arrivals, smoothed, strict=False):
            parts["rmse_smoothed"].append(Ratio.of_error(view.h, user.h[:, self._measured]))
            for name, ratio in _decisions(view, user, received, self._measured, self._measured >= 0):
                parts[f"{name}_smoothed"].append(ratio)
        metrics = {name: Ratio(*np.sum(ratios, axis=0).tolist()) for name, ratios in parts.items()}
        if directions_only:
            return Outcome(metrics)
        curve = sum(_error_curve(view.h, user.h) for user, view in zip(users, causal, strict=True))
        curves = {"rmse": np.asarray(curve), **self._support_curves(users, causal)}
        return Outcome(metrics, curves, self._example(users[0], arrivals[0], causal[0]))

    def _support_curves(self, users: Sequence[TrueChannel], views: Sequence[Csi]) -> dict[str, Array]:
        """In each slot, the scores of the support that was found at the latest report."""
        pairs = [_supports(view, user, self._measured) for user, view in zip(users, views, strict=True)]
        if any(pair is None for pair in pairs):
            return {}
        guess, truth = (np.array(side) for side in zip(*pairs, strict=True))
        latest = np.searchsorted(self._measured, np.arange(self._link.slots), side="right") - 1
        agreeing, shared, marked = (
            values.sum(axis=(0, 1, 3))[latest]
            for values in (guess == truth, guess & truth, guess + 0 + truth)
        )
        return {
            "srr": np.array([agreeing, np.full(len(latest), guess[:, :, 0].size)]),
            "support_f1": np.array([2 * shared, marked]),
        }

    def _example(self, user: TrueChannel, received: Array, view: Csi) -> dict[str, Array]:
        h, believed, shown = (
            user.h[:, :EXAMPLE_SLOTS],
            view.h[:, :EXAMPLE_SLOTS],
            self._measured < EXAMPLE_SLOTS,
        )
        error, power = _error_curve(believed, h)
        example = {
            "tracking_error": error / (power.mean() + TINY),
            "report_slots": self._measured[shown],
            "reports_received": received[shown],
            "true_angular_spectrum": self._spectrum(h),
            "angular_spectrum": self._spectrum(believed),
        }
        return example if view.received is None else example | {"reports_detected": view.received[shown]}

    def _spectrum(self, h: Array) -> Array:
        """The power in each horizontal DFT beam, [slots, beams], from -90 to 90 degrees."""
        panel = h.reshape(*h.shape[:2], *self._link.array_shape)
        if panel.shape[-1] == 1:
            panel = panel.swapaxes(-1, -2)
        power = abs2(np.fft.fftshift(np.fft.fft(panel, norm="ortho"), axes=-1))
        return power.mean(axis=(0, 2)).astype(np.float32)


def _decisions(
    view: Csi, user: TrueChannel, received: Array, measured: Vector, counted: Array
) -> Iterator[tuple[str, Ratio]]:
    """The scores of the decisions on losses and on the support, at the reports that count."""
    if not counted.any():
        return
    if view.received is not None:
        yield (
            "loss_detection_error",
            Ratio(int((view.received != received)[counted].sum()), int(counted.sum())),
        )
    if pair := _supports(view, user, measured):
        guess, truth = (side[:, counted] for side in pair)
        yield "srr", Ratio(srr(guess, truth))
        yield "support_f1", Ratio(support_f1(guess, truth))


def _supports(view: Csi, user: TrueChannel, measured: Vector) -> tuple[Array, Array] | None:
    """The estimated and the true one, [subcarriers, reports, beams], if they can be compared."""
    truth = None if user.angular is None else user.angular.cluster.support
    if truth is None or view.support is None or view.support.shape[-1] != truth.shape[-1]:
        return None
    return view.support, np.broadcast_to(truth[measured] if truth.ndim > 1 else truth, view.support.shape)


def _similarity(estimate: Array, truth: Array) -> Array:
    """The squared cosine between channels: the share of the beamforming gain that MRT keeps."""
    lengths = abs2(estimate).sum(axis=-1) * abs2(truth).sum(axis=-1)
    return np.minimum(abs2((estimate.conj() * truth).sum(axis=-1)) / (lengths + TINY), 1.0)


def _error_curve(estimate: Array, truth: Array) -> Vector:
    """Squared error and power in each slot, [2, slots]."""
    return np.array([abs2(estimate - truth).sum(axis=(0, 2)), abs2(truth).sum(axis=(0, 2))])
