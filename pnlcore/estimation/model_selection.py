"""Take a sensor for straight, or else for symmetric, unless the data clearly show otherwise.

A free fit always gains a little, because no voice is quite Gaussian, and it pays for that by bending the curves. So a
simpler shape is taken whenever it costs no more than such a fit gains on undistorted audio. Whether a bend is worth
undoing is not asked here.
"""

import numpy as np

from pnlcore.estimation.objective import Likelihood
from pnlcore.estimation.solver import Solution
from pnlcore.numerics.arrays import Bools, Floats

# The gain a patch and a channel that shows a bend. Clean speech and music seldom pass it, and a distortion 15 dB
# down gives 0.03 to 1.
_EVIDENCE = 0.007
_ALLOWANCE = 0.004  # cost a patch, for each constraint on each channel
_SHARED_ALLOWANCE = 5e-4  # for one high-pass in all channels
_CHANCE = 0.5  # twice what a parameter gains by chance; it matters for short recordings
_MIRRORED_AT = np.array([0.25, 0.5, 0.75])  # shares of the range that both sides of 0 reach

Constraint = tuple[Floats, Floats]
"""Functions of θ that are to be 0: their gradients, and their present values."""


def evidence_of_bend(free: Solution) -> float:
    """The log of the fit's gain over straight sensors, against what a clean recording allows. Over 0 they are bent."""
    likelihood, straight = free.likelihood, free.theta.copy()
    for k in likelihood.slopes:
        straight[k] = 0
    gain = free.cost_at(straight) - free.cost - _CHANCE * len(straight)
    return float(np.log(max(gain, 1e-9) / (_EVIDENCE * likelihood.patches * len(likelihood.bases))))


def simplify(free: Solution, orders: list[int]) -> tuple[Floats, Bools]:
    """θ under the constraints that the data allow, and which channels are linear. `orders` are the high-passes'."""
    likelihood, covariance = free.likelihood, free.covariance()
    channels = range(len(orders))
    theta, cost = free.theta, free.cost
    held: dict[int, Constraint] = {}  # by channel; the high-passes' is under -1

    def accepted(added: dict[int, Constraint], share: float) -> bool:
        nonlocal theta, cost, held
        allowance = share * likelihood.patches * len(added) + _CHANCE * sum(len(rows) for rows, _ in added.values())
        rows, errors = (np.concatenate(column) for column in zip(*(held | added).values(), strict=True))
        spread = covariance @ rows.T
        forces = np.linalg.lstsq(rows @ spread, errors, rcond=None)[0]
        step = -spread @ forces
        if forces @ errors / 2 > cost - free.cost + 10 * allowance or np.abs(step).max() > 3:
            return False  # not worth an evaluation
        tried = free.cost_at(free.theta + step)
        if not np.isfinite(tried) or tried - cost > allowance:
            return False
        theta, cost, held = free.theta + step, tried, held | added
        return True

    if len(orders) > 1 and min(orders) == max(orders) > 0:
        accepted({-1: _one_high_pass(likelihood, free.theta, orders[0])}, _SHARED_ALLOWANCE)
    mirrored = {c: _symmetric(likelihood, free.theta, c) for c in channels}
    if not accepted(mirrored, _ALLOWANCE) and len(orders) > 1:
        for c in channels:
            accepted({c: mirrored[c]}, _ALLOWANCE)
    linear = [len(orders) > 1 and accepted({c: _straight(likelihood, free.theta, c)}, _ALLOWANCE) for c in channels]
    return theta, np.array(linear)


def _one_high_pass(likelihood: Likelihood, theta: Floats, order: int) -> Constraint:
    rows = np.diff([np.eye(len(theta))[k][:order] for k in likelihood.filters], axis=0).reshape(-1, len(theta))
    return rows, rows @ theta


def _straight(likelihood: Likelihood, theta: Floats, channel: int) -> Constraint:
    """All of the channel's slopes are equal."""
    rows = np.diff(np.eye(len(theta))[likelihood.slopes[channel]], axis=0)
    return rows, rows @ theta


def _symmetric(likelihood: Likelihood, theta: Floats, channel: int) -> Constraint:
    """g(x) + g(-x) = 0 at a few amplitudes. That pins the slow shapes, which are the ones that a waveform biases."""
    basis, part = likelihood.bases[channel], likelihood.slopes[channel]
    d = np.exp(theta[part]) * basis.widths
    values = basis.pieces[:, 0] @ d
    reach = np.interp(min(-basis.breaks[0], basis.breaks[-1]), basis.grid[:-1], values)
    x = np.interp(_MIRRORED_AT * reach, values, basis.grid[:-1])
    rows = np.zeros((len(x), len(theta)))
    rows[:, part] = (basis.functions(x) + basis.functions(-x)) * d
    return rows, rows.sum(axis=1)
