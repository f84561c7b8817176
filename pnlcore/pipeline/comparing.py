"""Whether measured units differ: in their second or third harmonic at any level, or in where they clip."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pnlcore.calibration import SavedResult, read_calibration
from pnlcore.chain.chain import Chain
from pnlcore.chain.saved import read_harmonics
from pnlcore.errors import InputError
from pnlcore.estimation.harmonics import Overtones, bar_among
from pnlcore.estimation.measurement import SIGMAS, Measurement
from pnlcore.estimation.reporting import dbfs, percent
from pnlcore.numerics.arrays import Floats
from pnlcore.params import MAX_TAKES
from pnlcore.result import ChannelComparison, Comparison, Harmonics, Identification, Notice, Unit

_WITHOUT_BAND = 0.05  # the share of its bend by which a result with no intervals is taken to be off
_RAIL_ERROR = 0.005  # of its level
_MAD = 1.4826  # standard deviations in a median absolute deviation
_NAMED = 5  # units in a message


@dataclass(frozen=True, eq=False)
class _Sensor:
    chain: Chain
    rows: dict[int, Harmonics]
    overtones: Overtones
    has_band: bool


def compare(*calibrations: Any, names: Sequence[str] = ()) -> Comparison:
    """Say whether results of `identify` or `calibrate`, or their JSON, differ. Give two or more, or a list of them.

    `names` are what the reply calls them.
    """
    results = list(
        calibrations[0] if len(calibrations) == 1 and isinstance(calibrations[0], Sequence) else calibrations
    )
    if not 2 <= len(results) <= MAX_TAKES:
        raise InputError("invalid_calibration", f"Give 2 to {MAX_TAKES:,} results to compare, not {len(results)}.")
    if names and len(names) != len(results):
        raise InputError("invalid_param", f"There are {len(names)} names for {len(results)} results.")
    names = names or [f"unit {k}" for k in range(len(results))]
    units = [_sensors(result, name) for result, name in zip(results, names, strict=True)]
    for name, unit in zip(names, units, strict=True):
        if len(unit) != len(units[0]):
            detail = f"{names[0]} has {len(units[0])} channels and {name} has {len(unit)}. Compare like devices."
            raise InputError("calibration_mismatch", detail)
    by_channel = {c: [unit[c] for unit in units if unit[c]] for c in range(len(units[0]))}
    findings = [_compared(c, own, names) for c, own in by_channel.items() if len(own) == len(units)]
    if not findings:
        raise InputError("calibration_mismatch", "No channel was measured in all of these results.")
    channels, apart = tuple(each for each, _ in findings), {k for each, _ in findings for k in each.apart}
    differs = any(channel.differs for channel in channels)
    sentences = [text for channel, text in findings if channel.differs or not differs]
    return Comparison(
        differs,
        " ".join([_headline(differs, sorted(apart), names), *sentences]),
        tuple(Unit(k, name, k in apart) for k, name in enumerate(names)),
        channels,
        tuple(_warnings(results, units, names)),
    )


def _sensors(result: SavedResult, name: str) -> list[Any]:
    """A `_Sensor` for each channel, or None where it was not measured."""
    saved = result.to_dict() if isinstance(result, Identification) else result
    try:
        chains = read_calibration(saved).sensors
        curves = sorted(saved["inverse_nonlinearities"], key=lambda curve: curve["channel"])
        rows = [read_harmonics(curve, c) for c, curve in enumerate(curves)]
    except InputError as error:
        raise InputError(error.code, f"{name}: {error.detail}") from error
    left_out = saved.get("left_out_channels")
    unmeasured = [c for c, own in enumerate(rows) if not own and isinstance(left_out, list) and c in left_out]
    return [None if c in unmeasured else _sensor(chain, rows[c]) for c, chain in enumerate(chains)]


def _sensor(chain: Chain, rows: Sequence[Harmonics]) -> _Sensor:
    """The signs of its harmonics come from the curve, and their errors from the rows' upper bounds."""
    if not rows:
        overtones = Overtones.of(Measurement.exact(chain).widened(_WITHOUT_BAND).in_doubt(_WITHOUT_BAND))
        return _Sensor(chain, {row.level_dbfs: row for row in overtones.rows(chain.bent)}, overtones, False)
    levels = np.array([row.level_dbfs for row in rows])
    values = Overtones.of(Measurement.exact(chain), levels).values[:, :2]
    best = 10 ** (np.array([[row.second_db, row.third_db] for row in rows]) / 20)
    high = 10 ** (np.array([[row.second_high_db, row.third_high_db] for row in rows]) / 20)
    errors = (high - np.minimum(np.abs(values), best)).clip(0) / SIGMAS
    return _Sensor(chain, {row.level_dbfs: row for row in rows}, Overtones(levels, values, errors), True)


