"""Recognise recordings of samples, which users mistake for recordings of a channel."""

import re
from pathlib import Path

from chanest.errors import InputError

_SIGMF_NAME = re.compile(r"\.sigmf(-meta|-data|-collection)?(\.(gz|xz|zip|tar))*$", re.IGNORECASE)
# The keys of its JSON metadata, or a member of its tar archive.
_SIGMF_CONTENT = re.compile(rb'"core:(datatype|version)"\s*:|\.sigmf-(meta|data)\0')
_SEARCHED_BYTES = 4096

_NOT_WAVEFORMS = (
    "chanest reads channel responses, not waveforms. Demodulate the samples, divide the received pilots by "
    "those that were sent, and save the result as [time, subcarrier]."
)


def is_sigmf(file: Path) -> bool:
    """Whether a file is SigMF's metadata, its samples, or an archive of both."""
    with file.open("rb") as stream:
        return bool(_SIGMF_NAME.search(file.name) or _SIGMF_CONTENT.search(stream.read(_SEARCHED_BYTES)))


def sigmf_error(file: Path) -> InputError:
    return InputError(f"{file} belongs to a SigMF recording of IQ samples. {_NOT_WAVEFORMS}")


def binary_error(file: Path) -> InputError:
    """Raw samples have no signature, so any unknown binary file may hold them."""
    return InputError(
        f"{file} holds binary data, and is no .npy, .npz, .mat, HDF5, Touchstone or CSV file. If these are "
        f"raw IQ samples: {_NOT_WAVEFORMS} If they are responses already, as complex64 on K subcarriers, "
        f'convert them with numpy.save("h.npy", numpy.fromfile("{file.name}", numpy.complex64)'
        ".reshape(-1, K)). A capture of a Wi-Fi card needs its own parser first."
    )
