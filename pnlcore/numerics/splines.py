"""Continue a spline whose end knots are repeated."""

import numpy as np

from pnlcore.numerics.arrays import Floats


def with_line(knots: Floats, coefficients: Floats, degree: int, x: float, rise: float) -> tuple[Floats, Floats]:
    """Join on a straight piece that reaches `x`, beyond either end, and changes the value by `rise` on the way."""
    line, joint = rise * np.arange(1, degree + 1) / degree, np.full(degree + 1, x)
    if x > knots[-1]:
        return np.append(knots[:-1], joint), np.append(coefficients, coefficients[-1] + line)
    return np.append(joint, knots[1:]), np.append(coefficients[0] + line[::-1], coefficients)
