"""Report on a recording, and keep a repair within its spans."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pnlcore.numerics.arrays import Floats
from pnlcore.numerics.runs import runs_of
from pnlcore.params import Params
from pnlcore.recording.recording import Recording
from pnlcore.recording.views import overlaps
from pnlcore.result import Identification, Inspection, Region, Stream


def report_on(whole: Recording, found: Identification | None) -> Inspection:
    size, regions, frames = whole.info.sample_rate // 4, [], whole.info.frames
    lows, highs = whole.slices(size)[2:]
    for c in range(whole.info.channels):
        runs = runs_of((lows[:, c] <= whole.rails[c, 0]) | (highs[:, c] >= whole.rails[c, 1])) * size
        regions += [Region(c, start, min(stop, frames), "clipping", -12.0, True) for start, stop in runs.tolist()]
    for each in (found and found.inverse_nonlinearities) or ():
        if each.distortion > 0.01:
            regions.append(Region(each.channel, 0, frames, "saturation", float(20 * np.log10(each.distortion)), True))
    summary = "Overloaded. It can be repaired." if regions else "No overload was found."
    return Inspection(
        whole.info, "damaged" if regions else "clean", summary, tuple(sorted(regions, key=lambda r: r.start)), ()
    )


def finish(made: Stream, whole: Recording, params: Params) -> Stream:
    rate = whole.info.sample_rate
    spans = [(round(a * rate), round(b * rate)) for a, b in ([(0, 1e9)] if params.spans is None else params.spans)]

    def blocks() -> Iterator[Floats]:
        start = 0
        for block in made.blocks:
            before = whole.read(start, start + len(block))
            after = before.copy()
            for part in overlaps(spans, start, start + len(block)):
                after[part] = block[part]
            start += len(block)
            yield after - before if params.changes_only else after

    return replace(made, blocks=blocks())
