"""Choose between a matrix and a room, by how near the sound lies to the directions that each gives its sources.

A matrix gives a source a real direction, and a room a complex one. Both may fit them anew in every bin, so that a
missed source or a held note favours neither. They are judged on the whitened points, where a miss is as large as the
leak that it would cause, however close the microphones are.
"""

import numpy as np

from pnlcore.numerics.arrays import Complexes, Floats
from pnlcore.numerics.hermitian import packed_outer, product_traces, squared, unpack, weighted_sums
from pnlcore.sources.room.spectra import RUMBLE, Points, Whitening

_LEAK = np.float32(0.03)  # what a room's filter leaves at best: a model gains nothing by missing less
_RUN = 8  # steps. A model is fitted to every other run of them, and judged on the rest
_ROUNDS = 4
_WORTHWHILE_DB = 0.25  # there the two separate equally well
_PLAIN_DB = 1.0  # where no steady delay or echo was seen. Mixes from a desk gain under 0.2 dB, and rooms 2 to 7


def room_or_matrix(points: Points, columns: Floats, out_of_phase: bool) -> bool:
    """`columns` is (channels, sources), for the channels of `points`. True for a room."""
    # A bin is whitened as if its sources were equally loud, or the least miss of a strong one would look large.
    evened = points.heard * np.sqrt(points.audible / points.power)
    whitening = Whitening.of(np.concatenate([evened.real, evened.imag], axis=1), len(points.white))
    points = Points(points.heard, points.grid, whitening)
    start = _unit(np.einsum("icf,ck->ikf", whitening.forward, columns))
    if columns.shape[1] == 1:  # at close microphones a second source hides in the weakest direction
        start = np.concatenate([start, np.zeros_like(start)], axis=1)
        start[0, 1] = 1
    weights = points.power * (np.arange(points.grid.bins) * points.grid.spacing > RUMBLE)
    even = (np.arange(len(weights)) // _RUN % 2 == 0)[:, None]

    def missed_db(real: bool) -> float:
        halves = (_misses(points, _fitted(points, start, weights * part, real)) for part in (~even, even))
        return float(np.average(10 * np.log10(np.where(even, *halves).min(axis=0)), weights=weights))

    gain = missed_db(real=True) - missed_db(real=False)
    return gain > (_WORTHWHILE_DB if out_of_phase else _PLAIN_DB)


def _fitted(points: Points, directions: Complexes, weights: Floats, real: bool) -> Complexes:
    """In each bin, each direction is drawn to the points that it misses least."""
    for _ in range(_ROUNDS):
        misses = _misses(points, directions)
        pull = (misses == misses.min(axis=0)) * weights / misses
        scatter = unpack(weighted_sums(points.directions, pull))
        directions = _unit(
            np.einsum("ijkf,jkf->ikf", scatter.real if real else scatter, directions) + 1e-9 * directions
        )
    return directions


def _misses(points: Points, directions: Complexes) -> Floats:
    """(sources, steps, bins): the squared sine of the angle between a point and a direction, and the least leak."""
    return 1 + _LEAK - product_traces(packed_outer(directions), points.directions)


def _unit(directions: Complexes) -> Complexes:
    return directions / (np.sqrt(squared(directions).sum(axis=0)) + 1e-30)
