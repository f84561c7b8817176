"""Find and repair overloads, identify post-nonlinear mixtures, and separate the sources."""

from typing import TYPE_CHECKING, Any

from pnlcore.errors import InputError
from pnlcore.result import Identification, Inspection, Region, Rendering, Stream

if TYPE_CHECKING:
    from pnlcore.pipeline.entry import identify, inspect, linearize, separate, stream
    from pnlcore.pipeline.live import Live

__all__ = [
    "Identification", "InputError", "Inspection", "Live", "Region", "Rendering", "Stream",
    "identify", "inspect", "linearize", "separate", "stream",
]  # fmt: skip


def __getattr__(name: str) -> Any:
    """Load the methods on first use: a process that only checks params does without the compiler."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from pnlcore.pipeline import entry, live

    return getattr(live if name == "Live" else entry, name)
