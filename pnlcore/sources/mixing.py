"""How the sources reach the channels: what separation needs to know of them."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

from pnlcore.numerics.arrays import Floats

if TYPE_CHECKING:
    from pnlcore.sources.room.finding import Room
from pnlcore.sources.talkers import Talkers


@dataclass(frozen=True, eq=False)
class Mixing:
    matrix: Floats | None = None
    """(channels, sources). None for one channel and for a room."""
    n_sources: int | None = None
    """The count, where there is no matrix to show it. None leaves it to be estimated."""
    room: "Room | None" = None
    """Where one was just learnt from the recording at hand. It is never saved: furniture and people move."""
    talkers: Talkers | None = None
    """Likewise, for `remove_bleed`."""

    @property
    def count(self) -> int | None:
        return self.n_sources if self.matrix is None else self.matrix.shape[1]

    def uses_reference(self, summed: bool) -> bool:
        """Whether the sources are to come as the reference channel hears them. In a room they always do."""
        return summed or self.matrix is None
