"""Users' files: text is decoded here however it was saved, and results are written whole or not at all."""

import codecs
import os
import re
import secrets
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from chanest.errors import ChanestWarning, InputError

PathLike = str | os.PathLike[str]

MAX_TEXT_BYTES = 2**27

# The UTF-32 marks come first, because one of them starts like a UTF-16 mark.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}


def existing_file(path: PathLike) -> Path:
    """The path of a file that can be read and is not empty."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path must be the name of a file, got {type(path).__name__}.")
    file = Path(os.path.expanduser(path))
    try:
        if file.is_dir():
            raise InputError(f"{file} is a folder; name a file.")
        if not file.exists():
            raise InputError(f"{file} does not exist.")
        if not file.is_file():
            raise InputError(f"{file} is a pipe or a device; save its content to a file.")
        with file.open("rb") as stream:
            if not stream.read(1):
                raise InputError(f"{file} is empty.")
    except OSError as error:
        raise InputError(f"{file} cannot be read: {error.strerror}.") from None
    return file


def read_text(path: PathLike, *, max_bytes: int = MAX_TEXT_BYTES, warn: bool = True) -> str:
    """The text of a file in UTF-8, UTF-16, UTF-32 or Windows-1252, with every line ending as "\\n".

    Args:
        path: The file.
        max_bytes: A larger file is refused unread.
        warn: Say so if the file is taken as Windows-1252. No file tells its code page, so letters
            outside ASCII may come out wrong. A reader that keeps only numbers has no need to know.
    """
    file = existing_file(path)
    if (size := file.stat().st_size) > max_bytes:
        raise InputError(f"{file} has {size:,} bytes; the limit for this kind of text file is {max_bytes:,}.")
    text = _decode(file, file.read_bytes(), warn)
    if "\0" in text:
        raise InputError(f"{file} is not a text file: it holds binary data.")
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def is_binary(file: Path) -> bool:
    """Whether the start of a file has more control characters than any text."""
    with file.open("rb") as stream:
        raw = stream.read(4096)
    if raw.startswith(tuple(_MARKS)) or (_unmarked_utf16(raw) and not re.search(rb"[\x01-\x08]|\0{3}", raw)):
        return False
    return len(re.findall(rb"[\x00-\x08\x0e-\x19\x7f]", raw)) > len(raw) / 100


def check_writable(path: PathLike) -> None:
    """Refuse a file that could not be written, before the work that leads to it. Nothing is left behind."""
    target = Path(os.path.realpath(os.path.expanduser(path)))
    folder = next(parent for parent in target.parents if os.path.exists(parent))
    try:
        tempfile.TemporaryFile(dir=folder).close()
        with suppress(FileNotFoundError):
            target.stat()  # fails if the name is too long
    except OSError as error:
        raise InputError(f"{path} cannot be written: {error.strerror} ({folder}).") from None


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Yield a scratch path with the same suffix, which takes the place of `path` if the block succeeds."""
    target = Path(os.path.realpath(os.path.expanduser(path)))
    scratch = target.parent / f".{secrets.token_hex(6)}.partial{target.suffix}"
    try:
        if target.exists() and not target.is_file():
            raise InputError(f"{path} is a folder or a device; name a file to write.")
        target.parent.mkdir(parents=True, exist_ok=True)
        try:
            yield scratch
            scratch.replace(target)
        finally:
            scratch.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"{path} cannot be written: {error.strerror or error}.") from None


def write_text(path: PathLike, text: str) -> None:
    """Write UTF-8. If that fails, an earlier file of the same name stays as it was."""
    with replacing(path) as scratch:
        scratch.write_text(text, encoding="utf-8", newline="\n")


def _decode(file: Path, raw: bytes, warn: bool) -> str:
    marked = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), _unmarked_utf16(raw))
    try:
        return raw.decode(marked or "utf-8")
    except UnicodeDecodeError as error:
        if marked:
            raise InputError(f"{file} starts as {marked.upper()} but is cut short or damaged.") from None
        line = raw.count(b"\n", 0, error.start) + 1
    if warn and b"\0" not in raw:
        warnings.warn(
            f"{file} is not UTF-8 (line {line}) and was read as Windows-1252. "
            "If its letters look wrong, save it as UTF-8.",
            ChanestWarning,
            stacklevel=3,
        )
    return raw.decode("cp1252", errors="replace")


def _unmarked_utf16(raw: bytes) -> str | None:
    """Text that is mostly ASCII has a zero in every other byte."""
    even, odd = raw[0:4096:2], raw[1:4096:2]
    for name, high, low in (("utf-16-le", odd, even), ("utf-16-be", even, odd)):
        if high.count(0) > len(high) / 2 and low.count(0) <= len(low) / 20:
            return name
    return None
