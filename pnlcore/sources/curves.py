"""The curves φ_ik = g_i⁻¹(a_ik / a_1k · g_1(u)) (Eq. 7), as the result holds them."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy.interpolate import make_interp_spline

from pnlcore.chain.chain import Chain
from pnlcore.numerics.arrays import Floats
from pnlcore.params import Params
from pnlcore.result import Curve, Spline

_TABLE_STEPS = 48  # points a span: linear interpolation between them errs by less than the fit does
_LEAST_GAIN = 1e-4  # of a source in the reference channel, against its largest: φ cannot be vertical
_LEAST_STEP = 1e-10  # between knots, as a share of their magnitude


class SensorTable:
    """A sensor's inverse, sampled densely enough to be read in both directions."""

    def __init__(self, sensor: Chain) -> None:
        self.sensor = sensor
        breaks = np.unique(np.clip(sensor.spline.knots, *sensor.domain))
        steps = max(_TABLE_STEPS, 512 // len(breaks))
        self.x = np.interp(np.arange((len(breaks) - 1) * steps + 1) / steps, np.arange(len(breaks)), breaks)
        self.y = np.maximum.accumulate(sensor.spline.to_scipy()(self.x))
        self.breaks = self.y[::steps]
        self.rest = float(np.interp(0.0, self.y, self.x))


def source_curves(
    tables: Sequence[SensorTable],
    column: Floats,
    params: Params,
    support: tuple[float, float] | None = None,
    samples: Floats | None = None,
) -> Iterator[Curve]:
    """One source's curves. `samples`, (frames, channels) from its zones, gives their residuals."""
    reference = params.reference_channel
    ours = tables[reference]
    least = (
        _LEAST_GAIN
        * (ours.y[-1] - ours.y[0])
        * max(abs(a) / (t.y[-1] - t.y[0]) for a, t in zip(column, tables, strict=True))
    )
    gain = np.copysign(max(abs(column[reference]), least), column[reference])
    for channel, table in enumerate(tables):
        if channel == reference:
            continue
        ratio = float(column[channel] / gain)
        spline = _composed(ours, table, ratio, params)
        domain = float(spline.knots[0]), float(spline.knots[-1])
        phi, x = spline.to_scipy(), np.linspace(*domain, params.curve_points)
        residual = None
        if samples is not None:
            residual = float(
                np.sqrt(np.mean((samples[:, channel] - phi(np.clip(samples[:, reference], *domain))) ** 2))
            )
        reached = (
            None if support is None else (float(np.clip(support[0], *domain)), float(np.clip(support[1], *domain)))
        )
        yield Curve(channel, domain, spline, x, phi(x), ratio, reached, residual)


def _composed(reference: SensorTable, other: SensorTable, ratio: float, params: Params) -> Spline:
    """Interpolate φ as far as both sensors were seen, on knots that are dense where either sensor's are."""
    theirs = np.sort(other.breaks / (ratio if abs(ratio) > 1e-12 else 1e-12))
    low, high = max(reference.y[0], theirs[0]), min(reference.y[-1], theirs[-1])
    if not low < high:  # both rest at an end of their range, and the source would take one of them beyond it
        low, high = reference.y[0], reference.y[-1]
    marks = np.unique(np.clip(np.concatenate([reference.breaks, theirs]), low, high))
    marks = np.unique(np.concatenate([marks, np.linspace(low, high, 9)]))
    breaks = np.interp(np.linspace(0, len(marks) - 1, params.curve_knots), np.arange(len(marks)), marks)
    breaks = np.interp(breaks, reference.y, reference.x)
    apart = _LEAST_STEP * (np.abs(breaks).max() or reference.x[-1] - reference.x[0]) * np.arange(len(breaks))
    breaks = np.maximum.accumulate(breaks - apart) + apart
    degree = params.curve_degree
    knots = np.pad(breaks, degree, mode="edge")
    sites = np.clip(np.convolve(knots[1:-1], np.full(degree, 1 / degree), "valid"), breaks[0], breaks[-1])
    values = np.interp(ratio * np.interp(sites, reference.x, reference.y), other.y, other.x)
    return Spline(knots, make_interp_spline(sites, values, degree, knots, check_finite=False).c, degree)
