"""What the result says of the sensors: their curves, and how far to trust them."""

from collections.abc import Iterator, Sequence

import numpy as np

from pnlcore.chain.chain import Chain
from pnlcore.chain.curve import Linearizer
from pnlcore.estimation.ceilings import held_down
from pnlcore.estimation.distortion import distortion
from pnlcore.estimation.fitting import SensorFit
from pnlcore.recording.passages import draw_runs
from pnlcore.recording.recording import Recording
from pnlcore.result import InverseCurve, Notice

_DRAWS, _RUN_FRAMES = 192, 2048
_FEW_EXCERPTS = 12


def inverse_curves(sensed: Recording, sensors: Sequence[Chain], points: int) -> tuple[InverseCurve, ...]:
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
    if len(held := held_down(sensed, fit.sensors)):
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
