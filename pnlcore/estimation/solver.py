"""Minimise the likelihood on one set of excerpts. Its parameters are log slopes, so every curve keeps rising."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Literal

import numpy as np

from pnlcore.estimation.basis import Basis
from pnlcore.estimation.candidate import Guess
from pnlcore.estimation.objective import Counts, Likelihood
from pnlcore.numerics.arrays import Floats

# These penalties are slight: they decide only where there are hardly any samples.
_BENDING = 1.0  # on second differences of the log slopes
_DRIFT = 0.02  # on their first differences
_KINK = 10.0  # on their step at 0: few sensors have one, and a waveform's asymmetry mimics it
_SMOOTH = 1e5  # on the steps of the log slope and of its slope at 0, where the sensors are held smooth there
_HELD = 1e14  # on the weights that a high-pass of lower order lacks, and on the slopes of a straight channel

AtRest = Literal["smooth", "cusp", "kink"]
"""What the curves may do at 0. At a cusp the slope has a corner, as that of x / (1 + |x|) does. At a kink it jumps."""
_AT_REST = {"smooth": [_SMOOTH, _SMOOTH], "cusp": [_SMOOTH, 0.0], "kink": [_KINK, 0.0]}

_CUSP_TRUST = 2.0  # times the square of a cusp that the data suggest: the variance that is expected of it

_STEPS = 7  # of BFGS in one round
_FALL, _RISE, _WEIGHT_STEP = 0.75, 3.0, 1.5  # in one step at most: shares of a slope, and a change of w
_MOST_FAILURES, _RETREAT = 5, 0.6  # in a row, and the share of a failed step's length that the next may have
_LEAST_KEPT = 0.2  # of the curvature along a step, as the cost is not convex (Powell's damping)
_AT_TOP = 0.05  # a slope with less room than this share is held
_ENOUGH = 0.01  # a round ends once a step promises less than this share of its gain: the next one changes the cost


@dataclass(frozen=True, eq=False)
class Solution:
    likelihood: Likelihood
    penalty: Floats
    theta: Floats
    cost: float
    gradient: Floats
    """Of the likelihood alone, as is the curvature."""
    curvature: Floats
    counts: Counts
    iterations: int
    gain: float
    """Of this round, for each patch."""

    def cost_at(self, theta: Floats) -> float:
        return self.likelihood.cost(theta, self.counts) + float(theta @ self.penalty @ theta) / 2

    def covariance(self, penalty: Floats | None = None) -> Floats:
        """The inverse Hessian."""
        return np.linalg.inv(_damped(self.curvature) + (self.penalty if penalty is None else penalty))

    def promise(self, penalty: Floats) -> float:
        """The gain a patch that a round with this lighter penalty would bring."""
        pull = self.gradient + penalty @ self.theta
        return float(pull @ self.covariance(penalty) @ pull / 2 / self.likelihood.patches)


def solve(
    likelihood: Likelihood, penalty: Floats, theta: Floats, tops: Floats, curvature: Floats | None, tolerance: float
) -> Solution:
    """One round of BFGS, with ω held and θ under `tops`. It ends once a step promises a patch less than `tolerance`.

    It starts from an earlier round's curvature, or else takes it anew. A step that fails still corrects the curvature.
    A step is straight in the slopes, not in their logs, and so keeps to the narrow valley in which the channels agree.
    """
    logs = np.ones(len(theta), dtype=bool)
    logs[np.r_[*likelihood.filters]] = False
    falls, rises = np.where(logs, [[_FALL], [_RISE]], _WEIGHT_STEP)
    here = likelihood(theta, curved=curvature is None)
    curvature = here.curvature if curvature is None else curvature
    assert curvature is not None
    cost = first = here.cost + float(theta @ penalty @ theta) / 2
    iterations = failures = 0
    reach = np.inf
    while iterations < _STEPS and failures < _MOST_FAILURES:
        pull = here.gradient + penalty @ theta
        room = np.expm1(np.minimum(tops - theta, 10))
        step = -np.linalg.solve(_damped(curvature, _HELD * ((room < _AT_TOP) & (pull < 0))) + penalty, pull)
        if not (failures or -step @ pull > max(tolerance * likelihood.patches, _ENOUGH * (first - cost))):
            break
        step /= max(1.0, np.maximum(step / rises, -step / falls).max(), np.abs(step).max() / reach)
        step = np.minimum(step, room.clip(0))
        growth = 1 + step * logs
        moved = theta + np.where(logs, np.log(growth), step)
        there = likelihood(moved, here.counts)
        curvature = _updated(curvature, step, there.gradient / growth - here.gradient)
        if (lower := there.cost + float(moved @ penalty @ moved) / 2) < cost:
            theta, cost, here, curvature = moved, lower, there, curvature * np.outer(growth, growth)
            iterations, failures, reach = iterations + 1, 0, np.inf
        else:
            failures, reach = failures + 1, _RETREAT * np.abs(step).max()
    gain = (first - cost) / likelihood.patches
    return Solution(likelihood, penalty, theta, cost, here.gradient, curvature, here.counts, iterations, gain)


def penalty_of(guesses: list[Guess], at_rest: AtRest) -> Floats:
    """Only smoothness at 0 tells g from its powers where no sources overlap."""
    blocks = []
    for guess in guesses:
        assert guess.basis is not None
        blocks.append(_HELD * np.eye(guess.basis.size) if guess.straight else _on_slopes(guess.basis, at_rest))
        blocks.append(np.diag(_HELD * (np.arange(2) >= guess.order)))
    edges = np.cumsum([0, *map(len, blocks)])
    penalty = np.zeros((edges[-1], edges[-1]))
    for block, start, stop in zip(blocks, edges[:-1], edges[1:], strict=True):  # `block_diag` is ten times as slow
        penalty[start:stop, start:stop] = block
    return penalty


def penalty_with_cusps(smooth: Solution, guesses: list[Guess]) -> Floats:
    """It expects each cusp to be as large as the data suggest, or as their doubt about it. Most sensors have none."""
    penalty = penalty_of(guesses, "cusp")
    covariance = smooth.covariance(penalty)
    theta = smooth.theta - covariance @ (smooth.gradient + penalty @ smooth.theta)
    for basis, own in zip(smooth.likelihood.bases, smooth.likelihood.slopes, strict=True):
        row = _steps_at_zero(basis)[1]
        penalty[own, own] += np.outer(row, row) / max(
            _CUSP_TRUST * (row @ theta[own]) ** 2, row @ covariance[own, own] @ row, 1e-12
        )
    return penalty


def _damped(curvature: Floats, more: Floats | float = 0.0) -> Floats:
    """Covers the rounding of a float32 curvature, and each channel's free gain."""
    damped = curvature.copy()
    damped.flat[:: len(damped) + 1] += 1e-6 * np.abs(curvature.diagonal()) + 0.1 + more
    return damped


