"""Make the output audio in blocks, from the linear channels."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pnlcore.calibration import Calibration
from pnlcore.numerics.arrays import Floats, Progress
from pnlcore.numerics.threads import in_order
from pnlcore.params import Params
from pnlcore.recording.recording import Recording
from pnlcore.repair.linear_channels import Undone
from pnlcore.result import Stream
from pnlcore.separation.unmixing import unmixer
from pnlcore.sources.room.sampling import Reader


def render(task: str, recording: Recording, rig: Calibration, params: Params, progress: Progress) -> Stream:
    """The identification and its warnings are left for the caller to fill in."""
    progress = _rising(progress)
    linear, shape = Undone(recording, rig.sensors, params.restore_clipping, progress), recording.info
    read: Reader = linear.read
    if task == "separate":
        read, outputs = unmixer(linear, rig.mixing, params, progress)
        shape = replace(shape, channels=outputs)
    return Stream(_blocks(recording, read, progress), shape, linear.restored_share, linear.warnings, None)


def _rising(progress: Progress) -> Progress:
    """Restoration reports ahead of the blocks, and a stage's share must not fall."""
    most: dict[str, float] = {}

    def report(stage: str, done: float) -> None:
        most[stage] = max(most.get(stage, 0.0), done)
        progress(stage, most[stage])

    return report


def _blocks(recording: Recording, read: Reader, progress: Progress) -> Iterator[Floats]:
    def make(start: int, stop: int) -> Floats:
        block = np.stack(list(read(start, stop)), axis=1, dtype=np.float32)
        return block if np.isfinite(block).all() else np.nan_to_num(block, copy=False)

    for (start, _), block in zip(recording.spans(), in_order(make, recording.spans()), strict=True):
        progress("audio", start / recording.info.frames)
        yield block
    progress("audio", 1.0)
