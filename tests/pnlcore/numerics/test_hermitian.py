"""The sums over packed matrices, against the same on complex ones."""

import numpy as np
import pytest

from pnlcore.numerics.hermitian import packed_outer, product_traces, unpack, weighted_sums


@pytest.mark.parametrize("size", [1, 2, 5])
def test_sums_and_traces_of_packed_matrices_are_those_of_the_matrices(size):
    rng = np.random.default_rng(size)
    points, few = (rng.standard_normal((size, count, 19, 2)) @ [1, 1j] for count in (7, 3))
    weights = rng.random((3, 7, 19))
    sums = np.einsum("itf,jtf,ktf->ijkf", points, points.conj(), weights)
    assert np.allclose(unpack(weighted_sums(packed_outer(points), weights)), sums, atol=1e-4)
    traces = np.abs(np.einsum("ikf,itf->ktf", few.conj(), points)) ** 2
    assert np.allclose(product_traces(packed_outer(few), packed_outer(points)), traces, atol=1e-4)
