"""What linearize and separate need of an identify result, and its validation when a caller sends one back."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from pnlcore.errors import InputError
from pnlcore.numerics.arrays import Floats
from pnlcore.params import MAX_SOURCES
from pnlcore.recording.door import MAX_CHANNELS
from pnlcore.recording.facts import Recording
from pnlcore.result import SCHEMA_VERSION, Identification, Notice, Spline
from pnlcore.sensors.sensor import Sensor, rail_levels

_MAX_COEFFICIENTS = 1024
_MAX_DEGREE = 7
_MAX_MAGNITUDE = 1e38  # the output is 32-bit float


@dataclass(frozen=True, eq=False)
class Calibration:
    sensors: tuple[Sensor, ...]
    matrix: Floats  # (channels, sources)

    @classmethod
    def of(cls, found: Identification) -> "Calibration":
        if found.inverse_nonlinearities is None or found.mixing_matrix is None:
            causes = " ".join(notice.message for notice in found.warnings if notice.code == "sensors_not_estimated")
            raise InputError("not_invertible", f"The sensors could not be estimated from this recording. {causes}")
        return cls(tuple(map(Sensor.of, found.inverse_nonlinearities)), found.mixing_matrix)

    def check(self, recording: Recording, params: Mapping[str, Any]) -> Iterator[Notice]:
        """Refuse a recording or params that do not go with this calibration; warn of what goes beyond it."""
        channels, sources = self.matrix.shape
        if recording.info.channels != channels:
            raise InputError(
                "calibration_mismatch",
                f"The calibration is for {channels} channels and the recording has {recording.info.channels}. "
                "Send a calibration from the same rig.",
            )
        if params.get("n_sources") not in (None, sources):
            raise InputError(
                "conflicting_params",
                f"n_sources is {params['n_sources']}, but the calibration holds {sources} sources. "
                "Leave n_sources out, or identify again.",
            )
        ignored = sorted({name for name in params if params[name] is not None} - {"n_sources", "restore_clipping"})
        if ignored:
            yield Notice(
                "ignored_params",
                f"These params had no effect: {', '.join(ignored)}; a calibration is applied without estimating again.",
            )
        beyond = [
            f"channel {c} spans {low:.4g} to {high:.4g}, calibrated from {s.domain[0]:.4g} to {s.domain[1]:.4g}"
            for c, (s, low, high) in enumerate(zip(self.sensors, recording.low, recording.high, strict=True))
            if low < s.domain[0] or high > s.domain[1]
        ]
        if beyond:
            yield Notice(
                "beyond_calibration",
                f"The recording goes beyond the calibration ({'; '.join(beyond)}). There the sensor curves are "
                "continued as straight lines. Calibrate on a louder recording.",
            )


def read_calibration(saved: Identification | Mapping[str, Any]) -> Calibration:
    """Validate an identify result. Only the fields that are applied are read, so the others may be left out."""
    if isinstance(saved, Identification):
        saved = saved.to_dict()
    if not isinstance(saved, Mapping):
        raise _invalid("it is not a JSON object")
    version = saved.get("schema_version")
    if version != SCHEMA_VERSION or isinstance(version, bool):
        raise _invalid(f"its schema_version is {version!r:.40}, and this release reads version {SCHEMA_VERSION}")
    curves, matrix = saved.get("inverse_nonlinearities"), saved.get("mixing_matrix")
    if curves is None or matrix is None:
        raise _invalid("it has no inverse_nonlinearities or no mixing_matrix, as is so for a general mixture")
    matrix = _numbers(matrix, 2, "mixing_matrix")
    channels, sources = matrix.shape
    if not (2 <= channels <= MAX_CHANNELS and 1 <= sources <= MAX_SOURCES):
        raise _invalid(f"mixing_matrix must have 2 to {MAX_CHANNELS} rows and 1 to {MAX_SOURCES} columns")
    if (np.abs(matrix).max(axis=0) < 1e-6).any() or np.abs(matrix).max() > 1e6:
        raise _invalid("a column of mixing_matrix is zero or far from unit length")
    if not isinstance(curves, list | tuple) or not all(isinstance(curve, Mapping) for curve in curves):
        raise _invalid("inverse_nonlinearities is not a list of objects")
    ordered = [curve for channel in range(channels) for curve in curves if curve.get("channel") == channel]
    if len(curves) != channels or [curve["channel"] for curve in ordered] != list(range(channels)):
        raise _invalid(f"inverse_nonlinearities must hold one curve for each of the {channels} channels")
    return Calibration(tuple(_read_sensor(curve, c) for c, curve in enumerate(ordered)), matrix)


def _read_sensor(curve: Mapping[str, Any], channel: int) -> Sensor:
    name = f"the inverse curve of channel {channel}"
    given = curve.get("spline")
    if not isinstance(given, Mapping):
        raise _invalid(f"{name} has no spline")
    knots, coefficients = (_numbers(given.get(key), 1, f"'{key}' of {name}") for key in ("knots", "coefficients"))
    degree = given.get("degree")
    if not isinstance(degree, int | float) or degree not in range(1, _MAX_DEGREE + 1):
        raise _invalid(f"the degree of {name} is not from 1 to {_MAX_DEGREE}")
    degree, count = int(degree), len(coefficients)
    if not degree < count <= _MAX_COEFFICIENTS or len(knots) != count + degree + 1 or (np.diff(knots) < 0).any():
        raise _invalid(f"the knots, coefficients and degree of {name} do not make a B-spline")
    domain = _numbers(curve.get("domain"), 1, f"'domain' of {name}")
    if len(domain) != 2 or not knots[degree] <= domain[0] < domain[1] <= knots[count]:
        raise _invalid(f"the domain of {name} is not an interval within its knots")
    if (np.diff(coefficients) < 0).any() or coefficients[0] == coefficients[-1]:
        raise _invalid(f"{name} is not increasing")
    lower, upper = (
        None if curve.get(key) is None else float(_numbers(curve[key], 0, f"'{key}' of {name}"))
        for key in ("lower_rail", "upper_rail")
    )
    rails = rail_levels(lower, upper)
    if rails[0] >= rails[1]:
        raise _invalid(f"the lower rail of {name} is not below its upper rail")
    return Sensor(Spline(knots, coefficients, degree), (float(domain[0]), float(domain[1])), rails)


def _numbers(value: Any, dimensions: int, name: str) -> Floats:
    shape = ("a finite number", "a list of finite numbers", "a table of finite numbers")[dimensions]
    try:
        array = np.array(value)
    except (TypeError, ValueError) as error:
        raise _invalid(f"{name} is not {shape}") from error
    if array.dtype.kind not in "fiu" or array.ndim != dimensions or not (np.abs(array) < _MAX_MAGNITUDE).all():
        raise _invalid(f"{name} is not {shape}")
    return array.astype(float)


def _invalid(cause: str) -> InputError:
    return InputError(
        "invalid_calibration", f"The calibration cannot be used: {cause}. Send the JSON of identify unchanged."
    )
