"""The experiments of the paper, on real speech where there is any."""

import numpy as np
import pytest

from benchmarks.paper.material import Material
from benchmarks.paper.measures import rates
from benchmarks.paper.scoring import identify, score

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def material(speech_folder):
    return Material.load(speech_folder, quick=False)


def errors(mixtures, **params):
    return np.array([score(identify(m.observed(), method="paper", **params), m.true_curves()).errors for m in mixtures])


@pytest.mark.parametrize(("condition", "limit"), [("as recorded", 3e-3), ("gated", 2.5e-4)])
def test_the_example_gives_three_curves_that_follow_the_true_ones(material, condition, limit):
    assert np.median(errors(material.triples(condition), n_sources=3).max(axis=1)) < limit


def test_table_one_is_met_on_speech_with_silent_pauses(material):
    assert errors(material.pairs("gated", 0.9), n_sources=2).mean() < 3e-4


def test_sensitivity_and_specificity_are_counted_as_defined():
    distorted, clean = np.random.default_rng(0).random((2, 500))
    sensitivity, specificity = rates(distorted, clean)
    assert sensitivity[70, 40] == pytest.approx(np.mean(distorted[clean > 0.4] > 0.7))
    assert specificity[70, 40] == pytest.approx(np.mean(distorted[clean <= 0.4] <= 0.7))
