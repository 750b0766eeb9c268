"""The named arrays of a file. Each is sized before it is read, and nothing is ever unpickled."""

import math
import re
import zipfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import IO

import numpy as np

from chanest import checks
from chanest.arrays import Array
from chanest.errors import InputError

_PARTS = {"re": 0, "real": 0, "i": 0, "im": 1, "imag": 1, "imaginary": 1, "q": 1}


@dataclass(frozen=True)
class Variable:
    """An array that has not been read yet.

    Attributes:
        shape: As the program that saved it shows it.
        kind: "real", "complex", "pickled", "object" for one of MATLAB's, or "other".
        fetch: Reads it.
        entries: For a stack of cells, their names.
    """

    shape: tuple[int, ...]
    kind: str
    fetch: Callable[[], Array]
    entries: tuple[str, ...] = ()

    @classmethod
    def of(cls, values: Array) -> "Variable":
        return cls(values.shape, kind_of(values.dtype), lambda: values)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def is_numeric(self) -> bool:
        return self.kind in ("real", "complex") and self.size > 0

    def read(self, label: str) -> Array:
        """The values as float64 or complex128. `label` names the variable in messages."""
        if self.kind == "pickled":
            raise InputError(
                f"{label} is a pickled array of Python objects. Loading a pickle can run code, so chanest "
                "never does. Save a plain numeric array."
            )
        if not self.is_numeric:
            raise InputError(f"{label} holds no numbers.")
        checks.size(label, self.shape)
        values = np.asarray(self.fetch())
        if values.dtype.names:
            return join_parts(*(values[name] for name in sorted(values.dtype.names, key=_field_order)))
        return values.astype(complex if values.dtype.kind == "c" else float, order="C", copy=False)


Variables = dict[str, Variable]


def split(name: str) -> tuple[str, str]:
    """The struct or group, and the name within it."""
    cut = max(name.rfind("."), name.rfind("/")) + 1
    return name[:cut], name[cut:]


def kind_of(dtype: np.dtype) -> str:
    """Records of a real and an imaginary field count as complex."""
    if dtype.hasobject:
        return "pickled"
    if dtype.names:
        paired = sorted(map(_field_order, dtype.names)) == [0, 1]
        return "complex" if paired and all(dtype[n].kind in "iuf" for n in dtype.names) else "other"
    return "complex" if dtype.kind == "c" else "real" if dtype.kind in "biuf" else "other"


def join_parts(real: Array, imaginary: Array) -> Array:
    """real + 1j * imaginary, without the arithmetic that turns an infinity into NaN."""
    values = real.astype(complex)
    values.imag = imaginary
    return values


def complex_part(name: str) -> tuple[str, int] | None:
    """The rest of a name such as "h_re", "Im(h3)" or "hReal", and 0 for a real part or 1 for an imaginary."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower()
    words = [word for word in re.findall(r"[^\W\d_]+|-?\d+|[./]", spaced) if word != "part"]
    found = [word for word in words if word in _PARTS]
    if len(found) == 1:
        return "_".join(word for word in words if word != found[0]).strip("_./"), _PARTS[found[0]]
    joined = re.fullmatch(r"(h|csi)(re|real|im|imag)|(re|real|im|imag)(h|csi)", name.lower())
    return (joined[1] or joined[4], _PARTS[joined[2] or joined[3]]) if joined else None


def with_parts_joined(variables: Variables) -> Variables:
    """Add a complex variable for each real and imaginary part that were saved apart."""
    parts = {}
    for name, variable in variables.items():
        # The whole stays in the struct of its parts, beside what describes it.
        place, leaf = split(name)
        if variable.kind == "real" and (part := complex_part(leaf)):
            parts[(place + part[0]).rstrip("./"), part[1]] = variable
        elif variable.kind == "real" and (part := complex_part(name)):
            parts[part] = variable
    joined = dict(variables)
    for (rest, which), real in parts.items():
        imaginary = parts.get((rest, 1))
        if which == 0 and imaginary and imaginary.shape == real.shape:
            fetch = partial(lambda a, b: join_parts(a.fetch(), b.fetch()), real, imaginary)
            joined.setdefault(rest or "h", Variable(real.shape, "complex", fetch))
    return joined


def npy_variables(file: Path) -> Variables:
    """The one array of a .npy file, called "h"."""
    return {"h": _npy_variable(lambda: file.open("rb"), file.stat().st_size)}


def npz_variables(file: Path, stack: ExitStack) -> Variables:
    archive = stack.enter_context(zipfile.ZipFile(file))
    members = [member for member in archive.infolist() if member.filename.endswith(".npy")]
    if not members:
        raise InputError(f"{file} is a zip archive without NumPy arrays. Save a workbook as CSV.")
    return {m.filename[:-4]: _npy_variable(partial(archive.open, m), m.file_size) for m in members}


@contextmanager
def blaming(file: Path) -> Iterator[None]:
    """Report a parser's failure as a fault of the file. Damage surfaces as errors of any type."""
    try:
        yield
    except (InputError, MemoryError, Warning):
        raise
    except Exception as error:
        raise InputError(f"{file} is truncated or damaged: {error}") from error


def _npy_variable(open_stream: Callable[[], IO[bytes]], stored_bytes: int) -> Variable:
    npy = np.lib.format
    with open_stream() as stream:
        first_version = npy.read_magic(stream) == (1, 0)
        shape, _, dtype = (npy.read_array_header_1_0 if first_version else npy.read_array_header_2_0)(stream)
        present = stored_bytes - stream.tell()

    def fetch() -> Array:
        if present < (needed := math.prod(shape) * dtype.itemsize):
            raise EOFError(f"an array of shape {list(shape)} needs {needed:,} bytes, and has {present:,}.")
        with open_stream() as stream:
            return npy.read_array(stream, allow_pickle=False)

    return Variable(shape, kind_of(dtype), fetch)


def _field_order(name: str) -> int:
    return {"r": 0, "re": 0, "real": 0, "i": 1, "im": 1, "imag": 1}.get(name.lower(), 2)
