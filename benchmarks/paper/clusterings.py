"""Section VI-B and Table I: the curves' error under each way of clustering."""

from typing import Any

from benchmarks.paper.material import CONDITIONS, WEIGHTS, Material
from benchmarks.paper.page import Report, table
from benchmarks.paper.scoring import Score, as_published, identify, score, summary

# Mean and standard deviation at λ = 0.1, 0.5 and 0.9, by knot step and spline order, or by slope method and K.
_SPLINES = {
    (0.5, 3): (0.1198, 0.4539, 0.0364, 0.2033, 0.0287, 0.1757),
    (0.5, 4): (0.1243, 0.5038, 0.0079, 0.0642, 0.0010, 0.0040),
    (0.5, 5): (0.0777, 0.3766, 0.0083, 0.0845, 0.0005, 0.0021),
    (0.5, 6): (0.6310, 1.8711, 2.1020, 4.2003, 5.5983, 12.7026),
    (0.3, 3): (1.0470, 2.8847, 0.2497, 0.5025, 0.1592, 0.3810),
    (0.3, 4): (0.3813, 1.0729, 0.1840, 0.3692, 0.1790, 0.4804),
    (0.3, 5): (0.1720, 0.3546, 0.0977, 0.2868, 0.1426, 0.5043),
    (0.3, 6): (0.2406, 1.032, 0.1509, 0.8957, 0.0639, 0.2863),
}
_SLOPES = {
    ("PCA", 5): (0.1084, 0.5587, 0.0406, 0.1689, 0.0763, 0.4036),
    ("PCA", 10): (0.1002, 0.5704, 0.0003, 0.0011, 0.0005, 0.0022),
    ("PCA", 15): (0.1270, 0.6864, 0.0004, 0.0012, 0.0003, 0.0011),
    ("PCA", 20): (0.1141, 0.5931, 0.0004, 0.0013, 0.0003, 0.0011),
    ("correlation", 5): (0.1148, 0.5564, 0.0524, 0.2377, 0.0730, 0.3380),
    ("correlation", 10): (0.0777, 0.3760, 0.0004, 0.0012, 0.0027, 0.0261),
    ("correlation", 15): (0.1275, 0.6881, 0.0004, 0.0012, 0.0003, 0.0011),
    ("correlation", 20): (0.1400, 0.7113, 0.0004, 0.0013, 0.0003, 0.0011),
}
_ROWS: list[tuple[str, dict[str, Any], tuple[float, ...]]] = [
    *(
        (
            f"Knot step {step}, order {order}",
            {"clustering": "bspline", "zone_knots": round(3 / step) + 1, "zone_spline_degree": order - 1},
            published,
        )
        for (step, order), published in _SPLINES.items()
    ),
    *(
        (f"Slope by {way}, K = {k}", {"clustering": f"slope_{way.lower()}", "neighbors": k}, published)
        for (way, k), published in _SLOPES.items()
    ),
    ("Slope by PCA, K = 15, ε1 = 0.03", {"min_confidence": 0.97}, ()),  # ours: more zones where pauses are noisy
]
_IN_BRIEF = ("Knot step 0.5, order 5", "Slope by PCA, K = 15")

COLUMNS = [name for condition in CONDITIONS for name in (condition.capitalize(), "failed", "mean if not failed")]


def run(material: Material) -> Report:
    tables, cells = [], []
    for i, weight in enumerate(WEIGHTS):
        rows = [[name, _cell(published[2 * i : 2 * i + 2])] for name, _, published in _ROWS]
        for condition in CONDITIONS:
            scores: list[list[Score]] = [[] for _ in _ROWS]
            for mixture in material.pairs(condition, weight):
                x, truth = mixture.observed(), mixture.true_curves()
                for each, (_, params, _) in zip(scores, _ROWS, strict=True):
                    each.append(score(identify(x, **as_published(x, 2, **params)), truth))
            for row, each in zip(rows, scores, strict=True):
                row += summary(each)
        tables.append(
            f"λ = {weight}, {len(scores[0])} mixtures:\n\n{table(['Clustering', 'Published', *COLUMNS], rows)}"
        )
        cells.append(rows)
    return Report("\n\n".join(tables), brief=side_by_side(cells))


def side_by_side(tables: list[list[list[str]]]) -> str:
    """The best rows of each λ as one table of means, with the failed runs in brackets."""

    def means(row: list[str]) -> list[str]:
        published, *ours = (row[i].partition(" ±")[0] for i in (1, 2, 5))
        return [published, *(mean if n == "0" else f"{mean} ({n})" for mean, n in zip(ours, row[3::3], strict=True))]

    header = [name for weight in WEIGHTS for name in (f"λ = {weight}: published", *CONDITIONS)]
    rows = ([same[0][0], *(cell for row in same for cell in means(row))] for same in zip(*tables, strict=True))
    return table(["Clustering", *header], (row for row in rows if row[0].startswith(_IN_BRIEF)))


def best_published(weight: float) -> str:
    i = 2 * WEIGHTS.index(weight)
    return _cell(min(published[i : i + 2] for _, _, published in _ROWS if published))


def _cell(published: tuple[float, ...]) -> str:
    return " ± ".join(f"{value:.4f}" for value in published)
