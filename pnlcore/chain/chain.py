"""What one input does to sound: a sensor bends it and may clip it, and linear stages follow."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from pnlcore.chain.anti_alias import AntiAlias
from pnlcore.chain.high_pass import Coupling
from pnlcore.chain.stage import Signal, Stage
from pnlcore.numerics.arrays import Floats
from pnlcore.numerics.tables import Table
from pnlcore.result import HighPass, InverseCurve, Spline

NO_RAILS = -np.inf, np.inf

_TABLE_POINTS = 4096
_ROUNDING = 1e-6  # of a straight curve's slope

Kind = TypeVar("Kind", bound=Stage)


@dataclass(frozen=True, eq=False)
class Chain:
    spline: Spline
    """g, the inverse of the sensor."""
    domain: tuple[float, float]
    rails: tuple[float, float] = NO_RAILS
    """The levels at which the sensor clips."""
    stages: tuple[Stage, ...] = ()
    """In the order in which they are undone. `AntiAlias` is last, as it needs what the sensor put out."""

    @classmethod
    def of(cls, curve: InverseCurve) -> "Chain":
        rails = rail_levels(curve.lower_rail, curve.upper_rail)
        return cls(curve.spline, curve.domain, rails, recorder_stages(curve.high_pass, curve.low_pass_hz))

    @classmethod
    def straight(cls, domain: tuple[float, float], rest: float = 0.0) -> "Chain":
        if domain[0] == domain[1]:  # a channel that never moves
            domain = domain[0] - 1 - abs(domain[0]), domain[1] + 1 + abs(domain[1])
        return cls(Spline(np.repeat(domain, 4).astype(float), np.linspace(*domain, 4) - rest, 3), domain)

    def saved(self) -> dict[str, Any]:
        """The fields of an `InverseCurve` from which `of` makes this chain again."""
        lower, upper = (rail if np.isfinite(rail) else None for rail in self.rails)
        fields = {"domain": self.domain, "spline": self.spline, "lower_rail": lower, "upper_rail": upper}
        return fields | {name: value for stage in self.stages for name, value in stage.saved().items()}

    def stage(self, kind: type[Kind]) -> Kind | None:
        return next((stage for stage in self.stages if isinstance(stage, kind)), None)

    def without(self, kind: type[Stage]) -> "Chain":
        return replace(self, stages=tuple(stage for stage in self.stages if not isinstance(stage, kind)))

    def undone(self, recorded: Signal, start: int = 0) -> Signal:
        """The sensor's output. `recorded` begins at the recording's frame `start`."""
        for stage in self.stages:
            recorded = stage.since(start).undone(recorded, self.table, self.rest)
        return recorded

    def applied(self, change: Floats, sample_rate: int, start: int = 0) -> Floats:
        """What a change to the sensor's output, from the frame `start` on, does to the recording."""
        for stage in reversed(self.stages):
            change = stage.since(start).applied(change, sample_rate)
        return change

    def grid(self, points: int, low: float = -np.inf, high: float = np.inf) -> Floats:
        """Recorded levels that lie as densely as the knots, which crowd where the curve bends."""
        knots = np.unique(self.spline.knots.clip(*self.domain).clip(low, high))
        return np.interp(np.linspace(0, len(knots) - 1, points), np.arange(len(knots)), knots)

    @cached_property
    def bent(self) -> bool:
        return bool(np.abs(self.spline.to_scipy()(self.grid(33), 1) - 1).max() > _ROUNDING)

    @property
    def changes_all(self) -> bool:
        """Whether undoing it changes every sample: it is bent, or a filter has tilted its rails."""
        return self.bent or bool(self.stages and np.isfinite(self.rails).any())

    @cached_property
    def rest(self) -> float:
        """The recorded level of silence."""
        return float(np.interp(0.0, self._values, np.linspace(*self.domain, _TABLE_POINTS)))

    @cached_property
    def table(self) -> Table:
        """g, for samples less `rest`."""
        return Table(self.domain[0] - self.rest, self.domain[1] - self.rest, self._values)

    @cached_property
    def _values(self) -> Floats:
        x = np.linspace(*self.domain, _TABLE_POINTS)
        return np.maximum.accumulate(self.spline.to_scipy()(x)) + 1e-9 * x


STRAIGHT = Chain.straight((-1.0, 1.0))
"""For sound that rests at 0. As any chain, it goes on beyond its domain."""


def recorder_stages(high_pass: HighPass | None, low_pass_hz: float | None) -> tuple[Stage, ...]:
    stages = high_pass and Coupling(high_pass), low_pass_hz and AntiAlias(low_pass_hz)
    return tuple(stage for stage in stages if stage)


def rail_levels(lower: float | None, upper: float | None) -> tuple[float, float]:
    return -np.inf if lower is None else lower, np.inf if upper is None else upper
