"""Take a checked recording through the stages: sensors, then sources, then the output."""

from dataclasses import dataclass

from pnlcore import paper
from pnlcore.calibration import Calibration
from pnlcore.errors import InputError
from pnlcore.numerics.arrays import Progress, no_progress
from pnlcore.numerics.blas import one_thread
from pnlcore.params import Params
from pnlcore.recording.door import MAX_CHANNELS
from pnlcore.recording.facts import Recording
from pnlcore.recording.passages import useful_band
from pnlcore.result import Diagnostics, Identification, Notice, Stream
from pnlcore.sensors.fitting import fit_sensors, linear_sensor, refit_lone_source
from pnlcore.sensors.likelihood import SEVERAL_SOURCES
from pnlcore.sensors.linearization import Linearizer
from pnlcore.separation import rendering
from pnlcore.sources import identification
from pnlcore.sources.calibration_check import disagreements
from pnlcore.sources.curves import inverse_curve
from pnlcore.sources.directions import find_directions


@dataclass(frozen=True, eq=False)
class Estimate:
    found: Identification
    rig: Calibration | None
    """What linearize and separate apply. None for identify."""


def estimate(task: str, recording: Recording, params: Params, progress: Progress) -> Estimate:
    if recording.info.channels == 1:
        _refuse_mono(task, params)
        sensor = linear_sensor(recording, 0)
        curves = (inverse_curve(recording, 0, sensor, 0.0, params.curve_points),)
        found = Identification(
            recording.info, params.as_used(), 0, (), (), None, curves, Diagnostics(0, True, 0, 0, 0), ()
        )
        return Estimate(found, Calibration.of(found))
    with one_thread():
        if not params.fits_sensors_first:
            found = paper.identify(recording, params, progress)
            return Estimate(found, None if task == "identify" else Calibration.of(found))
        band = useful_band(recording)
        fit = fit_sensors(recording, band, SEVERAL_SOURCES, progress)
        directions = find_directions(recording, Linearizer(fit.sensors), band, params.n_sources, no_progress)
        if directions.counted - len(directions.rare) == 1:  # the fit saw one source alone
            fit = refit_lone_source(recording, band, fit, sorted(set(directions.rare)))
        return Estimate(*identification.identify(recording, fit, params, progress))


def _refuse_mono(task: str, params: Params) -> None:
    if task == "separate" or not params.fits_sensors_first:
        what = "separation" if task == "separate" else "the method that these params ask for"
        raise InputError(
            "mono_audio",
            f"The recording has one channel, and {what} compares channels. Send 2 to {MAX_CHANNELS} channels, in one "
            "file or in one file for each. With no params, linearize undoes the sensor of a single channel.",
        )


def check(task: str, recording: Recording, rig: Calibration) -> list[Notice]:
    """What speaks against applying a calibration to this recording."""
    with one_thread():
        return list(disagreements(recording, rig, separating=task == "separate"))


def render(task: str, recording: Recording, rig: Calibration, params: Params, progress: Progress) -> Stream:
    return rendering.render(task, recording, rig, params, progress)
