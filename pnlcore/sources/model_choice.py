"""Choose between a matrix and a room, by how near the sound lies to the directions that each gives its sources.

A matrix gives a source one real direction, and a room a complex one of its own in every bin. Both are judged on the
whitened points, where a miss is as large as the leak that it would cause, however close the microphones are.
"""

import numpy as np

from pnlcore.estimation.decision import Decision, decide
from pnlcore.numerics.arrays import Complexes, Floats
from pnlcore.numerics.hermitian import packed_outer, squared, unpack
from pnlcore.sources.room.spectra import RUMBLE, Points, Whitening

_LEAK = np.float32(0.03)  # what a room's filter leaves at best: a model gains nothing by missing less
_RUN = 8  # steps. The room is fitted to every other run of them, and judged on the rest
_ROUNDS = 4
_REQUIRED_DB = 0.25  # there the two separate equally well. Real rooms gain 2 dB or more


def room_or_matrix(points: Points, columns: Floats) -> Decision:
    """`columns` is (channels, sources), for the channels of `points`. True for a room."""
    # A bin is whitened as if its sources were equally loud, or the least miss of a strong one would look large.
    even_out = Whitening.of(points.heard * np.sqrt(points.audible / points.power), len(points.white))
    points = Points(points.heard, points.grid, even_out)
    matrix = _unit(np.einsum("icf,ck->ikf", points.whitening.forward, columns))
    # The weakest direction is a start for a second source, which a matrix can miss at close microphones.
    start = matrix if columns.shape[1] > 1 else np.concatenate([matrix, np.zeros_like(matrix)], axis=1)
    start[0, columns.shape[1] :] = 1
    weights = points.power * (np.arange(points.grid.bins) * points.grid.spacing > RUMBLE)
    even = (np.arange(len(weights)) // _RUN % 2 == 0)[:, None]
    room = np.where(even, *(_misses(points, _fitted(points, start, weights * part)) for part in (~even, even)))
    gain = np.average(10 * np.log10(_misses(points, matrix).min(axis=0) / room.min(axis=0)), weights=weights)
    return decide("a matrix", "a room", gain, _REQUIRED_DB)


def _fitted(points: Points, directions: Complexes, weights: Floats) -> Complexes:
    """In each bin, each direction is drawn to the points that it misses least."""
    for _ in range(_ROUNDS):
        misses = _misses(points, directions)
        pull = (misses == misses.min(axis=0)) * weights / misses
        scatter = unpack(np.einsum("ijtf,ktf->ijkf", points.directions, pull))
        directions = _unit(np.einsum("ijkf,jkf->ikf", scatter, directions) + 1e-9 * directions)
    return directions


def _misses(points: Points, directions: Complexes) -> Floats:
    """(sources, steps, bins): the squared sine of the angle between a point and a direction, and the least leak."""
    return 1 + _LEAK - np.einsum("ijkf,ijtf->ktf", packed_outer(directions), points.directions)


def _unit(directions: Complexes) -> Complexes:
    return directions / (np.sqrt(squared(directions).sum(axis=0)) + 1e-30)
