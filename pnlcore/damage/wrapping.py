"""Find the samples that overflowed. A rail that was stored with the wrong sign is the slightest case of that.

Each sample gets the number of turns under which its past predicts it best. A few such histories are followed at once,
so one wrong turn does not run on, and the predictors are learnt again from the best.
"""

from itertools import pairwise

import numpy as np
from scipy.fft import irfft, rfft
from scipy.linalg import solve_toeplitz

from pnlcore.chain.stage import SideBySide, Signal
from pnlcore.chain.wrap_around import WrapAround
from pnlcore.damage.stretch import Stretch, energy_of
from pnlcore.estimation.decision import decide
from pnlcore.numerics.arrays import Bools, Floats, Ints
from pnlcore.numerics.compiled import kernel
from pnlcore.numerics.runs import grown, runs_of
from pnlcore.numerics.stft import frames_of, sine_window
from pnlcore.recording.checks import open_recording
from pnlcore.recording.recording import Recording

_JUMP = 0.8  # of the range, from one sample to the next
_CALM, _CALM_SHARE, _TRIALS = 0.2, 0.1, 2  # a calm step, and what the search takes before it is tried on a few slices
_WHOLE_SCALE = 0.03  # a range this near a power of two is one
_FEWEST, _MOSTLY = 8, 0.6  # the same where the range is not a whole scale, as clicks and saturation also jump
_LONGEST = 128  # slices that are searched at once
_HOP_SECONDS, _ORDER, _ROUNDS = 0.004, 16, 3
_HISTORIES, _MOST_TURNS = 12, 4
_BEHIND, _PER_TURN = 30.0, 0.02  # costs: by which a history may trail the best, and of a sample that is a turn away
_SMOOTH, _SMOOTH_ERROR = 0.9, 0.01
_FLIPPED = 0.7  # with this share of the overflows on the very end of the scale, they are a rail with the wrong sign
_PREDICTED = 1.5  # fall in the log of the prediction's error where the jumps are
_INSIDE, _RETURNING = 0.3, 0.1  # of the period: a square wave never comes this near to 0, and other sound does often


def unwrapped(recording: Recording) -> tuple[Recording, list[Stretch]]:
    """The recording as a wider integer would have held it, and the stretches that overflowed."""
    rate, stretches, signals = recording.info.sample_rate, [], []
    for c in range(recording.info.channels):
        signals.append(Signal.of(recording.samples, c, rate))
        if found := _find_wraps(recording, c):
            signals[c] = found[0].unwrapped(signals[c])
            stretches += found[1]
    return open_recording(SideBySide(signals), rate, to_identify=False) if stretches else recording, stretches


def _find_wraps(recording: Recording, channel: int) -> tuple[WrapAround, list[Stretch]] | None:
    low, high, size = recording.low[channel], recording.high[channel], recording.slice_frames
    if low == high:
        return None
    scale = 2.0 ** np.round(np.log2(high - low))
    period = float(scale if abs((high - low) / scale - 1) < _WHOLE_SCALE else high - low)

    def turned(first: int, last: int) -> tuple[Floats, Ints]:
        lead = min(first, 1) * size
        x, own = (
            recording.read(first * size - lead, (last + 1) * size)[:, channel],
            slice(lead, lead + (last - first) * size),
        )
        return x[own], _turns((x.astype(float) - (low + high) / 2) / period, recording.info.sample_rate)[own]

    jumps, calm = _jumps(recording, channel, period)
    if calm.sum() <= (_CALM_SHARE * jumps.sum() if period == scale else _FEWEST + _MOSTLY * jumps.sum()):
        return None
    if not any(turned(k, k + 1)[1].any() for k in np.argsort(-calm, kind="stable")[:_TRIALS].tolist() if calm[k]):
        return None
    times, turns, stretches = [], [], []
    for first, last in _pieces(grown(jumps > 0, 3)):
        x, own = turned(first, last)
        if own.any():
            changes, start = np.flatnonzero(np.diff(own, prepend=0, append=0)), first * size
            times.append(start + changes)
            turns.append(np.append(own, 0)[changes])
            energies = energy_of(own * period), energy_of(x + own * period)
            stretches.append(Stretch(channel, start, start + len(own), "wrap_around", *energies))
    return (WrapAround(period, np.concatenate(times), np.concatenate(turns)), stretches) if stretches else None


