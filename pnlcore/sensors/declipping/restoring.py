"""The passes over one stretch of sound."""

from collections.abc import Callable

import numpy as np

from pnlcore.numerics.arrays import Floats
from pnlcore.numerics.stft import frame_length
from pnlcore.sensors.declipping import network, prior
from pnlcore.sensors.declipping.arches import arches
from pnlcore.sensors.declipping.demixing import mixed, sparser
from pnlcore.sensors.declipping.features import describe
from pnlcore.sensors.declipping.frames import Frames
from pnlcore.sensors.declipping.lengths import frame_seconds
from pnlcore.sensors.declipping.solving import Solver
from pnlcore.sensors.declipping.unknowns import Unknowns

PASSES, STEPS = 10, 14  # and the most steps of the solver in each
_STRETCHES = 1.0, 0.67, 1.5  # of the frame length, in turn: what one length takes for sound, another sees through
_JOINT_STRETCHES = 1.0, 0.4, 1.5, 0.67  # short frames catch the moments in which one source is alone
_SHIFT = 0.382  # of a hop, from pass to pass, so that no sample stays at a frame's edge
_FIRST_ROUNDS, _ROUNDS = 15, 3  # of the search for the sparsest sums of the channels
_HEEDED = 0.5  # of the network's advice where there are several channels: it was trained on one. All of it loses 1 dB
_AVERAGED = 5  # the last passes


def restore(y: Floats, unknowns: Unknowns, rate: int, progress: Callable[[float], None]) -> Floats:
    """The values of the unknowns. `y` is (channels, samples) of about unit power, and is written to."""
    places = unknowns.channels, unknowns.times
    values = y[places] = arches(y, unknowns)
    seconds, total = frame_seconds(y, unknowns, rate), np.zeros_like(values)
    matrix: Floats = np.eye(len(y))
    stretches = _STRETCHES if len(y) == 1 else _JOINT_STRETCHES
    for turn in range(PASSES):
        progress(turn / PASSES)
        length = frame_length(seconds * stretches[turn % len(stretches)], rate)
        frames = Frames(unknowns, len(y), length, turn * _SHIFT)
        around, added = frames.around(y), frames.analyze(values - unknowns.seen)
        if len(y) > 1:
            matrix = sparser(matrix, around, _ROUNDS if turn else _FIRST_ROUNDS)
            around, added = mixed(matrix, around), mixed(matrix, added)
        described = describe(frames, around, added, rate, turn / (PASSES - 1))
        outputs = network.predict(network.trained(), described.features) * (1.0 if len(y) == 1 else _HEEDED)
        gaussians = prior.apart(around[:, frames.own], described, outputs)
        if len(y) > 1:
            gaussians = prior.of_channels(prior.together(around, frames.own, described, gaussians, outputs), matrix)
        values = y[places] = Solver(unknowns, frames, gaussians, values).solve(STEPS)
        if turn >= PASSES - _AVERAGED:
            total += values / _AVERAGED
    return unknowns.signs * np.fmax(unknowns.signs * total, unknowns.signs * unknowns.bounds)
