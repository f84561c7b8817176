"""The likeliest values of the unknown samples under one prior, by preconditioned conjugate gradients."""

import numpy as np

from pnlcore.declipping.blocks import Blocks
from pnlcore.declipping.frames import Frames
from pnlcore.declipping.prior import Prior
from pnlcore.declipping.unknowns import Unknowns
from pnlcore.numerics.arrays import Floats

_STIFFNESS = 20.0  # of a bound, in precisions of the frame's samples. A rigid one stalls the search
_SETTLED = 0.002  # the energy of a step, as a share of that of the largest, at which the search ends
_TINY = 1e-30


class Solver:
    def __init__(self, unknowns: Unknowns, frames: Frames, prior: Prior, values: Floats, level: Floats) -> None:
        """`level`, (channels, frames), is the power of the samples."""
        self._unknowns, self._frames, self._prior, self._start = unknowns, frames, prior, values
        self._stiffness = _STIFFNESS / frames.at_unknowns(level)
        self.precondition = Blocks(unknowns, frames, prior, self.holds(values) + unknowns.trust).solve

    def holds(self, values: Floats) -> Floats:
        """The stiffness of each bound that these values break."""
        return self._stiffness * (self._unknowns.signs * (values - self._unknowns.bounds) < 0)

    def solve(self, steps: int, lead: Floats) -> Floats:
        """The search starts `lead` away from the present values."""
        unknowns, values = self._unknowns, self._start + lead
        pull = self._frames.synthesize(self._prior.weigh(self._prior.distance + self._frames.analyze(lead)))
        pull += unknowns.trust * (values - unknowns.seen)
        direction, last_gradient, last_size = np.zeros_like(values), np.zeros_like(values), np.inf
        moved = 0.0
        for _ in range(steps):
            held = self.holds(values)
            gradient = pull + held * (values - unknowns.bounds)
            descent = self.precondition(gradient)
            size = float(gradient @ descent)
            direction = max(size - float(last_gradient @ descent), 0.0) / (last_size + _TINY) * direction - descent
            last_gradient, last_size, bent = gradient, size, self.curvature(direction)
            slope, curve = float(pull @ direction), float(bent @ direction) + _TINY
            step = 0.0
            for attempt in range(2):  # Newton's steps along the line, as bounds come into play
                force = (self.holds(values + step * direction) if attempt else held) * direction
                step = -(slope + float(force @ (values - unknowns.bounds))) / (curve + float(force @ direction))
            values += step * direction
            pull += step * bent
            change = step**2 * float(direction @ direction)
            moved = max(moved, change)
            if change < _SETTLED * moved:
                break
        return values

    def curvature(self, direction: Floats) -> Floats:
        """The Hessian, but for the bounds, times a direction."""
        weighed = self._prior.weigh(self._frames.analyze(direction))
        return self._frames.synthesize(weighed) + self._unknowns.trust * direction
