"""Lay the sensors of several results over each other, with a row of panels for each channel."""

import io
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from pnlcore.errors import InputError
from pnlcore.hosting import Floats
from service.figure.drawing import COLOURS, GREY
from service.figure.measurements import band_table, draw_bends, draw_thd, thd_tables

_COLOURED = 6  # with more units, only those that stand apart get a colour
_LETTERS = 40  # of a name


def units_png(results: Sequence[Mapping[str, Any]], names: Sequence[str], apart: Sequence[int] = ()) -> bytes:
    order = sorted(range(len(results)), key=lambda k: k in apart)  # those are drawn on top
    units = [sorted(results[k]["inverse_nonlinearities"], key=lambda each: each["channel"]) for k in order]
    try:
        bands = np.array([[band_table(sensor) for sensor in unit] for unit in units]).swapaxes(0, 1)
        thd = [thd_tables(sensors) for sensors in zip(*units, strict=True)]
    except (KeyError, IndexError, TypeError, ValueError) as error:
        raise InputError("invalid_calibration", "A result lacks its points x and y, so it cannot be drawn.") from error
    coloured = order if len(order) <= _COLOURED else list(apart)
    colours = [COLOURS[coloured.index(k) % len(COLOURS)] if k in coloured else GREY for k in order]
    labels = [names[k][-_LETTERS:].lstrip("_") if k in coloured else "" for k in order]
    if order[0] not in coloured:
        labels[0] = "the others" if apart else "all units"
    file = io.BytesIO()
    with warnings.catch_warnings(action="ignore"):  # a name may have letters that the font lacks
        units_figure(bands, thd, labels, colours).savefig(file, format="png", metadata={"Software": None})
    return file.getvalue()


def units_figure(
    bands: Floats, thd: Sequence[Floats] | Floats, names: Sequence[str] = ("",), colours: Sequence[str] = COLOURS[:1]
) -> Figure:
    """`bands` and `thd` have the channels first, and then the units."""
    figure = Figure((11, 4 * len(bands)), 110, facecolor="white", layout="constrained")
    for c, (left, right) in enumerate(figure.subplots(len(bands), 2, squeeze=False)):
        draw_bends(left, bands[c], names, colours, f"Channel {c}: the bend, with its 95% band")
        draw_thd(right, thd[c], names, colours, f"Channel {c}: THD against level")
        for axes in (left, right):
            axes.spines[["top", "right"]].set_visible(False)
            axes.tick_params(labelsize=9)
    return figure
