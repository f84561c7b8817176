"""Finds out that a run is slow because it compiles."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from numba.core import event


@contextmanager
def telling_of_compiles(tell: Callable[[], None]) -> Iterator[None]:
    """Calls `tell` whenever a kernel is compiled, and not when one is loaded."""

    class Listener(event.Listener):
        def on_start(self, _: Any) -> None:
            tell()

        def on_end(self, _: Any) -> None:
            pass

    with event.install_listener("numba:compile", Listener()):
        yield
