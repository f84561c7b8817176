"""Which channels are restored together: a few that hear the same sound, as the cost grows with the square."""

from itertools import combinations

import numpy as np
from scipy.fft import rfft

from pnlcore.numerics.stft import sine_window
from pnlcore.recording.passages import draw_runs
from pnlcore.recording.recording import Recording

_LARGEST = 4  # of a group that is the whole recording. Those of a larger one hold half as many
_DRAWS, _FRAMES, _BINS = 48, 2048, 16
_RELATED = 0.3  # coherence of the loud bands. That of unrelated voices is about 0.2


def related_channels(recording: Recording) -> list[list[int]]:
    count = recording.info.channels
    if count == 1:
        return [[0]]
    runs = draw_runs(recording, _DRAWS, _FRAMES)[0].transpose(2, 0, 1).astype(float) - recording.rest[:, None, None]
    spectra = rfft(runs * sine_window(runs.shape[2], 2))
    bands = spectra[..., : spectra.shape[2] // _BINS * _BINS].reshape(count, -1, _BINS)
    shared = np.abs(np.einsum("ipk,jpk->ijp", bands, bands.conj())) ** 2
    power = np.sqrt(np.einsum("iip->ip", shared))
    both = power[:, None] * power + 1e-300
    coherence = (shared / both**0.75).sum(axis=2) / (both**0.25).sum(axis=2)
    groups, largest = [[c] for c in range(count)], count if count <= _LARGEST else _LARGEST // 2
    for a, b in sorted(combinations(range(count), 2), key=lambda pair: -coherence[pair]):
        first, second = (next(group for group in groups if c in group) for c in (a, b))
        if first is not second and len(first) + len(second) <= largest and coherence[a, b] > _RELATED:
            groups = [group for group in groups if group not in (first, second)] + [sorted(first + second)]
    return groups
