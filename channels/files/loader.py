"""From the variables of a file to a recording."""

import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from chanest import checks, units
from chanest.arrays import Array, Matrix, abs2
from chanest.channels.files import axes as roles_of
from chanest.channels.files.choice import choose, facts_of
from chanest.channels.files.formats import format_of, open_variables
from chanest.channels.files.layouts import Stored
from chanest.channels.files.order import Clues, Order, found_order, stated_order
from chanest.channels.files.polar import PHASE_UNITS
from chanest.channels.files.rulers import Rulers, rulers_of, tones_of, with_rulers
from chanest.channels.files.variables import split
from chanest.channels.recording import Recording
from chanest.errors import AxesWarning, ChanestWarning, InputError
from chanest.text import PathLike


def load(
    path: PathLike,
    variable: str | None = None,
    *,
    axes: str | Sequence[str] | None = None,
    layout: str | None = None,
    subcarriers: ArrayLike | None = None,
    spacing: float | None = None,
    time_step: float | None = None,
    phase_unit: str | None = None,
    last_axis: str = "subcarrier",
) -> Recording:
    """Read a channel from a .npy, .npz, .mat, HDF5, Touchstone or CSV file.

    Where the order of the axes had to be assumed, an `AxesWarning` says so.

    Args:
        path: The file.
        variable: The array that holds the channel. It is needed where several could.
        axes: The stored axes, such as "subcarrier,time". Without it the last two are time and
            subcarrier, unless the file's variables say otherwise.
        layout: In place of `axes`, the tool that saved the file: "matlab-5g", "quadriga", "deepmimo",
            "sionna", "csinet" or "nr-export".
        subcarriers: The index of each tone, in place of the file's.
        spacing: Of the subcarriers in Hz, in place of the file's.
        time_step: In seconds, in place of the file's.
        phase_unit: "deg" or "rad", for a table whose phase columns do not say.
        last_axis: What that warning calls the last axis, for a caller who takes it for "antenna".
    """
    form = format_of(path)
    if phase_unit is not None:
        phase_unit = checks.choice("phase_unit", str(phase_unit).lower()[:3], PHASE_UNITS)
    with open_variables(path, phase_unit, variable) as variables:
        name = choose(path, variables, variable)
        h = np.atleast_1d(variables[name].read(f"{path}: {name}"))
        facts = facts_of(path, variables, name)
        rulers = Rulers() if form == "table" else rulers_of(path, variables, name)
        beside = {split(other)[1].lower() for other in variables}
    given = {"subcarriers": subcarriers, "spacing": spacing, "time_step": time_step}
    facts |= {key: checks.finite_array(key, value) for key, value in given.items() if value is not None}
    stored = Stored(name, h, facts.get("delays"))
    axes = axes if axes is None or isinstance(axes, str) else ",".join(map(str, axes))
    try:
        fields = _steps_of_axes(facts)
        tones = _tones(facts, fields)
        last_axis = "subcarrier" if tones is not None else "antenna" if "antennas" in facts else last_axis
        clues = Clues(form, beside, facts, tones, last_axis, rulers)
        order = stated_order(stored, axes, layout) or found_order(stored, clues)
        real = np.isrealobj(order.h) and "complex" not in (order.roles or [])
        if real and form == "table":
            _refuse_unnamed_parts(h, named=bool(facts))
        origin = [name] if form == "touchstone" or "s21" in beside else []
        origin += [f"the {order.layout} layout"] if order.layout else []
        recording = _recording(order, tones, facts, name=Path(path).name, origin=", ".join(origin), **fields)
        recording = with_rulers(path, recording, rulers)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    if order.assumption:
        warnings.warn(f"{path}: {order.assumption}", AxesWarning, stacklevel=2)
    if real:
        warnings.warn(
            f"{path}: {name} holds only real numbers, which are read as a channel without any phase. If one "
            "axis holds the real and imaginary parts, call it complex in --axes. Parts that are saved apart "
            "need names such as h_re and h_im. Magnitudes alone cannot be estimated from.",
            ChanestWarning,
            stacklevel=2,
        )
    units.SPACING.warn("The subcarrier spacing", recording.spacing)
    return recording


def read_array(path: PathLike, variable: str | None = None) -> Array:
    """One array of a file as it is stored, real or complex."""
    with open_variables(path, wanted=variable) as variables:
        name = choose(path, variables, variable)
        return variables[name].read(f"{path}: {name}")


