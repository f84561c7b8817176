"""The samples at which IMA ADPCM fell behind the sound.

Its steps shrink on a flat top, so it cannot follow the fall after one. It then takes its largest step again and again,
each the same number of times the last, which no sound does.
"""

import numpy as np

from pnlcore.numerics.arrays import Bools, Floats

_GROWTH, _TOLERANCE = 2.14, 0.12
_BY_CHANCE = 2.5  # another growth, which shows how often any comes by chance
_STANDS_OUT, _FEWEST = 4, 12  # times as often, and more
_LEAST_STEP = 0.02  # of the peak


def lagging(x: Floats) -> Bools:
    """For each sample. None is, unless the sound bears that codec's mark."""
    steps, found = np.diff(x), np.zeros(len(x), dtype=bool)
    places = np.flatnonzero(np.abs(steps[1:]) > _LEAST_STEP * np.abs(x).max(initial=0))
    growth = steps[places + 1] / (steps[places].astype(float) + 1e-100)
    exact, chance = (np.count_nonzero(np.abs(growth - each) < _TOLERANCE / 3) for each in (_GROWTH, _BY_CHANCE))
    if exact > _STANDS_OUT * chance + _FEWEST:
        chased = np.flatnonzero(np.abs(steps[1:] / (steps[:-1].astype(float) + 1e-100) - _GROWTH) < _TOLERANCE)
        found[chased + 1] = found[chased + 2] = True
    return found
