"""Undo the curve of a stretch that is softly saturated, where the rest of its channel is not, or not alike."""

import numpy as np

from pnlcore.chain.curve import Linearizer
from pnlcore.chain.stage import Signal
from pnlcore.damage.stretch import Losses
from pnlcore.estimation.moving_curve import MovingCurve
from pnlcore.numerics.arrays import Floats


def saturated_losses(curve: MovingCurve, x: Floats, start: int, sample_rate: int) -> Losses:
    signal = Signal(lambda first, last: x[first - start : last - start], start + len(x), sample_rate)
    u = curve.chain.undone(signal).read(start, start + len(x))
    return Losses(curve.chain, u, Linearizer([curve.chain])(np.ascontiguousarray(u[:, None]))[0])
