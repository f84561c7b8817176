"""Figures and intervals that follow from a known curve, against closed forms."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import brentq

from pnlcore.estimation.harmonics import Overtones, compression, is_bent_between_rails
from pnlcore.estimation.measurement import Measurement
from pnlcore.estimation.pooling import agreeing, compact, pooled

Z = np.linspace(-0.8, 0.8, 241)


def polynomial(square, cube, errors=(), rest=0.0):
    """The sensor z + square z² + cube z³. Each error is a change of those two."""
    slopes, bends = 1 + 2 * square * Z + 3 * cube * Z**2, 2 * square + 6 * cube * Z
    rows = [((a * Z**2 + b * Z**3) * bends / slopes - 2 * a * Z - 3 * b * Z**2) / slopes for a, b in errors]
    x = rest + Z + square * Z**2 + cube * Z**3
    return Measurement(x, -np.log(slopes), np.reshape(rows, (-1, len(Z))), rest, rest)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.floats(-0.15, 0.15), st.floats(-0.25, 0.25), st.floats(-3, 3))
def test_the_harmonics_are_those_of_the_closed_form(square, cube, rest):
    overtones = Overtones.of(polynomial(square, cube, rest=rest))
    amplitudes = 10 ** (overtones.levels / 20)
    fundamental = amplitudes + 3 / 4 * cube * amplitudes**3
    assert overtones.levels.tolist() == list(range(-30, -2, 3))
    assert overtones.values[:, 0] == pytest.approx(square / 2 * amplitudes**2 / fundamental, abs=2e-5)
    assert overtones.values[:, 1] == pytest.approx(cube / 4 * amplitudes**3 / fundamental, abs=2e-5)


def test_the_compression_point_and_its_interval_are_those_of_the_closed_form():
    def level(cube):
        return 20 * np.log10(brentq(lambda a: 1 + 3 / 4 * cube * a**2 - 10 ** (-1 / 20), 0, 2))

    expected = [level(-0.35), level(-0.35 - 1.96 * 0.01), level(-0.35 + 1.96 * 0.01)]
    assert compression(polynomial(0, -0.35, [(0, 0.01)])) == pytest.approx(expected, abs=0.04)
    assert compression(polynomial(0, -0.1)) == [None, None, None]


def test_an_interval_is_that_of_its_coefficient():
    row = next(r for r in Overtones.of(polynomial(0.1, 0, [(0.01, 0)])).rows(True) if r.level_dbfs == -9)
    expected = 20 * np.log10(np.array([0.1, 0.1 - 0.0196, 0.1 + 0.0196]) * 10 ** (-9 / 20) / 2)
    assert [row.thd_db, row.low_db, row.high_db] == pytest.approx(expected, abs=0.03)


@pytest.mark.parametrize(("square", "bent"), [(0.04, False), (0.05, True)])
def test_a_straight_line_is_ruled_out_only_far_beyond_the_band(square, bent):
    assert Overtones.of(polynomial(square, 0, [(0.01, 0)])).bent == bent


def test_the_spline_and_a_copy_follow_the_curve():
    measured = polynomial(0.1, -0.3, rest=0.2)
    assert measured.chain().spline.to_scipy()(measured.x) == pytest.approx(Z, abs=1e-4)
    assert measured.scaled(-2, 1).chain().spline.to_scipy()(1 - 2 * measured.x) == pytest.approx(-2 * Z, abs=2e-4)


def test_the_band_flares_beyond_the_sound():
    low, high = polynomial(0, 0, [(0, 1e-3)]).band(np.array([0.5, 0.8, 1.0]))
    assert (high - low < [0.005, 0.005, np.inf]).all() and (high - low)[2] > 0.3


def test_a_pool_holds_the_truth_as_often_as_it_says_and_narrows():
    rng, scores, widths = np.random.default_rng(0), [], []
    for _ in range(20):
        sizes = rng.uniform(0.003, 0.02, 8)
        takes = [polynomial(*[0.05, -0.2] + size * rng.standard_normal(2), [(size, 0), (0, size)]) for size in sizes]
        found, truth = Overtones.of(pooled([compact(take) for take in takes])), Overtones.of(polynomial(0.05, -0.2))
        scores += [*((found.values - truth.values[: len(found.values)]) / (found.errors + 1e-12))[7, :2]]
        widths.append(found.errors[7, 0] / np.median([Overtones.of(take).errors[7, 0] for take in takes]))
    assert np.mean(np.abs(scores) < 1.96) >= 0.9 and np.median(widths) < 0.45


def test_only_the_takes_that_disagree_are_named():
    cubes = [-0.2, -0.205, -0.3, -0.195, -0.2, -0.1]
    takes = [[polynomial(0, cube, [(0.005, 0), (0, 0.005)]), None] for cube in cubes]
    assert agreeing(takes) == [True, True, False, True, True, False]


@pytest.mark.parametrize(("knee", "bent"), [(0.97, False), (0.5, True)])
def test_a_steep_sliver_beside_a_rail_is_no_bend(knee, bent):
    x = np.linspace(-1, 1, 201)
    steep = Measurement(x, 5 * (np.abs(x) > knee), 1e-3 * np.array([x, x**2]), 0.0, 0.0, (-1.0, 1.0))
    assert Overtones.of(steep).bent and is_bent_between_rails(steep) == bent
