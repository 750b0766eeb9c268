"""MATLAB and HDF5 files. A struct's fields and a cell's entries are named as in MATLAB: s.a, c{2}."""

import io
import struct
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from chanest import checks
from chanest.arrays import Array
from chanest.channels.files.variables import Variable, Variables, kind_of
from chanest.errors import InputError

MAX_VARIABLES = 200_000
MAX_DEPTH = 16

_V5_HEADER_BYTES = 128
_NUMERIC_CLASSES = {"double", "single", "logical"} | {
    f"{u}int{n}" for u in ("", "u") for n in (8, 16, 32, 64)
}

Named = Iterator[tuple[str, Variable]]


def mat_variables(file: Path) -> Variables:
    """A MATLAB file up to version 7. Only reading a variable tells whether it is complex."""
    from scipy.io import loadmat, whosmat

    def walk() -> Named:
        for number, part in enumerate(_one_variable_files(file), 1):
            try:
                listing = whosmat(part)
            except TypeError:
                # A string, table or other object has no dimensions, which SciPy's listing trips over.
                yield f"object {number}", _OBJECT
                continue
            for name, shape, matlab_class in listing:
                listed = Variable(shape, "complex" if matlab_class in _NUMERIC_CLASSES else "other", _unread)
                if name == "__function_workspace__":  # the innards of the file's objects
                    continue
                if listed.size > checks.MAX_ELEMENTS or matlab_class not in {
                    *_NUMERIC_CLASSES,
                    "struct",
                    "cell",
                }:
                    yield name, listed
                else:
                    yield from _unpack(name, loadmat(part, variable_names=[name])[name])

    return _collect(file, walk())


def hdf5_variables(file: Path, stack: ExitStack) -> Variables:
    """An HDF5 file, or a MATLAB 7.3 file, which is one with its axes stored in reverse."""
    import h5py

    try:
        root = stack.enter_context(h5py.File(file, "r", locking=False))
    except OSError:
        # If this process has the file open already, the locking must be the same as there.
        root = stack.enter_context(h5py.File(file, "r"))
    found = _collect(file, _walk_hdf5("", root, depth=0, matlab=False))
    for name, value in root.attrs.items():
        found.setdefault(name, Variable.of(np.asarray(value)))
    return found


def _collect(file: Path, named: Named) -> Variables:
    found: Variables = {}
    for count, (name, variable) in enumerate(named):
        if count == MAX_VARIABLES:
            raise InputError(
                f"{file} holds more than {MAX_VARIABLES:,} variables; save the channel as one array."
            )
        found[name] = variable
    return found


def _unread() -> Array:
    raise AssertionError("`Variable.read` refuses this variable for its size or class.")


_OBJECT = Variable((), "object", _unread)


def _one_variable_files(file: Path) -> Iterator[io.BytesIO]:
    """Each variable behind the file's header, so that one which SciPy cannot list spoils no other."""
    size = file.stat().st_size
    with file.open("rb") as stream:
        header = stream.read(_V5_HEADER_BYTES)
        order = {b"IM": "<", b"MI": ">"}.get(header[-2:])
        if order is None:  # version 4, which has no objects
            yield io.BytesIO(header + stream.read())
        while order and stream.tell() < size:
            tag = stream.read(8)
            _, length = struct.unpack(f"{order}II", tag)
            if stream.tell() + length > size:
                raise EOFError(f"it ends {stream.tell() + length - size:,} bytes early.")
            yield io.BytesIO(header + tag + stream.read(length))


def _unpack(name: str, value: Any) -> Named:
    from scipy.io.matlab import MatlabFunction, MatlabOpaque

    if isinstance(value, MatlabOpaque | MatlabFunction):
        yield name, _OBJECT
        return
    value = np.asarray(value)
    if value.dtype.names:
        for i, entry in enumerate(value.ravel(order="F"), 1):
            for field in value.dtype.names:
                yield from _unpack(
                    f"{name}({i}).{field}" if value.size > 1 else f"{name}.{field}", entry[field]
                )
    elif value.dtype.hasobject:
        for i, entry in enumerate(value.ravel(order="F"), 1):
            if isinstance(entry, np.ndarray):
                yield from _unpack(f"{name}{{{i}}}", entry)
    else:
        yield name, Variable.of(value)


def _walk_hdf5(name: str, node: Any, depth: int, matlab: bool) -> Named:
    import h5py

    matlab_class = node.attrs.get("MATLAB_class", "")
    matlab_class = matlab_class.decode() if isinstance(matlab_class, bytes) else str(matlab_class)
    matlab = matlab or bool(matlab_class)
    unusable = Variable((), "other", _unread)
    if depth > MAX_DEPTH or "MATLAB_sparse" in node.attrs or "MATLAB_empty" in node.attrs:
        yield name, unusable
    elif isinstance(node, h5py.Group):
        for key in node:
            # Links into other files are not followed.
            if not key.startswith("#") and isinstance(node.get(key, getlink=True), h5py.HardLink):
                child = f"{name}{'.' if matlab else '/'}{key}" if name else key
                yield from _walk_hdf5(child, node[key], depth + 1, matlab)
    elif not isinstance(node, h5py.Dataset) or node.shape is None or node.external or node.is_virtual:
        yield name, unusable
    elif h5py.check_ref_dtype(node.dtype) and matlab and node.size <= MAX_VARIABLES:
        parent, _, field = name.rpartition(".")
        for i, reference in enumerate(node[()].ravel(), 1):
            child = f"{name}{{{i}}}" if matlab_class else f"{parent}({i}).{field}"
            yield from _walk_hdf5(child, node.file[reference], depth + 1, matlab)
    elif "MATLAB_object_decode" in node.attrs:
        yield name, _OBJECT
    elif node.dtype.hasobject or (matlab and matlab_class not in _NUMERIC_CLASSES):
        yield name, unusable
    elif matlab:
        yield name, Variable(node.shape[::-1], kind_of(node.dtype), lambda: node[()].T)
    else:
        yield name, Variable(node.shape, kind_of(node.dtype), lambda: node[()])
