"""Make the output audio in blocks, from the linear channels."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from pnlcore.calibration import Calibration
from pnlcore.errors import InputError
from pnlcore.numerics.arrays import Floats, Progress
from pnlcore.numerics.blas import one_thread
from pnlcore.params import Params
from pnlcore.recording.facts import Recording
from pnlcore.result import Stream
from pnlcore.sensors.undoing import Undone
from pnlcore.separation import instantaneous

Reader = Callable[[int, int], Floats]
"""Gives the output's (channels, frames) from a start to a stop."""


def render(task: str, recording: Recording, rig: Calibration, params: Params, progress: Progress) -> Stream:
    """The identification and its warnings are left for the caller to fill in."""
    linear, shape = Undone(recording, rig.sensors, params.restore_clipping), recording.info
    read: Reader = linear.read
    if task == "separate":
        if rig.matrix is None:
            raise InputError("not_invertible", "The calibration has no mixing_matrix. Leave the calibration out.")
        read, shape = _unmixer(linear, rig.matrix), replace(shape, channels=rig.matrix.shape[1])
    return Stream(_blocks(recording, read, progress), shape, linear.restored_share, linear.warnings, None)


def _unmixer(linear: Undone, matrix: Floats) -> Reader:
    """Each block is made with a margin as wide as the separation reaches, on the whole recording's grid of frames."""
    rate = linear.recording.info.sample_rate
    gains = np.linalg.norm(matrix / linear.levels, axis=0)
    matrix = matrix / linear.levels / gains
    hop, reach = (1, 0) if instantaneous.invertible(matrix) else instantaneous.hop_and_reach(rate)

    def read(start: int, stop: int) -> Floats:
        first = (start - reach) // hop * hop
        y = linear.scaled(linear.read(first, -(-(stop + reach) // hop) * hop))
        with one_thread():
            return instantaneous.unmix(y, matrix, rate)[:, start - first : stop - first] / gains[:, None]

    return read


def _blocks(recording: Recording, read: Reader, progress: Progress) -> Iterator[Floats]:
    for start, stop in recording.spans():
        progress("audio", start / recording.info.frames)
        yield np.ascontiguousarray(np.nan_to_num(read(start, stop).T.astype(np.float32), copy=False))
    progress("audio", 1.0)
