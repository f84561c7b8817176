"""A sensor's curve as it was measured, and the ways in which that measurement may be off.

Each error is a whole curve: what one independent cause does to g, at one standard deviation. Any figure that follows
from g gets its own error by following each of them through, and adding the squares.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pnlcore.chain.chain import NO_RAILS, Chain
from pnlcore.numerics.arrays import Floats
from pnlcore.result import Spline

SIGMAS = 1.96
"""Half the width of a 95% interval, in standard deviations."""

_FINER = 4  # points between two nodes, at which g is tabulated
_REST_ERROR = 3e-4  # of the range: so small an offset is taken for none
_BEYOND = 3.0  # times its range, for which g is continued at either end
_BEYOND_ERROR = 0.5  # of the slope there
_MISFIT_ERROR, _MOST_MISFIT_ERROR = 0.1, 0.5  # shares of the bend
_NODES = 129  # of a curve that was not measured here


class Tabulated(NamedTuple):
    """g from far below the sound to far above it."""

    x: Floats
    y: Floats
    shared: Floats
    """(causes, points). The channels that were measured together have the same cause in the same row."""
    own: Floats
    """(causes, points): those that concern this channel alone."""

    def errors_at(self, x: Floats) -> tuple[Floats, Floats]:
        """`shared` and `own` at these recorded levels."""
        return interpolated(self.x, self.shared, x), interpolated(self.x, self.own, x)


@dataclass(frozen=True, eq=False)
class Measurement:
    x: Floats
    """The nodes: rising recorded levels, as far as the sound went."""
    logs: Floats
    """The log of g's slope at the nodes, but for a constant."""
    errors: Floats
    """(causes, nodes): of `logs`."""
    rest: float
    """The recorded level of silence. There g is 0, with slope 1."""
    other_rest: float
    """As good a reading of that level, where an offset may be the sound's own. Else the same."""
    rails: tuple[float, float] = NO_RAILS

    @classmethod
    def exact(cls, chain: Chain) -> "Measurement":
        """A curve that is taken on trust."""
        x = np.union1d(chain.grid(4 * _NODES), [chain.rest])
        logs = np.log(np.maximum(chain.spline.to_scipy()(x, 1), 1e-9))
        return cls(x, logs, np.zeros((0, len(x))), chain.rest, chain.rest, chain.rails)

    def in_doubt(self, strength: float = 0.5) -> "Measurement":
        """With more errors: a square law and a cubic one, which change the log slope so much at the farther end."""
        away = (self.x - self.rest) / np.abs(self.x - self.rest).max()
        return replace(self, errors=np.vstack([self.errors, strength * away, strength * away**2]))

    def scaled(self, gain: float, offset: float) -> "Measurement":
        """For a channel that is a copy of this one."""
        order = slice(None, None, 1 if gain > 0 else -1)
        lower, upper = (gain * np.array(self.rails) + offset)[order].tolist()
        rest, other_rest = gain * self.rest + offset, gain * self.other_rest + offset
        x = (gain * self.x + offset)[order]
        return Measurement(x, self.logs[order], self.errors[:, order], rest, other_rest, (lower, upper))

    def widened(self, share: float) -> "Measurement":
        """With more errors: this share of the bend, and of the bend's part on either side."""
        bend = self.logs - np.interp(self.rest, self.x, self.logs)
        more = share * np.array([bend, bend * np.sign(self.x - self.rest)])
        return replace(self, errors=np.vstack([self.errors, more]))

    def misfitting(self, misfit: float) -> "Measurement":
        """With the errors of a model that may not fit. They set in steeply as `misfit` nears 1, where it fails."""
        share = min(_MISFIT_ERROR * misfit**4, _MOST_MISFIT_ERROR)
        return self.widened(share).in_doubt(share / 2)

    def chain(self) -> Chain:
        """The curve as a cubic spline with the measured slope at each node."""
        table, steps = self.table, np.diff(self.x)
        y = np.interp(self.x, table.x, table.y)
        slopes, rises = np.exp(self.logs - np.interp(self.rest, self.x, self.logs)), np.diff(y)
        leaving, arriving = (np.minimum(each * steps / 3, rises / 2) for each in (slopes[:-1], slopes[1:]))
        inner = np.stack([y[:-1] + leaving, y[1:] - arriving], axis=1).ravel()
        coefficients = np.maximum.accumulate(np.concatenate([y[:1], inner, y[-1:]]))
        spline = Spline(np.pad(self.x.repeat(2), 2, mode="edge"), coefficients, 3)
        return Chain(spline, (float(self.x[0]), float(self.x[-1])), self.rails)

    def line(self) -> Chain:
        """The straight sensor with this range, resting level and rails."""
        return replace(Chain.straight((float(self.x[0]), float(self.x[-1])), self.rest), rails=self.rails)

    @property
    def reach(self) -> float:
        """The highest amplitude that the sound reached, on either side, without running into a rail."""
        return float(np.abs(np.interp(self.x[[0, -1]].clip(*self.rails), self.table.x, self.table.y)).max())

    @cached_property
    def table(self) -> Tabulated:
        x = np.interp(np.arange((len(self.x) - 1) * _FINER + 1) / _FINER, np.arange(len(self.x)), self.x)
        span = x[-1] - x[0]
        x = np.concatenate([[x[0] - _BEYOND * span], x, [x[-1] + _BEYOND * span]])
        rows = np.vstack([self.logs, self.errors])
        rows = interpolated(self.x, rows, x) - interpolated(self.x, rows, np.array([self.rest]))
        slopes = np.exp(rows[0])
        curves = _integrals(x, slopes * np.vstack([np.ones(len(x)), rows[1:]]))
        curves -= interpolated(x, curves, np.array([self.rest]))
        y = curves[0]
        other = (y - np.interp(self.other_rest, x, y)) / np.interp(self.other_rest, x, slopes)
        own = [
            np.full(len(x), _REST_ERROR * span),
            (other - y) / (SIGMAS - 0.3),  # so that the other reading lies well inside the band
            _BEYOND_ERROR * (y[1] - y).clip(0),
            _BEYOND_ERROR * (y - y[-2]).clip(0),
        ]
        return Tabulated(x, y, curves[1:], np.array(own))

    def band(self, x: Floats) -> tuple[Floats, Floats]:
        """The lowest and the highest g at these recorded levels."""
        y = np.interp(x, self.table.x, self.table.y)
        half = SIGMAS * np.linalg.norm(np.vstack(self.table.errors_at(x)), axis=0)
        return y - half, y + half


def interpolated(nodes: Floats, rows: Floats, x: Floats) -> Floats:
    """`np.interp` for each row, and for `x` of any shape."""
    position = np.interp(x, nodes, np.arange(len(nodes)))
    left = np.minimum(position.astype(np.int64), len(nodes) - 2)
    columns = np.ascontiguousarray(rows.T)  # whole rows are far quicker to gather
    values = np.diff(columns, axis=0)[left]
    values *= (position - left)[..., None]
    values += columns[left]
    return np.moveaxis(values, -1, 0)


def _integrals(x: Floats, rows: Floats) -> Floats:
    areas = (rows[:, 1:] + rows[:, :-1]) * (np.diff(x) / 2)
    return np.cumsum(np.pad(areas, ((0, 0), (1, 0))), axis=1)
