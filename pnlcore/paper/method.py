"""The method from end to end: zones, clusters, curves, then the sensors and the mixing matrix."""

from dataclasses import replace

import numpy as np

from pnlcore.numerics.arrays import Ints, Progress, no_progress
from pnlcore.paper import limits, result_curves, warnings
from pnlcore.paper.grouping import Grouping, group_by_features
from pnlcore.paper.hidden_sources import find_overlapped
from pnlcore.paper.inversion import invert
from pnlcore.paper.regrouping import regroup
from pnlcore.paper.selection import Selection, select
from pnlcore.paper.zoning import Zoning
from pnlcore.params import Params
from pnlcore.recording.recording import Recording
from pnlcore.result import Cluster, Diagnostics, Identification, Notice, Zone
from pnlcore.sources.zone_lists import list_zones, pool_confidences


def identify(recording: Recording, params: Params, progress: Progress) -> Identification:
    """Clusters come in the order of their first curve's slope at zero, lowest first."""
    zoning = Zoning.of(recording, params)
    limits.check(zoning, params)
    selection = select(zoning, params, progress)
    grouping = _group(zoning, selection, params, progress)
    fits = [source.fit for source in grouping.sources]
    curves = [result_curves.curves_of(fit, zoning, params.curve_points) for fit in fits]

    inverses, matrix, notices = None, None, []
    if params.mixture == "post_nonlinear" and len(fits) == 1:
        notices.append(warnings.one_curve())
    elif params.mixture == "post_nonlinear":
        progress("inversion", 0.0)
        bent, linear = invert(fits, zoning.ranges, zoning.rails)
        inversion = bent or linear
        notices += warnings.of_inversion(inversion, grouping, zoning)
        inverses, harmful = result_curves.inverses_of(inversion, zoning, params.curve_points)
        if bent and harmful:
            inversion, (inverses, _) = linear, result_curves.inverses_of(linear, zoning, params.curve_points)
            notices.append(warnings.left_linear())
        matrix = result_curves.matrix_of(inversion, zoning)
        if len(fits) < (params.n_sources or 0):
            columns, more, counted = find_overlapped(recording, inverses, matrix, params)
            notices += [warnings.more_than_counted(counted, params)] if counted < len(fits) + len(more) and more else []
            matrix, curves = np.hstack([matrix, columns]), curves + more
        progress("inversion", 1.0)

    order = np.array(sorted(range(len(curves)), key=lambda k: [curve.slope_at_zero for curve in curves[k]]))
    accepted = np.flatnonzero(grouping.labels >= 0)
    labels = np.argsort(order)[grouping.labels[accepted]]
    sizes = np.bincount(labels, minlength=len(order))
    if not sizes.all():
        notices.append(warnings.found_without_zones(np.flatnonzero(sizes == 0)))
    zones, omitted = _listed(zoning, selection, accepted, labels, params)
    details = params.zone_details
    return Identification(
        audio=recording.info,
        params=replace(params, zone_seconds=zoning.seconds(params)).as_used(),
        n_sources=len(order),
        zones=zones,
        clusters=tuple(Cluster(k, curves[source], int(sizes[k])) for k, source in enumerate(order)),
        mixing_matrix=None if matrix is None else matrix[:, order],
        inverse_nonlinearities=inverses,
        diagnostics=Diagnostics(grouping.rounds, grouping.converged, _misfit(grouping), zoning.count, len(accepted)),
        warnings=(*warnings.of_clusters(grouping, sizes, params), *notices, *omitted),
        zone_confidences=(
            pool_confidences(selection.confidences, zoning.length, zoning.hop, params.max_zones) if details else None
        ),
    )


def _group(zoning: Zoning, selection: Selection, params: Params, progress: Progress) -> Grouping:
    grouping = group_by_features(zoning, selection, params, progress)
    if params.method == "refined":
        grouping = regroup(zoning, selection, grouping, params)
    elif params.mixture == "general" and params.n_sources is None:
        # The paper is given the count. Peaks of the features cannot supply it where curves share their slope.
        count = len(regroup(zoning, selection, grouping, params).sources)
        if count > len(grouping.sources):
            grouping = group_by_features(zoning, selection, replace(params, n_sources=count), no_progress)
            grouping = replace(grouping, strays=grouping.strays or len(grouping.sources) < count)
    progress("curves", 1.0)
    return grouping


def _listed(
    zoning: Zoning, selection: Selection, accepted: Ints, labels: Ints, params: Params
) -> tuple[tuple[Zone, ...], list[Notice]]:
    zones = selection.zones[accepted]
    features = result_curves.features_of(selection.features[accepted], zoning, params) if params.zone_details else None
    starts = zones * zoning.hop
    return list_zones(starts, starts + zoning.length, selection.confidences[zones], labels, features, params.max_zones)


def _misfit(grouping: Grouping) -> float:
    distances = [source.fit.distances for source in grouping.sources]
    off, energy = sum(each.across.sum() for each in distances), sum(each.energy.sum() for each in distances)
    return float(min(off / energy, 1.0)) if energy else 1.0
