"""What this project's service and command use of the core, beside its public names. Others may not rely on it.

Importing it does not load the compiler, which an API process does without.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from pnlcore.numerics.arrays import BLOCK_SAMPLES, Complexes, Floats, Ints, Progress, Samples, no_progress
from pnlcore.numerics.threads import using_threads
from pnlcore.recording.views import check_picks, pick

if TYPE_CHECKING:
    from pnlcore.alignment.hearing import Heard, hear
    from pnlcore.calibration import Calibration, read_calibration
    from pnlcore.chain.chain import Chain
    from pnlcore.numerics.stft import analyze, frame_length, sine_window
    from pnlcore.pipeline.entry import identify_sensors_at_least, lazy_stream, preview
    from pnlcore.pipeline.event import Event
    from pnlcore.pipeline.notebook import Notebook
    from pnlcore.pipeline.pooling import Reading, calibration_of, check_count, read_take

__all__ = [
    "BLOCK_SAMPLES", "Calibration", "Chain", "Complexes", "Event", "Floats", "Heard", "Ints", "Notebook",
    "Progress", "Reading", "Samples", "analyze", "calibration_of", "check_count", "check_picks", "frame_length",
    "hear", "identify_sensors_at_least", "lazy_stream", "no_progress", "pick", "preview", "read_calibration",
    "read_take", "sine_window", "using_threads",
]  # fmt: skip


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    homes = (
        "numerics.stft", "calibration", "pipeline.notebook", "alignment.hearing", "pipeline.event", "pipeline.entry",
        "pipeline.pooling",
    )  # fmt: skip
    modules = (import_module(f"pnlcore.{each}") for each in homes)
    return next(getattr(module, name) for module in modules if hasattr(module, name))
