"""Choose the bounded set of frames on which the sensors are fitted."""

import numpy as np

from pnlcore.numerics.arrays import Floats, Ints
from pnlcore.numerics.stft import frame_length, sine_window
from pnlcore.recording.masking import clear_of_rails
from pnlcore.recording.recording import Recording

_FRAME_SECONDS = 0.064  # a room needs this much; a voice alone does as well with half
_FRAMES_PER_SECOND = 2  # taken of a long recording, between the next two bounds
_FEWEST, _MOST = 54, 192  # on five seconds of speech, twice the fewest gains under 1 dB
_LEAST_LENGTHS = 6  # frames are shortened until the recording is this many of them long
_FAINT = 3e-4  # of the power at which most of the sound lies: fainter frames show only the noise and its steps
_BALANCE_STEP = 1.0  # width of a class of frames, in the log of the ratio of the first channel's power to the others'
_BALANCE_TURN = 8  # each class gets one in about this many frames
_CLIPPED_TURN = 2  # clipped frames get one for this many clear ones, while those last
_LEAST_WINDOW = 0.05  # share of a window's power that must be left once its clipped samples are faded out


def choose_excerpts(recording: Recording) -> tuple[Ints, Floats]:
    """The starts of loud frames, best first, and a window for each that is 0 at its clipped samples."""
    info = recording.info
    seconds = info.frames / info.sample_rate
    wanted = int(np.clip(_FRAMES_PER_SECOND * seconds, _FEWEST * (1.5 if info.channels == 1 else 1), _MOST))
    length = frame_length(min(_FRAME_SECONDS, seconds / _LEAST_LENGTHS), info.sample_rate)
    starts = _ranked_starts(recording, length // 2)[:wanted]
    window = sine_window(length, 2)
    windows = clear_of_rails(recording, read_excerpts(recording, starts, length)).reshape(-1, length) * window
    kept = (windows**2).sum(axis=1) > _LEAST_WINDOW * (window @ window)
    return starts[kept], windows[kept]


def read_excerpts(recording: Recording, starts: Ints, length: int) -> Floats:
    """(frames, channels), one excerpt after the other."""
    x = np.array([recording.read(start, start + length) for start in starts.tolist()], dtype=np.float32)
    return x.reshape(-1, recording.info.channels)


def _ranked_starts(recording: Recording, hop: int) -> Ints:
    """Starts of the frames of two hops that are not silent, best first."""
    _, power, lows, highs = (column[: recording.info.frames // hop] for column in recording.slices(hop))
    power = (power[:-1] + power[1:]) / (power.sum(axis=0) / max(len(power), 1) + 1e-300)
    lows, highs = np.minimum(lows[:-1], lows[1:]), np.maximum(highs[:-1], highs[1:])
    clear = ((lows > recording.rails[:, 0]) & (highs < recording.rails[:, 1])).all(axis=1)
    audible = (power > _FAINT * (power**2).sum(axis=0) / (power.sum(axis=0) + 1e-300)).any(axis=1)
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
    if power.shape[1] == 1:
        return _rank(rank)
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
