"""Three talkers in two channels: Eqs. 25 and 26, Figs. 3 to 5."""

from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from benchmarks.paper.material import CONDITIONS, RATE, Material
from benchmarks.paper.page import Report, table
from benchmarks.paper.scoring import as_published, identify, number, score
from benchmarks.scenes import Scene
from pnlcore import Identification
from pnlcore.numerics.arrays import Floats

PUBLISHED = (2.5e-4, 5.3e-5, 2.1e-5)

_SETTINGS: dict[str, Callable[[Floats], dict[str, Any]]] = {
    "B-splines, as published": lambda x: as_published(x, 3, 0.1, clustering="bspline", zone_spline_degree=4),
    "Slope by PCA": lambda x: as_published(x, 3, 0.1),
    "Slope by PCA, then Section V": lambda x: {"method": "paper", "n_sources": 3},
}


def run(material: Material) -> Report:
    rows = [["Published", "one recording", *map(number, PUBLISHED), ""]]
    shown = None
    for name, setting in _SETTINGS.items():
        for condition in CONDITIONS:
            mixtures = list(material.triples(condition))
            results = [identify(x, **setting(x), zone_details=True) for x in map(Scene.observed, mixtures)]
            scores = [score(found, m.true_curves()) for found, m in zip(results, mixtures, strict=True)]
            # The paper does not say which source has which error, so errors go by rank.
            medians = np.median([np.sort(each.errors)[::-1] for each in scores], axis=0)
            failed = f"{sum(each.failed for each in scores)} of {len(scores)}"
            rows.append([name, condition, *map(number, medians), failed])
            if shown is None and condition == "gated":
                middle = np.argsort([each.errors.mean() for each in scores])[(len(scores) - 1) // 2]
                shown = mixtures[middle], results[middle]
    markdown = table(["Clustering", "Speech", "Worst curve", "Middle curve", "Best curve", "Failed"], rows)
    if shown is None or shown[1] is None:
        return Report(markdown)
    return Report(markdown, {"signals": _signals(shown[0], shown[1]), "curves": _curves(shown[0], shown[1])})


def _signals(mixture: Scene, found: Identification) -> Figure:
    """Fig. 3."""
    figure = Figure(figsize=(10, 4.2), layout="constrained")
    axes = figure.subplots(3, 2, sharex=True)
    time = np.arange(mixture.sources.shape[1]) / RATE
    for k, source in enumerate(mixture.sources):
        axes[k, 0].plot(time, source, linewidth=0.4, color="0.25")
        axes[k, 0].set_ylabel(f"$s_{k + 1}$")
    for c, channel in enumerate(mixture.observed().T):
        axes[c, 1].plot(time, channel, linewidth=0.4, color="0.25")
        axes[c, 1].set_ylabel(f"$x_{c + 1}$")
    if every := found.zone_confidences:
        axes[2, 1].plot(np.arange(len(every.values)) * every.hop / RATE, every.values, linewidth=0.5, color="0.6")
    starts, values, clusters = np.array([(z.start / RATE, z.confidence, z.cluster) for z in found.zones]).T
    axes[2, 1].scatter(starts, values, s=8, c=[f"C{k:.0f}" for k in clusters], zorder=3)
    axes[2, 1].set_ylabel(r"$I_\mathrm{norm}$")
    for ax in axes[2]:
        ax.set_xlabel("Time (s)")
    return figure


def _curves(mixture: Scene, found: Identification) -> Figure:
    """Figs. 4 and 5."""
    figure = Figure(figsize=(10, 3.3), layout="constrained")
    everything, zones, curves = figure.subplots(1, 3, sharex=True, sharey=True)
    x = mixture.observed()
    everything.plot(*x.T, ",", color="0.25")
    for cluster in found.clusters:
        own = np.concatenate([x[z.start : z.stop] for z in found.zones if z.cluster == cluster.id])
        zones.plot(*own.T, ".", markersize=1, color=f"C{cluster.id}")
        curves.plot(cluster.curves[0].x, cluster.curves[0].y, linewidth=2.5, color=f"C{cluster.id}")
    for k, truth in enumerate(mixture.true_curves()):
        curves.plot(*truth, "k--", linewidth=0.9, label=None if k else "true")
    curves.legend(loc="center right")
    everything.set_ylabel("$x_2$")
    for ax, title in ((everything, "All samples"), (zones, "Accepted zones, by cluster"), (curves, "Fitted curves")):
        ax.set(title=title, xlabel="$x_1$")
    return figure
