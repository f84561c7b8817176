"""CSV that a spreadsheet opens safely, and a result's curves as such a table."""

import csv
import io
from collections.abc import Iterable, Mapping, Sequence
from itertools import zip_longest
from typing import Any

FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "\n", " ")


def csv_text(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    """Text is quoted, so that it stays in its cell whatever the separator, and is never taken for a formula."""
    text = io.StringIO()
    text.write(",".join(header) + "\n")
    writer = csv.writer(text, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
    for row in rows:
        writer.writerow(
            f"'{cell}" if isinstance(cell, str) and cell.startswith(FORMULA_STARTS) else cell for cell in row
        )
    return text.getvalue()


def curves_table(result: Mapping[str, Any]) -> str:
    """A row for each point. `phi`: the channel (y) against the reference (x). `sensor`: repaired against recorded."""
    curves = [("phi", cluster["id"], curve) for cluster in result["clusters"] for curve in cluster["curves"]]
    curves += [("sensor", None, curve) for curve in result["inverse_nonlinearities"] or ()]
    rows = (
        (name, source, curve["channel"], *point)
        for name, source, curve in curves
        for point in zip_longest(
            curve["x"], curve["y"], *(curve.get("band", {}).get(end, ()) for end in ("low", "high"))
        )
    )
    return csv_text(("curve", "source", "channel", "x", "y", "low", "high"), rows)
