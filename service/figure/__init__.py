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


def keep_sensors(figure_data: Path, pooled: "Identification") -> None:
    """As `keep`, for a calibration, which has no one recording to show."""
    from service.figure.collecting import collect_sensors

    collect_sensors(pooled).save(figure_data)


def draw(figure_data: Path, png: Path) -> None:
    """Draw the PNG from the file that `keep` wrote."""
    from service.figure.data import FigureData
    from service.figure.drawing import compose  # matplotlib is slow to import
    from service.figure.units import units_figure

    data = FigureData.load(figure_data)
    figure = compose(data) if len(data.envelope) else units_figure(data.sensor_bands[:, None], data.thd[:, None])
    figure.savefig(png, format="png", metadata={"Software": None})
