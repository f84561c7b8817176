"""Turn the linear channels into sources, through a matrix or a room, or into tracks without bleed."""

from collections.abc import Callable
from functools import partial

import numpy as np

from pnlcore.numerics.arrays import Floats, Progress
from pnlcore.numerics.blas import one_thread
from pnlcore.params import Params
from pnlcore.repair.linear_channels import LinearChannels
from pnlcore.separation import instantaneous
from pnlcore.separation.bleed import BleedFilter
from pnlcore.separation.convolutive import RoomFilter
from pnlcore.separation.following import follow
from pnlcore.sources.mixing import Mixing
from pnlcore.sources.room.finding import Room, find_room, sample_room, scaled_reader
from pnlcore.sources.room.sampling import Passages, Reader, join
from pnlcore.sources.room.spectra import Grid
from pnlcore.sources.talkers import Talkers, find_talkers


def unmixer(linear: LinearChannels, mixing: Mixing, params: Params, progress: Progress) -> tuple[Reader, int]:
    """What reads any stretch of the output, as (outputs, frames), and how many outputs there are."""
    if params.remove_bleed:
        with one_thread():
            talkers = mixing.talkers or find_talkers(linear.recording, linear.linearize, progress)
        return _bleed_remover(linear, talkers), linear.recording.info.channels
    if mixing.matrix is not None:
        return _matrix_unmixer(linear, mixing.matrix, params), mixing.matrix.shape[1]
    count, reference = mixing.n_sources or params.n_sources, params.reference_channel
    with one_thread():
        room = mixing.room or find_room(
            sample_room(linear.recording, linear.linearize, count, progress), count, reference, progress
        )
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
    info = linear.recording.info
    scaled, passages = _scaled(linear, room.scales, room.passages)
    with one_thread():
        unmix = RoomFilter.learn(room, passages, info.sample_rate)
    if room.moved.any():
        read = follow(scaled, info.frames, room, unmix, reference)
    else:
        read = _with_margins(partial(unmix, reference=reference), scaled, unmix.grid, unmix.reach, info.frames)
    return lambda start, stop: read(start, stop) * np.float32(room.scales[reference])


def _bleed_remover(linear: LinearChannels, talkers: Talkers) -> Reader:
    if not len(talkers.microphones):
        return linear.read
    info = linear.recording.info
    scaled, passages = _scaled(linear, talkers.scales, talkers.passages)
    with one_thread():
        remove = BleedFilter.learn(passages, talkers.microphones, talkers.gains, info.sample_rate)
    read = _with_margins(remove, scaled, remove.grid, remove.reach, info.frames)
    return lambda start, stop: read(start, stop) * talkers.scales.astype(np.float32)[:, None]


def _scaled(linear: LinearChannels, scales: Floats, passages: Passages) -> tuple[Reader, Floats]:
    """What reads the channels divided by `scales`, and those passages of them."""
    info = linear.recording.info

    def read(start: int, stop: int) -> Floats:
        return linear.scaled(linear.read(start, stop)) * (linear.levels / scales.astype(np.float32)[:, None])

    # A long recording's passages lie scattered, and restoring each would cost more than it gains.
    source = read if passages == ((0, info.frames),) else scaled_reader(linear.recording, linear.linearize, scales)
    with one_thread():
        return read, join(source, passages, info.sample_rate)


def _with_margins(apply: Callable[[Floats], Floats], source: Reader, grid: Grid, reach: int, frames: int) -> Reader:
    def read(start: int, stop: int) -> Floats:
        first = max(start - reach, -grid.length // 2) // grid.hop * grid.hop
        y = source(first, min(stop + reach, frames + grid.length // 2))
        with one_thread():
            return apply(y)[:, start - first : stop - first]

    return read
