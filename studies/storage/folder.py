"""A result folder: its files, and claiming it for a run."""

import json
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from chanest.errors import InputError
from chanest.studies.storage import locks
from chanest.studies.storage.manifest import FORMAT, Manifest, migrated
from chanest.text import check_writable, read_text, write_text

MANIFEST = "run.json"
COUNTS = "counts.sqlite"
STUDY = "study.toml"
REPORT = "report.html"
FIGURES = "figures"
_TABLES = ("results.csv", "counts.csv", "differences.csv", "curves.csv", "required_snr.csv")
OWN_FILES = (*_TABLES, COUNTS, STUDY, REPORT, FIGURES, MANIFEST)


def read_manifest(folder: Path) -> Manifest:
    """What a result folder says of itself."""
    file = folder / MANIFEST
    if not os.path.isfile(file):
        reason = f"it has no {MANIFEST}" if os.path.isdir(folder) else "there is no such folder"
        raise InputError(f"{folder} is not a chanest result folder: {reason}.")
    text = read_text(file)
    try:
        content = json.loads(text)
        if content["format"] <= FORMAT:
            return migrated(content)
    except (ValueError, KeyError, TypeError):
        raise InputError(f"{file} is damaged, or was not written by chanest.") from None
    raise InputError(f"{folder} has result format {content['format']}, which needs a newer chanest.")


def write_manifest(folder: Path, manifest: Manifest) -> None:
    """Record the study, for programs and for people."""
    write_text(folder / MANIFEST, manifest.model_dump_json(indent=2) + "\n")
    write_text(folder / STUDY, manifest.study)


@contextmanager
def claimed(folder: Path) -> Iterator[Manifest | None]:
    """Hold a folder for one run, and yield its manifest if it has one.

    If the run never starts, the folder is left as it was found.
    """
    missing = [path for path in (folder, *folder.parents) if not os.path.exists(path)]
    hold = ExitStack()
    try:
        folder.mkdir(parents=True, exist_ok=True)
        hold.enter_context(locks.exclusive(folder))
    except FileExistsError:
        raise InputError(f"{folder} is a file; results need a folder.") from None
    except OSError as error:
        raise InputError(f"{folder} cannot be written: {error.strerror}.") from None
    try:
        check_writable(folder / MANIFEST)
        if (folder / MANIFEST).exists():
            yield read_manifest(folder)
        else:
            _require_unused(folder)
            yield None
    finally:
        unused = not (folder / MANIFEST).exists()
        hold.close()
        with suppress(OSError):
            if unused:
                (folder / locks.LOCK).unlink(missing_ok=True)
                for path in missing:
                    path.rmdir()


def _require_unused(folder: Path) -> None:
    for name in OWN_FILES:
        if os.path.lexists(folder / name):
            raise InputError(
                f"{folder} is not a chanest result folder, and a run would overwrite its {name}. "
                "Choose another folder."
            )
