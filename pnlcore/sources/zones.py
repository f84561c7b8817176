"""Time zones in which one source is alone, found on the linearised channels."""

from dataclasses import dataclass

import numpy as np

from pnlcore.chain.curve import Linearizer
from pnlcore.errors import InputError
from pnlcore.numerics.arrays import Floats, Ints, Progress
from pnlcore.numerics.compiled import kernel
from pnlcore.numerics.threads import in_order
from pnlcore.params import Params
from pnlcore.recording.recording import Recording
from pnlcore.sources.directions import Directions

_FEWEST_FRAMES = 16
_MOST_ZONES = 6_000_000  # bounds the memory; the defaults reach it after four hours
_NOISE_QUANTILE = 0.1  # of the power off the sources' directions: the zones below it hold only the sensors' noise
_NOISE_MARGIN = 2.0  # that much noise is forgiven
_ABOVE_NOISE = 15.0  # what is forgiven may hide another source of at most one part in this many


@dataclass(frozen=True, eq=False)
class Zones:
    """Every zone of the recording."""

    length: int
    hop: int
    confidence: Floats
    """The share of the zone's power that its nearest source holds, were the rest from the most similar source."""
    source: Ints
    accepted: Ints
    """Indices."""
    reach: Floats
    """(2, zones): the lowest and the highest sample of the reference channel."""
    slopes: Floats | None
    """With `zone_details`, (accepted, channels - 1): each linearised channel regressed on the reference."""


def find_zones(
    recording: Recording, linearize: Linearizer, directions: Directions, params: Params, progress: Progress
) -> Zones:
    info, columns = recording.info, np.ascontiguousarray(directions.columns)
    length = min(max(round(params.zone_seconds * info.sample_rate), _FEWEST_FRAMES), info.frames)
    hop = max(1, round(length * (1 - params.zone_overlap)))
    count = (info.frames - length) // hop + 1
    if count > _MOST_ZONES:
        raise InputError(
            "too_many_zones",
            f"These params give {count} zones, and the limit is {_MOST_ZONES}. "
            "Raise zone_seconds or lower zone_overlap.",
        )
    source = np.empty(count, dtype=np.int8)
    measures = np.empty((4 + info.channels * params.zone_details, count), dtype=np.float32)
    # One talker's offset stays while another speaks, and must not count as a second source.
    offsets = np.float32(0) if recording.pauses is None else linearize(recording.pauses[None].astype(np.float32))

    def measure(start: int, stop: int) -> int:
        x = recording.read(start, stop + length - 1)
        if len(x) >= length:
            y = (linearize(x) - offsets) / directions.scales.astype(np.float32)[:, None]
            _measure(y, x, params.reference_channel, columns, length, hop, start // hop, source, measures)
        return start

    for start in in_order(measure, recording.spans(hop)):
        progress("zones", start / info.frames)
    power, off = measures[0], measures[1]
    similarity = (columns.T @ columns - np.eye(columns.shape[1])) ** 2
    visible = np.maximum(1 - similarity.max(axis=1), 1e-6).astype(np.float32)[source]  # of the most similar source
    noise = _NOISE_MARGIN * np.quantile(off, _NOISE_QUANTILE)
    unexplained = np.where(power * visible > _ABOVE_NOISE * noise, np.maximum(off - noise, 0), off)
    confidence = np.clip(1 - (unexplained + 1e-30) / (power * visible + 1e-30), 0, 1)
    accepted = np.flatnonzero(confidence > params.min_confidence)
    slopes = None
    if params.zone_details:
        slopes = measures[4:, accepted].T * (directions.scales / directions.scales[params.reference_channel])
        slopes = np.delete(slopes, params.reference_channel, axis=1)
    return Zones(length, hop, confidence, source, accepted, measures[2:4], slopes)


@kernel
def _measure(
    y: Floats, x: Floats, reference: int, columns: Floats, length: int, hop: int, first: int, source: Ints, out: Floats
) -> None:
    """For each zone: its nearest source, its power, the power off that source, the reference channel's extremes,
    and the channels' slopes if `out` has rows for them.
    """
    channels, sources = columns.shape
    r = np.empty((channels, channels))
    for zone in range((y.shape[1] - length) // hop + 1):
        start, power, best = zone * hop, 0.0, -1.0
        for i in range(channels):
            for j in range(i + 1):
                a, b, total = y[i, start : start + length], y[j, start : start + length], 0.0
                for t in range(length):
                    total += np.float64(a[t]) * np.float64(b[t])
                r[i, j] = r[j, i] = total
            power += r[i, i]
        for k in range(sources):
            along = 0.0
            for i in range(channels):
                for j in range(channels):
                    along += columns[i, k] * r[i, j] * columns[j, k]
            if along > best:
                best, source[first + zone] = along, k
        low = high = x[start, reference]
        for t in range(start, start + length):
            low, high = min(low, x[t, reference]), max(high, x[t, reference])
        out[0, first + zone], out[1, first + zone] = power, max(power - best, 0.0)
        out[2, first + zone], out[3, first + zone] = low, high
        for i in range(len(out) - 4):
            out[4 + i, first + zone] = r[i, reference] / (r[reference, reference] + 1e-20 * power + 1e-300)