def _updated(curvature: Floats, step: Floats, change: Floats) -> Floats:
    expected = curvature @ step
    along, before = step @ change, step @ expected
    if not (before > 0 and np.isfinite(along)):
        return curvature
    if along < _LEAST_KEPT * before:
        change = expected + (1 - _LEAST_KEPT) * before / (before - along) * (change - expected)
        along = _LEAST_KEPT * before
    return curvature + np.outer(change, change / along) - np.outer(expected, expected / before)


@lru_cache(maxsize=16)
def _on_slopes(basis: Basis, at_rest: AtRest) -> Floats:
    first, below = np.diff(np.eye(basis.size), axis=0), basis.below
    second = np.delete(np.diff(first, axis=0), [below, below + 1], axis=0)
    at_zero = _steps_at_zero(basis)
    return _BENDING * second.T @ second + _DRIFT * first.T @ first + at_zero.T * _AT_REST[at_rest] @ at_zero


def _steps_at_zero(basis: Basis) -> Floats:
    """The rows that give the step of the log slope at 0, and that of its own slope."""
    first, below = np.diff(np.eye(basis.size), axis=0), basis.below
    uneven = np.sqrt(-basis.breaks[below - 1] / basis.breaks[below + 1])
    return np.array([first[below + 1], first[below + 2] * uneven - first[below] / uneven])
