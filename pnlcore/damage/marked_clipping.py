"""The overload of sound that was clipped and then coded, filtered or turned up and down, from the marker's marks."""

from dataclasses import replace

import numpy as np

from pnlcore.chain.chain import STRAIGHT
from pnlcore.chain.equaliser import Equaliser
from pnlcore.damage.lagging import lagging
from pnlcore.damage.marker import Look, Marks
from pnlcore.damage.overload import MarkedSamples, Overload
from pnlcore.numerics.arrays import Bools, Floats
from pnlcore.numerics.runs import grown, members, runs_of

_LOST = 0.35  # chance from which a sample is restored. Restoring a true one costs less than keeping a lost one
_FLAT = 0.7  # chance from which a run is taken for a flat top
_ON_A_TOP = 0.05  # chance from which a straight piece is taken for one
_SHORTEST_TOP = 3  # samples
_ROUNDING = 3e-4  # the bend of a top, against its height, that 16 bits leave
_NEIGHBOURS_SECONDS = 0.015  # tops this near have about one height, whatever the gain does
_NEIGHBOURS_WEIGHT = 0.3
_LAG_SECONDS = 0.00025  # from a top, in which a codec may lag because of it
_LAG_GUESS = 0.3  # of its last step
_LOOKS = 2  # the marker sees better once the filter is roughly undone
_LEAST_LEVELLING = 0.15  # fall in the log of the tops' unevenness that shows a filter
_LEVELLING_BY_CHANCE = 5.0  # what a single top adds to that
_RIDGE = 1e-3


def marked_overload(x: Floats, marks: Marks, start: int, sample_rate: int) -> Overload:
    """For the samples `x`, which begin at the frame `start`.

    A filter spreads the error beyond the lost samples, so it is undone first. It is the one that levels the tops.
    """
    if (lags := lagging(x) & grown(marks.chance > _LOST, max(round(_LAG_SECONDS * sample_rate), 4))).any():
        lost, excess = (
            lags | (marks.chance > _LOST),
            np.where(lags, _LAG_GUESS * np.diff(x, prepend=x[0]), marks.excess),
        )
        return Overload(STRAIGHT, marked=MarkedSamples(start + runs_of(lost), excess[lost], lags[lost]))
    if (exact := _on_straight_tops(x, marks)) is not None:
        return Overload(STRAIGHT, marked=MarkedSamples(start + runs_of(exact & (x != 0)), None))
    chain, u, terms = STRAIGHT, x, Equaliser.terms(x, sample_rate)
    for _ in range(_LOOKS):
        if (weights := _levelling(np.vstack([x, terms]), np.sign(u), marks, sample_rate)) is None:
            break
        chain = replace(STRAIGHT, stages=(Equaliser(weights),))
        u = x + weights.astype(np.float32) @ terms
        marks = Look(u, sample_rate).marks
    lost = (marks.chance > _LOST) & (u != 0)
    return Overload(chain, marked=MarkedSamples(start + runs_of(lost), marks.excess[lost]))


def _on_straight_tops(x: Floats, marks: Marks) -> Bools | None:
    """The very samples that were clipped, if the file is lossless: under a gain alone, each top is a straight line."""
    inside = ~grown(marks.chance < _FLAT, 2)
    if len(x) < _SHORTEST_TOP or not inside.any():
        return None
    bends = np.pad(np.abs(np.diff(x.astype(float), 2)), 1, constant_values=1e100) / (np.abs(x, dtype=float) + 1e-100)
    if (rounding := np.quantile(bends[inside], 0.9)) > _ROUNDING:
        return None
    straight = (bends <= 3 * rounding + 1e-6) & (marks.chance > _ON_A_TOP)
    short = (marks.chance > _FLAT) & ~grown(straight, 3)  # a top of one or two samples shows no line
    return grown(straight, 1) | short


def _levelling(terms: Floats, signs: Floats, marks: Marks, sample_rate: int) -> Floats | None:
    """The weights of all but the first of the `terms` that make the tops flat, or None if they are flat enough."""
    runs = runs_of(marks.chance > _FLAT)
    runs = runs[runs[:, 1] - runs[:, 0] >= _SHORTEST_TOP]
    if not len(runs):
        return None
    starts, stops = runs.T
    lengths = stops - starts
    tops = terms[:, members(runs)].astype(float)
    heights = np.add.reduceat(tops, np.cumsum(lengths) - lengths, axis=1) / lengths
    rows = [tops - heights.repeat(lengths, axis=1)]
    for side in (-1, 1):
        own = np.flatnonzero(signs[(starts + stops) // 2] == side)
        near = np.diff(starts[own]) < _NEIGHBOURS_SECONDS * sample_rate
        weights = _NEIGHBOURS_WEIGHT * np.sqrt(np.minimum(lengths[own][1:], lengths[own][:-1])) * near
        rows.append(np.diff(heights[:, own]) * weights)
    gram = np.sum([each @ each.T for each in rows], axis=0)
    if not gram[0, 0]:
        return None
    ridge = _RIDGE * gram[0, 0] * np.eye(len(terms) - 1)
    weights = -np.linalg.lstsq(gram[1:, 1:] + ridge, gram[1:, 0], rcond=None)[0]
    fall = -np.log(max(1 + weights @ gram[1:, 0] / gram[0, 0], 1e-9))
    return weights if fall > _LEAST_LEVELLING + _LEVELLING_BY_CHANCE / len(runs) else None