def _jumps(recording: Recording, channel: int, period: float) -> Ints:
    """(2, slices): how many jumps each holds, and how many of those continue a calm climb against their direction."""
    (lows, highs), size = recording.slice_ends[:, channel].T, recording.slice_frames
    counts = np.zeros((2, len(lows)), dtype=int)
    for first, last in _pieces(
        np.maximum(highs, np.roll(highs, 1)) - np.minimum(lows, np.roll(lows, 1)) > _JUMP * period
    ):
        start = max(first * size - 1, 0)
        steps = np.pad(np.diff(recording.read(start, last * size)[:, channel]), 1) / period
        at = np.flatnonzero(np.abs(steps) > _JUMP)
        against, left = -np.sign(steps[at]) * steps[[at - 1, at + 1]], np.abs(1 - np.abs(steps[at]))
        np.add.at(counts[0], (start + at) // size, 1)
        np.add.at(counts[1], (start + at) // size, ((3 * against > left) & (against < _CALM)).any(axis=0))
    return counts


def _pieces(slices: Bools) -> list[tuple[int, int]]:
    return [
        piece for first, last in runs_of(slices).tolist() for piece in pairwise([*range(first, last, _LONGEST), last])
    ]


def _turns(x: Floats, sample_rate: int) -> Ints:
    """For samples in units of the period. All are 0 unless the jumps are an overflow."""
    hop = max(round(_HOP_SECONDS * sample_rate), 4 * _ORDER)
    recorded, plain = _predictors(x, hop)
    # Predictors that were learnt from overflows may keep them. Those of a smooth sound fail at a sibilant.
    smooth = np.tile(np.eye(_ORDER)[0] * _SMOOTH, (len(plain), 1)), np.full(len(plain), _SMOOTH_ERROR)
    limits = np.full((len(x), 2), [-_MOST_TURNS, _MOST_TURNS], dtype=np.float32)
    (_, first, errors), (_, second, others) = (_learnt(x, a, b, limits, hop) for a, b in ((recorded, plain), smooth))
    better = np.convolve(np.log(others / errors), np.ones(5))[2:-2] < 0
    turns, predictors, errors = _learnt(
        x, np.where(better[:, None], second, first), np.where(better, others, errors), limits, hop
    )
    at_ends = np.stack([x == x.max(), x == x.min()], axis=1)
    if turns.any() and at_ends[turns != 0].sum(axis=1).mean() > _FLIPPED:
        turns, _, errors = _learnt(x, predictors, errors, (at_ends * [-1, 1]).astype(np.float32), hop)
    places = np.flatnonzero(np.diff(turns))
    if not len(places):
        return 0 * turns
    overflow = decide("jumps", "an overflow", np.log(plain / errors)[np.unique(places // hop)].mean(), _PREDICTED)
    # Between two overflows the sound swings back. Turning a square wave would leave it level.
    inside = np.add.reduceat((np.abs(x) < _INSIDE) & (turns == 0), places, dtype=int)[:-1] > 0
    return turns if overflow and (len(places) < 3 or inside.mean() > _RETURNING) else 0 * turns


def _learnt(x: Floats, predictors: Floats, errors: Floats, limits: Floats, hop: int) -> tuple[Ints, Floats, Floats]:
    """The turns and their predictors, each in turn from the other. `limits` holds each sample's fewest and most."""
    turns = None
    for _ in range(_ROUNDS):
        before, turns = turns, _search(x, predictors, 0.5 / errors, limits, hop)
        if before is not None and np.array_equal(before, turns):
            break
        predictors, errors = _predictors(x + turns, hop)
    assert turns is not None
    return turns, predictors, errors


def _predictors(y: Floats, hop: int) -> tuple[Floats, Floats]:
    """For each hop: the weights of the past samples, the latest first, and the variance of the error."""
    frames = frames_of(np.pad(y, (hop + hop // 2, 3 * hop), "reflect"), 4 * hop, hop)[: -(-len(y) // hop)]
    lags = irfft(np.abs(rfft(frames * sine_window(4 * hop, 2), 6 * hop)) ** 2)[:, : _ORDER + 1] / (1.5 * hop)
    lags[:, 0] += 1e-5 * lags[:, 0] + 1e-9
    weights = np.array([solve_toeplitz(row[:-1], row[1:], check_finite=False) for row in lags])
    return weights, lags[:, 0] - (weights * lags[:, 1:]).sum(axis=1)


@kernel
def _search(x: Floats, predictors: Floats, precisions: Floats, limits: Floats, hop: int) -> Ints:
    parents, chosen = np.zeros((len(x), _HISTORIES), dtype=np.int8), np.zeros((len(x), _HISTORIES), dtype=np.int8)
    pasts, costs, count = np.zeros((2, _HISTORIES, _ORDER)), np.zeros(_HISTORIES), 1
    tried, turns = np.empty(2 * _HISTORIES), np.empty(2 * _HISTORIES)
    for t in range(len(x)):
        old, new, least = pasts[t % 2], pasts[1 - t % 2], np.inf
        for h in range(count):
            wanted = -x[t]
            for k in range(_ORDER):
                wanted += predictors[t // hop, k] * old[h, k]
            for side in range(2):
                turn = min(max(np.floor(wanted) + side, limits[t, 0]), limits[t, 1]) if t >= _ORDER else 0.0
                surprise = 4 * np.log1p((wanted - turn) ** 2 * precisions[t // hop] / 4)
                tried[2 * h + side], turns[2 * h + side] = costs[h] + surprise + _PER_TURN * abs(turn), turn
                least = min(least, tried[2 * h + side])
        candidates, count = 2 * count, 0
        while count < _HISTORIES:
            best = 0
            for c in range(candidates):
                best = c if tried[c] < tried[best] else best
            if tried[best] > least + _BEHIND:
                break
            new[count, 0], costs[count], tried[best] = x[t] + turns[best], tried[best] - least, np.inf
            for k in range(1, _ORDER):
                new[count, k] = old[best // 2, k - 1]
            parents[t, count], chosen[t, count], fresh = best // 2, turns[best], True
            for h in range(count):
                apart = 0.0
                for k in range(_ORDER):
                    apart += abs(new[h, k] - new[count, k])
                fresh &= apart > 0
            count += fresh
    path, history = np.empty(len(x), dtype=np.int8), 0
    for t in range(len(x) - 1, -1, -1):
        path[t], history = chosen[t, history], parents[t, history]
    return path
