"""Turn the linear channels into sources, through a matrix or a room."""

import numpy as np

from pnlcore.numerics.arrays import Floats, Progress
from pnlcore.numerics.blas import one_thread
from pnlcore.params import Params
from pnlcore.repair.linear_channels import LinearChannels
from pnlcore.separation import instantaneous
from pnlcore.separation.convolutive import RoomFilter
from pnlcore.sources.mixing import Mixing
from pnlcore.sources.room.finding import Room, find_room, scaled_reader
from pnlcore.sources.room.sampling import Reader, join


def unmixer(linear: LinearChannels, mixing: Mixing, params: Params, progress: Progress) -> tuple[Reader, int]:
    """What reads any stretch of the output, as (outputs, frames), and how many outputs there are."""
    if mixing.matrix is not None:
        return _matrix_unmixer(linear, mixing.matrix, params), mixing.matrix.shape[1]
    count, reference = mixing.n_sources or params.n_sources, params.reference_channel
    with one_thread():
        room = mixing.room or find_room(linear.recording, linear.linearize, count, reference, progress)
    return _room_unmixer(linear, room, reference), len(room.delays)


def _matrix_unmixer(linear: LinearChannels, matrix: Floats, params: Params) -> Reader:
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


def _room_unmixer(linear: LinearChannels, room: Room, reference: int) -> Reader:
    """The sources always add up to the reference channel."""
    if len(room.delays) == 1:
        return lambda start, stop: linear.read(start, stop)[reference, None]
    rate, scales = linear.recording.info.sample_rate, room.scales.astype(np.float32)[:, None]
    # A long recording's passages lie scattered, and restoring each would cost more than it gains.
    whole = room.passages == ((0, linear.recording.info.frames),)

    def scaled(start: int, stop: int) -> Floats:
        return linear.scaled(linear.read(start, stop)) * (linear.levels / scales)

    with one_thread():
        source = scaled if whole else scaled_reader(linear.recording, linear.linearize, room.scales)
        unmix = RoomFilter.learn(room, join(source, room.passages, rate), rate)

    def read(start: int, stop: int) -> Floats:
        hop, frames = unmix.grid.hop, linear.recording.info.frames
        first = max(start - unmix.reach, -unmix.grid.length // 2) // hop * hop
        y = scaled(first, min(stop + unmix.reach, frames + unmix.grid.length // 2))
        return unmix(y, reference)[:, start - first : stop - first] * scales[reference]

    return read
