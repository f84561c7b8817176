"""Identify post-nonlinear mixtures, undo the sensors and separate the sources."""

from typing import TYPE_CHECKING, Any

from pnlcore.errors import InputError
from pnlcore.result import Identification, Rendering, Stream

if TYPE_CHECKING:
    from pnlcore.pipeline import identify, linearize, separate, stream

__all__ = ["Identification", "InputError", "Rendering", "Stream", "identify", "linearize", "separate", "stream"]


def __getattr__(name: str) -> Any:
    """Load the methods on first use: a process that only checks params does without the compiler."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from pnlcore import pipeline

    return getattr(pipeline, name)
