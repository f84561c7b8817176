"""Estimate the sensors' inverses from the recording alone."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pnlcore.numerics.arrays import Floats, Progress, no_progress
from pnlcore.numerics.splines import with_line
from pnlcore.recording.facts import Recording
from pnlcore.result import Spline
from pnlcore.sensors.basis import DEGREE, GRID_STEPS, Basis, make_basis
from pnlcore.sensors.excerpts import choose_excerpts
from pnlcore.sensors.likelihood import ONE_SOURCE, SEVERAL_SOURCES, Likelihood, Model
from pnlcore.sensors.linearization import Linearizer
from pnlcore.sensors.sensor import Sensor
from pnlcore.sensors.simplification import simplify
from pnlcore.sensors.solver import solve

_FEWEST_EXCERPTS = 4
_STRAIGHTER = 1.5  # factor by which undoing the sensors must bring a lone source closer to its line
_STRAIGHT = 1e-8  # share of the power off the line that is rounding


@dataclass(frozen=True, eq=False)
class SensorFit:
    sensors: tuple[Sensor, ...]
    iterations: int
    converged: bool
    excerpts: int
    """How many frames the fit had."""


def fit_sensors(
    recording: Recording, band: float, model: Model, progress: Progress, favoured: Sequence[tuple[int, int]] = ()
) -> SensorFit:
    """`band` is the share of the spectrum to use; `favoured` spans of frames are sure to take part."""
    channels = range(recording.info.channels)
    rest, peak = recording.rest, _usual_peak(recording)
    raw, windows = choose_excerpts(recording, favoured)
    if raw.shape[1] < _FEWEST_EXCERPTS or not np.ptp(raw[:, windows > 0], axis=1).all():
        return SensorFit(tuple(linear_sensor(recording, c) for c in channels), 0, False, 0)
    excerpts = [(raw[c].astype(float, order="C") - rest[c]) / peak[c] for c in channels]
    low, high = (recording.usual.T - rest) / peak
    bases = [make_basis(excerpts[c][windows > 0], low[c], high[c]) for c in channels]
    likelihood = Likelihood(excerpts, windows, bases, max(24, int(band * raw.shape[2] / 2)))
    free = solve(likelihood, model, progress)
    theta, linear = simplify(free)
    d = np.exp(theta) * free.problem.widths
    sensors = [
        linear_sensor(recording, c) if linear[c] else _sensor(recording, c, bases[c], d[likelihood.parts[c]])
        for c in channels
    ]
    return SensorFit(tuple(sensors), free.iterations, free.converged or bool(linear.all()), raw.shape[1])


def refit_lone_source(
    recording: Recording, band: float, first: SensorFit, others: Sequence[tuple[int, int]]
) -> SensorFit:
    """Fit again where `first` saw one source alone, but for the spans in which `others` are heard.

    One source on a straight line gives no reason to bend the sensors, whatever its waveform may suggest.
    """
    raw, _ = choose_excerpts(recording, ())
    if first.excerpts >= _FEWEST_EXCERPTS:
        x = np.ascontiguousarray(raw.reshape(len(raw), -1).T)
        before, after = _off_line(raw), _off_line(Linearizer(first.sensors)(x).reshape(raw.shape))
        if np.median((before + _STRAIGHT) / (after + _STRAIGHT)) > _STRAIGHTER:
            return fit_sensors(recording, band, ONE_SOURCE, no_progress, others)
    if others:
        return fit_sensors(recording, band, SEVERAL_SOURCES, no_progress, others)
    return replace(first, sensors=tuple(linear_sensor(recording, c) for c in range(len(raw))))


def _off_line(excerpts: Floats) -> Floats:
    """For each of (channels, excerpts, length), the share of the standardised channels' power off their main line."""
    centred = excerpts - excerpts.mean(axis=2, keepdims=True, dtype=float)
    unit = (centred / (np.linalg.norm(centred, axis=2, keepdims=True) + 1e-300)).transpose(1, 0, 2)
    return 1 - np.linalg.eigvalsh(unit @ unit.transpose(0, 2, 1))[:, -1] / len(excerpts)


def linear_sensor(recording: Recording, channel: int) -> Sensor:
    domain = float(recording.low[channel]), float(recording.high[channel])
    spline = Spline(np.repeat(domain, DEGREE + 1), np.linspace(*domain, DEGREE + 1) - recording.rest[channel], DEGREE)
    return Sensor(spline, domain, tuple(recording.rails[channel].tolist()))


def _sensor(recording: Recording, channel: int, basis: Basis, d: Floats) -> Sensor:
    """Back to the recording's units, with slope 1 at rest."""
    rest, peak, (low, high) = recording.rest[channel], _usual_peak(recording)[channel], recording.usual[channel]
    knots = basis.functions.t * peak + rest
    knots[: DEGREE + 1], knots[-DEGREE - 1 :] = min(knots[0], low), max(knots[-1], high)
    steps = np.concatenate([[0.0], np.cumsum(d)]) * peak / (basis.grid_slopes[basis.below * GRID_STEPS] @ d)
    domain = float(recording.low[channel]), float(recording.high[channel])
    spline = _continued(Spline(knots, steps - steps[basis.below + 2], DEGREE), *domain)
    return Sensor(spline, domain, tuple(recording.rails[channel].tolist()))


def _continued(spline: Spline, low: float, high: float) -> Spline:
    """Out to the stray samples at the curve's mean slope, so that they stray no further than they did."""
    knots, values = spline.knots, spline.coefficients
    slope = (values[-1] - values[0]) / (knots[-1] - knots[0])
    if high > knots[-1]:
        knots, values = with_line(knots, values, DEGREE, high, slope * (high - knots[-1]))
    if low < knots[0]:
        knots, values = with_line(knots, values, DEGREE, low, slope * (low - knots[0]))
    return Spline(knots, values, DEGREE)


def _usual_peak(recording: Recording) -> Floats:
    return np.abs(recording.usual.T - recording.rest).max(axis=0)
