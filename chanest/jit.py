"""Numba's compiler, with the settings that all kernels share. Import it late: Numba takes long to load."""

import ast
import hashlib
import sys
from collections.abc import Callable
from functools import cache
from importlib.util import resolve_name
from pathlib import Path
from typing import Any

from numba import njit


def kernel(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """`numba.njit` with these options, and with NumPy's rules for a division by zero.

    Numba caches the machine code in NUMBA_CACHE_DIR, beside the source or in the user's cache folder.
    Where it can write to none of them, each process compiles for itself.
    """

    def compile_lazily(function: Callable[..., Any]) -> Any:
        # Numba watches only the kernel's own file, though it compiles in the kernels and constants of
        # others. It names its cache files after the function, so other sources get other files.
        function.__qualname__ += f"_{_digest(function.__module__)}"
        try:
            return njit(cache=True, error_model="numpy", **options)(function)
        except RuntimeError:  # Numba found no folder that it can write to.
            return njit(error_model="numpy", **options)(function)

    return compile_lazily


@cache
def _digest(module: str) -> str:
    """Of a module's source, and of all that it imports from its own package, directly or not."""
    try:
        source = Path(sys.modules[module].__file__ or "").read_bytes()
    except (AttributeError, OSError):  # Numba caches nothing without a source either.
        return ""
    digest = hashlib.sha256(source)
    for name in sorted(_imports(source, sys.modules[module].__package__)):
        if name.partition(".")[0] == module.partition(".")[0] and name != module:
            digest.update(_digest(name).encode())
    return digest.hexdigest()[:12]


def _imports(source: bytes, package: str | None) -> set[str]:
    """The modules that a source imports at its top level, which are all that its kernels can see."""
    names: set[str] = set()
    for node in ast.parse(source).body:
        if isinstance(node, ast.Import):
            names.update(alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            origin = resolve_name("." * node.level + (node.module or ""), package)
            parts = [f"{origin}.{alias.name}" for alias in node.names]
            names.update(part if part in sys.modules else origin for part in parts)
    return names
