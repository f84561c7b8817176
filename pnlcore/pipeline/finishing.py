"""Put a repair into the recording: within its regions and the caller's spans, and nowhere else."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from pnlcore.damage.damage_map import DamageMap
from pnlcore.numerics.arrays import Floats, Samples
from pnlcore.numerics.runs import merged
from pnlcore.params import Params
from pnlcore.recording.recording import Recording, read_frames
from pnlcore.recording.views import Span, spans_in_frames
from pnlcore.result import AudioInfo, Inspection, Notice

_PAST_THE_END = 0.05  # seconds, by which a length that was rounded may be off
_SPAN_FADE_SECONDS = 0.005  # within a span, so that one which cuts through a crest makes no click


def within_reach(params: Params, info: AudioInfo, report: Inspection | None) -> tuple[Params, list[Notice]]:
    """The params, with no span left where the overload is too slight to repair, and what to tell of the spans."""
    level, least = report.distortion_db if report else None, params.min_distortion_db
    if level is not None and least is not None and level < least:
        told = f"The distortion of the whole recording is {level:.1f} dB, under the {least:g} dB from which to repair."
        return replace(params, spans=[]), [Notice("little_distortion", f"{told} It is left as it is.")]
    seconds = info.frames / info.sample_rate
    if late := [span for span in params.spans or () if span[1] > seconds + _PAST_THE_END]:
        start, stop = max(late)
        told = f"The span from {start:g} to {stop:g} s {'starts' if start >= seconds else 'stops'} after the recording"
        return params, [Notice("span_past_end", f"{told}, which lasts {seconds:.2f} s. Spans count in seconds.")]
    return params, []


def finished(blocks: Iterable[Floats], stored: Recording, damage: DamageMap, params: Params) -> Iterator[Floats]:
    repaired = [region for region in damage.regions if region.repairable]
    regions = [merged((r.start, r.stop) for r in repaired if r.channel == c) for c in range(stored.info.channels)]
    return put_in(blocks, stored.samples, stored.info, regions, damage.blend // 4, params)


def put_in(
    blocks: Iterable[Floats],
    stored: Samples,
    info: AudioInfo,
    regions: Sequence[list[Span]],
    blend: int,
    params: Params,
) -> Iterator[Floats]:
    """`regions` are those of each channel. The repair fades in and out over `blend` frames inside them."""
    start, spans, fade = 0, spans_in_frames(params.spans, info), round(_SPAN_FADE_SECONDS * info.sample_rate)
    for block in blocks:
        stop = start + len(block)
        before = read_frames(stored, start, stop)
        after, chosen = before.copy(), 1 if spans is None else _shares(spans, start, stop, fade, info.frames)
        for c, own in enumerate(regions):
            if spans is None and own == [(0, info.frames)]:
                after[:, c] = block[:, c]
            elif (shares := chosen * _shares(own, start, stop, blend, info.frames)).any():
                np.copyto(after[:, c], block[:, c], where=shares == 1)
                fading = np.flatnonzero((shares > 0) & (shares < 1))
                after[fading, c] += shares[fading] * (block[fading, c] - before[fading, c])
        yield after - before if params.changes_only else after
        start = stop


def _shares(spans: list[Span], start: int, stop: int, fade: int, frames: int) -> Floats:
    """0 outside the spans and 1 within, but for `fade` frames inside each end that is not the recording's."""
    shares = np.zeros(stop - start, dtype=np.float32)
    for first, last in (span for span in spans if span[0] < stop and start < span[1]):
        times = np.arange(max(first, start), min(last, stop))
        inside = np.minimum(times - (first if first else -fade) + 1, (last if last < frames else last + fade) - times)
        shares[times[0] - start :][: len(times)] = np.minimum(inside / (fade + 1), 1)
    return shares
