"""The one way in which per-sample loops are compiled."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])

# Reordering sums lets the loops use SIMD. The flags that assume away NaN and infinity stay off.
_FAST_MATH = {"reassoc", "contract", "arcp", "nsz"}
# A kernel that another one calls is optimised twice, and its two copies round differently. Unless it is inlined, the
# process that compiled them runs one copy and a process that loads them runs the other.
_OPTIONS: dict[str, Any] = {"fastmath": _FAST_MATH, "error_model": "numpy", "nogil": True, "forceinline": True}


def kernel(function: Function) -> Function:
    """Compile on first use and keep the machine code on disk, or in memory alone where no folder is writable.

    Numba renews the code on disk only when the kernel's own file changes. After editing this file or `batched.py`,
    delete the `__pycache__` folders.
    """
    try:
        return cast(Function, numba.njit(cache=True, **_OPTIONS)(function))
    except RuntimeError:
        return cast(Function, numba.njit(**_OPTIONS)(function))
