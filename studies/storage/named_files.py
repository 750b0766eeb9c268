"""The files and folders that a study names for the user's own code, such as a network's weights.

chanest cannot know which options that code opens, so it watches every text that is the path of something.
"""

import hashlib
import os
from collections.abc import Iterable, Iterator
from itertools import islice
from pathlib import Path
from typing import Any

from chanest.link import ReceiverSpec
from chanest.studies.loading.draft import KIND
from chanest.studies.loading.lineup import CLASS_OPTIONS
from chanest.studies.loading.study import Point, Study
from chanest.studies.storage.folder import COUNTS, MANIFEST, OWN_FILES

# A folder with more entries is not watched. Of a larger path, sizes and times stand in for the content.
MAX_ENTRIES = 100_000
MAX_READ_BYTES = 2**32


class NamedFiles:
    """Digests of what the paths hold when each is first asked for."""

    def __init__(self, study: Study) -> None:
        self._folders = list(dict.fromkeys([Path.cwd(), *study.folders]))
        self._study_files = {folder / f"{study.name}.toml" for folder in self._folders}
        self._digests: dict[str, str] = {}
        self._unwatched: set[str] = set()

    def __call__(self, point: Point, receiver: ReceiverSpec) -> dict[str, str]:
        """By path as the study states it, the digests of all that a receiver's counts may depend on."""
        options = [value for key, value in receiver.options.items() if key not in CLASS_OPTIONS]
        settings = point.setup.identity
        options += [
            value
            for key, value in settings.items()
            if ":" in settings[KIND] or ".arguments." in key or "_options." in key
        ]
        texts = sorted(set(_texts(options)))
        self._digests |= {text: self._digest(text) for text in texts if text not in self._digests}
        return {text: self._digests[text] for text in texts if self._digests[text]}

    def changed(self) -> list[str]:
        """The paths whose content is no longer the one that was asked for."""
        return [text for text, digest in self._digests.items() if digest and self._digest(text) != digest]

    def warnings(self) -> list[str]:
        return [
            f"{text} holds more than {MAX_ENTRIES:,} files, so a change in it will not be noticed. "
            "If it changes, run the study in a new folder."
            for text in sorted(self._unwatched)
        ]

    def _digest(self, text: str) -> str:
        """The user's code may look in the current folder or beside itself, so both count."""
        if "\0" in text:
            return ""
        places = {os.path.realpath(folder / os.path.expanduser(text)) for folder in self._folders}
        digests = set()
        for place in map(Path, places):
            entries = list(islice(_entries(place), MAX_ENTRIES + 1))
            if len(entries) > MAX_ENTRIES:
                self._unwatched.add(text)
            elif files := [
                path for path in entries if os.path.isfile(path) and path not in self._study_files
            ]:
                digests.add(_digest_of(files, place if os.path.isdir(place) else place.parent))
        return " ".join(sorted(digests))


def _texts(values: Iterable[Any]) -> Iterator[str]:
    for value in values:
        if isinstance(value, dict | list | tuple):
            yield from _texts(value.values() if isinstance(value, dict) else value)
        elif isinstance(value, str) and value.strip():
            yield value


def _entries(place: Path) -> Iterator[Path]:
    """All under a path, apart from what is hidden and what Python and chanest write by themselves."""
    yield place
    if os.path.isfile(f"{place}.index"):  # TensorFlow names a checkpoint by the stem of its files
        yield from (path for path in place.parent.iterdir() if path.name.startswith(f"{place.name}."))
    for folder, folders, names in os.walk(place, followlinks=True):
        skipped = {"__pycache__", *(OWN_FILES if {MANIFEST, COUNTS} <= set(names) else ())}
        for found in (folders, names):
            found[:] = [name for name in found if name not in skipped and not name.startswith((".", COUNTS))]
            yield from (Path(folder, name) for name in found)


def _digest_of(files: list[Path], root: Path) -> str:
    digest = hashlib.sha256()
    try:
        states = {file: file.stat() for file in sorted(files)}
        is_large = sum(state.st_size for state in states.values()) > MAX_READ_BYTES
        for file, state in states.items():
            digest.update(os.fsencode(file.relative_to(root).as_posix()) + b"\0")
            if is_large or not os.access(file, os.R_OK):
                digest.update(f"{state.st_size} {state.st_mtime_ns}".encode())
                continue
            with file.open("rb") as stream:
                digest.update(hashlib.file_digest(stream, "sha256").digest())
    except OSError:  # Something is rewriting them, so no later run may take these for the same.
        digest.update(os.urandom(16))
    return "sha256:" + digest.hexdigest()
