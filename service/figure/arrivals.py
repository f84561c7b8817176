"""What the figure shows of a room: how each source's zones reach the channels."""

import numpy as np

from pnlcore.hosting import Complexes, Ints, Samples, analyze, frame_length, sine_window

_FRAME_SECONDS = 0.064
_HIGHEST = 4000.0  # Hz
_FRAMES_READ = 120  # for each source


def zone_phases(
    samples: Samples, sample_rate: int, zones: Ints, sources: int, reference: int
) -> tuple[Complexes, float]:
    """(sources, channels, bins) and the Hz between bins: mean phasors against the reference, long if steady."""
    length = frame_length(_FRAME_SECONDS, sample_rate)
    bins = min(int(_HIGHEST * length / sample_rate), length // 2) + 1
    phases = np.zeros((sources, samples.shape[1], bins), np.complex64)
    for source in np.unique(zones[:, 2]) if samples.shape[0] >= length else ():
        own = zones[zones[:, 2] == source].tolist()
        starts = np.concatenate(
            [np.arange(start, max(stop - length, start) + 1, length // 4) for start, stop, _ in own]
        )
        starts = np.minimum(starts[:: 1 + len(starts) // _FRAMES_READ], samples.shape[0] - length)
        x = np.concatenate([samples[start : start + length] for start in starts.tolist()]).astype(float)
        spectra = analyze((x / (np.abs(x).max() or 1)).T, sine_window(length, 2), length)[:, :, :bins]
        cross = spectra * spectra[reference].conj()
        cross /= np.sqrt(np.abs(cross)) + 1e-30
        phases[source] = cross.sum(axis=1) / (np.abs(cross).sum(axis=1) + 1e-30)
    return phases, sample_rate / length
