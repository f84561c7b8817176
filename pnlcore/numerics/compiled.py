"""The one way in which per-sample loops are compiled."""

import hashlib
import inspect
import pickle
import secrets
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any, TypeVar, cast

import llvmlite
import numba
import numpy as np
from numba.core.caching import FunctionCache
from numba.core.serialize import dumps

from pnlcore.numerics import loops

Function = TypeVar("Function", bound=Callable[..., Any])

# Reordering sums lets the loops use SIMD. The flags that assume away NaN and infinity stay off.
_FAST_MATH = {"reassoc", "contract", "arcp", "nsz"}
# A kernel that another one calls is optimised twice, and its two copies round differently. Unless it is inlined, the
# process that compiled them runs one copy and a process that loads them runs the other.
_OPTIONS: dict[str, Any] = {"fastmath": _FAST_MATH, "error_model": "numpy", "nogil": True, "forceinline": True}
_OPTIONS["no_cfunc_wrapper"] = True  # no kernel is passed as a value, and the wrappers take time to compile
_DIGEST_BYTES = hashlib.sha256().digest_size


def kernel(function: Function) -> Function:
    """Compile on first use and keep the machine code on disk, or in memory alone where no folder is writable."""
    compiled: Any = numba.njit(pipeline_class=loops.Compiler, **_OPTIONS)(function)
    with suppress(RuntimeError, OSError):
        compiled._cache = _Cache(function)  # what `cache=True` does, which takes no class
    return cast(Function, compiled)


class _Cache(FunctionCache):
    """Numba renews machine code when the kernel's own file changes. But that code also holds the kernels that it
    calls, the constants that they read and the options above, so here they are all part of its key."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._function = function
        self._cache_file = _CodeFiles(Path(self.cache_path), self._impl.filename_base)
        # Read now: by the first call, an upgrade may have replaced the files of the code that is running.
        self._files = hashlib.sha256(
            b"".join(Path(inspect.getfile(each)).read_bytes() for each in (function, kernel, loops))
        )

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(OSError):  # a full disk costs the next process a compile, and this one nothing
            super().save_overload(sig, data)

    def _index_key(self, sig: Any, codegen: Any) -> tuple[Any, ...]:
        return (*super()._index_key(sig, codegen), hashlib.sha256(b"\0".join(self._parts(set()))).hexdigest())

    def _parts(self, seen: set["_Cache"]) -> Iterator[bytes]:
        seen.add(self)
        yield self._files.digest()
        for value in _globals_of(self._function):
            if isinstance(callee := getattr(value, "_cache", None), _Cache):
                yield from () if callee in seen else callee._parts(seen)
            else:
                yield from _constant(value)


class _CodeFiles:
    """A file for each signature and processor, which starts with a digest of its key and of its own machine code.

    So a file that is stale, cut short or spoilt is a miss. Numba's own index is written apart from the code that it
    names: after a power cut or a failed write, it stops every start or leads to the code of an earlier release.
    """

    def __init__(self, folder: Path, name: str) -> None:
        self._folder, self._name = folder, name

    def load(self, key: tuple[Any, ...]) -> Any:
        try:
            stored = self._path(key).read_bytes()
        except OSError:
            return None
        digest, code = stored[:_DIGEST_BYTES], stored[_DIGEST_BYTES:]
        return pickle.loads(code) if digest == _digest(key, code) else None

    def save(self, key: tuple[Any, ...], data: Any) -> None:
        code, partial = dumps(data), self._folder / f"{secrets.token_hex(8)}.tmp"
        try:
            partial.write_bytes(_digest(key, code) + code)
            partial.replace(self._path(key))
        finally:
            partial.unlink(missing_ok=True)

    def _path(self, key: tuple[Any, ...]) -> Path:
        signature_and_processor = hashlib.sha256(repr(key[:2]).encode()).hexdigest()[:16]
        return self._folder / f"{self._name}.{signature_and_processor}.nbc"


def _digest(key: tuple[Any, ...], code: bytes) -> bytes:
    return hashlib.sha256(repr((key, numba.__version__, llvmlite.__version__)).encode() + code).digest()


def _globals_of(function: Callable[..., Any]) -> Iterator[object]:
    """What the function may read from its module, directly or as `module.name`."""
    names = list(_names(function.__code__))
    for value in (function.__globals__[name] for name in names if name in function.__globals__):
        # `vars`, because asking a module for a name may import or warn.
        yield from (vars(value).get(name) for name in names) if isinstance(value, ModuleType) else [value]


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            yield from _names(inner)


def _constant(value: object) -> Iterator[bytes]:
    if isinstance(value, tuple):
        for each in value:
            yield from _constant(each)
    elif isinstance(value, int | float | complex | str | np.generic | np.ndarray):
        array = np.asarray(value)
        yield f"{array.dtype}{array.shape}".encode() + array.tobytes()
