"""Reduces a recording and its result to what the figure shows, in one pass and bounded memory."""

from dataclasses import replace
from typing import Any

import numpy as np

from pnlcore.hosting import BLOCK_SAMPLES, Calibration, Chain, Floats, Ints, Samples
from pnlcore.result import Identification
from service.figure.arrivals import zone_phases
from service.figure.data import FigureData
from service.figure.measurements import band_table, thd_tables
from service.figure.waveform import before_and_after

_COLUMNS = 1200  # about one for each pixel
_POINTS = 8000  # of the whole recording, and as many again from the zones
_ZONES_READ = 80  # for each source
_ZONE_FRAMES = 4096  # read of each: in a room, one may last minutes
_STEPS = 257
_NOTHING = np.empty(0)
_SOUND_RATES = range(1_000, 768_001)
_DATA_PACE = 16_000  # data at any other rate is cut into frames as sound at this one is


def collect(samples: Samples, sample_rate: int, result: Identification | Calibration) -> FigureData:
    """`result` is what was estimated from these samples, or the calibration that was applied to them."""
    frames, channels = samples.shape
    width = -(-frames // _COLUMNS)
    envelope, points = _survey(samples, width)
    labels = np.full(len(points), -1)
    pace = sample_rate if sample_rate in _SOUND_RATES else _DATA_PACE
    rig: Calibration | None
    more: dict[str, Any] = {}
    if isinstance(result, Identification):
        reference, threshold = result.params.get("reference_channel", 0), result.params.get("min_confidence", 1.0)
        rig = None if result.inverse_nonlinearities is None else Calibration.of(result)
        zones = np.array([(zone.start, zone.stop, zone.cluster) for zone in result.zones], int).reshape(-1, 3)
        cover = _cover(zones, result.n_sources, frames, width)
        confidence, curves = _confidence(result), _curves(result)
        points, labels = _add_zone_points(samples, zones, points, labels)
        title = _title(result)
        corners = [curve.high_pass and curve.high_pass.corner_hz for curve in result.inverse_nonlinearities or ()]
        more |= _bands(result)
        more["left_out"] = np.array(result.left_out_channels or (), int)
        more["corners"] = np.array(corners, float)
        if result.clusters and result.clusters[0].delays is not None:
            more["delays"] = np.array([cluster.delays for cluster in result.clusters])
            more["phases"], more["bin_hertz"] = zone_phases(samples, pace, zones, result.n_sources, reference)
            more["bin_hertz"] *= sample_rate / pace
    else:
        reference, threshold, rig = 0, 1.0, result
        cover, confidence, curves = _NOTHING, _NOTHING, _curves_of_rig(result)
        title = f"A calibration of {_counted(channels, 'channel')}, over this recording"
    if rig is not None:
        more["stretch"], more["stretch_channel"] = before_and_after(samples, pace, rig, envelope)
        more["stretch"][0] *= pace / sample_rate
    return FigureData(
        title=title,
        seconds=frames / sample_rate,
        reference=reference,
        envelope=envelope,
        zones=cover,
        confidence=confidence,
        threshold=threshold,
        points=points,
        labels=labels.astype(np.int8),
        linear_points=_NOTHING if rig is None else _undo(rig, points),
        curves=curves,
        sensors=_NOTHING if rig is None else np.array([_table(sensor) for sensor in rig.sensors]),
        matrix=_NOTHING if rig is None or rig.mixing.matrix is None else rig.mixing.matrix,
        **more,
    )


def collect_sensors(pooled: Identification) -> FigureData:
    return FigureData("", 0.0, 0, _NOTHING, **_bands(pooled))


def _bands(found: Identification) -> dict[str, Any]:
    result = replace(found, zones=(), zone_confidences=None).to_dict()
    sensors = result["inverse_nonlinearities"] or ()
    if not any("band" in sensor for sensor in sensors):
        return {}
    bands = np.array([band_table(sensor) for sensor in sensors])
    curves = np.full((found.n_sources, *bands.shape), np.nan)
    for cluster in result["clusters"]:
        for curve in cluster["curves"]:
            curves[cluster["id"], curve["channel"]] = band_table(curve)
    return {"sensor_bands": bands, "thd": thd_tables(sensors), "curve_bands": curves}


def _title(found: Identification) -> str:
    channels = _counted(found.audio.channels, "channel")
    if not found.n_sources:
        return f"The {'sensors' if found.audio.channels > 1 else 'sensor'} of {channels}"
    how = "in a room" if found.params.get("mixture") == "convolutive" else f"{found.params['method']} method"
    return f"{_counted(found.n_sources, 'source')} in {channels}, {how}"


def _counted(count: int, thing: str) -> str:
    return f"{count} {thing}{'s' * (count != 1)}"


def _survey(samples: Samples, width: int) -> tuple[Floats, Floats]:
    """The envelope, and frames picked at random: a fixed stride would lock on to a steady tone."""
    frames, channels = samples.shape
    picks = np.unique(np.random.default_rng(0).integers(frames, size=_POINTS))
    size = max(1, BLOCK_SAMPLES // channels // width) * width
    extremes, points = [], []
    for start in range(0, frames, size):
        block = np.asarray(samples[start : start + size])
        rows, edges = np.ascontiguousarray(block.T), np.arange(0, len(block), width)
        extremes.append(np.stack([np.minimum.reduceat(rows, edges, 1), np.maximum.reduceat(rows, edges, 1)], axis=1))
        points.append(block[picks[(picks >= start) & (picks < start + size)] - start])
    return np.concatenate(extremes, axis=2), np.concatenate(points)


def _cover(zones: Ints, sources: int, frames: int, width: int) -> Floats:
    edges = np.arange(0, frames + width, width)
    cover = np.zeros((sources, len(edges) - 1), np.float32)
    for source in np.unique(zones[:, 2]):
        start, stop, _ = zones[zones[:, 2] == source].T
        start = np.maximum(start, np.r_[0, stop[:-1]])  # an overlap counts once
        covered = np.cumsum(stop - start)
        before = covered - (stop - start)
        cover[source] = np.diff(np.interp(edges, np.c_[start, stop].ravel(), np.c_[before, covered].ravel())) / width
    return cover


def _confidence(found: Identification) -> Floats:
    every = found.zone_confidences
    if every is None or not len(every.values):
        return _NOTHING
    run = -(-len(every.values) // _COLUMNS)
    first = np.arange(0, len(every.values), run)
    times = ((first + (run - 1) / 2) * every.hop + every.length / 2) / found.audio.sample_rate
    return np.array([times, np.minimum.reduceat(every.values, first), np.maximum.reduceat(every.values, first)])


def _add_zone_points(samples: Samples, zones: Ints, points: Floats, labels: Ints) -> tuple[Floats, Ints]:
    sources = np.unique(zones[:, 2])
    for source in sources:
        own = zones[zones[:, 2] == source]
        own = own[np.unique(np.linspace(0, len(own) - 1, _ZONES_READ).astype(int))]
        alone = np.concatenate([samples[start : min(stop, start + _ZONE_FRAMES)] for start, stop, _ in own.tolist()])
        alone = alone[:: 1 + len(alone) * len(sources) // _POINTS]
        points, labels = np.concatenate([points, alone]), np.r_[labels, np.full(len(alone), source)]
    return points, labels


def _curves(found: Identification) -> Floats:
    curves = np.zeros((found.n_sources, found.audio.channels, 2, _STEPS), np.float32)
    for cluster in found.clusters:
        for curve in cluster.curves:
            x = np.linspace(*curve.domain, _STEPS)
            curves[cluster.id, curve.channel] = x, curve(x)
    return curves


def _curves_of_rig(rig: Calibration) -> Floats:
    """Where each source alone would lie: its column of the matrix, scaled, through the sensors."""
    if rig.mixing.matrix is None:
        return np.empty((0, len(rig.sensors), 2, _STEPS))
    tables = [_table(sensor) for sensor in rig.sensors]
    reach = max(np.abs(table[0]).max() for table in tables)
    curves = np.empty((*rig.mixing.matrix.T.shape, 2, _STEPS), np.float32)
    for source, column in enumerate(rig.mixing.matrix.T):
        level = np.linspace(-1, 1, _STEPS) ** 3 * reach / np.abs(column).max()
        recorded = [np.interp(a * level, z, x, np.nan, np.nan) for a, (z, x) in zip(column, tables, strict=True)]
        curves[source, :, 0], curves[source, :, 1] = recorded[0], recorded
    return curves


def _table(sensor: Chain) -> Floats:
    recorded = sensor.grid(_STEPS)
    return np.array([sensor.spline.to_scipy()(recorded), recorded])


def _undo(rig: Calibration, points: Floats) -> Floats:
    linear = np.full_like(points, np.nan)
    for channel, (sensor, x) in enumerate(zip(rig.sensors, points.T, strict=True)):
        known = (x >= sensor.domain[0]) & (x <= sensor.domain[1]) & (x > sensor.rails[0]) & (x < sensor.rails[1])
        linear[known, channel] = sensor.spline.to_scipy()(x[known])
    return linear
