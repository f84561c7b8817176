"""The diagnostic figure. A task keeps its data, which is cheap; it is drawn only when someone asks."""

from pathlib import Path


def draw(figure_data: Path, png: Path) -> None:
    """Draw the PNG from the file that `run_task` wrote to its `figure`."""
    from service.figure.data import FigureData
    from service.figure.drawing import compose  # matplotlib is slow to import

    compose(FigureData.load(figure_data)).savefig(png, format="png", metadata={"Software": None})
