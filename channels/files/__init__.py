"""Users' own files: recordings, delay profiles, pilot matrices and plain tables."""

from chanest.channels.files.formats import save_arrays
from chanest.channels.files.loader import load, read_array, read_pilot_matrix, variable_names
from chanest.channels.files.profile import read_profile
from chanest.channels.files.sheet import Sheet
from chanest.channels.files.table import read_table

__all__ = [
    "Sheet",
    "load",
    "read_array",
    "read_pilot_matrix",
    "read_profile",
    "read_table",
    "save_arrays",
    "variable_names",
]
