"""Make the output audio in blocks: undo the sensors, restore clipped samples, and separate."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pnlcore.calibration import Calibration
from pnlcore.numerics.arrays import Floats, Progress
from pnlcore.numerics.blas import one_thread
from pnlcore.recording.facts import Recording
from pnlcore.result import Stream
from pnlcore.sensors import declipping
from pnlcore.sensors.linearization import Linearizer
from pnlcore.separation import instantaneous

_LOUDEST = 1e6  # times the channel's level: keeps float32 spectra finite under any calibration


def render(task: str, recording: Recording, rig: Calibration, restore_clipping: bool, progress: Progress) -> Stream:
    """The warnings and the identification are left for the caller to fill in."""
    recording = _with_known_rails(recording, rig)
    restoring = restore_clipping and bool(recording.clipped_share.any())
    matrix = rig.matrix if task == "separate" else None
    shape = recording.info if matrix is None else replace(recording.info, channels=matrix.shape[1])
    blocks = _blocks(recording, Linearizer(rig.sensors), restoring, matrix, progress)
    return Stream(blocks, shape, float(recording.clipped_share.mean()) if restoring else 0.0, (), None)


def _with_known_rails(recording: Recording, rig: Calibration) -> Recording:
    """A rail that is touched too rarely to show in this recording is still known from the calibration."""
    extremes = np.stack([recording.low, recording.high], axis=1)
    rails = np.where(extremes == [sensor.rails for sensor in rig.sensors], extremes, recording.rails)
    if np.array_equal(rails, recording.rails):
        return recording
    recording = replace(recording, rails=rails)
    counts = [np.count_nonzero(recording.at_rail(recording.read(*span)), axis=1) for span in recording.spans()]
    return replace(recording, clipped_share=np.sum(counts, axis=0) / recording.info.frames)


def _blocks(
    recording: Recording, linearize: Linearizer, restoring: bool, matrix: Floats | None, progress: Progress
) -> Iterator[Floats]:
    """Each block is made with a margin as wide as the stages reach, on the whole recording's grid of frames."""
    rate = recording.info.sample_rate
    levels = _levels(recording, linearize)
    stages = [declipping.hop_and_reach(rate)] if restoring else []
    if matrix is not None:
        gains = np.linalg.norm(matrix / levels, axis=0)
        matrix = matrix / levels / gains
        stages += [] if instantaneous.invertible(matrix) else [instantaneous.hop_and_reach(rate)]
    grid = math.lcm(*(hop for hop, _ in stages))
    margin = -(-sum(reach for _, reach in stages) // grid) * grid
    for start, stop in recording.spans(grid):
        progress("audio", start / recording.info.frames)
        x = recording.read_padded(start - margin, -(-stop // grid) * grid + margin)
        y = linearize(x)
        if restoring or matrix is not None:
            y = np.clip(y, -_LOUDEST * levels, _LOUDEST * levels, out=y) / levels
            with one_thread():
                if restoring:
                    declipping.restore(y, recording.at_rail(x), rate)
                y = y * levels if matrix is None else instantaneous.unmix(y, matrix, rate) / gains[:, None]
        yield np.ascontiguousarray(np.nan_to_num(y[:, margin : margin + stop - start].T.astype(np.float32), copy=False))
    progress("audio", 1.0)


def _levels(recording: Recording, linearize: Linearizer) -> Floats:
    """(channels, 1): about each linearised channel's deviation. A power of two, so that scaling by it is exact."""
    deviation = np.sqrt(recording.slice_power.mean(axis=0))
    below, above = linearize(np.array([recording.rest - deviation, recording.rest + deviation], dtype=np.float32)).T
    level = np.where(above > below, above.astype(float) - below, 1.0) / 2
    return np.exp2(np.round(np.log2(level)).clip(-100, 100)).astype(np.float32)[:, None]
