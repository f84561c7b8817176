"""The diagnostic figure. A task keeps its data, which is cheap; it is drawn only when someone asks."""

from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from pnlcore.hosting import Calibration, Samples
    from pnlcore.result import Identification, Inspection


def keep(
    figure_data: Path,
    samples: "Samples",
    sample_rate: int,
    result: "Identification | Calibration | None",
    report: "Inspection | None",
) -> None:
    """Write what `draw` takes. `result` was estimated from the samples or applied to them. One of the two will do."""
    from service.figure.overloads import with_overloads

    data = None
    if result is not None:
        from service.figure.collecting import collect

        data = collect(samples, sample_rate, result)
    if report is not None:
        data = with_overloads(data, samples, report)
    if data is not None:
        data.save(figure_data)


def draw(figure_data: Path, png: Path) -> None:
    """Draw the PNG from the file that `keep` wrote."""
    from service.figure.data import FigureData
    from service.figure.drawing import compose  # matplotlib is slow to import

    compose(FigureData.load(figure_data)).savefig(png, format="png", metadata={"Software": None})
