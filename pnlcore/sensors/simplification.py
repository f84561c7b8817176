"""Do no harm: keep a sensor linear, or else symmetric, unless the data clearly show otherwise.

A free fit always gains a little, because no voice is quite Gaussian, and it pays for that by bending the curves. So a
simpler shape is taken whenever it costs no more than such a fit gains on undistorted audio.
"""

import numpy as np

from pnlcore.numerics.arrays import Bools, Floats
from pnlcore.sensors.solver import Problem, Solution

# Cost a patch and a channel. A free fit of undistorted speech or music gains up to 0.004; tanh(t) on speech that peaks
# at 1 gains 0.01 and more.
_IDENTITY_ALLOWANCE = 0.006  # for all channels at once
_ALLOWANCE = 0.004  # for each further constraint
_CHANCE = 2.0  # times what a parameter gains by chance; it matters for short recordings
_MIRRORED_AT = np.array([0.25, 0.5, 0.75])  # shares of the range that both sides of 0 reach


def simplify(free: Solution) -> tuple[Floats, Bools]:
    """θ under the constraints that the data allow, and which channels are linear."""
    problem, likelihood = free.problem, free.problem.likelihood
    channels = len(likelihood.bases)
    chance = _CHANCE / likelihood.patch_size
    identity = problem(problem.normalize(np.zeros_like(free.theta)), free.weights)
    if identity.cost - free.cost < channels * _IDENTITY_ALLOWANCE * likelihood.patches + chance * len(free.theta):
        return np.zeros_like(free.theta), np.ones(channels, dtype=bool)

    theta, cost = free.theta, free.cost
    held: dict[int, tuple[Floats, Floats]] = {}
    linear = np.zeros(channels, dtype=bool)
    everyone = tuple(range(channels))
    trials = [(False, everyone), *((False, (c,)) for c in everyone), *((True, (c,)) for c in everyone)]
    for straight, group in trials:
        if not straight and group[0] in held:
            continue
        added = {c: (_straight if straight else _symmetric)(problem, free.theta, c) for c in group}
        allowance = _ALLOWANCE * likelihood.patches * len(group)
        allowance += chance * sum(len(rows) for rows, _ in added.values())
        rows, errors = (np.concatenate(column) for column in zip(*(held | added).values(), strict=True))
        spread = free.covariance @ rows.T
        forces = np.linalg.lstsq(rows @ spread, errors, rcond=None)[0]
        step = -spread @ forces
        if forces @ errors / 2 > cost - free.cost + 10 * allowance or np.abs(step).max() > 3:
            continue  # not worth an evaluation
        tried = problem(free.theta + step, free.weights).cost
        if tried - cost < allowance:
            theta, cost, held = free.theta + step, tried, held | added
            linear[list(group)] = straight
    return theta, linear


def _straight(problem: Problem, theta: Floats, channel: int) -> tuple[Floats, Floats]:
    """Constraints as their gradients in θ and their present values: all of the channel's slopes are equal."""
    rows = np.diff(np.eye(len(theta))[problem.likelihood.parts[channel]], axis=0)
    return rows, rows @ theta


def _symmetric(problem: Problem, theta: Floats, channel: int) -> tuple[Floats, Floats]:
    """g(x) + g(-x) = 0 at a few amplitudes. That pins the slow shapes, which are the ones that a waveform biases."""
    basis, part = problem.likelihood.bases[channel], problem.likelihood.parts[channel]
    d = (np.exp(theta) * problem.widths)[part]
    values = basis.grid_values @ d
    reach = np.interp(min(-basis.breaks[0], basis.breaks[-1]), basis.grid, values)
    x = np.interp(_MIRRORED_AT * reach, values, basis.grid)
    rows = np.zeros((len(x), len(theta)))
    rows[:, part] = (basis.functions(x) + basis.functions(-x)) * d
    return rows, rows.sum(axis=1)
