"""The receivers of a linear study: trackers, and what each is told of the truth."""

from dataclasses import dataclass
from typing import Any, get_args

from chanest import checks
from chanest.channels.models.signals import SparseInnovations
from chanest.errors import InputError, also_offering, unknown_name
from chanest.link.base import ReceiverSpec
from chanest.link.linear.tables import REFERENCES, LinearSettings, SignalModel, Statistic
from chanest.plugins import option_names
from chanest.trackers.base import Tracker
from chanest.trackers.registry import make_tracker, tracker_class, tracker_names

STATISTICS: tuple[str, ...] = get_args(Statistic)

# The statistic that each option states. An option in the study replaces all of its statistic.
_STATISTIC_OF = {"noise_cov": "noise_var", "transition": "rho", "denoiser": "density"}


@dataclass(frozen=True)
class TrackerSpec:
    """A tracker, its options from the study, and the statistics that each trial adds to them."""

    name: str
    options: dict[str, Any]
    known: tuple[str, ...]

    def build(self, truth: dict[str, Any]) -> Tracker:
        stated = {_STATISTIC_OF.get(option, option) for option in self.options}
        accepted = option_names(tracker_class(self.name))
        told = {
            option: value
            for option, value in truth.items()
            if option in accepted and _STATISTIC_OF.get(option, option) in set(self.known) - stated
        }
        return make_tracker(self.name, **told, **self.options)


def build_receiver(spec: ReceiverSpec, link: LinearSettings, channel: SignalModel) -> TrackerSpec | str:
    """A tracker, or the name of a bound."""
    name, options = spec.name, dict(spec.options)
    if name == "genie":
        _only(name, options, "lag")
        tracker = TrackerSpec("kalman", {"lag": 0} | options, STATISTICS)
    elif name in REFERENCES:
        _only(name, options)
        _check_bound(name, channel)
        return name
    elif ":" in name or name in tracker_names():
        known = options.pop("known", link.known)
        listed = known if isinstance(known, list | tuple) else [known]
        tracker = TrackerSpec(name, options, tuple(checks.choice("known", one, STATISTICS) for one in listed))
    else:
        raise unknown_name("receiver", name, [*tracker_names(), *REFERENCES])
    # Bad options are reported now, and not in the first trial.
    with also_offering(["known"]):
        tracker.build({})
    return tracker


def _check_bound(name: str, channel: SignalModel) -> None:
    moving = isinstance(channel, SparseInnovations)
    if name == "state-evolution" and not moving:
        raise InputError('state-evolution needs channel.model = "sparse-innovations".')
    if name != "state-evolution" and (moving or getattr(channel, "amplitudes", "") != "gaussian"):
        raise InputError(
            f'{name} holds for Gaussian coefficients, so it needs channel.model = "sparse-fading" with them.'
        )


def _only(name: str, options: dict[str, Any], *accepted: str) -> None:
    for option in options:
        if option not in accepted:
            raise unknown_name(f"{name} option", option, accepted)
