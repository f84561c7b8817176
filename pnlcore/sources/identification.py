"""The sources of a recording whose sensors are known: their count and directions, then zones and curves."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from pnlcore.chain.chain import Chain
from pnlcore.chain.curve import Linearizer
from pnlcore.errors import InputError
from pnlcore.numerics.arrays import Floats, Progress, no_progress
from pnlcore.params import Params
from pnlcore.recording.passages import useful_band
from pnlcore.recording.recording import Recording
from pnlcore.result import Cluster, Curve, Diagnostics, Identification, InverseCurve, ZoneConfidences
from pnlcore.sources.curves import SensorTable, source_curves
from pnlcore.sources.directions import Directions, find_directions
from pnlcore.sources.mixing import Mixing
from pnlcore.sources.model_choice import room_or_matrix
from pnlcore.sources.room.dominance import Dominance, find_dominance, source_powers
from pnlcore.sources.room.finding import Sample, find_room, sample_room, scaled_reader
from pnlcore.sources.talkers import find_talkers
from pnlcore.sources.warnings import doubts, room_doubts, shared_channels, talker_doubts
from pnlcore.sources.zone_lists import list_zones, pool_confidences
from pnlcore.sources.zones import Zones, find_zones

_EXACT = 3e-4  # misfit of a matrix that leaves a room nothing to explain, so that none is tried
_RESIDUAL_ZONES = 48  # of each source, spread over the recording


def identify(
    recording: Recording, sensors: Sequence[Chain], params: Params, progress: Progress
) -> tuple[Identification, Mixing]:
    """The result, and what separate needs of it. What it says of the sensors is left for the caller to fill in."""
    linearize = Linearizer(sensors)
    if params.remove_bleed:
        return _at_own_microphones(recording, linearize, params, progress)
    sample = partial(sample_room, recording, linearize, params.n_sources, progress)
    if params.mixture == "convolutive":
        return _in_room(recording, linearize, sample(), params, progress)
    search = partial(find_directions, recording, linearize, useful_band(recording))

    def room_beside(directions: Directions) -> Sample | None:
        if params.mixture != "auto" or (not directions.out_of_phase and directions.misfit < _EXACT):
            return None
        sampled = sample()
        return sampled if room_or_matrix(sampled.points, directions.columns, directions.out_of_phase) else None

    try:
        directions = search(params.n_sources, progress)
    except InputError as refusal:
        if params.mixture == "auto":
            with suppress(InputError):
                if sampled := room_beside(search(None, no_progress)) if refusal.code == "too_few_sources" else sample():
                    return _in_room(recording, linearize, sampled, params, progress)
        raise
    echoes = directions.out_of_phase
    with suppress(InputError):
        if sampled := room_beside(directions):
            return _in_room(recording, linearize, sampled, params, progress)
        echoes &= params.mixture != "auto"
    return _at_one_instant(recording, sensors, linearize, directions, echoes, params, progress)


def _in_room(
    recording: Recording, linearize: Linearizer, sample: Sample, params: Params, progress: Progress
) -> tuple[Identification, Mixing]:
    room = find_room(sample, params.n_sources, params.reference_channel, progress)
    power = source_powers(recording, scaled_reader(recording, linearize, room.scales), room, progress)
    zones = find_dominance(power, room.grid.hop, recording.info, params)
    progress("curves", 0.0)
    found = _with_delays(recording, zones, room.delays, room.moved.tolist(), room.misfit, params)
    return replace(found, warnings=(*room_doubts(room, params), *found.warnings)), Mixing(None, len(room.delays), room)


def _at_own_microphones(
    recording: Recording, linearize: Linearizer, params: Params, progress: Progress
) -> tuple[Identification, Mixing]:
    talkers = find_talkers(recording, linearize, progress)
    if not len(talkers.microphones):
        raise InputError("no_usable_zones", "Every track holds a steady sound and no talker, so no bleed is removed.")
    zones = find_dominance(talkers.power, talkers.step, recording.info, params)
    delays = talkers.delays - talkers.delays[:, params.reference_channel, None]
    found = _with_delays(recording, zones, delays, [None] * len(delays), 0.0, params)
    warnings = *talker_doubts(talkers, params), *found.warnings
    return replace(found, warnings=warnings), Mixing(None, len(delays), talkers=talkers)


def _with_delays(
    recording: Recording, zones: Dominance, delays: Floats, moved: Sequence[bool | None], misfit: float, params: Params
) -> Identification:
    sizes = np.bincount(zones.source, minlength=len(delays)).tolist()
    clusters = tuple(Cluster(k, (), sizes[k], tuple(own), moved[k]) for k, own in enumerate(delays.tolist()))
    features = np.delete(delays, params.reference_channel, axis=1)[zones.source] if params.zone_details else None
    listed, omitted = list_zones(
        zones.starts, zones.stops, zones.run_confidence, zones.source, features, params.max_zones
    )
    return Identification(
        audio=recording.info,
        params=replace(params, mixture="convolutive").as_used(),
        n_sources=len(clusters),
        zones=listed,
        clusters=clusters,
        mixing_matrix=None,
        inverse_nonlinearities=None,
        diagnostics=Diagnostics(0, True, misfit, len(zones.confidence), zones.accepted),
        warnings=tuple(omitted),
        zone_confidences=_confidences(zones, params),
    )


def _at_one_instant(
    recording: Recording,
    sensors: Sequence[Chain],
    linearize: Linearizer,
    directions: Directions,
    echoes: bool,
    params: Params,
    progress: Progress,
) -> tuple[Identification, Mixing]:
    shared = shared_channels(directions)
    directions = _ordered(directions, params.reference_channel)
    matrix = _mixing_matrix(directions)
    zones = find_zones(recording, linearize, directions, params, progress)

    progress("curves", 0.0)
    tables = [SensorTable(sensor) for sensor in sensors]
    clusters = tuple(_cluster(k, column, recording, tables, zones, params) for k, column in enumerate(matrix.T))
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
        inverse_nonlinearities=None,
        diagnostics=Diagnostics(0, True, directions.misfit, len(zones.source), len(starts)),
        warnings=(*doubts(directions, shared, echoes, params), *omitted),
        zone_confidences=_confidences(zones, params),
    )
    return found, Mixing(matrix)


def _confidences(zones: Zones | Dominance, params: Params) -> ZoneConfidences | None:
    if not params.zone_details:
        return None
    return pool_confidences(zones.confidence, zones.length, zones.hop, params.max_zones)


def find_columns(
    recording: Recording, inverse_curves: Sequence[InverseCurve], n_sources: int | None
) -> tuple[Floats, int]:
    """A whole linear SCA, in time-frequency, of the channels that these curves linearise: the matrix and the count."""
    linearize = Linearizer(map(Chain.of, inverse_curves))
    directions = find_directions(recording, linearize, useful_band(recording), n_sources, no_progress)
    return _mixing_matrix(_ordered(directions, 0)), directions.counted


def curves_of_column(inverse_curves: Sequence[InverseCurve], column: Floats, params: Params) -> tuple[Curve, ...]:
    """The curves φ of a source that has no zones."""
    return tuple(source_curves([SensorTable(Chain.of(curve)) for curve in inverse_curves], column, params))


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
