"""The warnings that say why a result of this method may be wrong."""

from collections.abc import Iterator

import numpy as np

from pnlcore.numerics.arrays import Ints
from pnlcore.paper.grouping import Grouping
from pnlcore.paper.inversion import Inversion
from pnlcore.paper.zoning import Zoning
from pnlcore.params import Params
from pnlcore.result import Notice

_FEW_ZONES = 5  # with fewer, one impure zone can decide a curve
_POOR_SCATTER = 0.12  # relative distance; zones that pass the default threshold lie at a third of this
_POOR_INVERSION = 0.02  # relative distance; clean curves of a post-nonlinear mixture agree to a few thousandths
_DEGENERATE = 1.05  # gains within this ratio of each other, signs aside, say next to nothing about the sensors
_REACHED = 0.5  # share of a channel's peak that the curves must reach for its inverse to rest on data


def of_clusters(grouping: Grouping, sizes: Ints, params: Params) -> Iterator[Notice]:
    """`sizes` are the zone counts of the clusters in the result, and 0 for a source found without zones."""
    if params.n_sources is None and grouping.strays:
        yield Notice(
            "uncertain_count",
            f"There may be more sources than the {len(sizes)} found: a few moments fit none of them. "
            "Give n_sources if you know it.",
        )
    if len(sizes) < (params.n_sources or 0):
        yield Notice(
            "sources_missing",
            f"Found only {len(sizes)} of the {params.n_sources} sources asked for. The others never sound alone, or "
            f"are not there. Lower min_confidence, or use a recording with more pauses{_refined(params)}.",
        )
    if len(few := np.flatnonzero((sizes > 0) & (sizes < _FEW_ZONES))):
        counts = ", ".join(f"{sizes[k]} for source {k}" for k in few)
        yield Notice(
            "few_zones",
            f"There are very few moments in which a source sounds alone ({counts}), so its curve may be far off. "
            f"Use a longer recording{_refined(params)}.",
        )
    if grouping.scatter > _POOR_SCATTER:
        yield Notice(
            "poor_fit",
            f"A source's curve misses its samples by {grouping.scatter:.0%} of their level. Other sources sound with "
            "it, or the channels differ by a delay or an echo. Raise min_confidence, or check n_sources.",
        )


def of_inversion(inversion: Inversion, grouping: Grouping, zoning: Zoning) -> Iterator[Notice]:
    gains = np.abs(inversion.columns[1:])
    if (gains.max(axis=1) < _DEGENERATE * gains.min(axis=1)).all():
        yield Notice(
            "near_degenerate",
            "The sources are panned alike and differ only in polarity, which hides the distortion. The mildest "
            "repair that fits was taken, so some distortion may remain. Pan one source differently if you can.",
        )
    if inversion.misfit > _POOR_INVERSION + grouping.scatter:
        yield Notice(
            "not_post_nonlinear",
            f"No one repair suits all the sources: the best leaves an error of {inversion.misfit:.0%}. They may have "
            "been distorted before they were mixed, or miscounted. Try mixture 'general', or check n_sources.",
        )
    tables = [source.fit.table for source in grouping.sources]
    reach = np.max([np.append(np.abs(table.x).max(), np.abs(table.y).max(axis=0)) for table in tables], axis=0)
    if reach.min() < _REACHED:
        yield Notice(
            "sensors_extrapolated",
            f"Where one source sounds alone, channel {zoning.order[reach.argmin()]} reaches only {reach.min():.0%} of "
            "its peak, so the repair of louder sound is a guess. Use method 'refined', which learns from all levels.",
        )


def one_curve() -> Notice:
    return Notice(
        "sensors_not_estimated",
        "Only one source ever sounds alone, and this method needs two to measure the distortion. So there are no "
        "sensor curves and no mixing matrix. Use method 'refined', which needs no source to sound alone.",
    )


def left_linear() -> Notice:
    return Notice(
        "poor_fit",
        "The repair that was found would add distortion, so none is made. Several sources probably sound where one "
        "seemed to be alone. Raise min_confidence, or use method 'refined'.",
    )


def more_than_counted(counted: int, params: Params) -> Notice:
    return Notice(
        "uncertain_count",
        f"The recording shows only {counted} of the {params.n_sources} sources asked for, and the others are "
        "guesses. Lower n_sources, or use method 'refined'.",
    )


def found_without_zones(clusters: Ints) -> Notice:
    return Notice(
        "sources_never_alone",
        f"Some sources never sound alone (number {', '.join(map(str, clusters))}). They were found after the repair, "
        "in the frequencies that they have to themselves, so their curves are worked out and not measured.",
    )


def _refined(params: Params) -> str:
    return ", or use method 'refined'" if params.mixture == "post_nonlinear" else ""
