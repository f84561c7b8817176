"""How the error that one pass of the declipper leaves depends on its network's outputs.

The gradient goes through the pass's solution by one more solve of the same system, the adjoint.
"""

import numpy as np

from benchmarks.training.lessons import Lesson
from pnlcore.declipping import network, prior
from pnlcore.declipping.restoring import Pass
from pnlcore.declipping.solving import Solver

_BINS = 1500  # from which a pass's gradient is taken
_ADJOINT_STEPS = 10


def take_pass(lesson: Lesson, layers: network.Layers) -> tuple[np.ndarray, np.ndarray]:
    """Advance the lesson. Return some bins' features, and the slopes of the log of its error for their outputs."""
    work, before = lesson.restoration, lesson.restoration.values
    done = work.advance(layers)
    adjoint = _adjoint(done.solver, work.values, 2 * (work.values - lesson.truth) / lesson.error(work.values))
    slopes = _slopes(done, *(work.sums(done.frames.analyze(each)) for each in (adjoint, work.values - before)))
    slopes = np.add.reduceat(slopes, np.cumsum(done.described.widths) - done.described.widths, axis=-1)
    return _sampled(*(each.reshape(len(each), -1) for each in (done.described.features, slopes)))


def _slopes(done: Pass, adjoint: np.ndarray, change: np.ndarray) -> np.ndarray:
    """Of the loss, with respect to the network's outputs."""
    described, outputs = done.described, done.outputs
    gaussians, slopes = prior.prior_of(described, outputs), np.zeros_like(outputs)
    pull, weighed = gaussians.weigh(gaussians.distance + change), gaussians.weigh(adjoint).conj()
    slopes[prior.MEAN[: len(described.parts)]] = [(weighed * part).real for part in described.parts]
    slopes[prior.WEIGHT] = own = -(adjoint.conj() * pull + weighed * (gaussians.distance + change)).real / 2
    if coherence := described.coherence:
        slopes[prior.WEIGHT] = coherence.unshared * own + ((1 - coherence.unshared) * own).mean(axis=0)
        doubted = (weighed * pull).real / prior.weights_of(described, outputs) + own
        slopes[prior.TRUST] = -doubted.mean(axis=0) * (1 - prior.trust_of(outputs))
    return slopes


def _adjoint(solver: Solver, values: np.ndarray, residual: np.ndarray) -> np.ndarray:
    held, solution, direction, last = solver.holds(values), np.zeros_like(values), np.zeros_like(values), np.inf
    for _ in range(_ADJOINT_STEPS):
        descent = solver.precondition(residual)
        size = float(residual @ descent) + 1e-30
        direction, last = descent + size / last * direction, size
        bent = solver.curvature(direction) + held * direction
        step = size / (float(direction @ bent) + 1e-30)
        solution, residual = solution + step * direction, residual - step * bent
    return solution


def _sampled(inputs: np.ndarray, slopes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The bins are drawn by their effect, as most have next to none."""
    effect = np.cumsum(np.abs(slopes).sum(axis=0), dtype=float)
    chosen = np.searchsorted(effect, effect[-1] * (np.arange(_BINS) + 0.5) / _BINS)
    directions = slopes[:, chosen] / (np.abs(slopes[:, chosen]).sum(axis=0) + np.float32(1e-30))
    return inputs[:, chosen], directions * np.float32(effect[-1] / _BINS)
