"""What the result says of the sensors: their curves, and how far to trust them."""

from collections.abc import Iterator, Sequence

import numpy as np

from pnlcore.numerics.arrays import Ints
from pnlcore.recording.facts import Recording
from pnlcore.recording.passages import draw_runs, loud_passages
from pnlcore.result import InverseCurve, Notice
from pnlcore.sensors.distortion import distortion
from pnlcore.sensors.fitting import SensorFit
from pnlcore.sensors.linearization import Linearizer
from pnlcore.sensors.sensor import Sensor

_DRAWS, _RUN_FRAMES = 192, 2048
_FEW_EXCERPTS = 12
_LOUD, _SOUNDING, _NEAR = 0.7, 2.3, 0.2  # logs of amplitude: 6, 20 and 2 dB under the top
_FEWEST_LOUD = 20
_RISE = 0.58  # of the height with the power, in decibels a decibel. Clean speech and music give 0.65 to 1.3
_CROWDED = 0.25  # share of the sounding slices that come near the ceiling


def inverse_curves(sensed: Recording, sensors: Sequence[Sensor], points: int) -> tuple[InverseCurve, ...]:
    runs, weights = draw_runs(sensed, _DRAWS, _RUN_FRAMES)
    linear = Linearizer(sensors)(runs.reshape(-1, runs.shape[2])).reshape(-1, *runs.shape[:2])
    curves = []
    for c, sensor in enumerate(sensors):
        x, strength = np.linspace(*sensor.domain, points), distortion(runs[:, :, c], linear[c], weights)
        lower, upper = (rail if np.isfinite(rail) else None for rail in sensor.rails)
        curves.append(
            InverseCurve(
                c, sensor.domain, sensor.spline, x, sensor.spline.to_scipy()(x), strength,
                float(sensed.clipped_share[c]), lower, upper, sensor.high_pass, sensor.low_pass_hz,
            )
        )  # fmt: skip
    return tuple(curves)


def sensor_doubts(fit: SensorFit, sensed: Recording) -> Iterator[Notice]:
    if fit.excerpts and not any(fit.bent) and not sensed.clipped_share.any():
        yield Notice("no_distortion", "No distortion was found that a sensor's curve explains, so none is undone.")
    if len(held := _held_down(sensed, fit.sensors)):
        yield Notice(
            "distortion_remains",
            f"The peaks of channel {' and '.join(map(str, held))} crowd under a ceiling that no curve and no rail "
            "explains. A limiter does that, as does a filter or a lossy codec after an overload. It cannot be undone, "
            "and is left. Send the original capture if there is one.",
        )
    if fit.excerpts < _FEW_EXCERPTS:
        outcome = "They are rough" if any(fit.bent) else "They are taken as linear"
        yield Notice(
            "little_data",
            f"Too little of the recording is both audible and unclipped to fit the sensors well. {outcome}. "
            "Send a few seconds or more, recorded at a lower gain if it clips.",
        )
    elif not fit.converged:
        yield Notice("not_converged", "The fit of the sensors did not settle. The recording may not fit the model.")


def _held_down(sensed: Recording, sensors: Sequence[Sensor]) -> Ints:
    """The unclipped channels whose loud slices, once linearised, gain power without gaining height."""
    size, passages = sensed.slice_frames, loud_passages(sensed)[0]
    count = passages.info.frames // size
    slices = Linearizer(sensors)(passages.read(0, count * size)).reshape(len(sensors), count, size).astype(float)
    held = []
    for c in np.flatnonzero(sensed.clipped_share == 0) if count >= 2 * _FEWEST_LOUD else ():
        power, height = (np.log(each + 1e-300) for each in (slices[c].std(axis=1), np.ptp(slices[c], axis=1)))
        loudest, highest = np.quantile(power, 0.98), np.quantile(height, 0.98)
        loud, sounding = power > loudest - _LOUD, power > loudest - _SOUNDING
        if loud.sum() >= _FEWEST_LOUD and power[loud].std() > _LOUD / 8:
            rise = np.polyfit(power[loud], height[loud], 1)[0]
            held += [c] if rise < _RISE and np.mean(height[sounding] > highest - _NEAR) > _CROWDED else []
    return np.array(held, dtype=int)
