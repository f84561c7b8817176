"""Tables in text: any separator, either decimal mark, and whatever stands above and below the numbers."""

import codecs
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from pnlcore.errors import InputError
from pnlcore.hosting import Floats
from service.data.cells import PADDING, clock_seconds, decimal_mark, is_clock, is_number, numbers
from service.data.table import FEWEST_ROWS, Table, find_times, rate_in, seconds_of

HEAD_BYTES = 4096

_SEPARATORS = ";", "\t", "|", ",", " "  # in the order in which they are preferred. A space stands for any run of them
_WHOLE_LINE = "\n"  # the separator of a single column
_SAMPLED = 200  # lines, from which the layout is told
_MOSTLY = 0.9
_MARKS = (codecs.BOM_UTF16_LE, "utf-16-le"), (codecs.BOM_UTF16_BE, "utf-16-be")


@dataclass(frozen=True)
class _Sheet:
    lines: list[str]
    """With their ends."""
    encoding: str
    separator: str
    rows: list[int]
    """The lines that hold the numbers."""
    cells: list[list[str]]
    """Of those lines, as they stand there."""

    @property
    def lying(self) -> bool:
        """Whether time runs along the lines."""
        return len(self.cells[0]) > len(self.rows)


def is_text(head: bytes) -> bool:
    return not re.search("[\0-\x08\x0e-\x19\x1b-\x1f]", head.decode(_encoding(head), "replace"))


def read_text(path: Path, name: str) -> Table | None:
    """None for text that holds no table of numbers."""
    raw = path.read_bytes()
    encoding = _encoding(raw)
    lines = re.findall(r"[^\r\n]+(?:\r\n?|\n)?|\r\n?|\n", raw.decode(encoding, "replace"))
    if (sheet := _sheet(lines, encoding, name)) is None:
        return None
    names, columns, places = _columns(sheet)
    mark = decimal_mark([cell for column in columns for cell in _some(column) if is_number(cell)])
    read = {c: values for c, column in enumerate(columns) if (values := _read(column, mark)) is not None}
    for c, values in read.items():
        if len(bad := np.flatnonzero(~np.isfinite(values))):
            line, place = (c, places[bad[0]]) if sheet.lying else (bad[0], c)
            cell = columns[c][bad[0]].strip(PADDING)
            raise InputError(
                "invalid_data",
                f"{name} has {f'{cell!r:.40}' if cell else 'nothing'} in line {sheet.rows[line] + 1:,}, column "
                f"{place + 1}, where a number belongs. Fill that in, or take the line out.",
            )
    clocks = [c for c in read if is_clock(columns[c][0])]
    times = find_times(list(read.values()), ["time" if c in clocks else names[c] for c in read])
    dated = [list(read)[each.column] for each in times]
    if not (channels := [c for c in read if c not in dated and c not in clocks]):
        return None
    values = np.stack([read[c] for c in channels], axis=1)
    write = partial(_write, sheet, mark, values, channels, {names[c]: columns[c] for c in dated}, places)
    return Table(values, "csv", write, rate_in("".join(lines[: sheet.rows[0]])), seconds_of(times))


def _encoding(raw: bytes) -> str:
    """One in which the bytes can be written again as they were."""
    for mark, encoding in _MARKS:
        if raw.startswith(mark) or (raw[:64].count(0) > 24 and 0 not in raw[encoding.endswith("be") : 64 : 2]):
            return encoding
    try:
        codecs.getincrementaldecoder("utf-8")().decode(raw)
    except UnicodeDecodeError:
        return "latin-1"
    return "utf-8"


def _split(line: str, separator: str) -> list[str]:
    line = line.strip("\r\n\ufeff\x1a")
    if separator == " ":
        return line.split()
    if '"' not in line:
        return line.split(separator)
    return re.findall(rf'(?:^|{re.escape(separator)})( *"(?:[^"]|"")*" *|[^{re.escape(separator)}]*)', line)


def _count(line: str, separator: str) -> int:
    """Of its cells that are numbers. A comment has none."""
    cells = [] if line.lstrip(" \ufeff").startswith(("#", "%", "//")) else _split(line, separator)
    return sum(is_number(cell, any_grouping=separator != _WHOLE_LINE) for cell in cells[: 8 * _SAMPLED])


