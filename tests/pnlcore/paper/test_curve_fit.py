import numpy as np
import pytest

from pnlcore.paper.curve_fit import fit_curves
from tests.pnlcore.paper.mixtures import zones_of

NO_RAILS = np.array([-np.inf, np.inf])


def fitted(x, *ys, core=None, rails=NO_RAILS):
    return fit_curves(zones_of(x, *ys), np.ones(len(x), dtype=bool) if core is None else core, rails, 20, 4)


def amplitudes(zones, seed=0):
    return np.random.default_rng(seed).uniform(-1, 1, (zones, 80)) * np.linspace(0.2, 1, zones)[:, None]


@pytest.mark.parametrize("phi", [lambda u: -0.4 * u, lambda u: np.tanh(50 * u), lambda u: np.arctanh(0.99 * u) / 3])
def test_clean_curves_are_followed(phi):
    x = amplitudes(40)
    table = fitted(x, phi(x), -phi(x)).table
    assert np.abs(table.y - phi(table.x)[:, None] * [1, -1]).max() < 0.01


@pytest.mark.parametrize("seed", range(5))
def test_wrong_zones_do_not_bend_the_curve(seed):
    x, rng = amplitudes(40, seed), np.random.default_rng(seed)
    wrong = np.isin(np.arange(40), rng.choice(40, 8, replace=False))
    y = np.where(wrong[:, None], -0.5 * x, np.tanh(2 * x)) + 0.002 * rng.standard_normal(x.shape)
    fit = fitted(x, y, core=~wrong | (rng.random(40) < 0.3))
    assert np.array_equal(fit.kept, ~wrong)
    assert np.abs(fit.table.y[:, 0] - np.tanh(2 * fit.table.x)).max() < 0.01


def test_a_loud_wrong_zone_does_not_stretch_the_support():
    x = np.vstack([0.3 * amplitudes(10), np.linspace(-1, 1, 80)])
    fit = fitted(x, np.vstack([x[:10], -x[10]]), core=np.arange(11) < 10)
    assert np.abs(fit.table.x).max() <= 0.3


def test_a_gap_is_bridged_tamely():
    rng = np.random.default_rng(1)
    x = np.append(rng.uniform(-0.1, 0.1, 78), [0.8, 0.9])[None]
    table = fitted(x, 0.5 * x + 0.005 * rng.standard_normal(80)).table
    assert np.abs(table.y[:, 0] - 0.5 * table.x).max() < 0.05


def test_points_with_a_clipped_reference_are_left_out():
    s = amplitudes(30)
    table = fitted(np.clip(s, -0.5, 0.5), 0.8 * s, rails=np.array([-0.5, 0.5])).table
    assert np.abs(table.y[:, 0] - 0.8 * table.x).max() < 1e-3


def test_distance_is_at_right_angles():
    x = amplitudes(5)
    distances = fitted(x, 3 * x).table.distances(zones_of(2 * x, 6 * x + 0.1))
    assert distances.across == pytest.approx(0.1**2 / 10, rel=0.01)
    assert distances.vertical == pytest.approx(0.1**2, rel=0.01)
