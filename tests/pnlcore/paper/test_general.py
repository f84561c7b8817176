"""Appendix A."""

import numpy as np
import pytest

import pnlcore
from tests.pnlcore.paper.mixtures import THREE, TWO, Mixture, in_turns


def equation_41(seed, noise=0.0):
    rng = np.random.default_rng(seed)
    s = rng.standard_normal((2, 20_000))
    s[0, :2000] = s[1, -2000:] = 0
    x = np.stack([np.tanh(s[0]) + s[1], s[0] + np.tanh(s[1])], axis=1)
    return x + noise * rng.standard_normal(x.shape)


def error(found):
    s = np.linspace(-2, 2, 200)
    truth = [(np.tanh(s), s), (s, np.tanh(s))]
    return np.mean([min(np.mean((k.curves[0](x) - y) ** 2) for k in found.clusters) for x, y in truth])


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("params", [{}, {"method": "paper"}, {"method": "paper", "clustering": "bspline"}])
def test_curves_with_one_slope_are_told_apart(params, seed):
    found = pnlcore.identify(equation_41(seed), 20_000, mixture="general", **params)
    assert (found.n_sources, found.mixing_matrix, found.inverse_nonlinearities) == (2, None, None)
    assert error(found) < 1e-5


@pytest.mark.parametrize("seed", range(3))
def test_whole_curves_work_where_noise_hides_the_slopes(seed):
    found = pnlcore.identify(equation_41(seed, noise=0.005), 20_000, mixture="general")
    assert found.n_sources == 2
    assert error(found) < 1e-3
    assert len({(z.start < 2000, z.cluster) for z in found.zones}) == 2


def test_the_given_count_is_a_ceiling():
    assert pnlcore.identify(equation_41(0), 20_000, mixture="general", n_sources=1).n_sources == 1


@pytest.mark.parametrize("matrix", [TWO, THREE])
def test_hum_under_a_source_does_not_split_it(matrix):
    sources = in_turns(matrix.shape[1])
    mixture = Mixture(sources + 0.01 * np.sin(np.arange(sources.shape[1]) / 200), matrix)
    found = mixture.identify(method="refined", mixture="general")
    assert found.n_sources == len(sources)
    assert mixture.worst_error(found) < 1e-4
