"""Take a checked recording through the stages: sensors, then sources, then the output."""

from dataclasses import dataclass, replace

import numpy as np

from pnlcore.calibration import Calibration
from pnlcore.chain.high_pass import filtered
from pnlcore.chain.unfiltering import sense
from pnlcore.errors import InputError
from pnlcore.estimation.fitting import SensorFit, fit_sensors
from pnlcore.estimation.reporting import inverse_curves, sensor_doubts
from pnlcore.numerics.arrays import Progress
from pnlcore.numerics.blas import one_thread
from pnlcore.params import MAX_CHANNELS, Params
from pnlcore.pipeline import rendering
from pnlcore.pipeline.calibration_check import disagreements
from pnlcore.recording.checks import with_rest
from pnlcore.recording.recording import Recording
from pnlcore.recording.resting_level import is_false_offset
from pnlcore.result import Diagnostics, Identification, Notice, Stream
from pnlcore.sources import identification


@dataclass(frozen=True, eq=False)
class Estimate:
    found: Identification
    rig: Calibration | None
    """What linearize and separate apply. None where identify found no sensors."""
    sensed: Recording
    """The recording before its filters. Its warnings hold in place of the original's, and `render` takes it too."""


def estimate(task: str, recording: Recording, params: Params, progress: Progress) -> Estimate:
    if recording.info.channels == 1:
        _refuse_mono(task, params)
    with one_thread():
        if not params.fits_sensors_first:
            from pnlcore import paper  # the default method starts without it

            recording = with_rest(recording, np.where(is_false_offset(recording, np.transpose), 0.0, recording.rest))
            found = paper.identify(recording, params, progress)
            return Estimate(found, None if task == "identify" else Calibration.of(found), recording)
        fit, sensed = fit_sensors(recording, progress)
        found, rig = _sources(task, sensed, fit, params, progress)
        curves = inverse_curves(sensed, fit.sensors, params.curve_points)
    found = replace(found, inverse_nonlinearities=curves, warnings=(*sensor_doubts(fit, sensed), *found.warnings))
    return Estimate(found, rig, sensed)


def _sources(
    task: str, sensed: Recording, fit: SensorFit, params: Params, progress: Progress
) -> tuple[Identification, Calibration]:
    """One channel shows no sources, and linearize does not need them."""
    notices: tuple[Notice, ...] = ()
    if sensed.info.channels > 1:
        try:
            found, mixing = identification.identify(sensed, fit.sensors, params, progress)
            diagnostics = replace(found.diagnostics, iterations=fit.iterations, converged=fit.converged)
            return replace(found, diagnostics=diagnostics), Calibration(fit.sensors, mixing)
        except InputError as error:
            if task != "linearize":
                raise
            cause = f"The sensors are undone, but the sources could not be told apart. {error.detail}"
            notices = (Notice("sources_not_found", cause),)
    diagnostics = Diagnostics(fit.iterations, fit.converged, 0.0, 0, 0)
    return Identification(sensed.info, params.as_used(), 0, (), (), None, None, diagnostics, notices), Calibration(
        fit.sensors
    )


def _refuse_mono(task: str, params: Params) -> None:
    if task == "separate" or not params.fits_sensors_first:
        what = "separation" if task == "separate" else "the method that these params ask for"
        raise InputError(
            "mono_audio",
            f"The recording has one channel, and {what} compares channels. Send 2 to {MAX_CHANNELS} channels, in one "
            "file or in one file for each. With no params, linearize undoes the sensor of a single channel.",
        )


def sensed_under(recording: Recording, rig: Calibration) -> Recording:
    """The recording before the filters of a calibration. `check` and `render` take it in place of the original."""
    return sense(recording, rig.sensors) if len(rig.sensors) == recording.info.channels else recording


def check(task: str, recording: Recording, rig: Calibration) -> list[Notice]:
    """What speaks against applying a calibration to this recording."""
    with one_thread():
        return list(disagreements(sense(recording, rig.sensors), rig, separating=task == "separate"))


def render(task: str, recording: Recording, rig: Calibration, params: Params, progress: Progress) -> Stream:
    """The recorder's high-pass stays in the output. Separated sources get that of the reference channel."""
    sensed, rate = sense(recording, rig.sensors), recording.info.sample_rate
    made = rendering.render(task, sensed, rig, params, progress)
    filters = [sensor.high_pass for sensor in rig.sensors]
    if task == "separate":
        filters = [filters[min(params.reference_channel, len(filters) - 1)]] * made.audio.channels
    if not any(filters):
        return made
    return replace(made, blocks=filtered(made.blocks, filters, sensed.heads, rate))
