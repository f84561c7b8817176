"""Read a sensor from a saved result, refusing what could not be applied."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pnlcore.errors import InputError
from pnlcore.numerics.arrays import Floats
from pnlcore.result import Spline
from pnlcore.sensors.sensor import Sensor, rail_levels

_MAX_COEFFICIENTS = 1024
_MAX_DEGREE = 7
_MAX_MAGNITUDE = 1e38  # the output is 32-bit float


def read_sensor(curve: Mapping[str, Any], channel: int) -> Sensor:
    name = f"the inverse curve of channel {channel}"
    given = curve.get("spline")
    if not isinstance(given, Mapping):
        raise invalid(f"{name} has no spline")
    knots, coefficients = (numbers(given.get(key), 1, f"'{key}' of {name}") for key in ("knots", "coefficients"))
    degree = given.get("degree")
    if not isinstance(degree, int | float) or degree not in range(1, _MAX_DEGREE + 1):
        raise invalid(f"the degree of {name} is not from 1 to {_MAX_DEGREE}")
    degree, count = int(degree), len(coefficients)
    if not degree < count <= _MAX_COEFFICIENTS or len(knots) != count + degree + 1 or (np.diff(knots) < 0).any():
        raise invalid(f"the knots, coefficients and degree of {name} do not make a B-spline")
    domain = numbers(curve.get("domain"), 1, f"'domain' of {name}")
    if len(domain) != 2 or not knots[degree] <= domain[0] < domain[1] <= knots[count]:
        raise invalid(f"the domain of {name} is not an interval within its knots")
    if (np.diff(coefficients) < 0).any() or coefficients[0] == coefficients[-1]:
        raise invalid(f"{name} is not increasing")
    lower, upper = (
        None if curve.get(key) is None else float(numbers(curve[key], 0, f"'{key}' of {name}"))
        for key in ("lower_rail", "upper_rail")
    )
    rails = rail_levels(lower, upper)
    if rails[0] >= rails[1]:
        raise invalid(f"the lower rail of {name} is not below its upper rail")
    return Sensor(Spline(knots, coefficients, degree), (float(domain[0]), float(domain[1])), rails)


def numbers(value: Any, dimensions: int, name: str) -> Floats:
    shape = ("a finite number", "a list of finite numbers", "a table of finite numbers")[dimensions]
    try:
        array = np.array(value)
    except (TypeError, ValueError) as error:
        raise invalid(f"{name} is not {shape}") from error
    if array.dtype.kind not in "fiu" or array.ndim != dimensions or not (np.abs(array) < _MAX_MAGNITUDE).all():
        raise invalid(f"{name} is not {shape}")
    return array.astype(float)


def invalid(cause: str) -> InputError:
    return InputError(
        "invalid_calibration", f"The calibration cannot be used: {cause}. Send the JSON of identify unchanged."
    )
