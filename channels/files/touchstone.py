"""A network analyser's Touchstone files, read by scikit-rf."""

import io
import re
from pathlib import Path

import numpy as np

from chanest.channels.files.variables import Variable, Variables
from chanest.errors import InputError
from chanest.text import read_text

SUFFIX = re.compile(r"\.(s\d+p|ts)", re.IGNORECASE)


def touchstone_variables(file: Path) -> Variables:
    """Each parameter as S21 and so on, all of them as S [rx port, tx port, tone], and the frequencies."""
    # Not skrf.Network, which tries to unpickle a file first.
    from skrf.io.touchstone import Touchstone

    text = io.StringIO(read_text(file, warn=False))
    text.name = file.name.lower()
    frequencies, by_tone = Touchstone(text).get_sparameter_arrays()
    if not len(frequencies):
        raise InputError(f"{file} holds no frequencies.")
    matrix = np.moveaxis(by_tone, 0, -1)
    joint = "_" if len(matrix) > 9 else ""
    arrays = {f"S{i + 1}{joint}{j + 1}": matrix[i, j] for i, j in np.ndindex(matrix.shape[:2])}
    arrays |= {"S": matrix} if len(matrix) > 1 else {}
    return {name: Variable.of(values) for name, values in (arrays | {"frequency_hz": frequencies}).items()}
