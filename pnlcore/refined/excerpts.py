"""Choose the bounded set of frames on which the sensors are fitted."""

import numpy as np

from pnlcore.arrays import Floats, Ints
from pnlcore.recording import Recording
from pnlcore.stft import frame_length

FRAME_SECONDS = 0.032  # resolves a voice's harmonics, and a voice is steady for about that long

_FRAMES_PER_SECOND = 4  # the share taken of a long recording, between the next two bounds
_FEWEST, _MOST = 104, 384  # on five seconds of speech, twice the fewest gains under 1 dB
_ENOUGH = 48  # with fewer frames clear of the rails than this, shorter frames are tried
_SHORTEST = 64
_BALANCE_STEP = 1.0  # width of a class of frames, in the natural log of two channels' power ratio


def choose_excerpts(recording: Recording) -> Floats:
    """(channels, excerpts, length): loud frames with no sample at a rail. There may be none."""
    info = recording.info
    wanted = int(np.clip(_FRAMES_PER_SECOND * info.frames / info.sample_rate, _FEWEST, _MOST))
    length = frame_length(FRAME_SECONDS, info.sample_rate)
    while True:
        starts, clipped = _ranked_starts(recording, length)
        if len(starts) >= min(_ENOUGH, clipped) or length < 2 * _SHORTEST:
            break
        length //= 2
    excerpts = np.empty((info.channels, min(wanted, len(starts)), length), dtype=np.float32)
    for k, start in enumerate(np.sort(starts[:wanted]).tolist()):
        excerpts[:, k] = recording.read(start, start + length).T
    return excerpts


def _ranked_starts(recording: Recording, length: int) -> tuple[Ints, int]:
    """Starts of the usable half-overlapping frames, best first, and the number that were lost to clipping."""
    hop = length // 2
    _, power, lows, highs = (column[: recording.info.frames // hop] for column in recording.slices(hop))
    power = power[:-1] + power[1:]
    lows, highs = np.minimum(lows[:-1], lows[1:]), np.maximum(highs[:-1], highs[1:])
    clear = ((lows > recording.rails[:, 0]) & (highs < recording.rails[:, 1])).all(axis=1)
    usable = np.flatnonzero(clear & (power > 0).any(axis=1))
    if not len(usable):
        return usable, int((~clear).sum())
    power = power[usable] / (power.mean(axis=0) + 1e-300)
    rank = _rank(-power.sum(axis=1))
    # The curves' ends rest on the few frames that reach them.
    for reach in (*lows[usable].T, *-highs[usable].T):
        rank = np.minimum(rank, 4 * len(recording.rest) * _rank(reach))
    # Sources differ in the channels' balance. Each balance gets its loudest frames in, however rare or quiet it is.
    balance = np.round(np.log((power[:, 0] + 1e-12) / (power.mean(axis=1) + 1e-12)) / _BALANCE_STEP * 2)
    for value in np.unique(balance):
        members = np.flatnonzero(balance == value)
        rank[members] = np.minimum(rank[members], 8 * _rank(rank[members]))
    return usable[np.argsort(rank, kind="stable")] * hop, int((~clear).sum())


def _rank(values: Floats | Ints) -> Ints:
    rank = np.empty(len(values), dtype=np.int64)
    rank[np.argsort(values, kind="stable")] = np.arange(len(values))
    return rank
