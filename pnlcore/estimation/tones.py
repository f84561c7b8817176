"""Measure each sensor from a test tone.

The sensor f is the spline that gives the harmonics that were read at every step. The steps' true levels are fitted too.
"""

from dataclasses import replace

import numpy as np
from scipy.fft import dct
from scipy.interpolate import BSpline

from pnlcore.errors import InputError
from pnlcore.estimation.chains import linear_sensor
from pnlcore.estimation.fitting import Known, SensorFit
from pnlcore.estimation.harmonics import RULED_OUT, Overtones
from pnlcore.estimation.measurement import Measurement
from pnlcore.estimation.tone_analysis import Step, read_tone
from pnlcore.numerics.arrays import Floats
from pnlcore.recording.recording import Recording

_SPANS = 12  # on either side of 0. The innermost is halved until it is short against the quietest step
_POINTS = 128  # of half a cycle
_HARMONICS = 96  # those above what was read are only bounded
_ROUNDS = 8
_ROUGH_FIT = 2e-3  # of each harmonic, and of the whole distortion a tenth of that: what the spline cannot follow
_FINEST = 1e-7  # of the fundamental: 32-bit floats hold no more
_LARGEST_TURN = np.radians(33)  # of the fundamental by a high-pass. Beyond it the third harmonic looks inverted
_NODES = 10  # in a span
_FLAT = 0.01  # of the slope at rest: where f is flatter, it cannot be undone
_RAIL = 0.9  # of the loudest step: an f that is flat from under this level on clips
_NO_OFFSET = 1e-3  # of the loudest step


def fit_tones(recording: Recording, known: Known) -> SensorFit:
    tones = [read_tone(recording, c) for c in range(recording.info.channels)]
    if not any(tone.steps for tone in tones):
        raise InputError(
            "no_tone",
            "stimulus is 'sine', but the recording holds no steady tone. Play one frequency, under a fifth of the "
            "sample rate, and hold each level for 50 cycles and a tenth of a second. Or leave stimulus out.",
        )
    sensors, measurements = [], []
    for c, tone in enumerate(tones):
        line = linear_sensor(recording, c)
        if c in known.straight or not tone.steps:
            measurement = Measurement.exact(line).in_doubt(0.0 if c in known.straight else 0.5)
        else:
            measurement = _measured(tone.steps)
        sensors.append(measurement.chain() if Overtones.of(measurement).bent else measurement.line())
        measurements.append(measurement)
    frames = max(sum(step.frames for step in tone.steps) for tone in tones)
    return SensorFit(tuple(sensors), _ROUNDS, True, frames, tuple(measurements))


def _measured(steps: list[Step]) -> Measurement:
    """The loudest step has the level 1 here, and the harmonics are shares of its fundamental."""
    steps = _before_high_pass(steps)
    unit = float(steps[-1].harmonics[0].real)
    wanted, doubts = np.array([_readings(step) for step in steps]).swapaxes(0, 1) / unit
    halvings = np.arange(int(np.log2(4 / (_SPANS * wanted[0, 0])).clip(0)), 0, -1)
    side = np.concatenate([0.5**halvings, np.arange(1, _SPANS + 1)]) / _SPANS
    knots = np.pad(np.concatenate([-side[::-1], [0.0, 0.0], side]), 3, mode="edge")
    basis = BSpline(knots, np.eye(len(knots) - 4), 3)
    cycle, levels, quieter = np.cos(np.pi * (np.arange(_POINTS) + 0.5) / _POINTS), wanted[:, 0].copy(), len(steps) - 1
    coefficients = np.convolve(knots[1:-1], np.full(3, 1 / 3), "valid")  # a straight line
    for _ in range(_ROUNDS):  # of Gauss-Newton
        by_spline = dct(basis(levels[:, None] * cycle), axis=1) / _POINTS
        by_level = dct(basis(levels[:, None] * cycle, 1) @ coefficients * cycle)[:, 1 : _HARMONICS + 1] / _POINTS
        misses = (wanted - by_spline[:, 1 : _HARMONICS + 1] @ coefficients) / doubts
        own_level = by_level[:, :, None] * np.eye(len(steps))[:, None, :quieter]
        slopes = np.concatenate([by_spline[:, 1 : _HARMONICS + 1], own_level], axis=2) / doubts[:, :, None]
        left, sizes, axes = np.linalg.svd(slopes.reshape(misses.size, -1), full_matrices=False)
        inverse = axes[:-1] / sizes[:-1, None]  # the last axis adds a constant to f, which no harmonic shows
        change, moves = np.split(misses.ravel() @ left[:, :-1] @ inverse, [len(coefficients)])
        coefficients = coefficients + change
        levels[:quieter] = (levels[:quieter] + moves).clip(levels[:quieter] / 2, 1)
    read = len(steps[0].harmonics)
    errors = inverse[:, : len(coefficients)] * max(1.0, float(np.sqrt(np.mean(misses[:, :read] ** 2))))
    # A lopsided sensor shifts the tone's mean, unless a high-pass takes that out again.
    shift = unit * (by_spline[0, 0] / 2 - basis(0.0)) @ coefficients
    rest = min(steps[0].mean, steps[0].mean - shift, key=abs)
    return _inverted(basis, unit * coefficients, unit * errors, rest if abs(rest) > _NO_OFFSET * unit else 0.0)


