"""Make the output audio in blocks, from the linear channels."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pnlcore.chain.high_pass import HEAD_SECONDS, Head, filtered
from pnlcore.damage.diagnosis import Diagnosis
from pnlcore.numerics.arrays import Floats, Progress
from pnlcore.numerics.threads import in_order
from pnlcore.params import Params
from pnlcore.recording.recording import Recording
from pnlcore.recording.views import Reader, spans_in_frames
from pnlcore.repair.linear_channels import LinearChannels
from pnlcore.result import Stream
from pnlcore.sources.mixing import Mixing


def render(diagnosis: Diagnosis, mixing: Mixing | None, params: Params, progress: Progress) -> Stream:
    """The linear channels, or with a `mixing` the sources. The recorder's high-pass stays in the output."""
    progress, shape, couplings = _rising(progress), diagnosis.sensor_output.info, diagnosis.couplings
    spans = None if mixing else spans_in_frames(params.spans, shape)
    linear = LinearChannels(diagnosis, params.restore_clipping, progress, centred=bool(mixing), spans=spans)
    read: Reader = linear.read
    if mixing:
        from pnlcore.separation.unmixing import unmixer  # a repair starts without it

        read, outputs = unmixer(linear, mixing, params, progress)
        shape = replace(shape, channels=outputs)
        if not params.remove_bleed:
            couplings = [couplings[params.reference_channel]] * outputs
    blocks = _blocks(diagnosis.sensor_output, read, progress)
    if any(couplings):
        blocks = filtered(
            blocks, [each.high_pass if each else None for each in couplings], _heads(diagnosis), shape.sample_rate
        )
    return Stream(blocks, shape, linear.restored_share, linear.warnings, None)


def _heads(diagnosis: Diagnosis) -> list[Head]:
    frames = round(HEAD_SECONDS * diagnosis.sensor_output.info.sample_rate)
    before, after = diagnosis.sensor_output.read(0, frames).T, diagnosis.recording.read(0, frames).T
    return [Head(each.high_pass, before[c], after[c]) for c, each in enumerate(diagnosis.couplings) if each]


def _rising(progress: Progress) -> Progress:
    """Restoration reports ahead of the blocks, and a stage's share must not fall."""
    most: dict[str, float] = {}

    def report(stage: str, done: float) -> None:
        most[stage] = max(most.get(stage, 0.0), done)
        progress(stage, most[stage])

    return report


def _blocks(recording: Recording, read: Reader, progress: Progress) -> Iterator[Floats]:
    def make(start: int, stop: int) -> Floats:
        block = np.stack(list(read(start, stop)), axis=1, dtype=np.float32)
        return block if np.isfinite(block).all() else np.nan_to_num(block, copy=False)

    for (start, _), block in zip(recording.spans(), in_order(make, recording.spans()), strict=True):
        progress("audio", start / recording.info.frames)
        yield block
    progress("audio", 1.0)
