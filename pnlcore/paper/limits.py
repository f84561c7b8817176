"""Refuse, before any work, params that conflict or that would cost too much on this recording."""

from pnlcore.errors import InputError
from pnlcore.paper.zoning import Zoning
from pnlcore.params import Params

_MAX_ZONES = 8_000_000  # each takes some 60 bytes while zones are clustered
_MAX_FEATURES = 24_000_000  # each takes some 20 bytes
_MAX_WORK = 6e11  # in the units of `_work`, which are near a nanosecond of one core: ten minutes


def check(zoning: Zoning, params: Params) -> None:
    splines = params.zone_knots - params.zone_spline_degree - 1 if params.clustering == "bspline" else 1
    if splines < 1:
        raise InputError(
            "conflicting_params",
            f"{params.zone_knots} zone_knots are too few for a spline of degree {params.zone_spline_degree}. "
            f"Give at least {params.zone_spline_degree + 2} zone_knots, or a lower zone_spline_degree.",
        )
    features = zoning.count * (len(zoning.order) - 1) * splines
    excess = max(zoning.count / _MAX_ZONES, features / _MAX_FEATURES, _work(zoning, params, splines) / _MAX_WORK)
    if excess > 1:
        savings = ["a shorter recording"]
        savings += ["a lower zone_overlap"] * (params.zone_overlap > 0.1)
        savings += ["measure 'mutual_information'"] * (params.measure != "mutual_information")
        savings += ["fewer zone_knots"] * (splines > 1)
        raise InputError(
            "too_costly",
            f"With these params, this recording would take {excess:.2g} times the time or memory that is allowed. "
            f"Try {', or '.join(savings)}.",
        )


def _work(zoning: Zoning, params: Params, splines: int) -> float:
    points, channels = len(zoning.offsets), len(zoning.order)
    if params.measure == "mutual_information":
        per_point = channels * (points / 12 + 10)
    else:
        per_point = points * (params.neighbors + 4 * channels) / 6 + channels**2 * (params.neighbors / 4 + 6)
    per_point += splines * (splines + channels + 10 * params.zone_spline_degree) * (params.clustering == "bspline")
    return zoning.count * points * per_point
