"""How many times each sample went around the scale, or was folded back at its ends.

Each sample gets the number of turns under which its past predicts it best. A few such histories are followed at once,
so one wrong turn does not run on, and the predictors are learnt again from the best.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.fft import irfft, rfft
from scipy.linalg import solve_toeplitz

from pnlcore.numerics.arrays import Bools, Floats, Ints
from pnlcore.numerics.compiled import kernel
from pnlcore.numerics.stft import frames_of, sine_window

_HOP_SECONDS = 0.004  # for which a predictor holds
_ORDER = 16  # past samples that it weighs
_ROUNDS = 2
_NEIGHBOUR = 2  # hops away
_HISTORIES = 12
_MOST_TURNS = 4
_BEHIND = 30.0  # the cost by which a history may trail the best
_PER_TURN = 0.02  # the cost of a sample that is a turn away
_SMOOTH = 0.9  # weight of the last sample in a predictor that knows only that sound is smooth
_SMOOTH_ERROR = 0.01


class _Predictors(NamedTuple):
    """One for each hop."""

    weights: Floats
    """Of the past samples, the latest first."""
    errors: Floats
    """The variance of what it does not predict."""

    def shifted(self, hops: int) -> "_Predictors":
        return _Predictors(np.roll(self.weights, hops, axis=0), np.roll(self.errors, hops))

    def or_better(self, others: "_Predictors") -> "_Predictors":
        better = np.convolve(np.log(others.errors / self.errors), np.ones(5))[2:-2] < 0
        weights = np.where(better[:, None], others.weights, self.weights)
        return _Predictors(weights, np.where(better, others.errors, self.errors))


def turns_of(x: Floats, sample_rate: int, mirrored: bool = False, at_end: Bools | None = None) -> Ints:
    """For samples from -0.5 to 0.5. If the ends are `mirrored`, an odd turn also changes a sample's sign.

    With `at_end`, only those samples may move, and only to the other end.
    """
    limits = np.full((len(x), 2), [-_MOST_TURNS, _MOST_TURNS], dtype=np.float32)
    if at_end is not None:
        limits[:] = np.stack([-1 * (x > 0), x < 0], axis=1) * at_end[:, None]
    hop = max(round(_HOP_SECONDS * sample_rate), 4 * _ORDER)
    learnt = partial(_learnt, x, limits, mirrored, hop)
    # Predictors that were learnt from overflows may keep them. So one start passes over the samples near the ends, and
    # one knows only that sound is smooth. Where both fail, as they may at a sibilant, a neighbour's often does not.
    best = learnt(_predictors(x * np.cos(np.pi * x), hop))[1]
    hops = len(best.errors)
    smooth = _Predictors(np.tile(np.eye(_ORDER)[0] * _SMOOTH, (hops, 1)), np.full(hops, _SMOOTH_ERROR))
    best = best.or_better(learnt(smooth)[1])
    for shift in (_NEIGHBOUR, -_NEIGHBOUR):
        best = best.or_better(learnt(best.shifted(shift))[1])
    return learnt(best)[0]


def signs_of(turns: Ints, mirrored: bool) -> Ints:
    return 1 - 2 * (turns % 2) * mirrored


def _learnt(x: Floats, limits: Floats, mirrored: bool, hop: int, predictors: _Predictors) -> tuple[Ints, _Predictors]:
    """The turns and their predictors, each in turn from the other. `limits` holds each sample's fewest and most."""
    turns = None
    for _ in range(_ROUNDS):
        before, turns = turns, _search(x, predictors.weights, 0.5 / predictors.errors, limits, mirrored, hop)
        if before is not None and np.array_equal(before, turns):
            break
        predictors = _predictors(x * signs_of(turns, mirrored) + turns, hop)
    assert turns is not None
    return turns, predictors


def _predictors(y: Floats, hop: int) -> _Predictors:
    frames = frames_of(np.pad(y, (hop + hop // 2, 3 * hop), "reflect"), 4 * hop, hop)[: -(-len(y) // hop)]
    lags = irfft(np.abs(rfft(frames * sine_window(4 * hop, 2), 6 * hop)) ** 2)[:, : _ORDER + 1] / (1.5 * hop)
    lags[:, 0] += 1e-5 * lags[:, 0] + 1e-9
    weights = np.array([solve_toeplitz(row[:-1], row[1:], check_finite=False) for row in lags])
    return _Predictors(weights, lags[:, 0] - (weights * lags[:, 1:]).sum(axis=1))


@kernel
def _search(x: Floats, predictors: Floats, precisions: Floats, limits: Floats, mirrored: bool, hop: int) -> Ints:
    parents, chosen = np.zeros((len(x), _HISTORIES), dtype=np.int8), np.zeros((len(x), _HISTORIES), dtype=np.int8)
    pasts, costs, count = np.zeros((2, _HISTORIES, _ORDER)), np.zeros(_HISTORIES), 1
    tried, turns, values = np.empty(2 * _HISTORIES), np.empty(2 * _HISTORIES), np.empty(2 * _HISTORIES)
    for t in range(len(x)):
        old, new, least = pasts[t % 2], pasts[1 - t % 2], np.inf
        for h in range(count):
            wanted = 0.0
            for k in range(_ORDER):
                wanted += predictors[t // hop, k] * old[h, k]
            for side in range(2):
                turn = np.floor(wanted if mirrored else wanted - x[t]) + side
                turn = min(max(turn, limits[t, 0]), limits[t, 1]) if t >= _ORDER else 0.0
                values[2 * h + side] = value = turn + (-x[t] if mirrored and turn % 2 else x[t])
                surprise = 4 * np.log1p((wanted - value) ** 2 * precisions[t // hop] / 4)
                tried[2 * h + side], turns[2 * h + side] = costs[h] + surprise + _PER_TURN * abs(turn), turn
                least = min(least, tried[2 * h + side])
        candidates, count = 2 * count, 0
        while count < _HISTORIES:
            best = 0
            for c in range(candidates):
                best = c if tried[c] < tried[best] else best
            if tried[best] > least + _BEHIND:
                break
            new[count, 0], costs[count], tried[best] = values[best], tried[best] - least, np.inf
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
