"""Estimate each input from the recording alone: its sensor's inverse, and the filters that follow it."""

from dataclasses import dataclass, replace

import numpy as np

from pnlcore.chain.anti_alias import AntiAlias
from pnlcore.chain.chain import Chain, recorder_stages
from pnlcore.chain.high_pass import Coupling, high_pass_of
from pnlcore.chain.unfiltering import unfiltered
from pnlcore.estimation.basis import DEGREE
from pnlcore.estimation.candidate import Guess, Material
from pnlcore.estimation.model_selection import is_bent, simplify
from pnlcore.estimation.search import Search
from pnlcore.numerics.arrays import Progress
from pnlcore.numerics.blas import one_thread
from pnlcore.numerics.splines import with_line
from pnlcore.recording.passages import loud_passages, passband_hz
from pnlcore.recording.recording import Recording
from pnlcore.result import Spline

_FEWEST_EXCERPTS = 4
_OFTEN = 1e-3  # with this share on a level rail, the integrals of a high-pass cannot be trusted
_MARGIN = 0.02  # of the range, beyond which a filtered sensor's curve goes on: its input depends on the curve a little
_RIM = 0.003  # of the range
_RIM_RISE = 0.03  # of the curve's rise, at most


@dataclass(frozen=True, eq=False)
class SensorFit:
    sensors: tuple[Chain, ...]
    iterations: int
    converged: bool
    excerpts: int
    """How many frames the fit had."""


@one_thread()
def fit_sensors(recording: Recording, progress: Progress) -> tuple[SensorFit, Recording]:
    """The chains, and the recording as the sensors put it out.

    First the filters and the curves are fitted, on passages of bounded length. Then, if those were not all or if they
    clip, the curves are fitted again on the whole recording, without its high-passes and its clipped samples.
    """
    passages, joins = loud_passages(recording)
    band = passband_hz(recording)
    # A rail that is not level may be one that a high-pass tilted, and then it is what shows that filter best.
    level = (recording.rails == recording.usual).any(axis=1)
    masked = replace(passages, rails=np.where(level[:, None], recording.rails, [-np.inf, np.inf]))
    guesses = [Guess(order=0 if each else 2) for each in level & (recording.clipped_share > _OFTEN)]
    fit = _fit(Material(masked, band, joins), guesses, progress)
    sensor_output = unfiltered(recording, [sensor.without(AntiAlias) for sensor in fit.sensors])
    if passages is not recording or not np.array_equal(sensor_output.rails, masked.rails):
        first, fit = fit, _fit(Material(sensor_output, band), [Guess()] * recording.info.channels, progress)
        pairs = zip(fit.sensors, first.sensors, strict=True)
        sensors = tuple(
            _with_margin(replace(own, stages=other.without(AntiAlias).stages + own.stages)) for own, other in pairs
        )
        fit = replace(fit, sensors=sensors, iterations=first.iterations + fit.iterations)
        if not any(sensor.bent for sensor in fit.sensors) and not sensor_output.clipped_share.any():
            fit = replace(fit, sensors=_linear_sensors(recording))
        sensor_output = unfiltered(recording, fit.sensors)
    elif any(sensor.stage(AntiAlias) for sensor in fit.sensors):
        sensor_output = unfiltered(recording, fit.sensors)
    return _matched(fit, recording, sensor_output), sensor_output


def _fit(material: Material, guesses: list[Guess], progress: Progress) -> SensorFit:
    recording, count, heard = material.recording, len(material.windows), material.windows > 0
    if count < _FEWEST_EXCERPTS or not all(np.ptp(each[heard]) for each in material.raw):
        return SensorFit(_linear_sensors(recording), 0, False, 0)
    search = Search(material, guesses, progress)
    search.rough()
    search.fine()
    bent, cutoff = is_bent(search.solution), 2 * material.band_hz / recording.info.sample_rate
    if np.isinf(recording.rails).all():
        bent = search.try_overtones(cutoff, known_bent=bent) or bent
    if not bent:
        return SensorFit(_linear_sensors(recording), search.iterations, True, count)
    search.choose_high_passes()
    search.settle()
    search.try_floors()
    search.try_kinks()
    theta, linear = simplify(search.solution, [guess.order for guess in search.guesses])
    search.adopt(theta)
    model = next((guess for guess, straight in zip(search.guesses, linear, strict=True) if not straight), Guess())
    # A straight sensor does not show its high-pass. Most likely it has that of the others, which keeps them in phase.
    guesses = [
        replace(guess, slopes=0 * guess.slopes, weights=model.weights, floor_hz=model.floor_hz, cutoff=None)
        if straight
        else guess
        for guess, straight in zip(search.guesses, linear, strict=True)
    ]
    sensors = tuple(_sensor(material, c, guess.plausible()) for c, guess in enumerate(guesses))
    return SensorFit(sensors, search.iterations, search.converged, count)


def linear_sensor(recording: Recording, channel: int) -> Chain:
    return Chain.straight((float(recording.low[channel]), float(recording.high[channel])), recording.rest[channel])


def _linear_sensors(recording: Recording) -> tuple[Chain, ...]:
    return tuple(linear_sensor(recording, c) for c in range(recording.info.channels))


def _sensor(material: Material, channel: int, guess: Guess) -> Chain:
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
    return _with_margin(replace(sensor, stages=recorder_stages(high_pass, low_pass_hz)))


def _with_rims(spline: Spline) -> Spline:
    """A little further at the slopes of its ends, for the peaks that the last change of the high-pass moved out."""
    knots, values, rim = spline.knots, spline.coefficients, _RIM * float(np.ptp(spline.knots))
    low, high = np.minimum(spline.to_scipy()(knots[[0, -1]], 1) * rim, _RIM_RISE * np.ptp(values))
    knots, values = with_line(knots, values, DEGREE, knots[-1] + rim, high)
    return Spline(*with_line(knots, values, DEGREE, knots[0] - rim, -low), DEGREE)


def _with_margin(sensor: Chain) -> Chain:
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


def _matched(fit: SensorFit, recording: Recording, sensor_output: Recording) -> SensorFit:
    """With the rails of the sensors' output, and 0 where an offset turned out to be the sound's own."""
    sensors = []
    for c, sensor in enumerate(fit.sensors):
        if recording.rest[c] and not sensor_output.rest[c] and not sensor.stage(Coupling):
            g, spline = sensor.spline.to_scipy(), sensor.spline
            sensor = replace(sensor, spline=replace(spline, coefficients=(spline.coefficients - g(0.0)) / g(0.0, 1)))
        sensors.append(replace(sensor, rails=tuple(sensor_output.rails[c].tolist())))
    return replace(fit, sensors=tuple(sensors))
