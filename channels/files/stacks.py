"""MATLAB's cells and struct arrays that hold one packet in each entry, as one array."""

import math
import re
from collections import defaultdict
from functools import partial

import numpy as np

from chanest.arrays import Array
from chanest.channels.files.variables import Variable, Variables

_LAST_INDEX = re.compile(r"(.*[{(])(\d+)([})][^{(]*)")
_RANGE = re.compile(r"[{(](\d+):(?:([1-9]\d*):)?(\d+|end)[})]")

Entries = dict[int, str]  # the name of the entry with each of MATLAB's indices


def with_cells_stacked(variables: Variables, wanted: str | None = None) -> Variables:
    """Add a variable for the complex entries of each array that share a shape.

    It is c{:} if all do. Otherwise there is one for each shape, such as c{1:5}, from its first entry to its
    last. An entry between those that is empty or of another shape is a lost packet, and NaN.

    Args:
        wanted: A name that the user gave. A range in it, as in c{2:4} or c{1:2:end}, is stacked too.
    """
    arrays: defaultdict[tuple[str, str], Entries] = defaultdict(dict)
    for name in variables:
        if parts := _LAST_INDEX.fullmatch(name):
            arrays[parts[1], parts[3]][int(parts[2])] = name
    stacks = {}
    for (start, end), entries in arrays.items():
        if not any(variables[name].kind == "complex" for name in entries.values()):
            continue
        groups = _by_shape(variables, entries)
        if len(groups) == 1:
            ranges = {":": range(1, max(entries) + 1)}
        else:
            ranges = {f"{min(one)}:{max(one)}": range(min(one), max(one) + 1) for one in groups}
        for (label, indices), group in zip(ranges.items(), groups, strict=True):
            if len(group) > 1:
                stacks[f"{start}{label}{end}"] = _stack(variables, group, indices)
        if asked := _RANGE.match(str(wanted).strip(), len(start) - 1):
            last = max(entries) if asked[3] == "end" else int(asked[3])
            indices = range(int(asked[1]), last + 1, int(asked[2] or 1))
            inside = _by_shape(variables, {n: name for n, name in entries.items() if n in indices})
            if len(inside) == 1 and indices.start >= 1 and last <= max(entries):
                stacks[f"{start}{asked[0][1:-1]}{end}"] = _stack(variables, inside[0], indices)
    return stacks | variables


def _packet_shape(entry: Variable) -> tuple[int, ...]:
    """MATLAB has no vectors, so a row or a column stands for one."""
    return (math.prod(entry.shape),) if len(entry.shape) == 2 and 1 in entry.shape else entry.shape


def _by_shape(variables: Variables, entries: Entries) -> list[Entries]:
    groups: defaultdict[tuple[int, ...], Entries] = defaultdict(dict)
    for index, name in entries.items():
        if variables[name].is_numeric:
            groups[_packet_shape(variables[name])][index] = name
    return list(groups.values())


def _stack(variables: Variables, group: Entries, indices: range) -> Variable:
    entries = {indices.index(index): variables[name] for index, name in group.items()}
    shape = (len(indices), *_packet_shape(next(iter(entries.values()))))
    return Variable(shape, "complex", partial(_stacked, entries, shape), tuple(group.values()))


def _stacked(entries: dict[int, Variable], shape: tuple[int, ...]) -> Array:
    values = np.full(shape, np.nan, complex)
    for place, entry in entries.items():
        values[place] = entry.read("A cell").reshape(shape[1:])
    return values
