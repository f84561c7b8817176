"""Teach the network to lower the error that each pass leaves.

The gradient goes through the pass's solution by one more solve of the same system, the adjoint.
"""

import itertools

import numpy as np

from benchmarks.training.lessons import Lesson
from pnlcore.repair.declipping import features, network, prior
from pnlcore.repair.declipping.restoring import Pass
from pnlcore.repair.declipping.solving import Solver

_BINS = 1500  # from which a pass's gradient is taken
_ADJOINT_STEPS = 10
_UNITS = 56, 32, 24


def untrained(rng: np.random.Generator, marked: bool = False) -> network.Layers:
    """Marked samples have more features, and one more output."""
    sizes = features.MARKED_COUNT if marked else features.COUNT, *_UNITS, len(network.LIMITS) - (not marked)
    layers = [rng.standard_normal((out, size + 1)) * (1.5 / size) ** 0.5 for size, out in itertools.pairwise(sizes)]
    layers[-1] *= 0.01
    return [layer.astype(np.float32) for layer in layers]


def take_pass(lesson: Lesson, layers: network.Layers) -> network.Layers:
    """Advance the lesson, and return the gradient of the log of its error."""
    work, before = lesson.restoration, lesson.restoration.values
    done = work.advance(layers)
    adjoint = _adjoint(done.solver, work.values, 2 * (work.values - lesson.truth) / lesson.error(work.values))
    slopes = _slopes(done, *(work.sums(done.frames.analyze(each)) for each in (adjoint, work.values - before)))
    slopes = np.add.reduceat(slopes, np.cumsum(done.described.widths) - done.described.widths, axis=-1)
    return _backward(layers, *(each.reshape(len(each), -1) for each in (done.described.features, slopes)))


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


def _backward(layers: network.Layers, inputs: np.ndarray, slopes: np.ndarray) -> network.Layers:
    """Only a sample of the bins is used, drawn by their effect, as most bins have next to none."""
    effect = np.cumsum(np.abs(slopes).sum(axis=0), dtype=float)
    chosen = np.searchsorted(effect, effect[-1] * (np.arange(_BINS) + 0.5) / _BINS)
    slopes = slopes[:, chosen] / np.abs(slopes[:, chosen]).sum(axis=0) * np.float32(effect[-1] / _BINS)
    *values, outputs = network.activations(layers, inputs[:, chosen])
    slopes, gradients = slopes * network.LIMITS[: len(outputs)] * (1 - outputs**2), []
    for layer, value in zip(layers[::-1], values[::-1], strict=True):
        gradients.append(slopes @ value.T)
        slopes = layer[:, :-1].T @ slopes * (value[:-1] > 0)
    return gradients[::-1]


class Adam:
    def __init__(self, layers: network.Layers) -> None:
        self._layers, self._steps, self._usual = layers, 0, 1.0
        self._means, self._squares = ([np.zeros_like(layer) for layer in layers] for _ in range(2))

    def step(self, gradients: network.Layers, rate: float) -> None:
        size = np.sqrt(sum(float(np.sum(gradient**2)) for gradient in gradients))
        kept = min(size, 3 * self._usual)  # a rare huge gradient must not undo the rest
        self._usual, self._steps = 0.99 * self._usual + 0.01 * kept, self._steps + 1
        for layer, gradient, mean, square in zip(self._layers, gradients, self._means, self._squares, strict=True):
            gradient = gradient * (kept / (size + 1e-30))
            mean += 0.1 * (gradient - mean)
            square += max(0.002, 1 / self._steps) * (gradient**2 - square)
            layer -= rate * mean / (np.sqrt(square) + 1e-8)
