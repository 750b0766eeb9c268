"""Put a recording's axes in chanest's order: traces, time, and last the tones, taps, antennas or paths."""

import re

import numpy as np

from chanest.arrays import Array
from chanest.channels.files.variables import join_parts
from chanest.errors import InputError, unknown_name

# The kind of recording that each last axis makes. With several, the first listed here is the last axis.
KINDS = {"path": "paths", "tap": "taps", "subcarrier": "frequency", "port": "array", "antenna": "array"}

_ALIASES = {
    **dict.fromkeys(("time", "step", "packet", "symbol", "snapshot"), "time"),
    **dict.fromkeys(("subcarrier", "tone", "frequency", "freq"), "subcarrier"),
    **dict.fromkeys(("trace", "user", "link", "batch", "sample"), "trace"),
    **dict.fromkeys(("tap", "delay"), "tap"),
    **{name: name for name in ("rx", "tx", "rx_ant", "tx_ant", "antenna", "port", "path", "complex")},
}


def parse_axes(axes: str, shape: tuple[int, ...]) -> list[str]:
    """The role of each stored axis, from names such as "subcarrier,time"."""
    roles = []
    for word in re.findall(r"\w+", axes.lower()):
        if (role := _ALIASES.get(word) or _ALIASES.get(word.removesuffix("s"))) is None:
            raise unknown_name("axis", word, _ALIASES)
        roles.append(role)
    for side in ("rx", "tx"):
        if f"{side}_ant" in roles:  # In Sionna's words, rx then counts receivers and not antennas.
            roles = [{side: "trace", f"{side}_ant": side}.get(role, role) for role in roles]
    if len(roles) != len(shape):
        raise InputError(
            f"axes names {len(roles)} axes, but the array has {len(shape)}: its shape {list(shape)} does "
            f"not fit the axes {axes!r}."
        )
    repeated = any(roles.count(role) > 1 for role in roles if role not in ("trace", "rx", "tx"))
    if repeated or not KINDS.keys() & set(roles) or len({"path", "tap", "subcarrier"} & set(roles)) > 1:
        raise InputError(
            "axes needs one subcarrier, tap or path axis, or else an antenna axis, and only trace may "
            f"repeat; got {axes!r}."
        )
    return roles


def leading_roles(roles: list[str]) -> tuple[str, ...]:
    """The roles of the axes that `arrange` puts before time."""
    return tuple(role for role in roles if role not in ("time", "complex", last_role(roles)))


def last_role(roles: list[str]) -> str:
    return next(role for role in KINDS if role in roles)


def arrange(values: Array, roles: list[str]) -> Array:
    """[..., time, last]. A missing time axis gets length 1, and a "complex" axis is merged."""
    if "complex" in roles:
        parts = np.moveaxis(values, roles.index("complex"), 0)
        if len(parts) != 2 or np.iscomplexobj(parts):
            raise InputError(
                "A complex axis must hold the two real numbers of each value, the real part first."
            )
        values, roles = join_parts(*parts), [role for role in roles if role != "complex"]
    if "time" not in roles:
        values, roles = values[None], ["time", *roles]
    return np.moveaxis(values, [roles.index("time"), roles.index(last_role(roles))], [-2, -1])


def tone_roles(shape: tuple[int, ...], tones: int) -> list[str] | None:
    """The roles where the tones' number singles out an axis other than the last, or else None."""
    matches = [axis for axis, length in enumerate(shape) if length == tones]
    if shape[-1] == tones or not matches:
        return None
    if len(matches) > 1 or sum(length > 1 for length in shape) > 2:
        raise InputError(
            f"The {tones} subcarriers are not the last axis of {list(shape)}, so the order is unclear. "
            "Give axes, as in --axes subcarrier,time,trace."
        )
    return ["subcarrier" if n == tones else "time" if n > 1 else "trace" for n in shape]


def path_roles(gains: tuple[int, ...], delays: tuple[int, ...]) -> list[str]:
    """The roles of the axes of path gains: [..., time, path], or Sionna's [..., path, time]."""
    paths = max(delays) if sum(length > 1 for length in delays) == 1 and len(delays) <= 2 else delays[-1]
    leading = ["trace"] * (len(gains) - 2)
    if len(gains) == 1 or (len(gains) == 5 and gains[-1] == paths and len(delays) in (3, 5)):
        return ["trace"] * (len(gains) - 1) + ["path"]  # Sionna RT's `paths.a` has no time axis
    if gains[-2] == paths and (len(gains) >= 6 or gains[-1] != paths):
        return [*leading, "path", "time"]
    if gains[-2] == paths and gains != delays and paths > 1:
        raise InputError(
            f"The gains {list(gains)} have as many steps as paths. Give axes, as in --axes path,time."
        )
    return [*leading, "time", "path"]


def arrange_delays(delays: Array, gains: tuple[int, ...], roles: list[str]) -> Array:
    """The delays, arranged so that they broadcast against the arranged gains."""
    if "complex" in roles:
        gains = tuple(n for n, role in zip(gains, roles, strict=True) if role != "complex")
        roles = [role for role in roles if role != "complex"]
    static = [1 if role == "time" else n for n, role in zip(gains, roles, strict=True)]
    layouts = [
        list(gains),
        static,
        [n if role == "path" else 1 for n, role in zip(gains, roles, strict=True)],
    ]
    if "rx" in roles:
        layouts.append([1 if role in ("rx", "tx") else n for n, role in zip(gains, roles, strict=True)])
    if len(gains) >= 5 and (path := roles.index("path")) >= 4:
        # Sionna shares the delays among the antennas of a receiver, and of a transmitter.
        layouts.insert(2, [1 if axis in (path - 3, path - 1) else n for axis, n in enumerate(static)])
    for layout in layouts:
        if [n for n in layout if n > 1] == [n for n in delays.shape if n > 1]:
            return arrange(delays.reshape(layout), roles)
    raise InputError(
        f"The delays have shape {list(delays.shape)}, which does not fit the gains' {list(gains)}."
    )
