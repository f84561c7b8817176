"""The cost that the inverse sensor curves g and the high-passes w minimise.

    L(g, w) = Σ_excerpts ( patch cost of g(u)  -  Σ_channels ω · mean log g'(u) ),   u = x + w1 ∫x + w2 ∫∫x

It is the likelihood of a signal that is Gaussian in each patch, without its loud components (see `patch_cost`). The
second term keeps g from collapsing, and a like term does that for the gain of the inverse high-pass.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import scipy.fft

from pnlcore.chain.high_pass_inverse import UNIT_HZ
from pnlcore.estimation.basis import Basis
from pnlcore.estimation.bending import Bending
from pnlcore.estimation.curvature import gram
from pnlcore.estimation.patch_cost import FIRST_BIN, Valleys, Weighting
from pnlcore.numerics.arrays import Complexes, Floats

_CACHED = 1 << 16  # samples that are taken through all steps at once, so that they stay in the processor's cache


@dataclass(frozen=True, eq=False)
class Excerpts:
    terms: Floats
    """(channels, 3, excerpts, length): u at `weights`, and its derivatives with respect to them."""
    weights: Floats
    """(channels, 2): w."""
    windows: Floats
    sample_rate: float
    top_bin: int


@dataclass(frozen=True, eq=False)
class Counts:
    """ω: how many components of each channel the cost counts."""

    by_excerpt: Floats  # (excerpts, channels)
    by_patch: Floats  # (channels, patches of an excerpt)
    by_sample: Floats  # (channels, excerpts, length)

    def thinned(self, every: int) -> "Counts":
        return Counts(self.by_excerpt[::every].copy(), self.by_patch / every, self.by_sample[:, ::every].copy())


@dataclass(frozen=True, eq=False)
class Evaluation:
    cost: float
    gradient: Floats
    curvature: Floats | None
    """About an upper bound on the Hessian, where it was asked for."""
    counts: Counts


class Likelihood:
    """L as a function of θ: for each channel in turn, the log slopes log(d / widths) and then w."""

    def __init__(self, excerpts: Excerpts, bases: Sequence[Basis], weighting: Weighting) -> None:
        edges = np.cumsum([0, *(basis.size + 2 for basis in bases)])
        self.excerpts, self.bases, self.weighting = excerpts, bases, weighting
        self.slopes = [slice(start, stop - 2) for start, stop in pairwise(edges)]
        self.filters = [slice(stop - 2, stop) for stop in edges[1:]]
        self._weights = edges[1:] - np.array([[2], [1]])  # where θ holds each w1, and each w2
        self._bands = (excerpts.top_bin - FIRST_BIN) // weighting.bins
        self.patches = self._bands * len(excerpts.windows)
        centres = FIRST_BIN + (np.arange(self._bands) + 0.5) * weighting.bins - 0.5
        self._periods = (UNIT_HZ * excerpts.windows.shape[1] / excerpts.sample_rate / centres) ** 2
        self._bendings = [Bending(*each, excerpts.windows) for each in zip(bases, excerpts.terms, strict=True)]
        count, step = len(excerpts.windows), max(1, _CACHED // (len(bases) * excerpts.windows.shape[1]))
        self._parts = [slice(*ends) for ends in pairwise(np.linspace(0, count, -(-count // step) + 1, dtype=int))]

    def cost(self, theta: Floats, counts: Counts) -> float:
        self._set(theta)
        cost = sum(self._valleys(part)[1].cost(counts.by_excerpt[part]) for part in self._parts)
        cost -= sum(each.log_term(masses) for each, masses in zip(self._bendings, counts.by_sample, strict=True))
        return cost - self._gain_term(theta, counts)[0]

    def __call__(self, theta: Floats, counts: Counts | None = None, curved: bool = False) -> Evaluation:
        """With `counts` the cost is comparable to the evaluation that gave them."""
        windows, channels, held = self.excerpts.windows, len(self.bases), counts is not None
        counts = counts or Counts(
            np.empty((len(windows), channels)),
            np.zeros((channels, self._bands)),
            np.empty((channels, *windows.shape), dtype=np.float32),
        )
        self._set(theta)
        cost, curvature = 0.0, np.zeros((len(theta), len(theta)))
        for part in self._parts:
            spectra, valleys = self._valleys(part)
            omega = counts.by_excerpt[part]
            precisions = valleys.pull(omega, counts.by_patch, held)
            cost += valleys.cost(omega)
            if not held:
                shares = self._spread(spectra, precisions, windows[part])
                np.multiply(omega.T[:, :, None], shares, out=counts.by_sample[:, part], dtype=np.float32)
            pulls = scipy.fft.irfft(spectra, windows.shape[1], norm="forward")
            for bending, own, masses in zip(self._bendings, pulls, counts.by_sample, strict=True):
                bending.pull(part, own, masses[part])
            if curved:
                curvature += gram(self._bendings, part, precisions, self.weighting.bins)
        gains, gradient = self._gain_term(theta, counts)
        terms, gradients = zip(*(bending.collect() for bending in self._bendings), strict=True)
        cost, gradient = cost - gains - sum(terms), np.concatenate(gradients) - gradient
        if not curved:
            return Evaluation(cost, gradient, None, counts)
        for bending, k in zip(self._bendings, self.slopes, strict=True):
            curvature[k, k] += bending.log_curvature()
        scales = np.concatenate([np.append(bending.d, [1, 1]) for bending in self._bendings])
        return Evaluation(cost, gradient, curvature * np.outer(scales, scales), counts)

    def overlaps(self, theta: Floats, counts: Counts) -> list[Floats]:
        """For each channel: how much of what is counted lies under each pair of its functions, by their slopes."""
        self._set(theta)
        for bending, masses in zip(self._bendings, counts.by_sample, strict=True):
            bending.log_term(masses)
        return [bending.log_curvature() * np.outer(bending.d, bending.d) for bending in self._bendings]

    def _set(self, theta: Floats) -> None:
        for bending, k, f, weights in zip(
            self._bendings, self.slopes, self.filters, self.excerpts.weights, strict=True
        ):
            bending.set(theta[k], theta[f] - weights)

    def _valleys(self, part: slice) -> tuple[Complexes, Valleys]:
        y = np.empty((len(self.bases), *self.excerpts.windows[part].shape), dtype=np.float32)
        for bending, own in zip(self._bendings, y, strict=True):
            bending.bend(part, own)
        spectra = scipy.fft.rfft(y)
        return spectra, Valleys(spectra, self.weighting, self._bands)

    def _gain_term(self, theta: Floats, counts: Counts) -> tuple[float, Floats]:
        """Σ ω log of the inverse high-passes' gain, and its gradient."""
        gradient, periods = np.zeros(len(theta)), self._periods
        first, second = theta[self._weights][:, :, None]
        real = 1 - second * periods
        power = real * real + first * first * periods + 1e-12
        pulls = counts.by_patch / power
        gradient[self._weights] = first[:, 0] * (pulls @ periods), -(pulls * real) @ periods
        return float(np.vdot(counts.by_patch, np.log(power))) / 2, gradient

    def _spread(self, pulls: Complexes, precisions: Complexes, windows: Floats) -> Floats:
        """Each sample's share of its excerpt's ω. It follows the window, and in part the power of what is counted."""
        shares = windows**2 / np.einsum("en,en->e", windows, windows)[:, None]
        if not self.weighting.local:
            return shares
        scales = np.einsum("eccq->ceq", precisions).real.clip(1e-30) ** -0.5
        whitened = pulls.copy()
        whitened[:, :, FIRST_BIN : FIRST_BIN + self._bands * self.weighting.bins] *= scales.repeat(
            self.weighting.bins, axis=2
        )
        power = scipy.fft.irfft(whitened, windows.shape[1]) ** 2 * (windows > 0) + 1e-12 * shares
        return (1 - self.weighting.local) * shares + self.weighting.local * power / power.sum(axis=2, keepdims=True)
