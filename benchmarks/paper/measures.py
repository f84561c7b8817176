"""Section VI-A and Fig. 6: each measure on the distorted mixture against its linear counterpart on the clean one."""

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure

from benchmarks.paper.material import CONDITIONS, RATE, WEIGHTS, Material
from benchmarks.paper.page import Report, table
from benchmarks.scenes import Scene
from pnlcore.numerics.arrays import Bools, Floats
from pnlcore.paper.confidence import confidence, linear_confidence
from pnlcore.paper.zoning import Zoning
from pnlcore.params import Params
from pnlcore.recording.checks import open_recording

_NAMES = {"mutual_information": "Mutual information", "ltsa_pca": "LTSA-PCA", "ltsa_correlation": "LTSA-correlation"}
_MEASURES = [("mutual_information", 0)] + [(name, k) for name in list(_NAMES)[1:] for k in (5, 10, 15, 20)]
_THRESHOLDS = np.arange(100) / 100
_ALONE = 0.99  # share of a zone's energy that one source holds in a truly single-source zone


def run(material: Material) -> Report:
    rows = [[_label(*measure)] for measure in _MEASURES]
    figures = {}
    for condition in CONDITIONS:
        parts = [_measure(mixture) for weight in WEIGHTS for mixture in material.pairs(condition, weight)]
        distorted, clean, alone = (np.concatenate(column, axis=-1) for column in zip(*parts, strict=True))
        maps = [rates(x, z) for x, z in zip(distorted, clean, strict=True)]
        for row, (sensitivity, specificity), values in zip(rows, maps, distorted, strict=True):
            accepted = values > _THRESHOLDS[-1]
            truly = (accepted & alone).sum() / max(accepted.sum(), 1)
            row += [
                f"{sensitivity[-1, -1]:.3f}",
                f"{specificity[-1, -1]:.3f}",
                f"{accepted.mean():.1%}",
                f"{truly:.1%}",
            ]
        figures[f"measures-{condition.split()[-1]}"] = _figure(maps, condition)
    columns = ["sensitivity", "specificity", "accepted", "truly alone"]
    header = ["Measure"] + [f"{c.capitalize()}: {n}" if n == columns[0] else n for c in CONDITIONS for n in columns]
    return Report(table(header, rows), figures)


def rates(distorted: Floats, clean: Floats) -> tuple[Floats, Floats]:
    """Eqs. 28 and 29, indexed by the threshold on `distorted` and then that on `clean`. NaN where undefined."""
    passed = np.searchsorted(_THRESHOLDS, distorted), np.searchsorted(_THRESHOLDS, clean)
    counts = np.zeros((len(_THRESHOLDS) + 1,) * 2)
    np.add.at(counts, passed, 1)
    both = counts[::-1, ::-1].cumsum(axis=0).cumsum(axis=1)[::-1, ::-1]
    neither = counts.cumsum(axis=0).cumsum(axis=1)
    with np.errstate(invalid="ignore"):
        return both[1:, 1:] / both[0, 1:], neither[:-1, :-1] / neither[-1, :-1]


def _measure(mixture: Scene) -> tuple[Floats, Floats, Bools]:
    """(measures, zones) on the distorted and on the clean mixture, and whether a source is truly alone."""
    zonings = [Zoning.of(open_recording(x, RATE), Params()) for x in (mixture.observed(), mixture.linear())]
    every = np.arange(zonings[0].count)
    distorted, clean = (zoning.points(every) for zoning in zonings)
    linear = {name: linear_confidence(clean, name) for name in _NAMES}
    energy = (mixture.sources[:, every[:, None] * zonings[0].hop + np.arange(zonings[0].length)] ** 2).sum(axis=2)
    return (
        np.array([confidence(distorted, name, k) for name, k in _MEASURES]),
        np.array([linear[name] for name, _ in _MEASURES]),
        energy.max(axis=0) > _ALONE * energy.sum(axis=0),
    )


def _label(measure: str, neighbors: int) -> str:
    return f"{_NAMES[measure]}, K = {neighbors}" if neighbors else _NAMES[measure]


def _figure(maps: list[tuple[Floats, Floats]], condition: str) -> Figure:
    figure = Figure(figsize=(12, 3.5), layout="constrained")
    axes = figure.subplots(2, len(maps))
    shades = colormaps["gray"].with_extremes(bad="lightsteelblue")
    for column, measure, pair in zip(axes.T, _MEASURES, maps, strict=True):
        low = 0.5 if measure[0] == "ltsa_pca" else 0.0  # the greater of two eigenvalues is at least half their sum
        for ax, values in zip(column, pair, strict=True):
            image = ax.imshow(values.T, origin="lower", extent=(0, 1, 0, 1), vmin=0, vmax=1, cmap=shades)
            ax.set(xlim=(low, 1), ylim=(low, 1), xticks=(low, 1), yticks=(low, 1))
            ax.tick_params(labelsize=7)
        column[0].set_title(_label(*measure).replace(", ", "\n"), fontsize=8)
        column[1].set_xlabel(r"$\eta_x$")
    axes[0, 0].set_ylabel("Sensitivity\n" + r"$\eta_z$")
    axes[1, 0].set_ylabel("Specificity\n" + r"$\eta_z$")
    figure.colorbar(image, ax=axes, shrink=0.7, pad=0.01)
    figure.suptitle(f"Speech {condition}", fontsize=10)
    return figure