def _compared(channel: int, sensors: Sequence[_Sensor], names: Sequence[str]) -> tuple[ChannelComparison, str]:
    levels = np.unique(np.concatenate([each.overtones.levels for each in sensors]))
    common = [k for k, level in enumerate(levels) if all(level in each.rows for each in sensors)]
    if not common:
        detail = f"In channel {channel}, no level was reached in all of these results. Measure them at like levels."
        raise InputError("calibration_mismatch", detail)
    aligned, rails = [each.overtones.at(levels) for each in sensors], _ceilings([each.chain for each in sensors])
    values = np.concatenate([[each.values for each in aligned], rails[:, None]], axis=1)
    errors = np.concatenate([[each.errors for each in aligned], _RAIL_ERROR * np.abs(rails[:, None])], axis=1)
    distances, oddities = _from_the_others(values, errors)
    bar = bar_among(len(sensors) - 1)
    differs, apart = distances.max() > bar, np.flatnonzero(oddities.max(axis=1) > bar)
    apart = apart if 2 * len(apart) < len(sensors) else apart[:0]
    odd = 1 if len(sensors) == 2 else int((oddities if len(apart) else distances).max(axis=1).argmax())
    # Where nothing differs, the level to tell of is the one at which a change would have shown first.
    sharpness = [-np.median([_margin(each.rows[levels[k]]) for each in sensors]) for k in common]
    by_harmonics = distances[odd, common].max() > bar
    level = int(levels[common[int(np.argmax(distances[odd, common] if by_harmonics else sharpness))]])
    thd, margins = np.array([(each.rows[level].thd_db, _margin(each.rows[level])) for each in sensors]).T
    others, usual_margin = (float(np.median(np.delete(each, odd))) for each in (thd, margins))
    change, margin = round(float(thd[odd]) - others, 3), round(float(np.hypot(margins[odd], usual_margin)), 3)
    found = ChannelComparison(channel, bool(differs), level, change, margin, tuple(thd.tolist()), tuple(apart.tolist()))
    rest = names[0] if len(sensors) == 2 else "the others"
    if differs and not by_harmonics and distances[odd, -1] > bar:
        return found, f"In channel {channel}, {names[odd]} does not clip at the same level as {rest}."
    if all(each.rows[level].low_db is None for each in sensors):
        bound = percent(max(each.rows[level].high_db for each in sensors))
        return found, f"In channel {channel} at {dbfs(level)}, no THD is over {bound}."
    figures = f"{percent(thd[odd], 3)} in {names[odd]} and {percent(others, 3)} in {rest}"
    return found, f"In channel {channel} at {dbfs(level)}, THD is {figures}: {change:+.2f} ± {margin:.2f} dB."


def _margin(row: Harmonics) -> float:
    return row.high_db - row.thd_db


def _ceilings(chains: Sequence[Chain]) -> Floats:
    """(units, 2): the rails. One that does not clip counts with how far it went, if that is beyond another's rail."""
    rails, ends = (np.array([getattr(chain, name) for chain in chains]) * [-1, 1] for name in ("rails", "domain"))
    return np.where(np.isfinite(rails), rails, np.where(ends > rails.min(axis=0), ends, np.nan))


def _from_the_others(values: Floats, errors: Floats) -> tuple[Floats, Floats]:
    """(units, levels): each unit's distance from the others' median, in standard deviations.

    The first counts the errors of the measurements. The second also counts how much the others differ anyway.
    """
    distances, oddities = np.zeros((2, *values.shape))
    for index in np.ndindex(values.shape[1:]):
        units = np.flatnonzero(np.isfinite(values[:, *index]))
        own, doubts = values[units, *index], errors[units, *index] + 1e-9
        if len(units) > 1:
            others = np.tile(own, (len(own), 1))[~np.eye(len(own), dtype=bool)].reshape(len(own), -1)
            middle = np.median(others, axis=1)
            spread = _MAD * np.median(np.abs(others - middle[:, None]), axis=1)
            chance = np.hypot(doubts, np.sqrt((doubts @ doubts - doubts**2).clip(0)) / (len(own) - 1))
            distances[units, *index] = np.abs(own - middle) / chance
            oddities[units, *index] = np.abs(own - middle) / np.hypot(chance, spread) * (len(own) > 2)
    return distances.max(axis=2), oddities.max(axis=2)


def _headline(differs: bool, apart: Sequence[int], names: Sequence[str]) -> str:
    if not differs:
        return "No difference was found."
    if len(names) == 2:
        return f"{names[1]} differs from {names[0]}."
    if not apart:
        return "The units differ, but none stands apart from the rest."
    return f"{_listed([names[k] for k in apart])} stand{'s' * (len(apart) == 1)} apart from the rest."


def _warnings(results: Sequence[SavedResult], units: Sequence[Sequence[Any]], names: Sequence[str]) -> Iterator[Notice]:
    if old := [name for name, unit in zip(names, units, strict=True) if any(s and not s.has_band for s in unit)]:
        yield Notice(
            "no_band",
            f"There are no intervals in {_listed(old)}, so only a large difference shows. Measure those takes again.",
        )
    if missing := [str(c) for c in range(len(units[0])) if not all(unit[c] for unit in units)]:
        yield Notice("dead_channel", f"Channel {', '.join(missing)} was not measured in every unit, and is left out.")
    if doubted := [name for name, result in zip(names, results, strict=True) if _is_doubted(result)]:
        yield Notice("uncertain_curve", f"The curves of {_listed(doubted)} may not be the device's: see its warnings.")


def _is_doubted(result: SavedResult) -> bool:
    warnings = (result.to_dict() if isinstance(result, Identification) else result).get("warnings")
    codes = [each.get("code") for each in warnings if isinstance(each, Mapping)] if isinstance(warnings, list) else []
    return any(code in codes for code in ("uncertain_curve", "mixed_takes", "lossy_audio"))


def _listed(names: Sequence[str]) -> str:
    return ", ".join(names[:_NAMED]) + (f" and {len(names) - _NAMED} more" if len(names) > _NAMED else "")
