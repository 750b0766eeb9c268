"""The traces that a network analyser saves side by side. They are different quantities, and not steps."""

import re
from collections import defaultdict

import numpy as np

from chanest.arrays import Matrix, Vector

# S21, a mixed-mode Sdd21, or an impedance or admittance, with any separators: S(2,1), s_2_1.
_PARAMETER = re.compile(r"(?<![a-z])(s(?:[dcs]{2})?|z|y)[_(\[ ]?([1-9])[_, ]?([1-9])(?!\d)")
_TRACE = re.compile(r"(?<![a-z])(trc|trace|tr|mem|memory|ch|channel)[_ ]?(\d+)")
_MEMORY = re.compile(r"(?<![a-z])mem(ory)?(?![a-z])")
_SAME = 2e-3  # the relative difference of one trace in two formats, of which one may have two decimals in dB


def parameter_of(label: str) -> str | None:
    """The network parameter in a lower-case heading, as "S21"."""
    found = _PARAMETER.search(label)
    return f"{found[1].capitalize()}{found[2]}{found[3]}" if found else None


def trace_columns(labels: list[str], values: Matrix) -> dict[str, list[int]] | None:
    """The columns of each variable, or None if the headings are not an analyser's.

    A parameter that is shown twice counts once. Traces of one parameter that differ are variables of their
    own, such as S21_trc2, and its other columns are successive sweeps.
    """
    named = [bool(parameter_of(label) or _TRACE.search(label)) for label in labels]
    # Headings such as s0 to s24 count sweeps, although some of them look like parameters.
    counting = len({re.sub(r"\d+", "", label) for label in labels}) == 1 and not all(named)
    if len(labels) < 2 or not any(named) or counting:
        return None
    groups: defaultdict[str, list[int]] = defaultdict(list)
    for column, label in enumerate(labels):
        groups[parameter_of(label) or _trace_name(label) or label].append(column)
    variables = {}
    for name, columns in groups.items():
        traces = {column: _trace_name(labels[column]) for column in columns}
        if any(traces.values()) or len({labels[column] for column in columns}) == 1:
            columns = _distinct(columns, values)
        if len({traces[column] for column in columns}) == 1:
            variables[name] = columns
            continue
        for column in columns:
            variables.setdefault(f"{name}_{traces[column]}".rstrip("_"), []).append(column)
    return variables


def _trace_name(label: str) -> str:
    """Such as trc2, or mem3_trc2 for a stored copy of it."""
    return "_".join(map("".join, _TRACE.findall(label))) or "mem" * bool(_MEMORY.search(label))


def _distinct(columns: list[int], values: Matrix) -> list[int]:
    """Without the copies of the first column."""
    return [columns[0], *(one for one in columns[1:] if not _same(values[:, one], values[:, columns[0]]))]


def _same(one: Vector, other: Vector) -> bool:
    return bool(np.allclose(one, other, rtol=_SAME, atol=0, equal_nan=True))
