"""Fading, sparse and standard channels, recordings, and the loss of feedback."""

from typing import TYPE_CHECKING, Any

from chanest.channels.base import Channel, Multipath, PathChannel, Statistics
from chanest.channels.fading import AR1Fading, JakesFading
from chanest.channels.files import load, read_profile
from chanest.channels.panels import Panel
from chanest.channels.profiles import PROFILES, DelayProfile
from chanest.channels.recording import Recording
from chanest.channels.tr38901.rays import RayChannel
from chanest.plugins import submodule

if TYPE_CHECKING:
    from chanest.channels.sparse_delay import SparseDelayChannel

__all__ = [
    "PROFILES",
    "AR1Fading",
    "Channel",
    "DelayProfile",
    "JakesFading",
    "Multipath",
    "Panel",
    "PathChannel",
    "RayChannel",
    "Recording",
    "SparseDelayChannel",
    "Statistics",
    "load",
    "read_profile",
]


def __getattr__(name: str) -> Any:
    # Defining a channel model imports Sionna, which the rest of this package does without.
    if name == "SparseDelayChannel":
        from chanest.channels.sparse_delay import SparseDelayChannel

        return SparseDelayChannel
    return submodule(__name__, name)
