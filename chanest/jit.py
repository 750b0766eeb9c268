"""Numba's compiler, with the settings that all kernels share. Import it late: Numba takes long to load."""

from collections.abc import Callable
from typing import Any

from numba import njit


def kernel(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """`numba.njit` with these options, and with NumPy's rules for a division by zero.

    Numba caches the machine code in NUMBA_CACHE_DIR, beside the source or in the user's cache folder.
    Where it can write to none of them, each process compiles for itself.
    """

    def compile_lazily(function: Callable[..., Any]) -> Any:
        try:
            return njit(cache=True, error_model="numpy", **options)(function)
        except RuntimeError:  # Numba found no folder that it can write to.
            return njit(error_model="numpy", **options)(function)

    return compile_lazily
