"""Warn when a recording does not look like one from the rig that a calibration describes."""

from collections.abc import Iterator

import numpy as np

from pnlcore.calibration import Calibration
from pnlcore.chain.curve import Linearizer
from pnlcore.estimation.distortion import incoherence
from pnlcore.numerics.arrays import Floats
from pnlcore.recording.masking import clear_of_rails
from pnlcore.recording.passages import draw_runs, useful_band
from pnlcore.recording.recording import BLOCK_SAMPLES, Recording
from pnlcore.result import Notice
from pnlcore.sources.patches import find_patches
from pnlcore.sources.peaks import SIGNIFICANT, find_peaks

_LEAST_SECONDS, _SECONDS = 0.5, 4.0  # of the recording, and of the passage that is searched for sources
_WORSE = 0.3  # rise of the incoherence
_STRONG = 0.02  # share of the passage's power
_ELSEWHERE = np.cos(np.radians(4.0))


def disagreements(recording: Recording, rig: Calibration, separating: bool) -> Iterator[Notice]:
    """Only separation needs the sources to have stayed in place."""
    if recording.info.frames < _LEAST_SECONDS * recording.info.sample_rate or not recording.slice_power.any(0).all():
        return
    if rig.mixing.matrix is None:  # both tests rest on channels that hear each source at the same instant
        return
    linearize = Linearizer(rig.sensors)
    if _bends_further(recording, linearize):
        cause = "its curves bend the recording instead of straightening it, so the sensors or their gains differ"
    elif separating and _has_other_source(recording, linearize, rig.mixing.matrix):
        cause = "a source comes from a direction that it does not hold, so the sources or the channels' order differ"
    else:
        return
    yield Notice("unlike_calibration", f"The calibration does not suit this recording: {cause}. Calibrate again.")


def _bends_further(recording: Recording, linearize: Linearizer) -> bool:
    runs, _ = draw_runs(recording, 48, 2048)
    x, channels = runs.reshape(-1, runs.shape[2]), runs.transpose(2, 0, 1)
    return incoherence(linearize(x).reshape(channels.shape)) - incoherence(channels) > _WORSE


def _has_other_source(recording: Recording, linearize: Linearizer, matrix: Floats) -> bool:
    info, size = recording.info, recording.slice_frames
    length = int(min(_SECONDS * info.sample_rate, 2 * BLOCK_SAMPLES / info.channels))
    start = int(np.convolve(recording.loudness, np.ones(length // size), "valid").argmax()) * (length < info.frames)
    x = recording.read(start * size, start * size + length)
    y = linearize(x)
    scales = y.std(axis=1, dtype=float)[:, None]
    if not scales.all():
        return False
    y = (y / scales * clear_of_rails(recording, x)).astype(np.float32)
    columns = matrix / scales
    columns /= np.linalg.norm(columns, axis=0)
    return any(
        peak.evidence > 2 * SIGNIFICANT and peak.power > _STRONG and np.abs(peak.direction @ columns).max() < _ELSEWHERE
        for peak in find_peaks(find_patches(y, info.sample_rate, useful_band(recording)))
    )
