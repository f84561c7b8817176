"""Markdown tables, figures, and their places in the page."""

import io
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from matplotlib.figure import Figure
from PIL import Image


@dataclass(frozen=True)
class Report:
    markdown: str
    figures: dict[str, Figure] = field(default_factory=dict)
    brief: str = ""
    """What stands in the page, where that is less than all."""


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in (header, ["---"] * len(header), *rows))


def write(page: Path, name: str, report: Report) -> None:
    """Replace what stands between the experiment's two markers, if it has any, and save its figures beside the page."""
    begin, end = f"<!-- begin {name} -->", f"<!-- end {name} -->"
    text = page.read_text(encoding="utf-8")
    block = f"{begin}\n\n{report.brief or report.markdown}\n\n{end}"
    (page.parent / "figures").mkdir(parents=True, exist_ok=True)
    page.write_text(re.sub(f"{begin}.*?{end}", lambda _: block, text, flags=re.DOTALL), encoding="utf-8")
    for title, figure in report.figures.items():
        drawn = io.BytesIO()
        figure.savefig(drawn, format="png", dpi=90)
        small = Image.open(drawn).convert("RGB").quantize(128, Image.Quantize.FASTOCTREE)
        small.save(page.parent / "figures" / f"paper-{title}.png", optimize=True)
