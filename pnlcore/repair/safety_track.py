"""Rebuild a clipped channel from another that holds the same sound, such as a recorder's safety track."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.ndimage import maximum_filter1d

from pnlcore.declipping.unknowns import Unknowns
from pnlcore.numerics.arrays import Floats, Ints

_REACH = 6  # samples on either side: two converters differ a little in their delay and their filters
_ROWS = 4096  # frames from which the filter between two channels is learnt
_FEWEST_ROWS = 256
_SAME = 1e-3  # share of a channel's power that its copy may leave unexplained. Restoration does no better


def rebuilt_from_copies(y: Floats, lost: Sequence[Unknowns]) -> Sequence[Unknowns]:
    """Mend the clipped samples of `y`, (channels, samples), and return each channel's that are still unknown."""
    if len(y) == 1:
        return lost
    side, left = np.zeros(y.shape, dtype=np.int8), []
    for c, each in enumerate(lost):
        side[c, each.times] = each.signs * (each.trust == 0)
    _rebuild(y, side)
    for c, each in enumerate(lost):
        seen = y[c, each.times]
        raised = replace(each, seen=seen, bounds=np.where(seen == each.seen, each.bounds, seen))
        left.append(raised.where((side[c, each.times] != 0) | (each.trust > 0)))
    return left


def _rebuild(y: Floats, side: Ints) -> None:
    """`side` is the sign of each clipped sample. It is cleared where a copy is not clipped too."""
    spoilt, taps = maximum_filter1d(side != 0, 2 * _REACH + 1, axis=1), np.arange(-_REACH, _REACH + 1)
    for c in np.flatnonzero(side.any(axis=1)):
        for other in np.argsort(spoilt.sum(axis=1), kind="stable"):
            wanted = np.flatnonzero(side[c])
            known = np.flatnonzero((side[c] == 0) & ~spoilt[other])
            if side[other, wanted].all() or len(known) < _FEWEST_ROWS:
                continue
            known = known[:: -(-len(known) // _ROWS)]
            rows = np.column_stack([y[other].take(known[:, None] + taps, mode="clip"), np.ones(len(known))])
            target = y[c, known]
            weights = np.linalg.lstsq(rows.T @ rows, rows.T @ target, rcond=1e-12)[0]
            if np.var(rows @ weights - target) < _SAME * np.var(target):
                copied = y[other].take(wanted[:, None] + taps, mode="clip") @ weights[:-1] + weights[-1]
                signs, delay = side[c, wanted], taps[np.abs(weights[:-1]).argmax()]
                y[c, wanted] = signs * np.maximum(signs * copied, signs * y[c, wanted])
                side[c, wanted] *= side[other].take(wanted + delay, mode="clip") != 0
