"""Time zones in which one source of a room is much louder than the rest."""

from dataclasses import dataclass

import numpy as np

from pnlcore.numerics.arrays import Floats, Ints, Progress
from pnlcore.numerics.hermitian import squared
from pnlcore.numerics.threads import in_order
from pnlcore.params import Params
from pnlcore.recording.recording import Recording
from pnlcore.result import AudioInfo
from pnlcore.sources.room.finding import Room
from pnlcore.sources.room.sampling import Reader

_NOISE_QUANTILE = 0.05  # of the steps' power: those below it hold only the room's noise
_NOISE_RANGE = (1e-4, 3e-3)  # of the mean power; a recording with no pauses has a higher quantile that is no noise


@dataclass(frozen=True, eq=False)
class Dominance:
    length: int
    hop: int
    confidence: Floats
    """Of every zone: r² / (1 + r²), where its loudest source has r times the power of all else. 0.99 is 10 dB."""
    accepted: int
    starts: Ints
    """From here on, of each run of accepted zones that have the same source."""
    stops: Ints
    run_confidence: Floats
    source: Ints


def find_dominance(power: Floats, step: int, info: AudioInfo, params: Params) -> Dominance:
    """`power` is (sources, steps). Step t is centred on frame t * step."""
    total = power.sum(axis=0)
    noise = np.clip(np.quantile(total, _NOISE_QUANTILE), *np.multiply(_NOISE_RANGE, total.mean())) + 1e-30
    length = min(max(round(params.zone_seconds * info.sample_rate), 2 * step), info.frames)
    hop = max(round(length * (1 - params.zone_overlap)), step // 2)
    starts = np.arange(0, info.frames - length + 1, hop)
    edges = (np.arange(power.shape[1] + 1) - 0.5) * step
    energy = np.cumsum(np.pad(power, ((0, 0), (1, 0))), axis=1, dtype=float) * step / length
    power = np.array([np.interp(starts + length, edges, own) - np.interp(starts, edges, own) for own in energy])
    loudest = power.max(axis=0).clip(0)
    confidence = loudest**2 / (loudest**2 + (power.sum(axis=0) - loudest + noise) ** 2)
    labels = np.where(confidence > params.min_confidence, power.argmax(axis=0), -1)
    first = np.flatnonzero(np.diff(labels, prepend=-2))
    sizes = np.diff(first, append=len(labels))
    means = np.add.reduceat(confidence, first) / sizes
    kept = labels[first] >= 0
    first, sizes, means = first[kept], sizes[kept], means[kept]
    stops = starts[first + sizes - 1] + length
    return Dominance(length, hop, confidence, int(sizes.sum()), starts[first], stops, means, labels[first])


def source_powers(recording: Recording, read: Reader, room: Room, progress: Progress) -> Floats:
    """(sources, steps), on the room's grid."""
    hop, reach = room.grid.hop, room.reach

    def measure(start: int, stop: int) -> Floats:
        spectra = room.grid.analyze(read(start - reach * hop, stop + reach * hop))
        # Shares are probabilities, and leave some to a source that is silent. Squared, they are nearer to the powers.
        shares = room.shares(spectra) ** 2
        power = squared(spectra[:, :, : room.grid.bins]).sum(axis=0) / shares.sum(axis=0)
        steps = -(-(stop - start) // hop) + (stop == recording.info.frames)
        return np.einsum("ktf,tf->kt", shares, power)[:, reach : reach + steps]

    parts = []
    for (start, _), part in zip(recording.spans(hop), in_order(measure, recording.spans(hop)), strict=True):
        progress("zones", start / recording.info.frames)
        parts.append(part)
    return np.concatenate(parts, axis=1)
