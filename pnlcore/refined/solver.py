"""Minimise the likelihood over the log slopes θ = log(d / widths), which keeps every curve increasing."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from pnlcore.arrays import Floats, Progress
from pnlcore.refined.basis import Basis
from pnlcore.refined.likelihood import Evaluation, Likelihood

# The penalties are slight: they decide only where there are hardly any samples.
_BENDING = 1.0  # on second differences of θ
_DRIFT = 0.02  # on first differences of θ
_KINK = 10.0  # on the step of θ at 0: few sensors have one, and a waveform's asymmetry mimics it
_ROUNDS = 16  # each takes the curvature anew; speech needs 3 to 5
_STEPS = 6  # of BFGS, between two takings of the curvature
_LONGEST_STEP = 1.5
_ROUND_TOLERANCE = 5e-3  # gain a patch; tighter ones cost a round and gain nothing
_STEP_TOLERANCE = 2e-5


@dataclass(frozen=True, eq=False)
class Solution:
    theta: Floats
    cost: float
    covariance: Floats
    """The inverse Hessian."""
    weights: Floats
    iterations: int
    converged: bool


class Problem:
    """The penalised cost as a function of θ."""

    def __init__(self, likelihood: Likelihood) -> None:
        self.likelihood = likelihood
        self.widths = np.concatenate([basis.widths for basis in likelihood.bases])
        self._penalty = block_diag(*map(_penalty, likelihood.bases))

    def __call__(self, theta: Floats, weights: Floats | None = None) -> Evaluation:
        plain, pull = self.likelihood(np.exp(theta) * self.widths, weights), self._penalty @ theta
        return Evaluation(
            plain.cost + theta @ pull / 2, plain.gradient + pull, plain.curvature + self._penalty, plain.weights
        )

    def log_slopes(self, d: Floats) -> Floats:
        """θ of the curves d, scaled to unit power."""
        return np.log(self.likelihood.normalize(d) / self.widths)


def solve(problem: Problem, progress: Progress) -> Solution:
    """BFGS, restarted from the curvature bound. SciPy's cannot be preconditioned anew, nor hold ω between restarts."""
    patches = problem.likelihood.patches
    theta = np.log(np.concatenate([basis.laplacian for basis in problem.likelihood.bases]) / problem.widths)
    iterations = 0
    for done in range(_ROUNDS):
        progress("sensors", 1 - 0.7**done)
        theta = problem.log_slopes(np.exp(theta) * problem.widths)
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
        if converged := first.cost - here.cost < _ROUND_TOLERANCE * patches:
            break
    return Solution(theta, here.cost, covariance, here.weights, iterations, bool(converged))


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


def _penalty(basis: Basis) -> Floats:
    first = np.diff(np.eye(basis.size), axis=0)
    kink = first[basis.below + 1]
    second = np.delete(np.diff(first, axis=0), [basis.below, basis.below + 1], axis=0)
    return _BENDING * second.T @ second + _DRIFT * first.T @ first + _KINK * np.outer(kink, kink)
