"""Find and repair overloads, identify post-nonlinear mixtures, and separate the sources."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from pnlcore.errors import InputError
from pnlcore.result import Alignment, Comparison, Identification, Inspection, Region, Rendering, Stream

if TYPE_CHECKING:
    from pnlcore.pipeline.comparing import compare
    from pnlcore.pipeline.entry import identify, inspect, linearize, separate, stream
    from pnlcore.pipeline.event import align
    from pnlcore.pipeline.live import Live
    from pnlcore.pipeline.pooling import calibrate

__all__ = [
    "Alignment", "Comparison", "Identification", "InputError", "Inspection", "Live", "Region", "Rendering", "Stream",
    "align", "calibrate", "compare", "identify", "inspect", "linearize", "separate", "stream",
]  # fmt: skip
_HOMES = {"Live": "live", "align": "event", "calibrate": "pooling", "compare": "comparing"}


def __getattr__(name: str) -> Any:
    """Load the methods on first use: a process that only checks params does without the compiler."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"pnlcore.pipeline.{_HOMES.get(name, 'entry')}"), name)
