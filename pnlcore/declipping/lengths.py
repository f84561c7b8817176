"""Choose the length of the frames: the one at which the spectra around the unknown samples are sparsest."""

import numpy as np

from pnlcore.declipping.unknowns import Unknowns
from pnlcore.numerics.arrays import Floats
from pnlcore.numerics.hermitian import squared
from pnlcore.numerics.stft import analyze, frame_length, frames_of, padded, sine_window

_SECONDS = 0.048, 0.096, 0.192  # speech, and music from lively to steady
_PLACES = 16  # at which the sound is looked at
_FLOOR = 0.01  # share of the mean power under which a bin tells nothing of the crests
_LONGER = 0.08  # share of the cost that a frame twice as long may add, as it also bridges longer gaps


def frame_seconds(y: Floats, unknowns: Unknowns, rate: int) -> float:
    lengths = [frame_length(seconds, rate) for seconds in _SECONDS]
    span = 2 * lengths[-1]
    chosen = np.linspace(0, len(unknowns) - 1, _PLACES).astype(int)
    cells = np.stack([unknowns.channels[chosen], unknowns.times[chosen] // lengths[0]])
    _, first, weights = np.unique(cells, return_index=True, return_counts=True, axis=1)  # places this near are alike
    chosen, pieces = chosen[first], frames_of(padded(y, span, span), span, 1)
    pieces = pieces[unknowns.channels[chosen], unknowns.times[chosen] + span // 2] * sine_window(span)
    pieces /= np.sqrt(np.mean(pieces**2, axis=1, keepdims=True)) + np.float32(1e-20)
    costs = []
    for length in lengths:
        spectra = analyze(padded(pieces, length // 2, length), sine_window(length), length // 2)
        costs.append(weights @ np.log1p(squared(spectra) / (_FLOOR * length / 2)).sum(axis=(1, 2)) + 1e-9)
    return _SECONDS[int(np.argmin(np.log(costs) - _LONGER * np.arange(len(costs))))]
