"""Tell a file's format by its first bytes, open it, and write results."""

from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from chanest import checks
from chanest.channels.files.columns import table_arrays
from chanest.channels.files.matlab import hdf5_variables, mat_variables
from chanest.channels.files.stacks import with_cells_stacked
from chanest.channels.files.table import read_table
from chanest.channels.files.touchstone import SUFFIX, touchstone_variables
from chanest.channels.files.variables import (
    Variable,
    Variables,
    blaming,
    npy_variables,
    npz_variables,
    with_parts_joined,
)
from chanest.channels.files.waveforms import binary_error, is_sigmf, sigmf_error
from chanest.errors import InputError
from chanest.text import PathLike, check_writable, existing_file, is_binary, replacing

FORMAT_VERSION = 1  # of the array files that chanest writes
OUTPUT_SUFFIXES = (".npz", ".mat")

_SIGNATURES = {
    b"\x93NUMPY": "npy",
    b"PK\x03\x04": "npz",
    b"PK\x05\x06": "npz",
    b"\x89HDF": "hdf5",
    b"MATLAB 7.3": "hdf5",
    b"MATLAB 5.0": "mat",
    **{bytes([0x80, protocol]): "pickle" for protocol in range(2, 6)},
}
# A file without a signature is damaged, an old MATLAB file, or HDF5 behind a user block.
_SUFFIXES = {".npy": "npy", ".npz": "npz", ".mat": "mat", ".h5": "hdf5", ".hdf5": "hdf5", ".pkl": "pickle"}
_MAT_LIMIT = 2**31  # bytes in a variable that MATLAB reads from a version 5 file


def is_table(path: PathLike) -> bool:
    """Whether the file is text, and not one of the array formats."""
    return format_of(path) == "table"


@contextmanager
def open_variables(
    path: PathLike, phase_unit: str | None = None, wanted: str | None = None
) -> Iterator[Variables]:
    """The arrays of a .npy, .npz, .mat, HDF5, Touchstone or CSV file. They can be read inside the block.

    Args:
        phase_unit: "deg" or "rad", for a table whose headings do not say.
        wanted: The variable that is asked for, which may be a range of cells.
    """
    file = existing_file(path)
    with blaming(file), ExitStack() as stack:
        match format_of(file):
            case "npy":
                variables = npy_variables(file)
            case "npz":
                variables = npz_variables(file, stack)
            case "mat":
                variables = mat_variables(file)
            case "hdf5":
                variables = hdf5_variables(file, stack)
            case "pickle":
                raise InputError(
                    f"{file} is a pickle. Loading one can run code, so chanest never does. "
                    "Save the array with numpy.save."
                )
            case "touchstone":
                variables = touchstone_variables(file)
            case "sigmf":
                raise sigmf_error(file)
            case "binary":
                raise binary_error(file)
            case _:
                arrays = table_arrays(read_table(file), phase_unit)
                variables = {name: Variable.of(values) for name, values in arrays.items()}
        version = variables.get("chanest_format")
        if version and version.read(f"{file}: chanest_format").max() > FORMAT_VERSION:
            raise InputError(f"{file} was written by a later chanest; upgrade to read it.")
        yield with_cells_stacked(with_parts_joined(variables), wanted)


def check_output(path: PathLike) -> None:
    """Refuse a name that `save_arrays` would, before the work is done."""
    if Path(path).suffix.lower() not in OUTPUT_SUFFIXES:
        raise InputError(f"The output file must end in {' or '.join(OUTPUT_SUFFIXES)}, got {path}.")
    check_writable(path)
    if Path(path).is_dir():
        raise InputError(f"{path} is a folder; name a file to write.")


def save_arrays(path: PathLike, arrays: Mapping[str, Any]) -> None:
    """Write a .npz or .mat file, whole or not at all. Entries that are None are left out."""
    check_output(path)
    stored: dict[str, Any] = {
        name: checks.unmasked(name, value) for name, value in arrays.items() if value is not None
    }
    stored["chanest_format"] = np.array(FORMAT_VERSION)
    with replacing(path) as scratch, scratch.open("wb") as stream:
        if Path(path).suffix.lower() == ".npz":
            np.savez(stream, **stored)
        elif max(array.nbytes for array in stored.values()) >= _MAT_LIMIT:
            raise InputError(f"{path}: a .mat file holds at most 2 GiB in a variable; write .npz.")
        else:
            from scipy.io import savemat

            savemat(stream, stored)


def format_of(path: PathLike) -> str:
    """One of npy, npz, mat, hdf5, touchstone, table, pickle, sigmf and binary."""
    file = existing_file(path)
    with file.open("rb") as stream:
        start = stream.read(16)
    # An array file may carry SigMF's keys among its attributes.
    if file.suffix.lower() not in _SUFFIXES and is_sigmf(file):
        return "sigmf"
    signed = (name for signature, name in _SIGNATURES.items() if start.startswith(signature))
    text = "binary" if is_binary(file) else "touchstone" if SUFFIX.fullmatch(file.suffix) else "table"
    return next(signed, _SUFFIXES.get(file.suffix.lower(), text))
