"""Choose the length of the frames from the sound."""

import numpy as np
import scipy.fft
from numpy.lib.stride_tricks import sliding_window_view

from pnlcore.numerics.arrays import Floats
from pnlcore.numerics.stft import frame_length, sine_window
from pnlcore.sensors.declipping.unknowns import Unknowns

_SECONDS = 0.032 * 2.0 ** np.arange(4)
_PLACES = 24  # at which the sound is looked at
_FLOOR = 0.01  # share of the mean power under which a bin tells nothing of the crests
_LONGER = 0.03  # share of the cost that a frame twice as long may add: long frames see through more


def code_lengths(y: Floats, unknowns: Unknowns, rate: int) -> Floats:
    lengths = [frame_length(seconds, rate) for seconds in _SECONDS]
    span = 2 * lengths[-1]
    chosen = np.linspace(0, len(unknowns) - 1, _PLACES).astype(int)
    pieces = sliding_window_view(np.pad(y, ((0, 0), (span, span))), span, axis=1)
    pieces = pieces[unknowns.channels[chosen], unknowns.times[chosen] + span // 2] * sine_window(span)
    pieces /= np.sqrt(np.mean(pieces**2, axis=1, keepdims=True)) + np.float32(1e-20)
    costs = []
    for length in lengths:
        frames = sliding_window_view(np.pad(pieces, ((0, 0), (length // 2, length))), length, axis=1)[:, :: length // 2]
        power = np.abs(scipy.fft.rfft(frames * sine_window(length))) ** 2 / (length / 2)
        costs.append(np.log1p(power / _FLOOR).sum())
    return np.log(costs)


def frame_seconds(y: Floats, unknowns: Unknowns, rate: int) -> float:
    return float(_SECONDS[np.argmin(code_lengths(y, unknowns, rate) - _LONGER * np.arange(len(_SECONDS)))])
