"""The passes over one stretch of sound."""

from collections.abc import Callable

import numpy as np

from pnlcore.numerics.arrays import Floats
from pnlcore.numerics.stft import frame_length
from pnlcore.sensors.declipping import network, prior
from pnlcore.sensors.declipping.arches import arches
from pnlcore.sensors.declipping.features import describe
from pnlcore.sensors.declipping.frames import Frames
from pnlcore.sensors.declipping.lengths import frame_seconds
from pnlcore.sensors.declipping.solving import Solver
from pnlcore.sensors.declipping.unknowns import Unknowns

PASSES, STEPS = 10, 14  # and the most steps of the solver in each
_STRETCHES = 1.0, 0.67, 1.5  # of the frame length, in turn: what one length takes for sound, another sees through
_SHIFT = 0.382  # of a hop, from pass to pass, so that no sample stays at a frame's edge
_AVERAGED = 3  # the last passes


def restore(y: Floats, unknowns: Unknowns, rate: int, progress: Callable[[float], None]) -> Floats:
    """The values of the unknowns. `y` is (channels, samples) of about unit power, and is written to."""
    places = unknowns.channels, unknowns.times
    values = y[places] = arches(y, unknowns)
    seconds, total = frame_seconds(y, unknowns, rate), np.zeros_like(values)
    for turn in range(PASSES):
        progress(turn / PASSES)
        length = frame_length(seconds * _STRETCHES[turn % len(_STRETCHES)], rate)
        frames = Frames(unknowns, len(y), length, turn * _SHIFT)
        around = frames.around(y)
        described = describe(frames, around, frames.analyze(values - unknowns.seen), rate, turn / (PASSES - 1))
        outputs = network.predict(network.trained(), described.features)
        gaussians = prior.apart(around[:, frames.own], described, outputs)
        if len(y) > 1:
            gaussians = prior.together(around, frames.own, described, gaussians, outputs)
        values = y[places] = Solver(unknowns, frames, gaussians, values).solve(STEPS)
        if turn >= PASSES - _AVERAGED:
            total += values / _AVERAGED
    return unknowns.signs * np.fmax(unknowns.signs * total, unknowns.signs * unknowns.bounds)
