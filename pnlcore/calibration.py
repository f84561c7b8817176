"""What linearize and separate need of an identify result, and its validation when a caller sends one back."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from pnlcore.chain.chain import Chain
from pnlcore.chain.saved import invalid, numbers, read_sensor
from pnlcore.errors import InputError
from pnlcore.numerics.arrays import Floats
from pnlcore.params import MAX_SOURCES
from pnlcore.recording.checks import MAX_CHANNELS
from pnlcore.recording.recording import Recording
from pnlcore.result import SCHEMA_VERSION, Identification, Notice
from pnlcore.sources.mixing import Mixing

SavedResult = Identification | Mapping[str, Any]


@dataclass(frozen=True, eq=False)
class Calibration:
    sensors: tuple[Chain, ...]
    mixing: Mixing = field(default_factory=Mixing)

    @classmethod
    def of(cls, found: Identification) -> "Calibration":
        if found.inverse_nonlinearities is None:
            causes = " ".join(notice.message for notice in found.warnings if notice.code == "sensors_not_estimated")
            raise InputError("not_invertible", f"The sensors could not be estimated from this recording. {causes}")
        return cls(
            tuple(map(Chain.of, found.inverse_nonlinearities)), Mixing(found.mixing_matrix, found.n_sources or None)
        )

    def of_channels(self, kept: Sequence[int]) -> "Calibration":
        if len(kept) == len(self.sensors):
            return self
        matrix = None if self.mixing.matrix is None or len(kept) == 1 else self.mixing.matrix[kept]
        matrix = None if matrix is None else matrix / np.linalg.norm(matrix, axis=0)
        return Calibration(tuple(self.sensors[c] for c in kept), replace(self.mixing, matrix=matrix))

    def check_channels(self, given: int) -> None:
        if given != (channels := len(self.sensors)):
            raise InputError(
                "calibration_mismatch",
                f"The calibration is for {channels} channel{'s' * (channels > 1)} and the recording has "
                f"{given}. Send a calibration from the same rig.",
            )

    def check_params(self, params: Mapping[str, Any]) -> Iterator[Notice]:
        """`params` are those that a calibration overrules or makes needless."""
        if (sources := self.mixing.count) and params.get("n_sources") not in (None, sources):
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

    def check_range(self, recording: Recording) -> Iterator[Notice]:
        beyond = [
            f"channel {c} spans {low:.4g} to {high:.4g}, calibrated from {s.domain[0]:.4g} to {s.domain[1]:.4g}"
            for c, (s, low, high) in enumerate(zip(self.sensors, recording.low, recording.high, strict=True))
            if s.bent and (low < s.domain[0] or high > s.domain[1])
        ]
        if beyond:
            yield Notice(
                "beyond_calibration",
                f"The recording goes beyond the calibration ({'; '.join(beyond)}). There the sensor curves are "
                "continued as straight lines. Calibrate on a louder recording.",
            )


def read_calibration(saved: SavedResult) -> Calibration:
    """Validate an identify result. Only the fields that are applied are read, so the others may be left out."""
    if isinstance(saved, Identification):
        saved = saved.to_dict()
    if not isinstance(saved, Mapping):
        raise invalid("it is not a JSON object")
    version = saved.get("schema_version")
    if version is None:
        raise invalid("it has no schema_version")
    if isinstance(version, str):
        raise invalid(f"its schema_version is the text {version!r:.40}, where a number without quotes belongs")
    if version != SCHEMA_VERSION or isinstance(version, bool):
        raise invalid(f"its schema_version is {version!r:.40}, and this release reads version {SCHEMA_VERSION}")
    curves = saved.get("inverse_nonlinearities")
    if curves is None:
        raise invalid("it has no inverse_nonlinearities, as is so for a general mixture")
    if not isinstance(curves, list | tuple) or not all(isinstance(curve, Mapping) for curve in curves):
        raise invalid("inverse_nonlinearities is not a list of objects")
    matrix = None if saved.get("mixing_matrix") is None else _read_matrix(saved["mixing_matrix"])
    channels = len(curves) if matrix is None else len(matrix)
    if not 1 <= channels <= MAX_CHANNELS:
        raise invalid(f"inverse_nonlinearities must hold 1 to {MAX_CHANNELS} curves")
    ordered = [curve for channel in range(channels) for curve in curves if curve.get("channel") == channel]
    if len(curves) != channels or [curve["channel"] for curve in ordered] != list(range(channels)):
        raise invalid(f"inverse_nonlinearities must hold one curve for each of the {channels} channels")
    sensors = tuple(read_sensor(curve, c) for c, curve in enumerate(ordered))
    return Calibration(sensors, Mixing(matrix, _read_count(saved.get("n_sources")) if matrix is None else None))


def _read_matrix(value: Any) -> Floats:
    matrix = numbers(value, 2, "mixing_matrix")
    channels, sources = matrix.shape
    if not (2 <= channels <= MAX_CHANNELS and 1 <= sources <= MAX_SOURCES):
        raise invalid(f"mixing_matrix must have 2 to {MAX_CHANNELS} rows and 1 to {MAX_SOURCES} columns")
    if (np.abs(matrix).max(axis=0) < 1e-6).any() or np.abs(matrix).max() > 1e6:
        raise invalid("a column of mixing_matrix is zero or far from unit length")
    return matrix


def _read_count(value: Any) -> int | None:
    """A result that tells of sensors alone has a count of 0, which says nothing of another recording."""
    if value is not None and (isinstance(value, bool) or value not in range(MAX_SOURCES + 1)):
        raise invalid(f"n_sources is not a whole number from 0 to {MAX_SOURCES}")
    return int(value) if value else None
