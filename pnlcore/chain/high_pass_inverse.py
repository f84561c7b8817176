"""Undo the high-pass that follows a sensor.

The inverse of s² / (s² + w1 s + w2) is u = x + w1 ∫x + w2 ∫∫x + δ, which covers one corner, two, and a second-order
low cut. The integrals drift, as the filter left nothing of the slowest part but noise. The quadratic spline δ takes
that part from the rule that sound, g(u), has none: with G′ = g it minimises the convex Σ G(u) + λ/2 Σ δ″². Time is in
units of 1 / (2π UNIT_HZ), so that w is of the order of 1.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy.linalg import solveh_banded

from pnlcore.numerics.arrays import Floats, Samples
from pnlcore.numerics.compiled import kernel
from pnlcore.numerics.tables import Table, index_of
from pnlcore.numerics.threads import in_order
from pnlcore.recording.recording import BLOCK_SAMPLES, read_frames

UNIT_HZ = 100.0
STRAIGHT = Table(-1.0, 1.0, np.array([-1.0, 1.0]))

_KNOT_SECONDS = 0.032
_LEAST_KNOT = 32  # frames
_SETTLED = 2e-3  # a step of this share of the range leaves an error of about its square


class Uncoupled:
    """One channel of u. Any stretch can be read, as the integrals are kept at each knot of δ.

    `joins` are the frames at which the samples jump from one passage of a recording to another.
    """

    def __init__(self, samples: Samples, channel: int, sample_rate: int, joins: tuple[int, ...] = ()) -> None:
        self._samples, self._channel, self._frames = samples, channel, samples.shape[0]
        self._size = max(round(_KNOT_SECONDS * sample_rate), _LEAST_KNOT)
        self._seconds, self._step = self._size / sample_rate, 2 * np.pi * UNIT_HZ / sample_rate
        count = -(-self._frames // self._size)
        self._bends = np.ones(count)
        for join in joins:
            self._bends[max(join // self._size - 2, 0) : join // self._size + 3] = 1e-6
        sums = np.concatenate(list(in_order(self._slice_sums, self._blocks())))
        # The converter's own offset, after the filter: the mean under a taper that is straight within each slice.
        taper, size = np.sin(np.pi * np.arange(count + 1) / count) ** 2 + 1e-12, self._size
        parts, lengths = (
            np.c_[taper[1:], -np.diff(taper) / size],
            np.minimum(size, self._frames - size * np.arange(count)),
        )
        self._offset = float((parts * sums).sum() / (parts * np.c_[lengths, lengths * (size - lengths / 2)]).sum())
        sums -= self._offset * np.array([self._size, self._size**2 / 2])
        once = np.append(0, np.cumsum(sums[:-1, 0]))
        twice = np.append(0, np.cumsum(once[:-1] * self._size + sums[:-1, 1]))
        self._integrals = np.stack([once * self._step, twice * self._step**2], axis=1)
        self._weights: Floats = np.zeros(2)
        self._drift: Floats = np.zeros(count + 2)

    def settle(self, weights: Floats, curve: Table, hertz: float, steps: int) -> None:
        """Newton's method for δ. Under about `hertz` the rule prevails over x. `curve` is g, with slope 1 at 0."""
        if not np.array_equal(weights, self._weights):
            self._drift = self._drift + self._trends(hertz).T @ (weights - self._weights)
            self._weights = weights.copy()
        for _ in range(steps):
            change: Floats = self._newton(self._moments(self._weights, self._drift, curve), self._drift, hertz)
            self._drift = self._drift + change
            if np.abs(change).max() < _SETTLED * (curve.high - curve.low):
                break

    def read(self, start: int, stop: int) -> Floats:
        return self._read(start, stop, 1.0, self._weights, self._drift)

    def derivatives(self, hertz: float) -> list[Floats]:
        """Of u with respect to each weight, were g straight."""
        return [self._read(0, self._frames, 0.0, *each) for each in zip(np.eye(2), self._trends(hertz), strict=True)]

    def _trends(self, hertz: float) -> Floats:
        """(2, knots): the δ of each integral alone, were g straight."""
        return np.array([self._newton(sums.copy(), 0 * self._drift, hertz) for sums in self._alone])

    @cached_property
    def _alone(self) -> list[Floats]:
        return [self._moments(w, 0 * self._drift, STRAIGHT, 0.0) for w in np.eye(2)]

    def _moments(self, weights: Floats, drift: Floats, curve: Table, direct: float = 1.0) -> Floats:
        sums = np.zeros((4, len(drift)))  # the gradient, and the Hessian's diagonals

        def of_block(first: int, stop: int) -> tuple[int, Floats]:
            u = self._read(first * self._size, stop * self._size, direct, weights, drift)
            return first, _moments(u, self._size, curve.low, curve.high, curve.values)

        for first, part in in_order(of_block, self._blocks()):
            sums[:, first : first + part.shape[1]] += part
        return sums

    def _newton(self, sums: Floats, drift: Floats, hertz: float) -> Floats:
        bends = self._bends / (2 * np.pi * hertz * self._seconds) ** 4
        sums[0] += np.convolve(bends * np.diff(drift, 2), [1, -2, 1])
        for k, taps in enumerate(([1, 4, 1], [-2, -2, 0], [1, 0, 0]), start=1):
            sums[k] += np.convolve(bends, taps)
        sums[1] += 1e-9 * sums[1].mean()
        return -solveh_banded(sums[1:], sums[0], lower=True, check_finite=False)

    def _read(self, start: int, stop: int, direct: float, weights: Floats, drift: Floats) -> Floats:
        first, skipped = divmod(start, self._size)
        x, state = self._block(start - skipped, stop), (self._integrals[first:], drift[first:])
        return _uncouple(x, self._channel, self._size, self._offset, self._step, direct, weights, *state)[skipped:]

    def _blocks(self) -> Iterator[tuple[int, int]]:
        """The first slice of each, and the one after its last."""
        slices = max(1, BLOCK_SAMPLES // self._samples.shape[1] // self._size)
        return ((first, first + slices) for first in range(0, len(self._bends), slices))

    def _slice_sums(self, first: int, stop: int) -> Floats:
        """(slices, 2): the first and the second integral over each slice, by the trapezoid rule."""
        size = self._size
        x = self._block(first * size, stop * size)[:, self._channel].astype(float)
        return (
            np.pad(x, (0, -len(x) % size)).reshape(-1, size) @ np.array([np.ones(size), size - 0.5 - np.arange(size)]).T
        )

    def _block(self, start: int, stop: int) -> Floats:
        return read_frames(self._samples, start, min(stop, self._frames))


@kernel
def _uncouple(
    x: Floats,
    channel: int,
    size: int,
    offset: float,
    step: float,
    direct: float,
    weights: Floats,
    integrals: Floats,
    drift: Floats,
) -> Floats:
    """In each slice, δ and the earlier integrals are a parabola. The running sums have a loop of their own, because
    each of their steps waits for the one before."""
    u, first, second = np.empty(len(x), dtype=np.float32), weights[0], weights[1] * step
    gain, push, pull = direct + step / 2 * (first + second / 2), step * (first + second), step * second
    values, sums, second_sums = np.empty(size), np.empty(size), np.empty(size)
    for k in range((len(x) + size - 1) // size):
        once, twice, own, out = integrals[k, 0], integrals[k, 1], x[k * size :], u[k * size : (k + 1) * size]
        bend = (drift[k] - 2 * drift[k + 1] + drift[k + 2]) / (size * size)
        level = (first + second / 2) * once + weights[1] * twice + (drift[k] + drift[k + 1]) / 2
        rise = second * once + (drift[k + 1] - drift[k]) / size + bend / 2
        for t in range(len(out)):
            values[t] = own[t, np.uint64(channel)] - offset
        once = twice = 0.0
        for t in range(len(out)):
            sums[t], second_sums[t] = once, twice
            once, twice = once + values[t], twice + once
        for t in range(len(out)):
            s = np.float64(np.int32(t))
            out[t] = level + s * (rise + bend * (s - 1) / 2) + gain * values[t] + push * sums[t] + pull * second_sums[t]
    return u


@kernel
def _moments(u: Floats, size: int, low: float, high: float, table: Floats) -> Floats:
    """g(u) against each B-spline of δ, and g′(u) against each pair of them, as means over a slice."""
    scale, last = (len(table) - 1) / (high - low), len(table) - 2.0
    sums = np.zeros((4, (len(u) + size - 1) // size + 2))
    for at in range(sums.shape[1] - 2):
        own = u[at * size : (at + 1) * size]
        ga = gb = gc = aa = bb = cc = ab = bc = ac = 0.0
        for t in range(len(own)):
            place = (own[t] - low) * scale
            cell = np.uint32(index_of(place, last))
            slope = table[cell + np.uint32(1)] - table[cell]
            value, s = table[cell] + (place - cell) * slope, t / size
            a, c = (1 - s) * (1 - s) / 2, s * s / 2
            b = 1 - a - c
            ga, gb, gc = ga + value * a, gb + value * b, gc + value * c
            aa, bb, cc = aa + slope * a * a, bb + slope * b * b, cc + slope * c * c
            ab, bc, ac = ab + slope * a * b, bc + slope * b * c, ac + slope * a * c
        for j, (value, square) in enumerate(((ga, aa), (gb, bb), (gc, cc))):
            sums[0, at + j] += value / size
            sums[1, at + j] += square * scale / size
        sums[2, at] += ab * scale / size
        sums[2, at + 1] += bc * scale / size
        sums[3, at] += ac * scale / size
    return sums
