"""Minimise the likelihood over the log slopes θ = log(d / widths), which keeps every curve increasing."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from pnlcore.numerics.arrays import Floats, Progress
from pnlcore.sensors.basis import Basis
from pnlcore.sensors.likelihood import Evaluation, Likelihood, Model

# These penalties are slight: they decide only where there are hardly any samples.
_BENDING = 1.0  # on second differences of θ
_DRIFT = 0.02  # on first differences of θ
_KINK = 10.0  # on the step of θ at 0: few sensors have one, and a waveform's asymmetry mimics it
_SMOOTH = 1e5  # on the steps of θ and of its slope at 0, where the sensors are held smooth there
_SMOOTH_ALLOWANCE = 0.01  # gain a patch above which they are not

_START = 0.5  # of the way from the identity to the Laplacian: speech is near the latter, and tones are not
_FIRST_FLOORS = (3e-3, 1e-4)  # of the first rounds: a higher floor widens the valleys of the cost
_ROUNDS = 12  # each takes the curvature anew; speech needs 3 or 4
_STEPS = 6  # of BFGS, between two takings of the curvature
_LONGEST_STEP = 1.5
_ROUND_TOLERANCE = 5e-3  # gain a patch; tighter ones cost a round and gain nothing
_STEP_TOLERANCE = 2e-5


class Problem:
    """The penalised cost as a function of θ."""

    def __init__(self, likelihood: Likelihood, model: Model, smooth: bool) -> None:
        self.likelihood = likelihood
        self.widths = np.concatenate([basis.widths for basis in likelihood.bases])
        self._model = model
        self._penalty = block_diag(*(_penalty(basis, smooth) for basis in likelihood.bases))

    def __call__(self, theta: Floats, weights: Floats | None = None) -> Evaluation:
        plain, pull = self.likelihood(np.exp(theta) * self.widths, self._model, weights), self._penalty @ theta
        return Evaluation(
            plain.cost + theta @ pull / 2, plain.gradient + pull, plain.curvature + self._penalty, plain.weights
        )

    def normalize(self, theta: Floats) -> Floats:
        """The same curves, scaled to unit power."""
        return np.log(self.likelihood.normalize(np.exp(theta) * self.widths) / self.widths)


@dataclass(frozen=True, eq=False)
class Solution:
    problem: Problem
    theta: Floats
    cost: float
    covariance: Floats
    """The inverse Hessian."""
    weights: Floats
    iterations: int
    gain: float
    """Of the last round, for each patch."""

    @property
    def converged(self) -> bool:
        return bool(self.gain < _ROUND_TOLERANCE)


def solve(likelihood: Likelihood, model: Model, progress: Progress) -> Solution:
    """Fit sensors that are smooth at 0, and let go of that only if it costs much, as it does for a compander.

    Sources that never overlap cannot tell g from any power of g. Only smoothness at 0 singles out the right one.
    """
    problem = Problem(likelihood, model, smooth=True)
    laplacian = np.concatenate([basis.laplacian for basis in likelihood.bases])
    theta: Floats = _START * np.log(laplacian / problem.widths)
    iterations = 0
    for done, floor in enumerate(_FIRST_FLOORS):
        progress("sensors", done / 4)
        widened = model._replace(relative_floor=max(floor, model.relative_floor))
        rough = _round(Problem(likelihood, widened, smooth=True), theta, iterations)
        theta, iterations = rough.theta, rough.iterations
    progress("sensors", 0.5)
    smooth = _settle(_round(problem, theta, iterations))
    progress("sensors", 0.75)
    free = _round(Problem(likelihood, model, smooth=False), smooth.theta, smooth.iterations)
    return smooth if free.gain < _SMOOTH_ALLOWANCE else _settle(free)


def _settle(solution: Solution) -> Solution:
    for _ in range(_ROUNDS):
        if solution.converged:
            break
        solution = _round(solution.problem, solution.theta, solution.iterations)
    return solution


def _round(problem: Problem, theta: Floats, iterations: int) -> Solution:
    """BFGS from the curvature bound, with ω held."""
    patches, theta = problem.likelihood.patches, problem.normalize(theta)
    here = first = problem(theta)
    # The damping covers the rounding of a float32 curvature.
    covariance = np.linalg.inv(here.curvature + np.diag(1e-6 * np.abs(np.diag(here.curvature)) + 1e-2))
    for _ in range(_STEPS):
        step = -covariance @ here.gradient
        if -step @ here.gradient < _STEP_TOLERANCE * patches or not (found := _descend(problem, theta, step, here)):
            break
        step, there = found
        covariance = _updated(covariance, step, there.gradient - here.gradient)
        theta, here, iterations = theta + step, there, iterations + 1
    return Solution(problem, theta, here.cost, covariance, here.weights, iterations, (first.cost - here.cost) / patches)


def _descend(problem: Problem, theta: Floats, step: Floats, here: Evaluation) -> tuple[Floats, Evaluation] | None:
    step = step * min(1.0, _LONGEST_STEP / np.abs(step).max())
    for _ in range(6):
        there = problem(theta + step, here.weights)
        if there.cost < here.cost:
            return step, there
        step = 0.3 * step
    return None


def _updated(covariance: Floats, step: Floats, change: Floats) -> Floats:
    along = step @ change
    if along <= 0:
        return covariance
    moved = covariance @ change
    cross = np.outer(step * (1 + change @ moved / along) / 2 - moved, step / along)
    return covariance + cross + cross.T


def _penalty(basis: Basis, smooth: bool) -> Floats:
    first, below = np.diff(np.eye(basis.size), axis=0), basis.below
    second = np.delete(np.diff(first, axis=0), [below, below + 1], axis=0)
    uneven = np.sqrt(-basis.breaks[below - 1] / basis.breaks[below + 1])
    at_zero = np.array([first[below + 1], first[below + 2] * uneven - first[below] / uneven])
    weights = np.array([_SMOOTH, _SMOOTH] if smooth else [_KINK, 0.0])
    return _BENDING * second.T @ second + _DRIFT * first.T @ first + at_zero.T * weights @ at_zero
