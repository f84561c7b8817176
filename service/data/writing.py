"""Put repaired values back into the data's own file."""

import shutil
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from pnlcore.hosting import Floats
from pnlcore.result import Notice
from service.audio.levels import Fit, Level
from service.data.table import Table

_MEDIA_TYPES = {"csv": "text/csv", "npy": "application/x-npy", "mat": "application/x-matlab-data"}


@dataclass
class DataWriter:
    """It stands in for `SourceWriter`. Data has no full scale, so no peak is made to fit."""

    path: Path
    table: Table
    picks: Sequence[int]
    same_channels: bool
    warnings: list[Notice] = field(default_factory=list)

    @property
    def extension(self) -> str:
        return self.table.extension

    @property
    def media_type(self) -> str:
        return _MEDIA_TYPES[self.extension]

    def write(self, output: Path, repairs: Sequence[Iterable[Floats]], fit: Fit, scratch: Path | None = None) -> Level:
        made = np.concatenate(list(*repairs))
        peak, values = float(np.abs(made).max()), made.astype(float)
        if self.same_channels:
            before, values = self.table.values[:, self.picks], self.table.values.copy()
            # The repair has 32 bits. A value that it left alone keeps all of its digits.
            values[:, self.picks] = np.where(made == before.astype(np.float32), before, made)
            if np.array_equal(values, self.table.values):
                shutil.copyfile(self.path, output)
                return Level(peak, copied=True)
        self.table.write(output, values, self.same_channels)
        return Level(peak)
