"""Sparse Bayesian estimation and tracking of wireless channels."""

from pkgutil import extend_path
from typing import Any

# In a checkout, channels/, receivers/, link/ and studies/ stand beside this folder, not in it.
__path__ = extend_path(__path__, __name__)

from chanest.errors import AliasingWarning, ChanestWarning, ConvergenceWarning, InputError
from chanest.estimate import Estimate
from chanest.plugins import submodule
from chanest.trackers.base import OnlineTracker, Snapshots, Tracker
from chanest.trackers.registry import make_tracker, register_tracker, track, tracker_names

__version__ = "0.3.0"

__all__ = [
    "AliasingWarning",
    "ChanestWarning",
    "ConvergenceWarning",
    "Estimate",
    "InputError",
    "OnlineTracker",
    "Snapshots",
    "Tracker",
    "make_tracker",
    "register_tracker",
    "track",
    "tracker_names",
]


def __getattr__(name: str) -> Any:
    return submodule(__name__, name)
