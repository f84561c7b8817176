"""Separate the sources of a room with a multichannel Wiener filter.

Each source's spatial covariances are learnt once, on the room's passages, and then held. So a source keeps its output
however long it is silent, and a stretch is the same wherever it is cut.
"""

from dataclasses import dataclass

import numpy as np

from pnlcore.numerics.arrays import Complexes, Floats
from pnlcore.numerics.hermitian import inverse, pack, squared, trace, unpack, with_ridge
from pnlcore.separation.full_rank import run_pass
from pnlcore.sources.room.clustering import across_bins, assign, by_band, cluster, shapes_of, with_neighbours
from pnlcore.sources.room.finding import Room
from pnlcore.sources.room.spectra import Grid, Points, Whitening, sounding
from pnlcore.sources.room.splitting import settle

_FRAME_SECONDS = 0.256  # holds most of a room's response, and still leaves 80 steps in five seconds
_BAND_ROUNDS, _SETTLING_ROUNDS, _LEARNING_ROUNDS = 5, 2, 9
_ASSIGNING_ROUNDS, _FILTERING_ROUNDS = 2, 4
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
        grid = Grid.of(_FRAME_SECONDS, sample_rate, room.highest)
        spectra = grid.analyze(y)
        steps = sounding(spectra, grid)
        points = Points(spectra[:, steps], grid, len(room.shapes))
        spectra = room.grid.analyze(y)
        shares = _widened(room.shares(spectra), spectra.shape[2])
        rough = np.array([room.grid.synthesize(own * spectra[:1])[0, : y.shape[1]] for own in shares])
        power = squared(grid.analyze(rough)[:, steps, : grid.bins]) + np.float32(1e-20)
        shares = cluster(points, power / power.sum(axis=0), by_band(grid), _BAND_ROUNDS)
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
        solved = run_pass(points.white, self.covariances, variances).solved
        gains = np.einsum("if,ijkf->jkf", self.whitening.back[reference], self.covariances).astype(np.complex64)
        images = variances * sum(gain[:, None] * part for gain, part in zip(gains, solved, strict=True))
        # What lies outside the modelled directions and bins is shared out as the rest is.
        power = squared(images) + np.float32(1e-20)
        left = spectra[reference].copy()
        left[:, : self.grid.bins] -= images.sum(axis=0)
        whole = _widened(power / power.sum(axis=0), spectra.shape[2]) * left
        whole[:, :, : self.grid.bins] += images
        return self.grid.synthesize(whole)[:, : y.shape[1]]


def _variances(points: Points, covariances: Complexes, shares: Floats) -> Floats:
    fitted = np.einsum("ijkf,ijtf->ktf", pack(inverse(covariances)[0]), points.directions)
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


def _widened(shares: Floats, bins: int) -> Floats:
    """Above the modelled bins, each step takes the shares of their highest octave."""
    top = shares[:, :, shares.shape[2] // 2 :].mean(axis=2, keepdims=True)
    return np.concatenate([shares, np.broadcast_to(top, (*top.shape[:2], bins - shares.shape[2]))], axis=2)


def _product(first: Complexes, second: Complexes) -> Complexes:
    return np.einsum("ij...,jl...->il...", first, second)
