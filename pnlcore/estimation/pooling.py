"""One measurement of a sensor from those of many takes. Each counts by how sure it is, level by level."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pnlcore.estimation.harmonics import Overtones, bar_among
from pnlcore.estimation.measurement import Measurement, interpolated
from pnlcore.numerics.arrays import Floats

_CAUSES = 24  # of a take's error, that are kept
_NODES = 120
_LEAST_ERROR = 1e-5
_SMOOTHING = 1e2  # on second differences of the log slopes. It decides only between the nodes of all takes
_TAKES_ON_TRUST = 3  # the takes' own errors weigh as much as the scatter of so many
_SHARED = 0.35  # of one take's error stays, however many are pooled: voices are alike, and a talker may recur
_WORST = 0.7  # of the largest distance: takes beyond this are left out in one go


def compact(measurement: Measurement) -> Measurement:
    """With fewer causes that amount to the same, so that a thousand takes fit in memory."""
    third = len(measurement.x) // 3  # in the middle one, a take is surest
    errors = measurement.errors - measurement.errors[:, third:-third].mean(axis=1, keepdims=True)
    scales = np.linalg.norm(errors, axis=0) + _LEAST_ERROR
    _, sizes, axes = np.linalg.svd(errors / scales, full_matrices=False)
    return replace(measurement, errors=((sizes[:, None] * axes)[:_CAUSES] * scales).astype(np.float32))


def agreeing(takes: Sequence[Sequence[Measurement | None]]) -> list[bool]:
    """Whether each take agrees with the median of those that do, in every channel that it has."""
    # Each is read from a copy, so that its table is not kept.
    overtones = [[Overtones.of(replace(each)) if each else None for each in take] for take in takes]
    levels = np.unique(np.concatenate([each.levels for take in overtones for each in take if each]))
    missing = Overtones(levels, *np.full((2, len(levels), 2), np.nan))
    aligned = [[each.at(levels) if each else missing for each in take] for take in overtones]
    values = np.array([[each.values for each in take] for take in aligned]).reshape(len(takes), -1)
    errors = np.array([[each.errors for each in take] for take in aligned]).reshape(len(takes), -1) + _LEAST_ERROR
    kept, bar = np.ones(len(takes), dtype=bool), bar_among(len(takes))
    while kept.sum() > 1:
        weights = np.nan_to_num(1 / errors[kept])
        middle, doubt = _weighted_medians(values[kept], weights), 1 / (np.linalg.norm(weights, axis=0) + 1e-30)
        distances = np.nan_to_num(np.abs(values - middle) / np.hypot(errors, doubt)).max(axis=1) * kept
        odd = distances >= max(bar, _WORST * distances.max())
        if not 0 < odd.sum() < kept.sum():
            break
        kept &= ~odd
    return kept.tolist()


def pooled(takes: Sequence[Measurement]) -> Measurement:
    """By generalised least squares on the log slopes. The second time, a node at which a take strays counts less."""
    rest = float(np.median([take.rest for take in takes]))
    # An offset that many takes share is the device's.
    other_rest = rest if len(takes) > _TAKES_ON_TRUST else float(np.median([take.other_rest for take in takes]))
    x = _nodes(takes, rest)
    rough = _solved(takes, x, rest, None)[0]
    logs, inverse = _solved(takes, x, rest, rough)
    stated, scatter = np.zeros((2, len(x), len(x)))
    for take in takes:
        information, pull = _evidence(take, x, rough)
        moves, strays = _on(x, take) @ information @ inverse, inverse @ (pull - information @ logs)
        stated += moves.T @ moves
        scatter += np.outer(strays, strays)
    # The errors that the takes state give way to their scatter as they grow in number.
    freedom = len(takes) - 1
    covariance = (_TAKES_ON_TRUST * stated + len(takes) * scatter) / (_TAKES_ON_TRUST + freedom)
    variances, axes = np.linalg.eigh(covariance + _SHARED**2 * freedom * stated)
    errors = (axes * np.sqrt(variances.clip(0))).T[len(x) // 2 :]
    return Measurement(x, logs, errors, rest, other_rest, _rails(takes))


def _solved(takes: Sequence[Measurement], x: Floats, rest: float, rough: Floats | None) -> tuple[Floats, Floats]:
    """The log slopes, and the inverse of the normal equations' matrix."""
    bends = np.diff(np.eye(len(x)), 2, axis=0)[x[1:-1] != rest]
    information, pull = _SMOOTHING * bends.T @ bends + 1e-3 * np.eye(len(x)), np.zeros(len(x))
    for take in takes:
        own_information, own_pull = _evidence(take, x, rough)
        information, pull = information + own_information, pull + own_pull
    inverse = np.linalg.inv(information)
    return inverse @ pull, inverse


def _evidence(take: Measurement, x: Floats, logs: Floats | None) -> tuple[Floats, Floats]:
    """The take's terms in the normal equations. They say nothing beyond its range, nor of the log slopes' mean."""
    inside = np.flatnonzero((x >= take.x[0]) & (x <= take.x[-1]))
    information = np.zeros((len(x), len(x)))
    if len(inside) < 2:
        return information, np.zeros(len(x))
    own, errors = np.interp(x[inside], take.x, take.logs), _on(x, take)[:, inside]
    # A take's spline is smooth where the sensor need not be, so each node also gets its whole error for itself.
    variances = (errors**2).sum(axis=0) + _LEAST_ERROR**2
    variances = np.maximum(variances, np.quantile(variances, 0.25))
    if logs is not None:
        strays = own - logs[inside]
        variances += (strays - np.average(strays, weights=1 / variances)) ** 2
    covariance = errors.T @ errors + np.diag(variances)
    weights = np.linalg.inv(covariance)
    weights -= np.outer(weights.sum(axis=0), weights.sum(axis=0)) / weights.sum()
    information[np.ix_(inside, inside)] = weights
    return information, information[:, inside] @ own


def _on(x: Floats, take: Measurement) -> Floats:
    return interpolated(take.x, take.errors, x)


def _nodes(takes: Sequence[Measurement], rest: float) -> Floats:
    """As dense as the takes' own, and out to the farthest that any of them went."""
    every = np.concatenate([take.x for take in takes])
    sides = [
        np.quantile(np.append(side, rest), np.linspace(0, 1, _NODES // 2))
        for side in (every[every < rest], every[every > rest])
    ]
    return np.unique(np.concatenate(sides))


def _rails(takes: Sequence[Measurement]) -> tuple[float, float]:
    """A rail holds if most of the takes that came so far ran into it."""
    rails = []
    for end, outward in ((0, -1), (-1, 1)):
        found = [outward * take.rails[end] for take in takes if np.isfinite(take.rails[end])]
        level = float(np.median(found)) if found else np.inf
        passed = sum(np.isinf(take.rails[end]) and outward * take.x[end] > level for take in takes)
        rails.append(outward * (level if len(found) > passed else np.inf))
    return rails[0], rails[1]


def _weighted_medians(values: Floats, weights: Floats) -> Floats:
    order = np.argsort(values, axis=0)  # NaN comes last, with no weight
    passed = np.cumsum(np.take_along_axis(weights, order, axis=0), axis=0)
    return np.take_along_axis(values, order, axis=0)[
        (passed >= passed[-1] / 2).argmax(axis=0), np.arange(values.shape[1])
    ]
