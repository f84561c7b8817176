"""Appendix A: two noise sources through Eq. 41, which is not post-nonlinear."""

from collections.abc import Callable
from typing import Any

import numpy as np

from benchmarks.paper.material import Material
from benchmarks.paper.page import Report, table
from benchmarks.paper.scoring import as_published, identify, number, score, summary
from pnlcore.numerics.arrays import Floats

_RUNS, _FRAMES, _ALONE = 10, 100_000, 2000
_SETTINGS: list[tuple[str, str, Callable[[Floats], dict[str, Any]]]] = [
    ("B-splines of order 4", "0.0104", lambda x: as_published(x, 2, clustering="bspline", zone_spline_degree=3)),
    ("Slope by PCA", "0.0110", lambda x: as_published(x, 2, clustering="slope_pca")),
    ("Slope by correlation", "0.0110", lambda x: as_published(x, 2, clustering="slope_correlation")),
    ('`{"mixture": "general"}` alone', "", lambda x: {"mixture": "general"}),
]


def run(material: Material) -> Report:
    mixtures = [_mixture(seed) for seed in range(1 if material.quick else _RUNS)]
    rows = []
    for name, published, setting in _SETTINGS:
        results = [identify(x, **setting(x)) for x in mixtures]
        within, failed, _ = summary([score(found, _true_curves(2)) for found in results])
        wider = np.mean([score(found, _true_curves(3)).errors for found in results])
        rows.append([name, published, within, number(float(wider)), failed])
    return Report(table(["Clustering", "Published", "Within ±2", "Within ±3", "Failed"], rows))


def _mixture(seed: int) -> Floats:
    s = np.random.default_rng(seed).standard_normal((2, _FRAMES))
    s[0, :_ALONE] = s[1, -_ALONE:] = 0
    return np.stack([np.tanh(s[0]) + s[1], s[0] + np.tanh(s[1])], axis=1)


def _true_curves(reach: float) -> list[Floats]:
    s = np.linspace(-reach, reach, 200)
    return [np.stack([np.tanh(s), s]), np.stack([s, np.tanh(s)])]
