"""How other tools store a channel, and how to recognise each by its variables."""

import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from chanest.arrays import Array
from chanest.channels.files import axes as roles_of
from chanest.channels.files.variables import join_parts
from chanest.errors import InputError, unknown_name

_MATLAB_GRIDS = re.compile(r"h_?est\w*|\w*channel_?(grid|est(imate)?)\w*|h_?perfect|ofdm_?channel_?response")
_BESIDE_DEEPMIMO = {"rx_pos", "tx_pos", "los", "los_status", "pathloss", "loc", "location", "path_params"}
_CSINET_ANGLES, _CSINET_TAPS, _CSINET_TONES = 32, 32, 125


class Stored(NamedTuple):
    """An array as it was saved: its name, its values, and the delays beside it, if any."""

    name: str
    h: Array
    delays: Array | None

    @property
    def leaf(self) -> str:
        """The name within its struct or group, in lower case."""
        return re.split(r"[./]", self.name)[-1].lower()


class Laid(NamedTuple):
    """Values, and the role of each of their axes."""

    h: Array
    roles: list[str]


def _matlab_5g(stored: Stored) -> Laid:
    """The grid of nrChannelEstimate and nrPerfectChannelEstimate, or the path gains of a channel object."""
    paths = "gain" in stored.leaf or (stored.delays is not None and not _is_resource_grid(stored.h))
    return _padded(stored, "time,path,tx,rx" if paths else "subcarrier,time,rx,tx")


def _quadriga(stored: Stored) -> Laid:
    """A qd_channel's coeff with its delay, or the result of its method fr."""
    paths = "coeff" in stored.leaf or (stored.delays is not None and stored.delays.size > 1)
    return _padded(stored, f"rx,tx,{'path' if paths else 'subcarrier'},time")


def _deepmimo(stored: Stored) -> Laid:
    """All users' channels, or one user's."""
    return _padded(stored, "rx,tx,subcarrier" if stored.h.ndim < 4 else "trace,rx,tx,subcarrier")


def _sionna(stored: Stored) -> Laid:
    """Path gains with their delays, taps or a frequency response. Sionna RT may give the parts as a pair."""
    h = stored.h
    if np.isrealobj(h) and h.ndim > 1 and len(h) == 2:
        h = join_parts(*h)
    if stored.delays is not None and not re.search("freq|cfr|tap|time", stored.leaf):
        roles = roles_of.path_roles(h.shape, np.atleast_1d(stored.delays).shape)
        last = roles[-2:] if "time" in roles else roles[-1:]
    else:
        last = ["time", "tap" if re.search("tap|time", stored.leaf) else "subcarrier"]
    extra = h.ndim - len(last) - 4
    if extra not in (0, 1):
        raise InputError(
            f"{stored.name} has shape {list(stored.h.shape)}, but Sionna's axes are "
            f"rx, rx_ant, tx, tx_ant, {', '.join(last)}, perhaps after a batch. Give the axes instead."
        )
    return Laid(h, [*["trace"] * extra, "trace", "rx", "trace", "tx", *last])


def _csinet(stored: Stored) -> Laid:
    """HT holds the real and imaginary parts of 32 angles by 32 taps, plus 0.5. HF_all holds responses."""
    h, row = stored.h, stored.h[0].size
    if np.isrealobj(h) and row == 2 * _CSINET_ANGLES * _CSINET_TAPS and h.shape[1] in (2, row):
        parts = h.reshape(len(h), 2, _CSINET_ANGLES, _CSINET_TAPS) - 0.5
        return Laid(join_parts(parts[:, 0], parts[:, 1]), ["trace", "trace", "tap"])
    if np.iscomplexobj(h) and row == _CSINET_ANGLES * _CSINET_TONES:
        return Laid(h.reshape(len(h), _CSINET_ANGLES, _CSINET_TONES), ["trace", "trace", "subcarrier"])
    raise InputError(
        f"{stored.name} has shape {list(h.shape)}, but CsiNet's rows hold 2,048 real or 4,000 "
        "complex numbers."
    )


def _nr_export(stored: Stored) -> Laid:
    """What `chanest export` writes."""
    return _padded(stored, "trace,time,subcarrier,antenna,port")


LAYOUTS: dict[str, Callable[[Stored], Laid]] = {
    "matlab-5g": _matlab_5g,
    "quadriga": _quadriga,
    "deepmimo": _deepmimo,
    "sionna": _sionna,
    "csinet": _csinet,
    "nr-export": _nr_export,
}
_ALIASES = {"matlab": "matlab-5g", "5g-toolbox": "matlab-5g", "sionna-rt": "sionna", "cost2100": "csinet"}


def layout_name(name: str) -> str:
    """The proper name of a layout, in whatever letter case it was typed."""
    typed = re.sub(r"[\s_]+", "-", str(name).strip().lower())
    if (proper := _ALIASES.get(typed, typed)) not in LAYOUTS:
        raise unknown_name("layout", name, LAYOUTS)
    return proper


def recognised(stored: Stored, beside: set[str]) -> str | None:
    """The layout that the names in a file point to. `beside` has the other variables' leaves."""
    h, leaf, name, has_delays = stored.h, stored.leaf, stored.name.lower(), stored.delays is not None
    if leaf in ("coeff", "coeffs") and has_delays and h.ndim <= 4:
        return "quadriga"
    if (leaf, h.shape[1:], h.dtype.kind) in (("ht", (2048,), "f"), ("hf_all", (4000,), "c")):
        return "csinet"
    if leaf == "pathgains":
        return "matlab-5g"
    of_users = leaf in ("channel", "channels") and ("user" in name or beside & _BESIDE_DEEPMIMO)
    if h.ndim in (3, 4) and ("deepmimo" in name or of_users):
        return "deepmimo"
    axes = h.ndim - (np.isrealobj(h) and len(h) == 2)
    if (has_delays and axes in (5, 6, 7)) or (axes in (6, 7) and leaf in ("h_freq", "h_time", "cfr", "taps")):
        return "sionna"
    return "nr-export" if h.ndim == 5 and {"ports", "frequency_step_hz"} <= beside else None


def signs_of_matlab_grid(stored: Stored) -> int:
    """How many of its name and its shape suggest [subcarrier, symbol, rx, tx]. Neither alone is proof."""
    h = stored.h
    if not _is_resource_grid(h):
        return 0
    # Whole slots, and then nothing that is long enough for tones.
    shaped = h.shape[1] % 14 == 0 and h.shape[-1] <= (14 if h.ndim == 2 else 8)
    return shaped + bool(_MATLAB_GRIDS.fullmatch(stored.leaf))


def _is_resource_grid(h: Array) -> bool:
    """Whole resource blocks by whole slots, with the normal or the extended cyclic prefix."""
    return 2 <= h.ndim <= 4 and h.shape[0] % 12 == 0 and (h.shape[1] % 14 == 0 or h.shape[1] == 12)


def _padded(stored: Stored, axes: str) -> Laid:
    """MATLAB drops the last axes of an array if their length is 1."""
    roles, h = axes.split(","), stored.h
    if h.ndim > len(roles):
        raise InputError(f"{stored.name} has shape {list(h.shape)}, which does not fit the layout's {axes}.")
    return Laid(h.reshape(h.shape + (1,) * (len(roles) - h.ndim)), roles)
