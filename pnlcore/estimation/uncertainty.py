"""How far a fit of the sensors may be from the truth.

With H the cost's curvature, a pull b on the parameters moves the fit by H⁻¹ b. Three kinds of pull are counted. Their
weights were set so that the bands hold 95 times in 100, which `benchmarks.coverage` checks.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pnlcore.estimation.candidate import Guess, Material
from pnlcore.estimation.measurement import Measurement
from pnlcore.estimation.objective import Likelihood
from pnlcore.estimation.patch_cost import FIRST_BIN
from pnlcore.estimation.solver import Solution
from pnlcore.numerics.arrays import Floats, Ints

# Chance, as the model has it: a pull with the covariance H. The parts below also hold some of it.
_CHANCE = 0.95

# What the parts of the take disagree on: each part's own gradient. It grows where the model does not fit.
_DISAGREEMENT = 1.2
_PARTS = 12

# A voice's own waveform, which is lopsided and peaky in the same way all through a take. It pulls with the same
# strength at every sample, towards a square law and a cubic one, so it matters most where the fit is least sure.
_LOPSIDED, _PEAKY = 0.17, 0.08
_USUAL_LOUD = 0.06  # where more of what is counted is loud, as in drums, the waveform pulls that much harder

# Gains a patch beyond which the model does not fit: of the parts, if each had a curve of its own, and of another view
# of the same excerpts. Takes that it does fit give about a quarter of these.
_MOST_DISAGREEMENT, _MOST_DISSENT = 0.04, 0.006
_MOST_LOUD = 0.4  # of what is counted. Noise has no valleys, and its distribution alone would be taken for a bend
_SHALLOW: dict[str, Any] = {"floor": 1e-4, "ceiling": 1e-2, "blur": 1e-2}


def measurements_of(material: Material, solution: Solution, guesses: Sequence[Guess]) -> tuple[list[Measurement], bool]:
    """One for each channel, in the recording's units, and whether the model fits. `guesses` are the solution's."""
    covariance, parts = solution.covariance(), _pulls_of_parts(solution, material.starts)
    errors, measurements = _errors(solution, covariance, parts), []
    disagreement = np.einsum("pi,ij,pj->", parts, covariance, parts) * len(parts) / 2 / solution.likelihood.patches
    dissent, loud = max(_second_opinions(solution)), _loud_share(solution)
    misfit = max(disagreement / _MOST_DISAGREEMENT, dissent / _MOST_DISSENT, loud / _MOST_LOUD)
    for c, (basis, own) in enumerate(zip(solution.likelihood.bases, solution.likelihood.slopes, strict=True)):
        nodes = basis.grid[1:-1]
        nodes = np.interp(np.arange(2 * len(nodes) - 1) / 2, np.arange(len(nodes)), nodes)
        shares = basis.functions(nodes, 1) * np.exp(solution.theta[own]) * basis.widths
        slopes, rest = shares.sum(axis=1), 0.0 if guesses[c].weights.any() else float(material.recording.rest[c])
        x = nodes * material.peak[c] + rest
        if guesses[c].straight:
            slopes, shares = np.ones(len(x)), 0 * shares
        measurement = Measurement(x, np.log(slopes), errors[:, own] @ shares.T / slopes, rest, rest)
        measurements.append(measurement.misfitting(0.0 if guesses[c].straight else misfit))
    return measurements, bool(misfit < 1)


def _errors(solution: Solution, covariance: Floats, parts: Floats) -> Floats:
    """(causes, parameters): what each cause does to θ, at one standard deviation."""
    variances, axes = np.linalg.eigh((covariance + covariance.T) / 2)
    by_chance = _CHANCE * (axes * np.sqrt(variances.clip(0))).T
    pulls = np.vstack([_DISAGREEMENT * parts, *_pulls_of_waveforms(solution)])
    return np.vstack([by_chance, pulls @ covariance])


def _pulls_of_parts(solution: Solution, starts: Ints) -> Floats:
    whole, gradients = solution.likelihood, []
    for part in np.array_split(np.argsort(starts), min(_PARTS, len(starts))):
        terms = np.ascontiguousarray(whole.excerpts.terms[:, :, part])
        excerpts = replace(whole.excerpts, terms=terms, windows=whole.excerpts.windows[part])
        gradients.append(Likelihood(excerpts, whole.bases, whole.weighting)(solution.theta).gradient)
    return gradients - np.mean(gradients, axis=0)


def _loud_share(solution: Solution) -> float:
    likelihood = solution.likelihood
    return likelihood.weighting.loud * likelihood.patches / float(solution.counts.by_excerpt.sum(axis=0).max())


def _second_opinions(solution: Solution) -> Iterator[float]:
    """What other views of the excerpts would gain by another curve. A true one suits them all.

    A filter after the sensor sets the low band against the high one. Crosstalk sets a channel alone against them all.
    """
    whole, excerpts = solution.likelihood, solution.likelihood.excerpts
    low_band = replace(excerpts, top_bin=max(excerpts.top_bin // 2, FIRST_BIN + whole.weighting.bins))
    views = [(Likelihood(low_band, whole.bases, whole.weighting._replace(**_SHALLOW)), slice(None))]
    for c, basis in enumerate(whole.bases if len(whole.bases) > 1 else ()):
        alone = replace(excerpts, terms=excerpts.terms[c : c + 1], weights=excerpts.weights[c : c + 1])
        views.append((Likelihood(alone, [basis], whole.weighting), slice(whole.slopes[c].start, whole.filters[c].stop)))
    for view, own in views:
        theta, penalty = solution.theta[own], solution.penalty[own, own]
        seen = view(theta, curved=True)
        assert seen.curvature is not None
        there = replace(solution, likelihood=view, theta=theta, gradient=seen.gradient, curvature=seen.curvature)
        yield there.promise(penalty / 2) / len(view.bases)


def _pulls_of_waveforms(solution: Solution) -> Iterator[Floats]:
    likelihood = solution.likelihood
    louder = max(_loud_share(solution) / _USUAL_LOUD, 1.0)
    overlaps = likelihood.overlaps(solution.theta, solution.counts)
    for basis, own, overlap in zip(likelihood.bases, likelihood.slopes, overlaps, strict=True):
        sound, masses = basis.curve(solution.theta[own])(basis.sites), overlap.sum(axis=0)
        for strength, shape in ((_LOPSIDED, sound), (_PEAKY, sound**2)):
            shape = shape - masses @ shape / (masses.sum() + 1e-300)
            pull = np.zeros(len(solution.theta))
            size = np.sqrt(masses.sum() / (shape @ overlap @ shape + 1e-300))
            pull[own] = strength * louder * size * overlap @ shape
            yield pull
