"""Section III: how sure we are, from 0 to 1, that one source is alone in a zone."""

import numpy as np

from pnlcore.numerics.arrays import Floats
from pnlcore.paper import tangents
from pnlcore.paper.information import mutual_information


def confidence(points: Floats, measure: str, neighbors: int) -> Floats:
    """Eq. 11, 13 or 15 for each zone of (zones, channels, points)."""
    if measure == "mutual_information":
        return np.sqrt(1 - np.exp(-2 * mutual_information(points)))
    return tangents.ltsa(points, neighbors, by_pca=measure == "ltsa_pca")


def linear_confidence(points: Floats, measure: str) -> Floats:
    """The counterpart of a measure for linear mixtures (Section VI-A). Mutual information is its own."""
    if measure == "mutual_information":
        return confidence(points, measure, 0)
    return tangents.linear(points, by_pca=measure == "ltsa_pca")