def variable_names(path: PathLike) -> list[str]:
    """The arrays of numbers in a file."""
    with open_variables(path) as variables:
        return [name for name, variable in variables.items() if variable.is_numeric]


def read_pilot_matrix(path: PathLike) -> Matrix:
    """The pilots P [m, antennas] of y = P h, scaled so that a row has a mean energy of 1."""
    named = "pilots" if "pilots" in variable_names(path) else None
    pilots = checks.finite_array(str(path), read_array(path, named))
    if pilots.ndim != 2 or not pilots.any():
        raise InputError(
            f"{path} must hold pilots [m, antennas], not all zero; got shape {list(pilots.shape)}."
        )
    return pilots.astype(complex) / np.sqrt(abs2(pilots).sum() / len(pilots))


def _refuse_unnamed_parts(h: Array, *, named: bool) -> None:
    """Real columns in a table are mostly the parts of complex values, perhaps after an index."""
    indexed = not named and h.shape[-1] > 1 and (np.diff(h[:, 0]) > 0).all()
    if h.shape[-1] % 2 == 0 or indexed:
        raise InputError(
            f"it holds only real numbers, in {h.shape[-1]} columns that may be real and imaginary parts"
            f"{' after an index' * bool(h.shape[-1] % 2)}. Name them in a header, such as "
            "step,re0,im0,re1,im1 or frequency_hz,re,im or frequency_hz,magnitude_db,phase_deg, or write the "
            "values as complex (1+0j)."
        )


def _steps_of_axes(facts: dict[str, Array]) -> dict[str, Any]:
    """The spacing and the time step, as far as they are known."""
    fields: dict[str, Any] = {
        key: _scalar(key, facts[key]) for key in ("spacing", "time_step") if key in facts
    }
    if "times" in facts and facts["times"].size > 1:
        fields.setdefault("time_step", float(np.diff(facts["times"].ravel()).mean()))
    return fields


def _recording(order: Order, tones: Array | None, facts: dict[str, Array], **fields: Any) -> Recording:
    h, roles = order.h, order.roles
    kind: str | None
    if roles:
        kind = roles_of.KINDS[roles_of.last_role(roles)]
    else:
        kind = "frequency" if tones is not None else "array" if "antennas" in facts else None
    if kind == "paths":
        if roles is None or "delays" not in facts:
            raise InputError("path gains need their delays, in seconds, in a variable called tau.")
        fields["delays"] = roles_of.arrange_delays(facts["delays"], h.shape, roles)
    if roles:
        h, fields["leading"] = roles_of.arrange(h, roles), roles_of.leading_roles(roles)
    if kind == "taps":
        h = _on_consecutive_taps(h, facts["taps"].ravel()) if "taps" in facts else h
        if "sample_rate" in facts:
            fields.setdefault("spacing", _scalar("sample_rate", facts["sample_rate"]) / h.shape[-1])
    gain_db = facts.get("gain_db")
    if gain_db is not None and gain_db.size in (1, h.size // np.prod(h.shape[-2:])):
        fields["gain_db"] = gain_db.ravel()
    return Recording(h, kind=kind, subcarriers=tones if kind == "frequency" else None, **fields)


def _on_consecutive_taps(h: Array, taps: Array) -> Array:
    """From the first listed tap on. A tap that is not listed is zero."""
    places = checks.finite_array("tap_index", taps) - taps.min()
    if places.shape != h.shape[-1:] or (places % 1).any() or len(np.unique(places)) < len(places):
        raise InputError(f"tap_index must be {h.shape[-1]} distinct whole numbers, one for each tap.")
    checks.size("The impulse response", (*h.shape[:-1], places.max() + 1))
    whole = np.zeros((*h.shape[:-1], int(places.max()) + 1), complex)
    whole[..., places.astype(int)] = h
    return whole


def _tones(facts: dict[str, Array], fields: dict[str, Any]) -> Array | None:
    """The subcarrier indices. Frequencies become indices about the middle tone, and set the spacing."""
    if "subcarriers" in facts and facts["subcarriers"].size > 1:
        return facts["subcarriers"].ravel()
    if "frequencies" not in facts or np.unique(facts["frequencies"]).size < 2:
        return None
    frequencies = checks.finite_array("frequencies", facts["frequencies"]).ravel()
    tones, fields["spacing"] = tones_of(frequencies, fields.get("spacing"))
    return tones


def _scalar(name: str, values: Array) -> float:
    if values.size != 1:
        raise InputError(f"{name} must be one number, got shape {list(values.shape)}.")
    return values.item()
