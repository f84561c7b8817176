"""Keep BLAS on one thread while the library works.

Its matrices are small, so more threads only wait for each other: on a busy machine, for ten times as long as the work.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import scipy.linalg  # noqa: F401  (SciPy has a BLAS of its own, which the controller sees only once it is loaded)
from threadpoolctl import ThreadpoolController

_controller = ThreadpoolController()
_lock = threading.Lock()
_limits: list[Any] = []


@contextmanager
def one_thread() -> Iterator[None]:
    """The limit holds for the whole process, so the last caller to leave restores what the first one found."""
    with _lock:
        _limits.append(_controller.limit(limits=1, user_api="blas"))
    try:
        yield
    finally:
        with _lock:
            _limits.pop().restore_original_limits()
