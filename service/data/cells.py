"""Numbers and times as spreadsheets and loggers spell them."""

import re
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from pnlcore.hosting import Floats

PADDING = " \t\"'\xa0\u202f"

_NUMBER = re.compile(r"[-+−(]?(?:\d[\d.,' \xa0\u202f’]*|[.,]\d+)(?:[eE][-+−]?\d+)?[-)]?")
_ACCOUNTED = re.compile(r"\((.*)\)|(.*)-")  # negative numbers, as spreadsheets can show them
_CLOCK = re.compile(r"(?<![\d:+-])(?:(\d{1,3}):)?(\d{1,2}):(\d\d(?:[.,:]\d+)?)(?![\d:])")
_GROUPING = str.maketrans({"−": "-", " ": None, "'": None, "’": None, "\xa0": None, "\u202f": None, '"': None})


def is_number(cell: str, any_grouping: bool = True) -> bool:
    cell = cell.strip(PADDING)
    if not _NUMBER.fullmatch(cell) or (not any_grouping and re.search("[ ,]", cell)):
        return False
    return any(_value(cell, mark) is not None for mark in ".,")


def is_clock(cell: str) -> bool:
    return bool(_CLOCK.search(cell))


def decimal_mark(cells: Sequence[str]) -> str:
    """The one by which all of these can be read. Where both will do, a comma is no separator of thousands."""
    return (
        ","
        if any("," in cell for cell in cells) and all(_value(c, ",") is not None for c in cells if "," in c)
        else "."
    )


def numbers(cells: Sequence[str], mark: str) -> Floats:
    """NaN for a cell that holds none."""
    if mark == "." or not any("." in cell for cell in cells):
        with suppress(ValueError):
            return np.array([cell.replace(",", ".") for cell in cells] if mark == "," else cells, dtype=float)
    return np.array([_value(cell, mark) for cell in cells], dtype=float)


def clock_seconds(cells: Sequence[str]) -> Floats:
    """Of the day, running on past midnight. NaN for a cell with no time."""
    seconds = np.full(len(cells), np.nan)
    for k, found in enumerate(map(_CLOCK.search, cells)):
        if found:
            seconds[k] = 3600 * int(found[1] or 0) + 60 * int(found[2]) + float(re.sub("[,:]", ".", found[3]))
    return np.unwrap(seconds, period=3600)


def _value(cell: str, mark: str) -> float | None:
    cell, other = cell.strip(PADDING).translate(_GROUPING), "," if mark == "." else "."
    if negative := _ACCOUNTED.fullmatch(cell):
        cell = f"-{negative[1] or negative[2]}"
    if other in cell:
        if not re.fullmatch(rf"[-+]?[1-9]\d?\d?(?:\{other}\d\d\d)+(?:\{mark}\d*)?", cell):
            return None
        cell = cell.replace(other, "")
    try:
        return float(cell.replace(",", "."))
    except ValueError:
        return None
