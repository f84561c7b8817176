"""The result of identify: the measured sensors, and the sources behind them."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pnlcore.damage.wording import clipping_warnings, offset_warnings
from pnlcore.errors import InputError
from pnlcore.estimation.fitting import SensorFit
from pnlcore.estimation.reporting import distortions, inverse_curve
from pnlcore.numerics.arrays import Progress
from pnlcore.numerics.blas import one_thread
from pnlcore.params import Params
from pnlcore.recording.recording import Recording
from pnlcore.recording.resting_level import is_false_offset
from pnlcore.result import Diagnostics, Identification, InverseCurve, Notice
from pnlcore.sources.bands import with_bands
from pnlcore.sources.mixing import Mixing


def identified(
    fit: SensorFit, sensor_output: Recording, params: Params, progress: Progress, *, needs_sources: bool
) -> tuple[Identification, Mixing]:
    """Its warnings are those about the sources. One channel shows none."""
    found = Identification(
        sensor_output.info, params.as_used(), 0, (), (), None, None, Diagnostics(0, True, 0.0, 0, 0), ()
    )
    mixing = Mixing()
    with one_thread():
        if sensor_output.info.channels > 1:
            from pnlcore.sources.identification import identify  # a repair starts without it

            try:
                found, mixing = identify(sensor_output, fit.sensors, params, progress)
            except InputError as error:
                if needs_sources:
                    raise
                cause = f"The sensors are known, but the sources could not be told apart. {error.detail}"
                found = replace(found, warnings=(Notice("sources_not_found", cause),))
        curves = tuple(_inverse_curves(fit, sensor_output, params.curve_points))
        reference, misfit = params.reference_channel, found.diagnostics.misfit
        clusters = tuple(with_bands(each, fit.measurements, reference, misfit) for each in found.clusters)
    diagnostics = replace(found.diagnostics, iterations=fit.iterations, converged=fit.converged)
    return replace(found, clusters=clusters, inverse_nonlinearities=curves, diagnostics=diagnostics), mixing


def _inverse_curves(fit: SensorFit, sensor_output: Recording, points: int) -> Iterator[InverseCurve]:
    strengths, shares = distortions(sensor_output, fit.sensors), sensor_output.clipped_share.tolist()
    for c, (sensor, measurement) in enumerate(zip(fit.sensors, fit.measurements, strict=True)):
        yield inverse_curve(c, sensor, measurement, strengths[c], shares[c], points)


def identified_by_zones(recording: Recording, params: Params, progress: Progress) -> Identification:
    """As the paper does it: the sources first, and the sensors from their curves."""
    from pnlcore import paper  # the default method starts without it

    with one_thread():
        recording = replace(recording, rest=np.where(is_false_offset(recording, np.transpose), 0.0, recording.rest))
        found = paper.identify(recording, params, progress)
    warnings = *offset_warnings(recording.rest), *clipping_warnings(recording.clipped_share), *found.warnings
    return replace(found, warnings=warnings)
