"""The lost samples of a stretch that was clipped and then coded, filtered or turned up and down."""

import numpy as np

from pnlcore.chain.chain import Chain
from pnlcore.chain.equaliser import Equaliser
from pnlcore.damage.marker import Look, Marks
from pnlcore.damage.stretch import Losses
from pnlcore.damage.unknowns import Unknowns
from pnlcore.estimation.decision import decide
from pnlcore.numerics.arrays import Bools, Floats
from pnlcore.numerics.runs import grown, runs_of

LOST = 0.2
"""The chance from which a sample is restored. A true one that is restored costs less than a lost one that is kept."""

_BOUND = 0.97  # a lost sample lies at least this share as far out as it shows
_FLAT, _SHORTEST = 0.7, 3  # the chance and the length of a run that is taken for a flat top
_NEIGHBOURS_SECONDS, _NEIGHBOURS_WEIGHT = 0.015, 0.3  # tops this near have about one height, whatever the gain does
_ROUNDING = 3e-4  # the bend of a top, against its height, that 16 bits leave
_LOOKS = 2
_TILT, _TILT_BY_CHANCE = 0.15, 5.0  # fall in the log of the tops' unevenness, and what one top gives by chance
_RIDGE = 1e-3
_STRAIGHT = Chain.straight((-1.0, 1.0))


def clipped_losses(x: Floats, start: int, sample_rate: int) -> Losses:
    """A filter spreads the error beyond the lost samples, so it is undone first. It is the one that levels the tops."""
    chain, u, marks = _STRAIGHT, x, Look(x, sample_rate).marks
    if (exact := _on_straight_tops(x, marks)) is not None:
        return Losses(chain, x, x.copy(), railed_unknowns(x, exact))
    terms = Equaliser.terms(x, sample_rate)
    for _ in range(_LOOKS):
        if (weights := _levelling(np.vstack([x, terms]), np.sign(u), marks, sample_rate)) is None:
            break
        chain = Chain(_STRAIGHT.spline, _STRAIGHT.domain, stages=(Equaliser(weights),))
        u = x + weights.astype(np.float32) @ terms
        marks = Look(u, sample_rate).marks
    return Losses(chain, u, u.copy(), marked_unknowns(u, marks))


def railed_unknowns(u: Floats, at_rail: Bools) -> Unknowns:
    times = np.flatnonzero(at_rail)
    return Unknowns(0 * times, times, np.sign(u[times]), u[times], u[times], 0 * u[times])


def marked_unknowns(u: Floats, marks: Marks) -> Unknowns:
    times = np.flatnonzero((marks.chance > LOST) & (u != 0))
    shown = u[times]
    return Unknowns(0 * times, times, np.sign(shown), _BOUND * shown, shown + marks.excess[times], 0 * shown, shown)


def _on_straight_tops(x: Floats, marks: Marks) -> Bools | None:
    """The very samples that were clipped, if the file is lossless: under a gain alone, each top is a straight line."""
    bends = np.pad(np.abs(np.diff(x, 2)), 1, constant_values=np.inf) / (np.abs(x) + np.float32(1e-30))
    inside = ~grown(marks.chance < _FLAT, 2)
    if not inside.any() or (rounding := np.quantile(bends[inside], 0.9)) > _ROUNDING:
        return None
    straight = (bends <= 3 * rounding + 1e-6) & (marks.chance > LOST / 4)
    short = (marks.chance > _FLAT) & ~grown(straight, 3)  # a top of one or two samples shows no line
    return grown(straight, 1) | short


def _levelling(terms: Floats, signs: Floats, marks: Marks, sample_rate: int) -> Floats | None:
    """The weights of all but the first of the `terms` that make the tops flat, or None if they are flat enough."""
    runs = runs_of(marks.chance > _FLAT)
    starts, stops = runs[runs[:, 1] - runs[:, 0] >= _SHORTEST].T
    if not len(starts):
        return None
    lengths = stops - starts
    firsts = np.cumsum(lengths) - lengths
    tops = terms[:, np.arange(lengths.sum()) + np.repeat(starts - firsts, lengths)].astype(float)
    heights = np.add.reduceat(tops, firsts, axis=1) / lengths
    rows = [tops - heights.repeat(lengths, axis=1)]
    for side in (-1, 1):
        own = np.flatnonzero(signs[(starts + stops) // 2] == side)
        near = np.diff(starts[own]) < _NEIGHBOURS_SECONDS * sample_rate
        weights = _NEIGHBOURS_WEIGHT * np.sqrt(np.minimum(lengths[own][1:], lengths[own][:-1])) * near
        rows.append(np.diff(heights[:, own]) * weights)
    gram = sum(each @ each.T for each in rows) + 1e-300 * np.eye(len(terms))
    weights = -np.linalg.solve(gram[1:, 1:] + _RIDGE * gram[0, 0] * np.eye(len(terms) - 1), gram[1:, 0])
    gain = -np.log(max(1 + weights @ gram[1:, 0] / gram[0, 0], 1e-9))
    return weights if decide("level tops", "a filter", gain, _TILT + _TILT_BY_CHANCE / len(starts)) else None
