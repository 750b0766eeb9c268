"""The user's own modules: finding them beside a study, and taking them to workers."""

import hashlib
import importlib
import site
import sys
import sysconfig
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path


@contextmanager
def importing_from(folders: Iterable[Path]) -> Iterator[None]:
    """Let "module:Class" find modules in these folders. Installed packages still come first."""
    added = [str(folder) for folder in folders if str(folder) not in sys.path]
    sys.path.extend(added)
    importlib.invalidate_caches()
    try:
        yield
    finally:
        sys.path[:] = [entry for entry in sys.path if entry not in added]


def local_sources(modules: Collection[str]) -> dict[str, Path]:
    """The files of these modules unless they are installed, and of the loaded modules beside them.

    The keys are paths from the folder that they are imported from.
    """
    roots = {place[0] for name in modules if (place := _place(name))}
    if "__main__" in modules:  # a class in a script or notebook may use the modules beside that
        roots.add(Path(sys.path[0]).absolute())
        roots.add(Path.cwd())
    places = [place for name in list(sys.modules) if roots and (place := _place(name))]
    return {relative: root / relative for root, relative in places if root in roots}


def source_digests(modules: Iterable[str]) -> dict[str, str]:
    """What stands in for the version of modules that are not installed."""
    places = [place for name in modules if (place := _place(name))]
    return {name: hashlib.sha256((root / name).read_bytes()).hexdigest()[:12] for root, name in places}


def _place(name: str) -> tuple[Path, str] | None:
    """The import folder of a loaded module of the user's, and the module's path from there."""
    file = getattr(sys.modules.get(name), "__dict__", {}).get("__file__")
    if not isinstance(file, str) or not file.endswith(".py") or name.split(".")[0] in ("chanest", "__main__"):
        return None
    if file.startswith((sysconfig.get_path("stdlib"), *site.getsitepackages(), site.getusersitepackages())):
        return None
    path = Path(file).absolute()
    depth = name.count(".") + (path.name == "__init__.py")
    if depth >= len(path.parents) or not path.is_file():
        return None
    return path.parents[depth], path.relative_to(path.parents[depth]).as_posix()
