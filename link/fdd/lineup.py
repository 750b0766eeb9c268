"""The receivers of an FDD study, by name."""

from dataclasses import dataclass
from typing import Any

from chanest import checks
from chanest.errors import InputError, also_offering, unknown_name
from chanest.link.base import ReceiverSpec
from chanest.link.fdd.channels import FddModel
from chanest.link.fdd.tables import REFERENCES, FddSettings, Feedback
from chanest.link.fdd.uplink import Uplink
from chanest.receivers.fdd.codebook import BeamCombination, SingleBeam
from chanest.receivers.fdd.csi import TrackedCsi
from chanest.receivers.fdd.reports import CsiReceiver
from chanest.trackers.registry import tracker_names

# What a receiver's option `losses` may be. Only a tracker with a detector can make use of "unknown".
LOSS_MODES = ("unknown", "known", "ignored", "absent")

# The references that are a tracker with these options. All but `hold` take `tracker` to choose another.
REFERENCE_TRACKER = "km-sbl-viterbi"
_TRACKED_REFERENCES: dict[str, dict[str, Any]] = {
    "oracle": {"losses": "known"},
    "no-losses": {"losses": "absent"},
    "ignore-losses": {"losses": "ignored"},
    "hold": {"losses": "known", "rho": 0.0},
}


@dataclass(frozen=True)
class Receiver:
    """A receiver, and what it is told of the losses.

    Attributes:
        name: As in the study.
        losses: One of `LOSS_MODES`.
        csi: None for `perfect` and `genie`, which are built from each trial's truth.
        bits: In a report, unless that is analogue.
    """

    name: str
    losses: str
    csi: CsiReceiver | None = None
    bits: int | None = None


def build_receiver(
    spec: ReceiverSpec,
    link: FddSettings,
    channel: FddModel,
    feedback: Feedback,
    uplink: Uplink,
) -> Receiver:
    """The receiver for one entry of a study."""
    name, options = spec.name, dict(spec.options)
    if name == "perfect":
        _only(name, options)
        return Receiver(name, "absent")
    if name == "genie":
        if channel.model != "angular":
            raise InputError(f"genie needs the statistics of channel.model 'angular', not {channel.model!r}.")
        if channel.turnover:
            raise InputError("genie needs paths that stay, so it does not run with channel.turnover.")
        return Receiver(name, _told_losses(name, options), bits=uplink.report_bits())
    if name == "codebook-beam":
        losses = _told_losses(name, options, "budget")
        beam = SingleBeam(link.array_shape, options.get("budget", uplink.budget))
        return Receiver(name, losses, beam, beam.bits)
    if name == "codebook-combination":
        losses = _told_losses(name, options, "budget", "beams")
        combination = BeamCombination(
            link.array_shape, link.subcarriers, **{"budget": uplink.budget, **options}
        )
        return Receiver(name, losses, combination, combination.bits)

    tracker = name
    if name in _TRACKED_REFERENCES:
        options = _TRACKED_REFERENCES[name] | options
        tracker = REFERENCE_TRACKER if name == "hold" else options.pop("tracker", REFERENCE_TRACKER)
    elif ":" not in name and name not in tracker_names():
        raise unknown_name("receiver", name, [*tracker_names(), *REFERENCES])
    # Joseph and Varshney compare with a KF-CS that knows the losses.
    usual = "known" if name == "kf-cs" else feedback.losses
    losses = checks.choice("losses", options.pop("losses", usual), LOSS_MODES)
    on_grid, planar = channel.model == "angular" and channel.on_grid, min(link.array_shape) > 1
    options.setdefault("oversampling", 1 if on_grid else 2 if planar else 4)
    choosable = ["tracker"] if name in _TRACKED_REFERENCES and name != "hold" else []
    with also_offering(["losses", "oversampling", "learn_noise", "window", *choosable]):
        csi = TrackedCsi(tracker, link.array_shape, **options)
    return Receiver(name, losses, csi, uplink.report_bits())


def _told_losses(name: str, options: dict[str, Any], *others: str) -> str:
    """Take `losses` out of the options of a receiver that always knows them."""
    _only(name, options, "losses", *others)
    return checks.choice(f"losses of {name}", options.pop("losses", "known"), ("known", "absent"))


def _only(name: str, options: dict[str, Any], *accepted: str) -> None:
    for option in options:
        if option not in accepted:
            raise unknown_name(f"{name} option", option, accepted)
