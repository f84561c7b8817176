"""Says why a first run is slow."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from numba.core import event

from service.terminal.display import say

COMPILING = "compiling"


def compile_notice() -> Callable[[], None]:
    """A function that says it the first time that it is called."""
    return cache(lambda: say("Compiling for this machine. This can take a minute, and later runs do without it."))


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
