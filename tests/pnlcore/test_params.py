import math

import numpy as np
import pytest

from pnlcore import InputError
from pnlcore.params import SPECS, resolve

NUMBERS = [name for name, spec in SPECS.items() if spec.kind in (int, float) and not spec.choices]


def refusal(given):
    with pytest.raises(InputError) as caught:
        resolve(given)
    return caught.value


def test_the_defaults_of_the_contract():
    params, notices = resolve({})
    assert (params.method, params.mixture, params.n_sources) == ("refined", "auto", None)
    assert (params.measure, params.clustering, params.reference_channel) == ("mutual_information", "slope_pca", 0)
    assert not notices


@pytest.mark.parametrize("given", [{"method": "paper"}, {"mixture": "general"}])
def test_time_zones_default_to_the_papers_values(given):
    params, _ = resolve(given)
    assert (params.zone_seconds * 20_000, params.zone_overlap) == (100, 0.1)
    assert (params.min_confidence, params.max_offset, params.neighbors) == (0.99, 0.05, 15)
    assert (params.zone_knots, params.zone_knot_span, params.curve_knots, params.curve_degree) == (7, 1.5, 20, 4)


def test_a_given_value_beats_the_refined_default():
    assert resolve({})[0].curve_knots == SPECS["curve_knots"].refined_default
    assert resolve({"curve_knots": 20})[0].curve_knots == 20


@pytest.mark.parametrize("name", NUMBERS)
def test_a_range_includes_its_ends_and_nothing_else(name):
    spec = SPECS[name]
    for value in (spec.minimum, spec.maximum):
        assert getattr(resolve({name: value})[0], name) == value
    for value in (spec.minimum - 1, spec.maximum + 1, math.nan, math.inf, 10**400, True, "1", [1]):
        error = refusal({name: value})
        assert error.code == "invalid_param"
        assert name in error.detail


def test_whole_numbers_may_come_as_floats_or_from_numpy():
    params, _ = resolve({"n_sources": 3.0, "curve_points": np.int64(5), "zone_overlap": 0})
    assert [type(value) for value in (params.n_sources, params.curve_points, params.zone_overlap)] == [int, int, float]
    assert refusal({"n_sources": 2.5}).code == "invalid_param"


@pytest.mark.parametrize("given", [{"method": "Paper"}, {"method": ["paper"]}, {"zone_details": 1}])
def test_choices_and_flags_are_strict(given):
    assert refusal(given).code == "invalid_param"


@pytest.mark.parametrize("value", [[], [0, 0], [64], [-1], [0.5], [True], [[0]], ["0"], "0,1", 2, list(range(9))])
def test_channels_is_a_short_list_of_different_numbers(value):
    assert refusal({"channels": value}).code == "invalid_param"
    assert resolve({"channels": np.array([63, 0])})[0].as_used()["channels"] == [63, 0]


def test_output_bits_are_those_that_the_format_holds():
    assert resolve({"output_bits": 24.0})[0].output_bits == 24
    assert [refusal({"output_bits": bits}).code for bits in (8, "16", [16])] == 3 * ["invalid_param"]
    assert refusal({"output_format": "flac", "output_bits": 32}).code == "conflicting_params"


def test_an_unknown_key_is_named_with_a_suggestion():
    error = refusal({"neighbours": 5})
    assert error.code == "unknown_param"
    assert "'neighbours'" in error.detail
    assert "'neighbors'" in error.detail
    assert len(refusal({"x" * 10_000: None}).detail) < 1000


def test_null_means_absent():
    assert resolve({"n_sources": None, "measure": None}) == resolve({})


@pytest.mark.parametrize(
    ("given", "ignored"),
    [
        ({"measure": "ltsa_pca"}, "measure"),
        ({"method": "paper", "zone_knots": 9}, "zone_knots"),
        ({"method": "paper", "clustering": "bspline", "neighbors": 9}, "neighbors"),
    ],
)
def test_a_param_without_effect_is_warned_of_and_not_echoed(given, ignored):
    params, (notice,) = resolve(given)
    assert notice.code == "ignored_params"
    assert ignored in notice.message
    assert ignored not in params.as_used()


@pytest.mark.parametrize("given", [{}, {"mixture": "general"}, {"method": "paper", "clustering": "bspline"}])
def test_params_as_used_resolve_to_themselves(given):
    params, _ = resolve(given)
    assert resolve(params.as_used()) == (params, [])
