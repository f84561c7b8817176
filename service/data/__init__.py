"""Data that is not audio: columns of numbers in CSV, .npy or .mat. The content decides the format, never the name."""

from pathlib import Path

from service.data import arrays, text
from service.data.table import Table

__all__ = ["Table", "read_table"]


def read_table(path: Path, name: str, variable: int | None, max_samples: int) -> Table | None:
    """None where the file is of none of these kinds. `variable` chooses among those of a .mat file."""
    with path.open("rb") as file:
        head = file.read(text.HEAD_BYTES)
    if head.startswith(b"\x93NUMPY"):
        return arrays.read_npy(path, name, max_samples)
    if head.startswith(b"MATLAB "):
        return arrays.read_mat(path, name, variable, max_samples)
    return text.read_text(path, name) if text.is_text(head) else None
