"""Read a sensor from a saved result, refusing what could not be applied."""

from collections.abc import Mapping
from dataclasses import fields, replace
from typing import Any

import numpy as np

from pnlcore.chain.chain import Chain, rail_levels, recorder_stages
from pnlcore.chain.high_pass import high_pass_of, weights_of
from pnlcore.errors import InputError
from pnlcore.numerics.arrays import Floats
from pnlcore.result import Harmonics, HighPass, Spline

_MAX_COEFFICIENTS = 1024
_MAX_DEGREE = 7
_MAX_ROWS, _MAX_DECIBELS = 512, 800
_LOWEST_CUTOFF = 50  # Hz
_HIGHEST_POLE = 1e4  # radians a second
_FLOORS = (0.01, 200)  # Hz
_MAX_MAGNITUDE = 1e38  # the output is 32-bit float


def read_sensor(curve: Mapping[str, Any], channel: int) -> Chain:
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
    cutoff = (
        None
        if curve.get("low_pass_hz") is None
        else float(numbers(curve["low_pass_hz"], 0, f"'low_pass_hz' of {name}"))
    )
    if cutoff is not None and cutoff < _LOWEST_CUTOFF:
        raise invalid(f"'low_pass_hz' of {name} is under {_LOWEST_CUTOFF}")
    high_pass = (
        None if curve.get("high_pass") is None else _read_high_pass(curve["high_pass"], f"the high_pass of {name}")
    )
    spline, ends = Spline(knots, coefficients, degree), (float(domain[0]), float(domain[1]))
    return Chain(spline, ends, rails, recorder_stages(high_pass, cutoff))


def read_harmonics(curve: Mapping[str, Any], channel: int) -> list[Harmonics]:
    """Empty for a result that has none, as those of earlier releases and of the paper's method."""
    name, rows = f"the harmonics of channel {channel}", curve.get("harmonics") or []
    if not isinstance(rows, list) or len(rows) > _MAX_ROWS or not all(isinstance(row, Mapping) for row in rows):
        raise invalid(f"{name} are not a list of objects")
    keys = [each.name for each in fields(Harmonics) if each.name != "low_db"]
    table = numbers([[row.get(key) for key in keys] for row in rows], 2 if rows else 1, f"the table of {name}")
    if np.abs(table).max(initial=0) > _MAX_DECIBELS:
        raise invalid(f"{name} hold a figure beyond ±{_MAX_DECIBELS} dB")
    read = {round(level): (row.get("low_db"), rest) for row, (level, *rest) in zip(rows, table.tolist(), strict=True)}
    return [
        Harmonics(level, rest[0], low, *rest[1:]) for level, (low, rest) in sorted(read.items(), key=lambda row: row[0])
    ]


def _read_high_pass(given: Any, name: str) -> HighPass:
    if not isinstance(given, Mapping):
        raise invalid(f"{name} is not an object")
    denominator = numbers(given.get("denominator"), 1, f"'denominator' of {name}")
    bounds = _HIGHEST_POLE ** np.arange(len(denominator[:3]))
    if len(denominator) not in (2, 3) or denominator[0] != 1 or not ((denominator > 0) & (denominator <= bounds)).all():
        raise invalid(f"{name} is no stable filter of the first or second order, with a denominator that starts with 1")
    floor = float(numbers(given.get("floor_hz"), 0, f"'floor_hz' of {name}"))
    if not _FLOORS[0] <= floor <= _FLOORS[1]:
        raise invalid(f"'floor_hz' of {name} is not from {_FLOORS[0]} to {_FLOORS[1]}")
    return replace(
        high_pass_of(weights_of(HighPass(0, (), tuple(denominator), floor)), floor),
        denominator=tuple(denominator.tolist()),
    )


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
