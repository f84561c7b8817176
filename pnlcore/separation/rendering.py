"""Make the output audio in blocks, from the linear channels."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from pnlcore.calibration import Calibration
from pnlcore.chain.chain import Sensor
from pnlcore.chain.curve import Linearizer
from pnlcore.numerics.arrays import Floats, Progress
from pnlcore.numerics.blas import one_thread
from pnlcore.numerics.threads import in_order
from pnlcore.params import Params
from pnlcore.recording.recording import Recording
from pnlcore.repair.linear_channels import Undone
from pnlcore.result import Stream
from pnlcore.separation import instantaneous
from pnlcore.separation.convolutive import RoomFilter
from pnlcore.sources.room.finding import Room, find_room, scaled_reader
from pnlcore.sources.room.sampling import Reader, join


def render(task: str, recording: Recording, rig: Calibration, params: Params, progress: Progress) -> Stream:
    """The identification and its warnings are left for the caller to fill in."""
    progress = _rising(progress)
    linear, shape = Undone(recording, rig.sensors, params.restore_clipping, progress), recording.info
    read: Reader = linear.read
    if task == "separate":
        if rig.matrix is None:
            room = rig.room or _room_of(recording, rig, params, progress)
            read, sources = _room_unmixer(linear, rig.sensors, room, params.reference_channel), len(room.delays)
        else:
            read, sources = _unmixer(linear, rig.matrix, params), rig.matrix.shape[1]
        shape = replace(shape, channels=sources)
    return Stream(_blocks(recording, read, progress), shape, linear.restored_share, linear.warnings, None)


def _rising(progress: Progress) -> Progress:
    """Restoration reports ahead of the blocks, and a stage's share must not fall."""
    most: dict[str, float] = {}

    def report(stage: str, done: float) -> None:
        most[stage] = max(most.get(stage, 0.0), done)
        progress(stage, most[stage])

    return report


def _unmixer(linear: Undone, matrix: Floats, params: Params) -> Reader:
    """Each block is made with a margin as wide as the separation reaches, on the whole recording's grid of frames."""
    rate = linear.recording.info.sample_rate
    gains = np.linalg.norm(matrix / linear.levels, axis=0)
    matrix = matrix / linear.levels / gains
    hop, reach = (1, 0) if instantaneous.invertible(matrix) else instantaneous.hop_and_reach(rate)

    def read(start: int, stop: int) -> Floats:
        first = (start - reach) // hop * hop
        y = linear.scaled(linear.read(first, -(-(stop + reach) // hop) * hop))
        with one_thread():
            sources = instantaneous.unmix(y, matrix, rate)[:, start - first : stop - first]
        if not params.sum_to_reference:
            return sources / gains[:, None]
        reference = params.reference_channel
        stems = _summing_to(y[reference, start - first : stop - first], sources, matrix[reference])
        return stems * linear.levels[reference]

    return read


def _summing_to(channel: Floats, sources: Floats, gains: Floats) -> Floats:
    """Each source at its gain in the channel. What they leave of it, mostly noise, goes to them by their gains."""
    stems, squares = sources * gains[:, None], gains[:, None] ** 2 + 1e-30
    return stems + squares / squares.sum() * (channel - stems.sum(axis=0))


def _room_of(recording: Recording, rig: Calibration, params: Params, progress: Progress) -> Room:
    with one_thread():
        return find_room(
            recording, Linearizer(rig.sensors), rig.n_sources or params.n_sources, params.reference_channel, progress
        )


def _room_unmixer(linear: Undone, sensors: Sequence[Sensor], room: Room, reference: int) -> Reader:
    """The sources always add up to the reference channel."""
    if len(room.delays) == 1:
        return lambda start, stop: linear.read(start, stop)[reference, None]
    rate, scales = linear.recording.info.sample_rate, room.scales.astype(np.float32)[:, None]
    # A long recording's passages lie scattered, and restoring each would cost more than it gains.
    whole = room.passages == ((0, linear.recording.info.frames),)

    def scaled(start: int, stop: int) -> Floats:
        return linear.scaled(linear.read(start, stop)) * (linear.levels / scales)

    with one_thread():
        source = scaled if whole else scaled_reader(linear.recording, Linearizer(sensors), room.scales)
        unmix = RoomFilter.learn(room, join(source, room.passages, rate), rate)

    def read(start: int, stop: int) -> Floats:
        hop, frames = unmix.grid.hop, linear.recording.info.frames
        first = max(start - unmix.reach, -unmix.grid.length // 2) // hop * hop
        y = scaled(first, min(stop + unmix.reach, frames + unmix.grid.length // 2))
        return unmix(y, reference)[:, start - first : stop - first] * scales[reference]

    return read


def _blocks(recording: Recording, read: Reader, progress: Progress) -> Iterator[Floats]:
    def make(start: int, stop: int) -> Floats:
        block = np.stack(list(read(start, stop)), axis=1, dtype=np.float32)
        return block if np.isfinite(block).all() else np.nan_to_num(block, copy=False)

    for (start, _), block in zip(recording.spans(), in_order(make, recording.spans()), strict=True):
        progress("audio", start / recording.info.frames)
        yield block
    progress("audio", 1.0)
