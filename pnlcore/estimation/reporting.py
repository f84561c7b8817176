"""What the result says of the sensors: their curves, and how far to trust them."""

from collections.abc import Iterator, Sequence

import numpy as np

from pnlcore.chain.chain import Chain
from pnlcore.chain.curve import Linearizer
from pnlcore.estimation.distortion import distortion
from pnlcore.estimation.fitting import SensorFit
from pnlcore.recording.passages import draw_runs
from pnlcore.recording.recording import Recording
from pnlcore.result import InverseCurve, Notice

_DRAWS, _RUN_FRAMES = 192, 2048
_FEW_EXCERPTS = 12


def distortions(sensor_output: Recording, sensors: Sequence[Chain]) -> list[float]:
    if not any(sensor.bent for sensor in sensors):
        return [0.0] * len(sensors)
    runs, weights = draw_runs(sensor_output, _DRAWS, _RUN_FRAMES)
    linear = Linearizer(sensors)(runs.reshape(-1, runs.shape[2])).reshape(-1, *runs.shape[:2])
    return [distortion(runs[:, :, c], linear[c], weights) for c in range(len(sensors))]


def inverse_curves(sensor_output: Recording, sensors: Sequence[Chain], points: int) -> tuple[InverseCurve, ...]:
    curves = []
    for c, (sensor, strength) in enumerate(zip(sensors, distortions(sensor_output, sensors), strict=True)):
        x = np.linspace(*sensor.domain, points)
        y, share = sensor.spline.to_scipy()(x), float(sensor_output.clipped_share[c])
        curves.append(InverseCurve(c, x=x, y=y, distortion=strength, clipped_share=share, **sensor.saved()))
    return tuple(curves)


def fit_warnings(fit: SensorFit) -> Iterator[Notice]:
    if fit.excerpts < _FEW_EXCERPTS:
        yield Notice(
            "little_data",
            "The recording holds too little sound to measure its saturation well, so the repair is rough. "
            "Send a few seconds or more.",
        )
    elif not fit.converged:
        yield Notice("not_converged", "The saturation could not be measured exactly, so some distortion may remain.")
