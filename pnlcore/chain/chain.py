"""What is known of one input."""

from dataclasses import dataclass

import numpy as np

from pnlcore.result import HighPass, InverseCurve, Spline


@dataclass(frozen=True, eq=False)
class Chain:
    """The inverse of one sensor, the levels at which it clips (else infinite), and the filters after it."""

    spline: Spline
    domain: tuple[float, float]
    rails: tuple[float, float]
    high_pass: HighPass | None = None
    low_pass_hz: float | None = None

    @classmethod
    def of(cls, curve: InverseCurve) -> "Chain":
        return cls(
            curve.spline,
            curve.domain,
            rail_levels(curve.lower_rail, curve.upper_rail),
            curve.high_pass,
            curve.low_pass_hz,
        )

    @property
    def filtered(self) -> bool:
        return self.high_pass is not None or self.low_pass_hz is not None


def rail_levels(lower: float | None, upper: float | None) -> tuple[float, float]:
    return -np.inf if lower is None else lower, np.inf if upper is None else upper
