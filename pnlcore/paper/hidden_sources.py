"""The last case of Section V: sources that are never alone in time, found by linear SCA on the linearised channels."""

import numpy as np
from scipy.optimize import linear_sum_assignment

from pnlcore.errors import InputError
from pnlcore.numerics.arrays import Floats
from pnlcore.params import Params
from pnlcore.recording.recording import Recording
from pnlcore.result import Curve, InverseCurve
from pnlcore.sources.identification import curves_of_column, find_columns


def find_overlapped(
    recording: Recording, inverses: tuple[InverseCurve, ...], known: Floats, params: Params
) -> tuple[Floats, list[tuple[Curve, ...]], int]:
    """The columns (channels, sources) that `known` lacks of `n_sources`, the curves of each, and the count seen."""
    try:
        found, counted = find_columns(recording, inverses, params.n_sources)
    except InputError:  # that many are not there either: the result keeps the zones' sources, and warns
        return known[:, :0], [], known.shape[1]
    _, matched = linear_sum_assignment(np.abs(known.T @ found), maximize=True)
    columns = np.delete(found, matched, axis=1)
    columns = columns * np.where(columns[params.reference_channel] < 0, -1, 1)
    return columns, [curves_of_column(inverses, column, params) for column in columns.T], counted
