"""Which samples of a block a sensor lost, and what is still known of them."""

import numpy as np

from pnlcore.numerics.arrays import Floats, Ints
from pnlcore.sensors.declipping.unknowns import Unknowns


def find_unknowns(y: Floats, side: Ints, rails: Floats) -> Unknowns:
    """`y` is the block with the curves undone, `side` its samples' rails, and `rails`, (channels, 2), is like `y`."""
    channels, times = np.nonzero(side)
    signs, seen = side[channels, times].astype(np.float32), y[channels, times]
    return Unknowns(channels, times, signs, seen, seen, np.zeros_like(seen))