def _before_high_pass(steps: list[Step]) -> list[Step]:
    """The steps without the first-order high-pass that leaves their harmonics most nearly real."""
    harmonics = np.array([step.harmonics for step in steps])
    orders, noise = np.arange(1, harmonics.shape[1] + 1), np.array([step.noise for step in steps])
    turns = np.linspace(0, _LARGEST_TURN, 661)[:, None]
    undoing = (1 - 1j * np.tan(turns) / orders) * np.exp(1j * turns * orders)
    doubts = noise[:, 1:] + _ROUGH_FIT * np.abs(harmonics[:, 1:]).max(axis=1, keepdims=True) + 1e-300
    misfits = (((harmonics * (undoing / np.abs(undoing))[:, None]).imag[:, :, 1:] / doubts) ** 2).sum(axis=(1, 2))
    best = int((misfits + RULED_OUT**2 * (turns[:, 0] > 0)).argmin())
    return [replace(step, harmonics=step.harmonics * undoing[best]) for step in steps]


def _readings(step: Step) -> tuple[Floats, Floats]:
    """Each harmonic as a sensor without memory would make it, and its standard deviation.

    One whose phase is still turned keeps its size and takes the nearer sign. The turn adds to its doubt.
    """
    in_phase, fundamental = step.harmonics.real, abs(step.harmonics[0])
    sizes = np.sqrt(in_phase**2 + (step.harmonics.imag**2 - 4 * step.noise**2).clip(0))
    least = _FINEST * fundamental + _ROUGH_FIT / 10 * np.linalg.norm(sizes[1:])
    doubts = np.hypot(np.hypot(step.noise, least), sizes - np.abs(in_phase) + _ROUGH_FIT * sizes)
    unread = np.arange(len(sizes) + 1, _HARMONICS + 1)
    bounds = np.maximum(sizes, doubts)[1:][-2:].max() * (len(sizes) / unread) ** 2 + least
    return np.pad(np.copysign(sizes, in_phase), (0, len(unread))), np.concatenate([doubts, bounds])


def _inverted(basis: BSpline, coefficients: Floats, errors: Floats, rest: float) -> Measurement:
    """From f and its errors to g and its own, as far from 0 as f rises."""
    breaks = np.unique(basis.t)
    z = np.interp(np.arange((len(breaks) - 1) * _NODES + 1) / _NODES, np.arange(len(breaks)), breaks)
    slopes = basis(z, 1) @ coefficients
    flat = z[slopes < _FLAT * slopes[len(z) // 2]]
    kept = (z > flat[flat < 0].max(initial=-2)) & (z < flat[flat > 0].min(initial=2))
    z, slopes, rises = z[kept], slopes[kept], basis(z[kept]) - basis(0.0)
    x = rest + rises @ coefficients
    log_errors = (errors @ rises.T * (basis(z, 2) @ coefficients) / slopes - errors @ basis(z, 1).T) / slopes
    rails = float(x[0]) if z[0] > -_RAIL else -np.inf, float(x[-1]) if z[-1] < _RAIL else np.inf
    return Measurement(x, -np.log(slopes), log_errors, rest, rest, rails)
