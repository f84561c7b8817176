"""Do no harm: keep a sensor linear, or else symmetric, unless the data clearly show otherwise.

A free fit always gains a little, because no voice is quite Gaussian, and it pays for that by bending the curves. So a
simpler shape is taken whenever it costs no more than such a fit gains on undistorted audio.
"""

import numpy as np

from pnlcore.estimation.decision import Decision, decide
from pnlcore.estimation.distortion import distortion
from pnlcore.estimation.objective import Counts, Likelihood
from pnlcore.estimation.solver import Solution
from pnlcore.numerics.arrays import Bools, Floats

# Gains a patch and a channel. Clean speech and music stay under 0.007, and a distortion 15 dB down gives 0.03 to 1.
_EVIDENCE, _BEYOND_DOUBT = 0.01, 0.2
_PER_CLIPPED = 4.0
_SLIGHT = 0.02  # distortion 34 dB down
_INTEGRATING = 0.5  # w1 of a corner at 50 Hz
_OUTER, _LOPSIDED = 0.8, 0.85  # the slope of an overloaded sensor's inverse stays over the second, this far out
_SATURATING = 1.7  # or else it passes this on the other side
_BENT = 1.3  # clean speech and music do not pass this on both sides

_ALLOWANCE = 0.004  # cost a patch, for each constraint on each channel
_SHARED_ALLOWANCE = 5e-4  # for one high-pass in all channels
_CHANCE = 0.5  # twice what a parameter gains by chance; it matters for short recordings
_MIRRORED_AT = np.array([0.25, 0.5, 0.75])  # shares of the range that both sides of 0 reach

Constraint = tuple[Floats, Floats]
"""Functions of θ that are to be 0: their gradients, and their present values."""


def is_distorted(free: Solution, clipped_share: float) -> Decision:
    """Whether the fit gains more over straight sensors than a clean recording would let it.

    Gaps left by clipped samples follow the waveform, and a bend gains from that too. Several channels withstand it.
    """
    likelihood, straight = free.likelihood, free.theta.copy()
    for k in likelihood.slopes:
        straight[k] = 0
    scale, chance = likelihood.patches * len(likelihood.bases), _CHANCE * len(straight)
    gain = (free.cost_at(straight) - free.cost - chance) / scale
    least = min(_EVIDENCE + _PER_CLIPPED * clipped_share, _BEYOND_DOUBT if len(likelihood.bases) > 1 else np.inf)
    if not least < gain < _BEYOND_DOUBT:
        return decide("straight sensors", "curves", gain, least)
    needed = min(_deepening_needed(likelihood, free.theta, c) for c in range(len(likelihood.bases)))
    # A bend can also gain by evening out a waveform, through the log term. Only undoing one deepens the valleys.
    valleys = Counts(*(np.zeros_like(each) for each in vars(free.counts).values()))
    deepening = (likelihood.cost(straight, valleys) - likelihood.cost(free.theta, valleys) - chance) / scale
    return decide("straight sensors", "curves that deepen the valleys", deepening, needed)


def _deepening_needed(likelihood: Likelihood, theta: Floats, channel: int) -> float:
    """By how much this curve must deepen the valleys to count as an overload's.

    Nothing is enough for a slight or a merely lopsided bend, which many microphones have, or for one of a voice's own
    integral. A curve that saturates on both sides must only not fill them, as it would those of a steady tone: undoing
    it also raises the noise in the valleys.
    """
    basis, u = likelihood.bases[channel], likelihood.excerpts.terms[channel, 0]
    values = basis.pieces[:, 0] @ (np.exp(theta[likelihood.slopes[channel]]) * basis.widths)
    bent = np.interp(u[:, ::3], basis.grid[:-1], values)
    if distortion(u[:, ::3], bent, np.full(len(u), 1 / len(u))) < _SLIGHT:
        return np.inf
    slopes = basis.curve(theta[likelihood.slopes[channel]])(_OUTER * basis.breaks[[0, -1]], 1)
    integrating = theta[likelihood.filters[channel]][0] > _INTEGRATING
    if slopes.min() < _LOPSIDED and (integrating or 1 < slopes.max() < _SATURATING):
        return np.inf
    return -_EVIDENCE if slopes.min() > _BENT and slopes.max() > _SATURATING and not integrating else _EVIDENCE


def simplify(free: Solution, orders: list[int]) -> tuple[Floats, Bools]:
    """θ under the constraints that the data allow, and which channels are linear. `orders` are the high-passes'."""
    likelihood, covariance = free.likelihood, free.covariance()
    channels = range(len(orders))
    theta, cost = free.theta, free.cost
    held: dict[int, Constraint] = {}  # by channel; the high-passes' is under -1

    def accepted(simpler: str, added: dict[int, Constraint], share: float) -> bool:
        nonlocal theta, cost, held
        allowance = share * likelihood.patches * len(added) + _CHANCE * sum(len(rows) for rows, _ in added.values())
        rows, errors = (np.concatenate(column) for column in zip(*(held | added).values(), strict=True))
        spread = covariance @ rows.T
        forces = np.linalg.lstsq(rows @ spread, errors, rcond=None)[0]
        step = -spread @ forces
        if forces @ errors / 2 > cost - free.cost + 10 * allowance or np.abs(step).max() > 3:
            return False  # not worth an evaluation
        tried = free.cost_at(free.theta + step)
        if not np.isfinite(tried) or decide(simpler, "a free fit", tried - cost, allowance):
            return False
        theta, cost, held = free.theta + step, tried, held | added
        return True

    if len(orders) > 1 and min(orders) == max(orders) > 0:
        accepted("one high-pass", {-1: _one_high_pass(likelihood, free.theta, orders[0])}, _SHARED_ALLOWANCE)
    mirrored = {c: _symmetric(likelihood, free.theta, c) for c in channels}
    if not accepted("symmetric curves", mirrored, _ALLOWANCE) and len(orders) > 1:
        for c in channels:
            accepted("a symmetric curve", {c: mirrored[c]}, _ALLOWANCE)
    linear = [
        len(orders) > 1 and accepted("a straight sensor", {c: _straight(likelihood, free.theta, c)}, _ALLOWANCE)
        for c in channels
    ]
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
