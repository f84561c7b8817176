"""What a measured sensor would do to a sine at each level, and whether two sensors differ in that."""

from dataclasses import dataclass

import numpy as np
from scipy.fft import dct

from pnlcore.estimation.measurement import SIGMAS, Measurement, interpolated
from pnlcore.numerics.arrays import Floats, Ints
from pnlcore.result import Harmonics

RULED_OUT = 4.5
"""A difference of this many standard deviations, in any harmonic at any level, is taken for real.

It lies beyond the band because many are tried, and because a few talkers are far more lopsided than the rest.
"""

_STEP_DB, _LOWEST_DBFS = 3, -30
_NEARLY_DB = 0.25  # a tone that was played at a level has reached it
_POINTS = 64  # of half a cycle
_BOUNDED = 11  # harmonics whose errors count. Those of the higher ones are the curve's own roughness
_ROWS_WHEN_QUIET = 7  # for a sound that never reaches the lowest level
_COMPRESSION_DB = 1.0
_SEARCHED_DB = 48  # under the highest level, for the compression point
_CLEAR_OF_RAILS = 0.9  # of the way from rest to a rail
_NOTHING = 1e-10


@dataclass(frozen=True, eq=False)
class Overtones:
    levels: Ints
    """In dBFS."""
    values: Floats
    """(levels, harmonics): the second, the third and so on, with their signs, against the fundamental."""
    errors: Floats
    """Their standard deviations."""

    @classmethod
    def of(cls, measurement: Measurement, levels: Ints | None = None) -> "Overtones":
        """At the given levels, or else up to the highest that the sound reached."""
        levels = cls.levels_of(measurement) if levels is None else levels
        values, changes = _spectra(measurement, 10 ** (levels / 20), 1 + _BOUNDED)
        fundamentals = np.abs(values[:, :1]) + 1e-300
        shares = values[:, 1:] / fundamentals
        errors = np.zeros_like(shares)
        errors[:, :_BOUNDED] = np.linalg.norm(changes[..., 1:] - shares[:, :_BOUNDED] * changes[..., :1], axis=0)
        return cls(levels, shares, errors / fundamentals)

    @staticmethod
    def levels_of(measurement: Measurement) -> Ints:
        top = int(np.floor((_decibels(measurement.reach) + _NEARLY_DB) / _STEP_DB)) * _STEP_DB
        lowest = _LOWEST_DBFS if top >= _LOWEST_DBFS else top - (_ROWS_WHEN_QUIET - 1) * _STEP_DB
        return np.arange(lowest, top + 1, _STEP_DB)

    @property
    def bent(self) -> bool:
        """Whether a straight line is ruled out."""
        return bool(np.abs(self.values[:, :2] / (self.errors[:, :2] + _NOTHING)).max() > RULED_OUT)

    def rows(self, bent: bool) -> tuple[Harmonics, ...]:
        sizes, margins = np.abs(self.values), SIGMAS * self.errors
        thd, low, high = (np.linalg.norm(each, axis=1) for each in (sizes, (sizes - margins).clip(0), sizes + margins))
        return tuple(
            Harmonics(
                level_dbfs=int(level),
                thd_db=_decibels(thd[k]),
                low_db=_decibels(low[k]) if bent and (sizes > margins)[k, :2].any() else None,
                high_db=_decibels(high[k]),
                second_db=_decibels(sizes[k, 0]),
                third_db=_decibels(sizes[k, 1]),
                second_high_db=_decibels(sizes[k, 0] + margins[k, 0]),
                third_high_db=_decibels(sizes[k, 1] + margins[k, 1]),
            )
            for k, level in enumerate(self.levels)
        )

    def at(self, levels: Ints) -> "Overtones":
        """Only the second and the third harmonic, which tell sensors apart. They are NaN at a level not reached."""
        values, errors = np.full((2, len(levels), 2), np.nan)
        _, here, there = np.intersect1d(self.levels, levels, return_indices=True)
        values[there], errors[there] = self.values[here, :2], self.errors[here, :2]
        return Overtones(levels, values, errors)


def is_bent_between_rails(measurement: Measurement) -> bool:
    """Few samples lie just inside a rail, so there a free curve takes up the clipping. That is no bend."""
    table, rails = measurement.table, np.array(measurement.rails)
    clear = np.abs(np.interp(_CLEAR_OF_RAILS * (rails - measurement.rest) + measurement.rest, table.x, table.y)).min()
    levels = Overtones.levels_of(measurement)
    return Overtones.of(measurement, levels[levels <= max(_decibels(clear), levels[0])]).bent


def bar_among(count: int) -> float:
    """`RULED_OUT`, raised so that so many comparisons pass it by chance no more often than one does."""
    return float(np.sqrt(RULED_OUT**2 + 2 * np.log(max(count, 1))))


def compression(measurement: Measurement) -> list[float | None]:
    """The level at which the fundamental is 1 dB down, and the ends of its interval. None for those not reached."""
    levels = _decibels(measurement.reach) - np.arange(_SEARCHED_DB, -1, -1.0)
    amplitudes = 10 ** (levels / 20)
    values, changes = _spectra(measurement, amplitudes, 1)
    margin, found = SIGMAS * np.linalg.norm(changes[..., 0], axis=0), list[float | None]()
    for fundamental in (values[:, 0], values[:, 0] - margin, values[:, 0] + margin):
        loss = np.maximum.accumulate(-20 * np.log10(np.maximum(fundamental / amplitudes, _NOTHING)))
        found.append(round(float(np.interp(_COMPRESSION_DB, loss, levels)), 2) if loss[-1] >= _COMPRESSION_DB else None)
    return found


def _spectra(measurement: Measurement, amplitudes: Floats, bounded: int) -> tuple[Floats, Floats]:
    """(amplitudes, harmonics) from the fundamental on, and what each error does to the first `bounded` of them."""
    table, cycle = measurement.table, np.cos(np.pi * (np.arange(_POINTS) + 0.5) / _POINTS)
    free = np.interp(amplitudes[:, None] * cycle, table.y, table.x)
    x = free.clip(*measurement.rails)
    slopes = (np.diff(table.y) / np.diff(table.x))[np.searchsorted(table.x[1:-1], x)]
    waves = dct(np.eye(_POINTS), axis=0)[1:] / _POINTS
    moves = waves[:bounded] * (-1 / slopes * (x == free))[:, None]
    errors = interpolated(table.x, np.vstack([table.shared, table.own]), x)
    return x @ waves.T, np.moveaxis(moves @ np.moveaxis(errors, 0, -1), -1, 0)


def _decibels(amplitude: float) -> float:
    return round(20 * float(np.log10(amplitude or _NOTHING)), 3)
