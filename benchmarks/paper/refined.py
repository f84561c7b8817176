"""The same mixtures under the default method, which is not told the number of sources."""

from collections.abc import Iterable

import numpy as np

from benchmarks.paper.clusterings import COLUMNS, best_published
from benchmarks.paper.example import PUBLISHED
from benchmarks.paper.material import CONDITIONS, WEIGHTS, Material
from benchmarks.paper.page import Report, table
from benchmarks.paper.scoring import identify, number, score, summary
from benchmarks.scenes import Scene


def run(material: Material) -> Report:
    rows = [
        [f"λ = {weight}", best_published(weight)]
        + [cell for condition in CONDITIONS for cell in _cells(material.pairs(condition, weight))]
        for weight in WEIGHTS
    ]
    example = [cell for condition in CONDITIONS for cell in _cells(material.triples(condition))]
    rows.append(["Eqs. 25 and 26", number(float(np.mean(PUBLISHED))), *example])
    return Report(table(["Mixtures", "Best published", *COLUMNS], rows))


def _cells(mixtures: Iterable[Scene]) -> list[str]:
    return summary([score(identify(mixture.observed()), mixture.true_curves()) for mixture in mixtures])
