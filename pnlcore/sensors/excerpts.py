"""Choose the bounded set of frames on which the sensors are fitted."""

from collections.abc import Sequence

import numpy as np

from pnlcore.numerics.arrays import Floats, Ints
from pnlcore.numerics.stft import frame_length, sine_window
from pnlcore.recording.facts import Recording
from pnlcore.recording.masking import clear_of_rails

_FRAME_SECONDS = 0.032  # resolves a voice's harmonics, and a voice is steady for about that long
_FRAMES_PER_SECOND = 4  # taken of a long recording, between the next two bounds
_FEWEST, _MOST = 104, 384  # on five seconds of speech, twice the fewest gains under 1 dB
_BESIDE_FAVOURED = 32  # enough to reach the curves' ends
_BALANCE_STEP = 1.0  # width of a class of frames, in the log of the ratio of the first channel's power to the others'
_BALANCE_TURN = 8  # each class gets one in about this many frames
_CLIPPED_TURN = 2  # clipped frames get one for this many clear ones, while those last
_LEAST_WINDOW = 0.05  # share of a window's power that must be left once its clipped samples are faded out


def choose_excerpts(recording: Recording, favoured: Sequence[tuple[int, int]]) -> tuple[Floats, Floats]:
    """Loud frames, (channels, excerpts, length), and a window for each that is 0 at its clipped samples.

    Where spans of the recording are favoured, most frames come from those.
    """
    info = recording.info
    wanted = int(np.clip(_FRAMES_PER_SECOND * info.frames / info.sample_rate, _FEWEST, _MOST))
    length = frame_length(_FRAME_SECONDS, info.sample_rate)
    ranked = _ranked_starts(recording, length // 2)
    added = [ranked[(ranked >= start) & (ranked < stop)][: _MOST // max(len(favoured), 2)] for start, stop in favoured]
    starts = np.unique(np.concatenate([ranked[: _BESIDE_FAVOURED if favoured else wanted], *added])).tolist()
    x = np.array([recording.read(start, start + length) for start in starts], dtype=np.float32)
    window = sine_window(length, 2)
    windows = clear_of_rails(recording, x.reshape(-1, info.channels)).reshape(-1, length) * window
    kept = (windows**2).sum(axis=1) > _LEAST_WINDOW * (window @ window)
    return x.reshape(-1, length, info.channels)[kept].transpose(2, 0, 1), windows[kept]


def _ranked_starts(recording: Recording, hop: int) -> Ints:
    """Starts of the frames of two hops that are not silent, best first."""
    _, power, lows, highs = (column[: recording.info.frames // hop] for column in recording.slices(hop))
    power = (power[:-1] + power[1:]) / (power.sum(axis=0) / max(len(power), 1) + 1e-300)
    lows, highs = np.minimum(lows[:-1], lows[1:]), np.maximum(highs[:-1], highs[1:])
    clear = ((lows > recording.rails[:, 0]) & (highs < recording.rails[:, 1])).all(axis=1)
    audible = (power > 0).any(axis=1)
    ours, clipped = np.flatnonzero(audible & clear), np.flatnonzero(audible & ~clear)
    # The loudest clipped frames have the least left, so those are taken evenly instead.
    shuffled = np.argsort(np.arange(len(clipped)) * 0.618 % 1)
    rank = np.concatenate([_rank_clear(power[ours], lows[ours], highs[ours]), _CLIPPED_TURN * shuffled])
    return np.concatenate([ours, clipped])[np.argsort(rank, kind="stable")] * hop


def _rank_clear(power: Floats, lows: Floats, highs: Floats) -> Ints:
    rank = _rank(-power.sum(axis=1))
    # The curves' ends rest on the few frames that reach them.
    for reach in (*lows.T, *-highs.T):
        rank = np.minimum(rank, 4 * power.shape[1] * _rank(reach))
    # Sources differ in the channels' balance. Each balance gets its loudest frames in, however rare or quiet it is.
    balance = np.round(np.log((power[:, 0] + 1e-12) / (power[:, 1:].mean(axis=1) + 1e-12)).clip(-4, 4) / _BALANCE_STEP)
    for value in np.unique(balance):
        members = np.flatnonzero(balance == value)
        rank[members] = np.minimum(rank[members], _BALANCE_TURN * _rank(rank[members]))
    return _rank(rank)


def _rank(values: Floats | Ints) -> Ints:
    rank = np.empty(len(values), dtype=np.int64)
    rank[np.argsort(values, kind="stable")] = np.arange(len(values))
    return rank
