"""Tell a calibration that was made in other units than the recording's, such as int16 against a file's ±1."""

from collections.abc import Iterator, Sequence

import numpy as np

from pnlcore.recording.recording import Recording
from pnlcore.result import Notice

_FAR = 30.0  # times the calibrated range: 8-bit integers are 128 times a file's units
_FAINT = 2e-4  # of that range: 74 dB down is no quiet take
_INTEGER_PEAK = 16.0  # audio in a file's units stays far below this


def other_units(recording: Recording, domains: Sequence[tuple[float, float]]) -> Iterator[Notice]:
    """`domains` holds the range over which each channel was calibrated."""
    extremes, calibrated = np.array([recording.low, recording.high]), float(np.abs(domains).max())
    peak = float(np.abs(extremes).max())
    if not np.ptp(extremes, axis=0).any():
        return
    fractions_under_integers = calibrated > max(_INTEGER_PEAK, _FAR * peak) and (extremes % 1).any()
    if peak > _FAR * calibrated or peak < _FAINT * calibrated or fractions_under_integers:
        yield Notice(
            "calibration_units",
            f"The calibration reaches {calibrated:.4g} and the recording {peak:.4g}, so they seem to be in different "
            "units, and the sensors are then not undone. Files are read with full scale at 1, and arrays are taken "
            "as they are: divide int16 samples by 32768, or calibrate again on audio in these units.",
        )
