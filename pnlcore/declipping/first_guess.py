"""A first guess at the unknown samples."""

import numpy as np

from pnlcore.declipping.unknowns import Unknowns
from pnlcore.numerics.arrays import Floats

_TALLEST = 30.0  # times the bound
_SLOPE_SHARE = 8  # a slope is measured over this share of its run's length, which evens out noise and ripple


def first_guess(y: Floats, unknowns: Unknowns) -> Floats:
    """The marker's, if it chose the samples, and the curve's for those that it is trusted with. `y` holds them all."""
    guess = unknowns.seen.copy()
    if unknowns.shown is None and (lost := unknowns.trust == 0).any():
        guess[lost] = _parabolas(y, unknowns.where(lost))
    return guess


def _parabolas(y: Floats, unknowns: Unknowns) -> Floats:
    """Over each run, the parabola that continues the slopes beside it."""
    apart = (np.diff(unknowns.times) != 1) | (np.diff(unknowns.signs) != 0) | (np.diff(unknowns.channels) != 0)
    firsts = np.flatnonzero(np.append(True, apart))
    lengths = np.diff(np.append(firsts, len(unknowns)))
    before, span = unknowns.times[firsts] - 1, 1 + lengths // (2 * _SLOPE_SHARE)
    after = before + lengths + 1
    ends = y[unknowns.channels[firsts], np.clip([before, before - span, after, after + span], 0, y.shape[1] - 1)]
    slopes = unknowns.signs[firsts] * (ends[0] - ends[1] + ends[2] - ends[3]) / (2 * span)
    heights = np.clip(slopes * lengths / 4, 0, _TALLEST * np.abs(unknowns.bounds[firsts]))
    along = (np.arange(len(unknowns)) - np.repeat(firsts, lengths) + 1) / np.repeat(lengths + 1, lengths)
    crest = unknowns.bounds + unknowns.signs * np.repeat(heights, lengths) * 4 * along * (1 - along)
    return np.where(unknowns.signs * (crest - unknowns.seen) > 0, crest, unknowns.seen).astype(np.float32)
