"""The measured sensors as arrays for the figure, and the panels that draw them with their bands."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from pnlcore.hosting import Floats

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_STEPS = 129
_INK = "#30343A"
_NAMED = 10  # lines, at most, in a legend
_SHOWN = 90  # percent of the bands' points that the axes hold: their ends flare


def band_table(curve: Mapping[str, Any]) -> Floats:
    """(4, steps): x, y, and the band's low and high. Without a band, those two are y."""
    band, x = curve.get("band") or {"low": curve["y"], "high": curve["y"]}, curve["x"]
    steps = np.linspace(x[0], x[-1], _STEPS)
    return np.array([steps, *(np.interp(steps, x, each) for each in (curve["y"], band["low"], band["high"]))])


def thd_tables(sensors: Sequence[Mapping[str, Any]]) -> Floats:
    """(sensors, 4, levels): the level, the THD, and its low and high. NaN where there is none."""
    keys = "level_dbfs", "thd_db", "low_db", "high_db"
    tables = np.full((len(sensors), 4, max(len(each.get("harmonics") or ()) for each in sensors)), np.nan)
    for table, sensor in zip(tables, sensors, strict=True):
        for k, row in enumerate(sensor.get("harmonics") or ()):
            table[:, k] = [row.get(key, np.nan) for key in keys]
    return tables


def draw_bends(axes: "Axes", bands: Floats, names: Sequence[str], colours: Sequence[str], title: str) -> None:
    """What undoing each sensor adds to a sample. A straight sensor lies along 0."""
    changes = []
    for (x, y, low, high), name, colour in zip(bands, names, colours, strict=True):
        line = x - np.interp(0, y, x)
        axes.fill_between(x, low - line, high - line, color=colour, alpha=0.22, linewidth=0)
        axes.plot(x, y - line, color=colour, linewidth=1.3, label=name)
        changes += [low - line, high - line]
    reach = 1.5 * float(np.percentile(np.abs(changes), _SHOWN)) or 1.0
    axes.axhline(0, color=_INK, linestyle=":", linewidth=0.8)
    axes.set(xlabel="what was recorded", ylabel="the correction that it needs", ylim=(-reach, reach))
    _finish(axes, title)


def draw_thd(axes: "Axes", tables: Floats, names: Sequence[str], colours: Sequence[str], title: str) -> None:
    """Where a straight line is not ruled out, only the upper bound is drawn."""
    for (level, thd, low, high), name, colour in zip(tables, names, colours, strict=True):
        thd, low, high, bent = 10 ** (thd / 20 + 2), 10 ** (low / 20 + 2), 10 ** (high / 20 + 2), np.isfinite(low)
        axes.vlines(level, low, high, color=colour, alpha=0.45, linewidth=3)
        axes.plot(level, np.where(bent, thd, np.nan), ".-", color=colour, linewidth=1.3, label=name)
        axes.plot(level[~bent], high[~bent], "v", color=colour, fillstyle="none", markersize=5)
    if (np.isnan(tables[:, 2]) & np.isfinite(tables[:, 3])).any():
        axes.plot([], [], "v", color=_INK, fillstyle="none", markersize=5, label="at most")
    if np.isfinite(tables).any():
        lowest, highest = 10 ** (np.array([np.nanmin(tables[:, 3]), np.nanmax(tables[:, 3])]) / 20 + 2)
        axes.set(yscale="log", ylim=(lowest / 3, highest * 2))
        axes.yaxis.set_major_formatter("{x:g}")
        axes.yaxis.set_minor_formatter(lambda y, _: f"{y:g}" if highest < 10 * lowest and f"{y:e}"[0] in "25" else "")
        axes.tick_params(which="minor", labelsize=9)
    axes.set(xlabel="level of a sine (dBFS)", ylabel="THD (%)")
    axes.grid(color="0.92", linewidth=0.6)
    axes.set_axisbelow(True)
    _finish(axes, title)


def _finish(axes: "Axes", title: str) -> None:
    axes.set_title(title, loc="left", fontsize=11, y=1)
    lines = [line for line in axes.get_lines() if line.get_label() and not str(line.get_label()).startswith("_child")]
    if lines:
        for text in axes.legend(handles=lines[-_NAMED:], frameon=False, fontsize=8, loc="best").get_texts():
            text.set_parse_math(False)
