"""Turn what the fit believes into chains, in the recording's own units."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pnlcore.chain.chain import Chain, recorder_stages
from pnlcore.chain.high_pass import Coupling, high_pass_of
from pnlcore.estimation.basis import DEGREE
from pnlcore.estimation.candidate import Guess, Material
from pnlcore.numerics.splines import with_line
from pnlcore.recording.recording import Recording
from pnlcore.result import Spline

_MARGIN = 0.02  # of the range, beyond which a filtered sensor's curve goes on: its input depends on the curve a little
_RIM = 0.003  # of the range
_RIM_RISE = 0.03  # of the curve's rise, at most


def linear_sensor(recording: Recording, channel: int) -> Chain:
    return Chain.straight((float(recording.low[channel]), float(recording.high[channel])), recording.rest[channel])


def linear_sensors(recording: Recording) -> tuple[Chain, ...]:
    return tuple(linear_sensor(recording, c) for c in range(recording.info.channels))


def chains_of(material: Material, guesses: Sequence[Guess], linear: Sequence[bool]) -> tuple[Chain, ...]:
    """A straight sensor does not show its high-pass. Most likely it has the others', which keeps them in phase."""
    model = next((guess for guess, straight in zip(guesses, linear, strict=True) if not straight), Guess())
    guesses = [
        replace(guess, slopes=0 * guess.slopes, weights=model.weights, floor_hz=model.floor_hz, cutoff=None)
        if straight
        else guess
        for guess, straight in zip(guesses, linear, strict=True)
    ]
    return tuple(_chain_of(material, c, guess.plausible()) for c, guess in enumerate(guesses))


def matched(chains: Sequence[Chain], recording: Recording, sensor_output: Recording) -> tuple[Chain, ...]:
    """With the rails of the sensors' output, and 0 where an offset turned out to be the sound's own."""
    sensors = []
    for c, sensor in enumerate(chains):
        if recording.rest[c] and not sensor_output.rest[c] and not sensor.stage(Coupling):
            g, spline = sensor.spline.to_scipy(), sensor.spline
            sensor = replace(sensor, spline=replace(spline, coefficients=(spline.coefficients - g(0.0)) / g(0.0, 1)))
        sensors.append(replace(sensor, rails=tuple(sensor_output.rails[c].tolist())))
    return tuple(sensors)


def _chain_of(material: Material, channel: int, guess: Guess) -> Chain:
    """Back to the recording's units, with slope 1 at rest."""
    assert guess.basis is not None
    recording, peak, coupled = material.recording, material.peak[channel], bool(guess.weights.any())
    rest, curve = 0.0 if coupled else recording.rest[channel], guess.basis.curve(guess.slopes)
    low, high = (
        material.extremes(channel, guess) * peak + rest
        if coupled
        else (recording.low[channel], recording.high[channel])
    )
    sensor = Chain.straight((float(low), float(high)), rest)
    if guess.slopes.any():
        spline = Spline(curve.t * peak + rest, curve.c * peak, DEGREE)
        spline = _continued(_with_rims(spline) if coupled else spline, *sensor.domain)
        sensor = Chain(spline, (float(spline.knots[0]), float(spline.knots[-1])), sensor.rails)
    high_pass = high_pass_of(guess.weights, guess.floor_hz) if coupled else None
    low_pass_hz = guess.cutoff and guess.cutoff * recording.info.sample_rate / 2
    return with_margin(replace(sensor, stages=recorder_stages(high_pass, low_pass_hz)))


def _with_rims(spline: Spline) -> Spline:
    """A little further at the slopes of its ends, for the peaks that the last change of the high-pass moved out."""
    knots, values, rim = spline.knots, spline.coefficients, _RIM * float(np.ptp(spline.knots))
    low, high = np.minimum(spline.to_scipy()(knots[[0, -1]], 1) * rim, _RIM_RISE * np.ptp(values))
    knots, values = with_line(knots, values, DEGREE, knots[-1] + rim, high)
    return Spline(*with_line(knots, values, DEGREE, knots[0] - rim, -low), DEGREE)


def with_margin(sensor: Chain) -> Chain:
    if not sensor.stages:
        return sensor
    low, high = sensor.domain
    domain = low - _MARGIN * (high - low), high + _MARGIN * (high - low)
    return replace(sensor, spline=_continued(sensor.spline, *domain), domain=domain)


def _continued(spline: Spline, low: float, high: float) -> Spline:
    """Out to the stray samples at the curve's mean slope, so that they stray no further than they did."""
    knots, values = spline.knots.copy(), spline.coefficients
    slope, rounding = (values[-1] - values[0]) / (knots[-1] - knots[0]), 1e-6 * (knots[-1] - knots[0])
    for end, x in ((slice(DEGREE + 1), low), (slice(-DEGREE - 1, None), high)):
        knots[end] = x if abs(knots[end][0] - x) < rounding else knots[end]
    if high > knots[-1]:
        knots, values = with_line(knots, values, DEGREE, high, slope * (high - knots[-1]))
    if low < knots[0]:
        knots, values = with_line(knots, values, DEGREE, low, slope * (low - knots[0]))
    return Spline(knots, values, DEGREE)
