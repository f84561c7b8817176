"""The method from end to end: zones, clusters, curves, then the sensors and the mixing matrix."""

import numpy as np

from pnlcore.arrays import Progress
from pnlcore.paper import units
from pnlcore.paper.inversion import invert
from pnlcore.paper.selection import select
from pnlcore.paper.sources import group_by_features
from pnlcore.paper.zones import Zoning
from pnlcore.params import Params
from pnlcore.recording import Recording
from pnlcore.report import list_zones
from pnlcore.result import Cluster, Diagnostics, Identification


def identify(recording: Recording, params: Params, progress: Progress) -> Identification:
    zoning = Zoning.of(recording, params)
    selection = select(zoning, params, progress)
    grouping = group_by_features(zoning, selection, params, progress)
    fits = [source.fit for source in grouping.sources]
    sizes = np.bincount(grouping.labels)
    clusters = [
        Cluster(k, units.curves_of(fit, zoning, params.curve_points), int(sizes[k])) for k, fit in enumerate(fits)
    ]
    inverses = matrix = None
    if params.mixture == "post_nonlinear" and len(fits) > 1:
        inversion = invert(fits, zoning.ranges, zoning.rails)
        inverses, matrix = units.inverses_of(inversion, zoning, params.curve_points), units.matrix_of(inversion, zoning)
    starts = selection.zones * zoning.hop
    zones, notices = list_zones(
        starts, starts + zoning.length, selection.confidences[selection.zones], grouping.labels, None, params.max_zones
    )
    misfit = sum(f.distances.across.sum() for f in fits) / sum(f.distances.energy.sum() for f in fits)
    diagnostics = Diagnostics(grouping.rounds, grouping.converged, float(misfit), zoning.count, len(starts))
    return Identification(
        recording.info,
        params.as_used(),
        len(clusters),
        zones,
        tuple(clusters),
        matrix,
        inverses,
        diagnostics,
        tuple(notices),
    )
