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
            "Some zones lie far from every cluster, too few to count as a source. There may be more sources than "
            f"the {len(sizes)} found. Give n_sources if you know it.",
        )
    if len(sizes) < (params.n_sources or 0):
        yield Notice(
            "sources_missing",
            f"n_sources is {params.n_sources}, but the zones show only {len(sizes)}: the others are never alone, or "
            f"are not there. Lower min_confidence, or send a recording with more pauses{_refined(params)}.",
        )
    if len(few := np.flatnonzero((sizes > 0) & (sizes < _FEW_ZONES))):
        counts = ", ".join(f"cluster {k} has {sizes[k]}" for k in few)
        yield Notice(
            "few_zones",
            f"Some curves rest on very few zones ({counts}) and may be far off. Send a longer recording"
            f"{_refined(params)}.",
        )
    if grouping.scatter > _POOR_SCATTER:
        yield Notice(
            "poor_fit",
            f"The zones of a cluster lie {grouping.scatter:.0%} of their amplitude off its curve. They hold more "
            "than one source, or the channels differ by a delay or an echo. Raise min_confidence, or check n_sources.",
        )


def of_inversion(inversion: Inversion, grouping: Grouping, zoning: Zoning) -> Iterator[Notice]:
    gains = np.abs(inversion.columns[1:])
    if (gains.max(axis=1) < _DEGENERATE * gains.min(axis=1)).all():
        yield Notice(
            "near_degenerate",
            "The sources reach the channels with the same gains but for their signs. Their curves then do not "
            "determine the sensors, and the least bent inverses that fit were taken. Change one source's gain.",
        )
    if inversion.misfit > _POOR_INVERSION + grouping.scatter:
        yield Notice(
            "not_post_nonlinear",
            f"No sensor curves straighten all clusters at once: {inversion.misfit:.0%} of their amplitude is left. "
            "The mixture is not post-nonlinear, or a cluster is wrong. Try mixture 'general', or check n_sources.",
        )
    tables = [source.fit.table for source in grouping.sources]
    reach = np.max([np.append(np.abs(table.x).max(), np.abs(table.y).max(axis=0)) for table in tables], axis=0)
    if reach.min() < _REACHED:
        yield Notice(
            "sensors_extrapolated",
            f"The zones reach only {reach.min():.0%} of the peak of channel {zoning.order[reach.argmin()]}, and its "
            "inverse is a guess beyond that. Use method 'refined', which learns from all amplitudes.",
        )


def one_curve() -> Notice:
    return Notice(
        "sensors_not_estimated",
        "Only one source is ever alone, and it takes the curves of two to tell the sensors apart, so there are no "
        "inverse sensor curves and no mixing matrix. Use method 'refined', which needs no source to be alone in time.",
    )


def left_linear() -> Notice:
    return Notice(
        "poor_fit",
        "The curves are bent, but undoing that distorts the recording, so the bend comes from impure zones. "
        "The sensors are taken as linear. Raise min_confidence, or use method 'refined'.",
    )


def more_than_counted(counted: int, params: Params) -> Notice:
    return Notice(
        "uncertain_count",
        f"n_sources is {params.n_sources}, but the recording shows {counted} even in time-frequency. The others are "
        "guesses. Lower n_sources, or use method 'refined'.",
    )


def found_without_zones(clusters: Ints) -> Notice:
    return Notice(
        "sources_never_alone",
        f"The zones show no curve for cluster {', '.join(map(str, clusters))}. Each such source was found in "
        "time-frequency after the sensors were undone, and its curves follow from their inverses.",
    )


def _refined(params: Params) -> str:
    return ", or use method 'refined'" if params.mixture == "post_nonlinear" else ""
