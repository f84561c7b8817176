"""The runs of true values in a mask."""

import numpy as np

from pnlcore.numerics.arrays import Bools, Ints


def runs_of(mask: Bools) -> Ints:
    """(runs, 2): the start and the stop of each."""
    edged = np.zeros(len(mask) + 2, dtype=bool)
    edged[1:-1] = mask
    return (edged[1:] != edged[:-1]).nonzero()[0].reshape(-1, 2)
