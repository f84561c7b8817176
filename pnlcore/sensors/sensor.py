"""What is known of one input."""

from dataclasses import dataclass

import numpy as np

from pnlcore.result import InverseCurve, Spline


@dataclass(frozen=True, eq=False)
class Sensor:
    """The inverse of one sensor, and the levels at which it was seen to clip (infinite where it was not)."""

    spline: Spline
    domain: tuple[float, float]
    rails: tuple[float, float]

    @classmethod
    def of(cls, curve: InverseCurve) -> "Sensor":
        return cls(curve.spline, curve.domain, rail_levels(curve.lower_rail, curve.upper_rail))


def rail_levels(lower: float | None, upper: float | None) -> tuple[float, float]:
    return -np.inf if lower is None else lower, np.inf if upper is None else upper
