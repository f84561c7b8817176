"""Run the product on a mixture, and measure its curves against the true ones."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

import pnlcore
from benchmarks.paper.material import RATE
from pnlcore.numerics.arrays import Floats


class Score(NamedTuple):
    errors: Floats
    """The mean squared error of each source's curve. A source left without one is scored against the zero curve."""
    failed: bool
    """The mixture was refused, or the number of curves is wrong."""


def identify(x: Floats, **params: Any) -> pnlcore.Identification | None:
    """None where no zone is usable."""
    try:
        return pnlcore.identify(x, RATE, **params)
    except pnlcore.InputError as error:
        if error.code in ("invalid_param", "unknown_param", "conflicting_params"):
            raise
        return None


def as_published(x: Floats, sources: int, offset: float = 0.05, **params: Any) -> dict[str, Any]:
    """Params for the paper's stages alone, Section V left out. Its ε2 and knots are absolute, and ours relative."""
    peak = np.abs(x).max(axis=0)
    if params.get("clustering") == "bspline":
        params["zone_knot_span"] = min(1.5 / peak[0], 10.0)
    return {"method": "paper", "mixture": "general", "n_sources": sources, "max_offset": offset / peak[1], **params}


def score(found: pnlcore.Identification | None, truth: Sequence[Floats]) -> Score:
    """Pair curves with sources for the least error."""
    curves = [cluster.curves[0] for cluster in found.clusters] if found else []
    missing = max(len(truth) - len(curves), 0)
    cost = np.array([[np.mean((c(x) - y) ** 2) for c in curves] + [np.mean(y**2)] * missing for x, y in truth])
    return Score(cost[linear_sum_assignment(cost)], len(curves) != len(truth))


def summary(scores: Sequence[Score]) -> list[str]:
    """Three cells: mean and deviation over all runs, failed runs, and the mean of the others."""
    errors = np.array([each.errors.mean() for each in scores])
    failed = np.array([each.failed for each in scores])
    others = "none" if failed.all() else number(errors[~failed].mean())
    return [f"{number(errors.mean())} ± {number(errors.std())}", str(failed.sum()), others]


def number(value: float) -> str:
    if not value:
        return "0"
    mantissa, exponent = f"{value:.1e}".split("e")
    return f"{value:#.2g}".rstrip(".") if 0.01 <= value < 100 else f"{mantissa}e{int(exponent)}"
