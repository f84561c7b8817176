"""The sources of a recording whose sensors are known: their count and directions, then zones and curves."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pnlcore.calibration import Calibration
from pnlcore.numerics.arrays import Floats, Progress, no_progress
from pnlcore.params import Params
from pnlcore.recording.facts import Recording
from pnlcore.recording.passages import draw_runs, useful_band
from pnlcore.result import Cluster, Curve, Diagnostics, Identification, InverseCurve
from pnlcore.sensors.distortion import distortion
from pnlcore.sensors.fitting import SensorFit
from pnlcore.sensors.linearization import Linearizer
from pnlcore.sensors.sensor import Sensor
from pnlcore.sources.curves import SensorTable, inverse_curve, source_curves
from pnlcore.sources.directions import Directions, find_directions
from pnlcore.sources.doubts import doubts, shared_channels
from pnlcore.sources.zone_lists import list_zones, pool_confidences
from pnlcore.sources.zones import Zones, find_zones

_RESIDUAL_ZONES = 48  # of each source, spread over the recording
_DISTORTION_DRAWS, _DISTORTION_FRAMES = 192, 2048


def identify(
    recording: Recording, fit: SensorFit, params: Params, progress: Progress
) -> tuple[Identification, Calibration]:
    """The result, and what separate needs of it."""
    band = useful_band(recording)
    directions = find_directions(recording, Linearizer(fit.sensors), band, params.n_sources, progress)
    shared = shared_channels(directions)
    sensors = fit.sensors
    linearize = Linearizer(sensors)
    directions = _ordered(directions, params.reference_channel)
    matrix = _mixing_matrix(directions)
    zones = find_zones(recording, linearize, directions, params, progress)

    progress("curves", 0.0)
    tables = [SensorTable(sensor) for sensor in sensors]
    clusters = tuple(_cluster(k, column, recording, tables, zones, params) for k, column in enumerate(matrix.T))
    inverses = tuple(
        inverse_curve(recording, c, sensors[c], strength, params.curve_points)
        for c, strength in enumerate(_distortions(recording, linearize))
    )
    starts, labels = zones.accepted * zones.hop, zones.source[zones.accepted]
    listed, omitted = list_zones(
        starts, starts + zones.length, zones.confidence[zones.accepted], labels, zones.slopes, params.max_zones
    )
    found = Identification(
        audio=recording.info,
        params=replace(params, mixture="post_nonlinear").as_used(),
        n_sources=len(clusters),
        zones=listed,
        clusters=clusters,
        mixing_matrix=matrix,
        inverse_nonlinearities=inverses,
        diagnostics=Diagnostics(fit.iterations, fit.converged, directions.misfit, len(zones.source), len(starts)),
        warnings=(*doubts(fit, directions, shared, params), *omitted),
        zone_confidences=(
            pool_confidences(zones.confidence, zones.length, zones.hop, params.max_zones)
            if params.zone_details
            else None
        ),
    )
    return found, Calibration(sensors, matrix)


def find_columns(
    recording: Recording, inverse_curves: Sequence[InverseCurve], n_sources: int | None
) -> tuple[Floats, int]:
    """A whole linear SCA, in time-frequency, of the channels that these curves linearise: the matrix and the count."""
    linearize = Linearizer(map(Sensor.of, inverse_curves))
    directions = find_directions(recording, linearize, useful_band(recording), n_sources, no_progress)
    return _mixing_matrix(_ordered(directions, 0)), directions.counted


def curves_of_column(inverse_curves: Sequence[InverseCurve], column: Floats, params: Params) -> tuple[Curve, ...]:
    """The curves φ of a source that has no zones."""
    return tuple(source_curves([SensorTable(Sensor.of(curve)) for curve in inverse_curves], column, params))


def _ordered(directions: Directions, reference: int) -> Directions:
    """Positive in the reference channel, and by rising slope in the first other channel."""
    columns = directions.columns * np.where(directions.columns[reference] < 0, -1, 1)
    angles = np.arctan2(np.delete(columns, reference, axis=0), columns[reference])
    return replace(directions, columns=columns[:, np.lexsort(angles[::-1])])


def _mixing_matrix(directions: Directions) -> Floats:
    matrix = directions.columns * directions.scales[:, None]
    return matrix / np.linalg.norm(matrix, axis=0)


def _cluster(
    k: int, column: Floats, recording: Recording, tables: list[SensorTable], zones: Zones, params: Params
) -> Cluster:
    own = zones.accepted[zones.source[zones.accepted] == k]
    if not len(own):
        return Cluster(k, tuple(source_curves(tables, column, params)), 0)
    support = float(zones.reach[0, own].min()), float(zones.reach[1, own].max())
    starts = own[:: 1 + len(own) // _RESIDUAL_ZONES] * zones.hop
    samples = np.concatenate([recording.read(start, start + zones.length) for start in starts.tolist()])
    return Cluster(k, tuple(source_curves(tables, column, params, support, samples.astype(float))), len(own))


def _distortions(recording: Recording, linearize: Linearizer) -> list[float]:
    runs, weights = draw_runs(recording, _DISTORTION_DRAWS, _DISTORTION_FRAMES)
    linear = linearize(runs.reshape(-1, runs.shape[2])).reshape(-1, *runs.shape[:2])
    return [distortion(runs[:, :, c], g, weights) for c, g in enumerate(linear)]
