"""Separate the sources of a room with a multichannel Wiener filter.

Each source's spatial covariances are learnt once, on the room's passages, and then held. So a source keeps its output
however long it is silent, and a stretch is the same wherever it is cut.
"""

from dataclasses import dataclass

import numpy as np

from pnlcore.numerics.arrays import Complexes, Floats
from pnlcore.numerics.hermitian import inverse, pack, product_traces, squared, trace, unpack, with_ridge
from pnlcore.separation.full_rank import run_pass
from pnlcore.sources.room.clustering import (
    across_bins,
    assign,
    by_band,
    by_neighbours,
    cluster,
    distances_to,
    normalised,
    shapes_of,
    weigh,
    widened,
    with_neighbours,
)
from pnlcore.sources.room.finding import Room
from pnlcore.sources.room.spectra import Grid, Points, Whitening, sounding
from pnlcore.sources.room.splitting import settle

_FRAME_SECONDS = 0.256  # holds most of a room's response, and still leaves 80 steps in five seconds
_BAND_ROUNDS, _SETTLING_ROUNDS, _LEARNING_ROUNDS = 5, 2, 9
_ASSIGNING_ROUNDS, _FILTERING_ROUNDS = 2, 4
_USUAL_STEPS = 2.0  # that a source's usual shape counts for, beside those of a stretch
# Variances that follow each point freely fit its noise. Drawing them to their neighbours gains 1.5 dB.
_NEXT_STEP, _NEXT_BIN = 0.15, 0.6
_BAND, _BAND_ROOTS = 250.0, 3  # Hz; that band has an eighth part in a geometric mean
_LEAST_VARIANCE = np.float32(1e-7)
_STEP = 0.45  # of a covariance's update, which is applied from both sides: 0.5 would go the whole way
_RIDGE = 1e-5


@dataclass(frozen=True, eq=False)
class RoomFilter:
    grid: Grid
    whitening: Whitening
    covariances: Complexes  # (size, size, sources, bins)
    levels: Floats  # (sources, 1, bins): the mean variances

    @classmethod
    def learn(cls, room: Room, y: Floats, sample_rate: int) -> "RoomFilter":
        """`y` is the room's passages. The sources as its short frames tell them are the start for long frames."""
        grid = Grid.of(_FRAME_SECONDS, sample_rate, room.highest, taper=1)
        spectra = grid.analyze(y)
        steps = sounding(spectra, grid)
        points = Points(spectra[:, steps], grid, len(room.shapes))
        shares = _shares(grid.analyze(room.masked(y))[:, steps, : grid.bins])
        shares = cluster(points, shares, by_band(grid), _BAND_ROUNDS)
        shares = settle(points, shares, _SETTLING_ROUNDS)
        covariances = shapes_of(points, shares * points.white_power)
        variances = _variances(points, covariances, shares)
        for _ in range(_LEARNING_ROUNDS):
            made = run_pass(points.white, covariances, variances)
            covariances = _refitted(covariances, made.sums)
            variances = _updated(variances, made.surplus, variances.mean(axis=1, keepdims=True), grid)
        return cls(grid, points.whitening, covariances, variances.mean(axis=1, keepdims=True))

    @property
    def reach(self) -> int:
        """The frames on either side that have a say in a frame of the output."""
        return self.grid.length + (_ASSIGNING_ROUNDS + _FILTERING_ROUNDS) * self.grid.hop

    def __call__(self, y: Floats, reference: int) -> Floats:
        """(sources, frames): each as the reference channel hears it."""
        spectra = self.grid.analyze(y)
        points = Points(spectra, self.grid, self.whitening)
        variances = _variances(points, self.covariances, assign(points, self.covariances, _ASSIGNING_ROUNDS))
        for _ in range(_FILTERING_ROUNDS):
            surplus = run_pass(points.white, self.covariances, variances).surplus
            variances = _updated(variances, surplus, self.levels, self.grid)
        return _filtered(spectra, points, self.covariances, variances, reference)[:, : y.shape[1]]

    def adapted(self, y: Floats, rough: Floats, reference: int) -> Floats:
        """As a call, but fitted to this stretch from a `rough` separation. A silent source keeps its usual place."""
        grid, spectra = self.grid, self.grid.analyze(y)
        points, usual = Points(spectra, grid, self.whitening), self.covariances / trace(self.covariances)

        def shapes(shares: Floats, weights: Floats) -> Complexes:
            own = shapes_of(points, weights) * shares.sum(axis=1)
            return normalised(own + _USUAL_STEPS * usual)

        shares = weights = _shares(grid.analyze(rough)[:, :, : grid.bins])
        for prior in [by_band(grid)] * _BAND_ROUNDS + [by_neighbours(grid)] * _SETTLING_ROUNDS:
            distances = distances_to(points, shapes(shares, weights))
            shares = weigh(distances, prior(shares), len(usual))
            weights = shares / distances
        covariances = shapes(shares, shares**2 * points.white_power)
        variances = _variances(points, covariances, shares)
        for _ in range(_FILTERING_ROUNDS):
            made, precisions = run_pass(points.white, covariances, variances), inverse(covariances)[0]
            # One step more, in which each source sounded from its usual place.
            seen = _product(_product(precisions, usual * trace(covariances)), precisions)
            covariances = _refitted(covariances, made.sums + np.array([pack(seen), pack(precisions)]))
            variances = _updated(variances, made.surplus, variances.mean(axis=1, keepdims=True), grid)
        return _filtered(spectra, points, covariances, variances, reference)[:, : y.shape[1]]


