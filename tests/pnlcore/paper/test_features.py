import numpy as np
import pytest
from scipy.interpolate import BSpline

from pnlcore.paper.features import schoenberg_whitney, slopes_at_zero, spline_coefficients
from tests.pnlcore.paper.mixtures import zones_of

KNOTS = np.linspace(-1.5, 1.5, 7)


def design(x, knots, degree):
    elements = [BSpline.basis_element(knots[j : j + degree + 2], False) for j in range(len(knots) - degree - 1)]
    return np.nan_to_num(np.array([element(x) for element in elements]).T)


@pytest.mark.parametrize("by_pca", [True, False])
@pytest.mark.parametrize("channels", [2, 3])
def test_slopes_and_offsets_are_those_at_zero(by_pca, channels):
    u = np.linspace(-1, 1, 200)
    features = slopes_at_zero(zones_of(*[u, np.tanh(-2 * u), 0.02 + 0.5 * u + u**3][:channels]), 10, by_pca)
    assert features.values[0, :, 0] == pytest.approx([-2, 0.5][: channels - 1], abs=0.01)
    assert features.offsets[0] == pytest.approx([0, 0.02][: channels - 1], abs=1e-3)


def test_noise_in_the_reference_flattens_the_correlation_slope_but_not_the_pca_slope():
    rng = np.random.default_rng(0)
    points = zones_of(*(rng.standard_normal((400, 64)) + 0.5 * rng.standard_normal((2, 400, 64))))
    assert slopes_at_zero(points, 64, by_pca=True).values.mean() == pytest.approx(1, abs=0.03)
    assert slopes_at_zero(points, 64, by_pca=False).values.mean() == pytest.approx(1 / 1.25, abs=0.03)


def test_a_constant_reference_has_no_slope():
    assert not slopes_at_zero(zones_of(np.zeros(64), np.linspace(-1, 1, 64)), 15, True).usable[0]


@pytest.mark.parametrize("degree", [1, 2, 3, 4, 5])
def test_spline_coefficients_are_recovered(degree):
    rng = np.random.default_rng(degree)
    x, truth = rng.uniform(-1.4, 1.4, 100), rng.standard_normal(6 - degree)
    features = spline_coefficients(zones_of(x, design(x, KNOTS, degree) @ truth), KNOTS, degree, "discard")
    assert features.values[0, 0] == pytest.approx(truth, abs=1e-4)
    assert features.offsets[0] == pytest.approx(design(np.zeros(1), KNOTS, degree) @ truth, abs=1e-4)


def test_schoenberg_whitney_is_full_rank():
    rng = np.random.default_rng(1)
    sites = rng.choice(np.linspace(-1.4, 1.4, 12), (300, 6))
    full = [np.linalg.matrix_rank(design(row, KNOTS, 2)) == 4 for row in sites]
    assert 30 < sum(full) < 290
    assert schoenberg_whitney(sites, KNOTS, 2).tolist() == full


def test_a_narrow_zone_is_discarded_or_penalised():
    x, knots = np.linspace(-0.2, 0.2, 100), np.linspace(-1.5, 1.5, 11)
    assert not spline_coefficients(zones_of(x, 2 * x), knots, 2, "discard").usable[0]
    kept = spline_coefficients(zones_of(x, 2 * x), knots, 2, "penalize")
    assert kept.usable[0]
    assert kept.values[0, 0] == pytest.approx(2 * (knots[1:-2] + 0.15), abs=0.01)  # the line, continued
