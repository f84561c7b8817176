"""Warn when a recording does not look like one from the rig that a calibration describes."""

from collections.abc import Iterator

import numpy as np

from pnlcore.calibration import Calibration
from pnlcore.chain.curve import Linearizer
from pnlcore.numerics.blas import one_thread
from pnlcore.recording.masking import clear_of_rails
from pnlcore.recording.passages import useful_band
from pnlcore.recording.recording import BLOCK_SAMPLES, Recording
from pnlcore.result import Notice
from pnlcore.sources.patches import find_patches
from pnlcore.sources.peaks import SIGNIFICANT, find_peaks

_LEAST_SECONDS, _SECONDS = 0.5, 4.0  # of the recording, and of the passage that is searched for sources
_STRONG = 0.02  # share of the passage's power
_ELSEWHERE = np.cos(np.radians(4.0))


def disagreements(recording: Recording, rig: Calibration, beaten: bool, separating: bool) -> Iterator[Notice]:
    """`beaten` says that one of its curves lost the comparison. Only separation needs the sources to stay in place."""
    if recording.info.frames < _LEAST_SECONDS * recording.info.sample_rate or not recording.slice_power.any(0).all():
        return
    with one_thread():
        if beaten:
            cause = "it was not overloaded in the same way, or its level was changed afterwards"
        elif separating and _has_other_source(recording, rig):
            cause = "a source comes from a new direction, so the sources or the order of the channels differ"
        else:
            return
    yield Notice(
        "unlike_calibration",
        f"The calibration does not suit this recording: {cause}. Leave the calibration out, or make a new one.",
    )


def _has_other_source(recording: Recording, rig: Calibration) -> bool:
    if (matrix := rig.mixing.matrix) is None:
        return False
    info, size = recording.info, recording.slice_frames
    length = int(min(_SECONDS * info.sample_rate, 2 * BLOCK_SAMPLES / info.channels))
    start = int(np.convolve(recording.loudness, np.ones(length // size), "valid").argmax()) * (length < info.frames)
    x = recording.read(start * size, start * size + length)
    y = Linearizer(rig.sensors)(x)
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
