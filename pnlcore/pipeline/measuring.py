"""Measure the sensors of a selection in the way that suits what went through them."""

from dataclasses import replace
from typing import Any

import numpy as np

from pnlcore.chain.chain import NO_RAILS
from pnlcore.damage.diagnosis import sensor_output_of
from pnlcore.errors import InputError
from pnlcore.estimation.chains import linear_sensor, linear_sensors
from pnlcore.estimation.fitting import Known, SensorFit, fit_sensors
from pnlcore.estimation.measurement import Measurement
from pnlcore.estimation.tone_analysis import is_test_tone
from pnlcore.estimation.tones import fit_tones
from pnlcore.numerics.arrays import Progress
from pnlcore.params import Params
from pnlcore.pipeline.track_selection import Selection
from pnlcore.recording.recording import Recording
from pnlcore.result import Notice

REPAIRED = "repaired"
"""The stimulus of sound that has been repaired already. No caller can ask for it."""


def fitted(selection: Selection, params: Params, progress: Progress, measure: bool) -> tuple[SensorFit, Recording]:
    """The fit of the selected channels, and what their sensors put out."""
    recording, known = selection.recording, _known(selection, params)
    if params.stimulus == REPAIRED:
        lines, channels = linear_sensors(recording), recording.info.channels
        unclipped = replace(recording, rails=np.tile(NO_RAILS, (channels, 1)), clipped_share=np.zeros(channels))
        return SensorFit(lines, 0, True, 0, tuple(map(Measurement.exact, lines))), unclipped
    if params.stimulus == "sine":
        fit = fit_tones(recording, known)
        rests = np.array([each.rest for each in fit.measurements])
        return fit, replace(sensor_output_of(recording, fit.sensors), rest=rests)
    tested = [c for c in range(recording.info.channels) if c not in known.straight]
    if len(tested) == 1 and known.straight:
        return _against_reference(recording, known, tested[0], progress, measure)
    return fit_sensors(recording, progress, known, measure)


def _against_reference(
    recording: Recording, known: Known, tested: int, progress: Progress, measure: bool
) -> tuple[SensorFit, Recording]:
    from pnlcore.estimation.reference import following  # it loads scipy.signal, which is slow to import

    reference = known.straight[0]
    filtered = following(recording, reference, tested, recording, linear_sensor(recording, tested))
    if filtered is recording:
        return fit_sensors(recording, progress, known, measure)
    # That filter took up to a tenth of the distortion for part of the path. The second no longer sees the distortion.
    rough = fit_sensors(filtered, progress, known, measure=True)[0]
    chains = rough.reported or rough.sensors
    filtered = following(recording, reference, tested, sensor_output_of(filtered, chains), chains[tested])
    fit = fit_sensors(filtered, progress, known, measure)[0]

    def put_back(fitted: tuple[Any, ...], own: Any) -> tuple[Any, ...]:
        return tuple(own if c == reference else each for c, each in enumerate(fitted))

    line = replace(linear_sensor(recording, reference), rails=tuple(recording.rails[reference].tolist()))
    sensors, reported = put_back(fit.sensors, line), put_back(fit.reported, line)
    measurements = put_back(fit.measurements, Measurement.exact(line))
    fit = replace(fit, sensors=sensors, reported=reported, measurements=measurements)
    return fit, sensor_output_of(recording, sensors)


def _known(selection: Selection, params: Params) -> Known:
    tracks = selection.tracks
    if beyond := [c for c in params.linear_channels or () if c >= tracks.count]:
        raise InputError(
            "invalid_param",
            f"'linear_channels' names channel {beyond[0]}, but the recording has {tracks.count}, counted from 0.",
        )
    straight = {int(k) for c in params.linear_channels or () for k in np.flatnonzero(tracks.spread[c])}
    return Known(tuple(sorted(straight)), unfiltered=params.stimulus == "data")


def with_tone_noticed(whole: Recording, params: Params) -> tuple[Params, list[Notice]]:
    """A recording of nothing but one tone is measured as a test tone, unless it was said to be sound."""
    if params.stimulus in ("sound", "sine", REPAIRED) or not params.fits_sensors_first or not is_test_tone(whole):
        return params, []
    notice = Notice(
        "test_tone",
        "The recording is a steady tone, so all of its harmonics are counted as the device's. If it was not a pure "
        "sine before the device, set stimulus to 'sound'.",
    )
    return replace(params, stimulus="sine"), [notice]