def _some(items: Sequence[str]) -> Sequence[str]:
    return items[:: 1 + len(items) // _SAMPLED]


def _sheet(lines: list[str], encoding: str, name: str) -> _Sheet | None:
    filled = [k for k, line in enumerate(lines) if line.strip(PADDING + ",;|\r\n\ufeff\x1a")]
    longest = max((len(lines[k]) for k in filled), default=0)
    is_long = longest > 8 * len(filled)  # then each of the longest lines may be a channel
    sample = _some([lines[k] for k in filled if not is_long or len(lines[k]) > longest / 8])
    for separator in (*_SEPARATORS, _WHOLE_LINE):
        counts = Counter(
            _count(line, separator) for line in sample if len(_split(line, separator)) > 1 or separator == _WHOLE_LINE
        )
        count = max(counts, key=lambda each: counts[each] * bool(each), default=0)
        if count and counts[count] > len(sample) / 2:
            break
    else:
        return None
    first = next(k for k in filled if _count(lines[k], separator) == count and _goes_on(lines, k, separator, count))
    if separator == "," and count == 2 and _are_decimal_commas(sample, lines[max(first - 1, 0)], name):
        separator = _WHOLE_LINE
        last = next(k for k in filled[::-1] if is_number(lines[k].strip()))
        first = next(k for k in range(first, -1, -1) if not k or not is_number(lines[k - 1].strip()))
    else:
        last = next(
            k
            for k in filled[::-1]
            if _count(lines[k], separator) == count and _is_like(lines[k], lines[first], separator)
        )
    first = _first_under_heading(lines, first, separator)
    heading = lines[first - 1].strip() if first else None  # some loggers repeat it on each page
    rows = [k for k in filled if first <= k <= last and lines[k][0] not in "#%" and lines[k].strip() != heading]
    cells = [_split(lines[k], separator) for k in rows]
    return _Sheet(lines, encoding, separator, rows, cells) if max(len(rows), count) >= FEWEST_ROWS else None


def _first_under_heading(lines: Sequence[str], first: int, separator: str) -> int:
    """Lines of the table's width between its heading and its first whole row are rows too, though faulty ones."""
    width, top = len(_split(lines[first], separator)), first
    while top and len(_split(lines[top - 1], separator)) == width and _count(lines[top - 1], separator):
        top -= 1
    above = _split(lines[top - 1], separator) if top else []
    return top if len(above) == width and all(cell.strip(PADDING) for cell in above) else first


def _goes_on(lines: Sequence[str], k: int, separator: str, count: int) -> bool:
    """A line such as "Channels;2" above the table, or a heading such as ",0,1", has numbers too."""
    if count >= FEWEST_ROWS:
        return True
    later = [line for line in lines[k + 1 : k + 12] if _count(line, separator) == count]
    return not later or _is_like(lines[k], later[-1], separator)


def _is_like(line: str, other: str, separator: str) -> bool:
    """Whether both have their numbers and their times in the same places. Long lines need not be."""
    one, two = ([is_number(cell) or is_clock(cell) for cell in _split(each, separator)] for each in (line, other))
    return len(one) >= FEWEST_ROWS or all(a == b for a, b in zip(one, two, strict=False))


def _are_decimal_commas(sample: Sequence[str], above: str, name: str) -> bool:
    """Whether lines such as 3,14 are one number each, not two whole ones."""
    pairs = [found for line in sample if (found := re.fullmatch(r"([-+−]?\d+),(\d+)([eE][-+]?\d+)?\s*", line))]
    if len(pairs) < _MOSTLY * sum(_count(line, ",") == 2 for line in sample):
        return False
    if any(found[1] in ("-0", "−0") or found[3] or re.match(r"0\d", found[2]) for found in pairs):
        return True
    if not _count(above, ",") and above.strip():
        return "," not in above
    if (np.diff([int(found[1].replace("−", "-")) for found in pairs]) > 0).all():
        return False
    raise InputError(
        "ambiguous_data",
        f"{name} has lines such as {pairs[0][0].strip()!r:.40}, which may be two columns or one with a decimal comma. "
        "Add a heading for each column.",
    )


def _columns(sheet: _Sheet) -> tuple[list[str], list[Sequence[str]], Sequence[int]]:
    """Each one's heading and its cells. Where they lie along the lines, also the places of those cells."""
    if sheet.lying:
        first = sheet.cells[0]
        places = range(next(k for k, cell in enumerate(first) if is_number(cell)), max(map(len, sheet.cells)))
        places = places if any(row[-1].strip(PADDING) for row in sheet.cells) else places[:-1]
        names = [" ".join(row[: places.start]).strip(PADDING) for row in sheet.cells]
        return (
            names,
            [[*row, *[""] * (places.stop - len(row))][places.start : places.stop] for row in sheet.cells],
            places,
        )
    width = len(sheet.cells[0])
    above = [_split(line.lstrip("#% \ufeff"), sheet.separator) for line in sheet.lines[: sheet.rows[0]] if line.strip()]
    headings = [row for row in above[-2:] if len(row) in (width, width - 1, width + 1)]  # the second may hold the units
    names = [" ".join(row[c].strip(PADDING) for row in headings if c < len(row)).strip() for c in range(width)]
    return names, [[row[c] if c < len(row) else "" for row in sheet.cells] for c in range(width)], ()


def _read(column: Sequence[str], mark: str) -> Floats | None:
    """None for a column of words or of dates."""
    sample = _some(column)
    if sum(map(is_clock, sample)) > _MOSTLY * len(sample):
        return clock_seconds(column)
    return numbers(column, mark) if sum(map(is_number, sample)) > len(sample) / 2 else None


def _write(
    sheet: _Sheet,
    mark: str,
    before: Floats,
    channels: Sequence[int],
    times: dict[str, Sequence[str]],
    places: Sequence[int],
    target: Path,
    values: Floats,
    same_channels: bool,
) -> None:
    def spelt(value: float) -> str:
        text = f"{value:.9g}".replace(".", mark)
        return f'"{text}"' if sheet.separator in text else text

    lines, separator = list(sheet.lines), sheet.separator
    if same_channels:
        cells = [list(row) for row in sheet.cells]
        for frame, channel in np.argwhere(values != before).tolist():
            row, place = (channels[channel], places[frame]) if sheet.lying else (frame, channels[channel])
            cells[row][place] = spelt(values[frame, channel])
        for k, now, earlier in zip(sheet.rows, cells, sheet.cells, strict=True):
            start, end = "\ufeff" * lines[k].startswith("\ufeff"), lines[k][len(lines[k].rstrip("\r\n")) :]
            lines[k] = lines[k] if now == earlier else start + separator.join(now) + end
    else:
        columns = [[name or "time", *cells] for name, cells in times.items()]
        columns += [[f"source_{k}", *map(spelt, own.tolist())] for k, own in enumerate(values.T)]
        lines = [
            "\ufeff" * lines[0].startswith("\ufeff"),
            *(separator.join(row) + "\n" for row in zip(*columns, strict=True)),
        ]
    target.write_bytes("".join(lines).encode(sheet.encoding))