def _filtered(spectra: Complexes, points: Points, covariances: Complexes, variances: Floats, reference: int) -> Floats:
    grid, solved = points.grid, run_pass(points.white, covariances, variances).solved
    gains = np.einsum("if,ijkf->jkf", points.whitening.back[reference], covariances).astype(np.complex64)
    images = variances * sum(gain[:, None] * part for gain, part in zip(gains, solved, strict=True))
    # What lies outside the modelled directions and bins is shared out as the rest is.
    left = spectra[reference].copy()
    left[:, : grid.bins] -= images.sum(axis=0)
    whole = widened(_shares(images), spectra.shape[2]) * left
    whole[:, :, : grid.bins] += images
    return grid.synthesize(whole)


def _shares(spectra: Complexes) -> Floats:
    power = squared(spectra) + np.float32(1e-20)
    return power / power.sum(axis=0)


def _variances(points: Points, covariances: Complexes, shares: Floats) -> Floats:
    fitted = product_traces(pack(inverse(covariances)[0]), points.directions)
    return shares * np.abs(fitted) * (points.white_power / len(covariances)) + _LEAST_VARIANCE


def _refitted(covariances: Complexes, sums: Floats) -> Complexes:
    """A step toward the likelihood's fixed point. EM's step has the same aim, but crawls as the rank falls to one."""
    seen, expected = map(unpack, sums)
    ratio = _product(inverse(with_ridge(expected, _RIDGE * trace(expected)))[0], seen)
    change = with_ridge(_STEP * ratio, 1 - _STEP)
    covariances = _product(_product(change, covariances), change.conj().swapaxes(0, 1))
    return with_ridge(covariances, _RIDGE * trace(covariances))


def _updated(variances: Floats, surplus: Floats, levels: Floats, grid: Grid) -> Floats:
    own = with_neighbours(variances * np.sqrt(surplus), _NEXT_STEP, 1)
    own = with_neighbours(with_neighbours(own, _NEXT_BIN, 2), _NEXT_BIN, 2)
    own *= np.float32(1 / (1 + 2 * _NEXT_STEP) / (1 + 2 * _NEXT_BIN) ** 2)
    own += _LEAST_VARIANCE
    relative = own / levels
    pull = across_bins(relative, grid.span(_BAND))
    pull /= relative
    for _ in range(_BAND_ROOTS):
        np.sqrt(pull, out=pull)
    own *= pull
    own += _LEAST_VARIANCE
    return own


def _product(first: Complexes, second: Complexes) -> Complexes:
    return np.einsum("ij...,jl...->il...", first, second)
