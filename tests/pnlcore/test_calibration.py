"""Calibrate once, apply often."""

import copy
import json
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.interpolate import BSpline

import pnlcore
from benchmarks.scenes import decibels, worst_channel_db
from tests.pnlcore.voices import RATE, codes, scene

# Written out in full: every release must read what version 1 saved. g(x) = 2 x above 0 in channel 1.
VERSION_1 = {
    "schema_version": 1,
    "mixing_matrix": [[0.6, 0.8], [-0.8, 0.6]],
    "inverse_nonlinearities": [
        {"channel": 0, "domain": [-1, 1], "spline": {"knots": [-1, -1, 1, 1], "coefficients": [-1, 1], "degree": 1}},
        {
            "channel": 1,
            "domain": [-1, 1],
            "spline": {"knots": [-1, -1, 0, 1, 1], "coefficients": [-1, 0, 2], "degree": 1},
            "upper_rail": 1,
        },
    ],
}


@pytest.fixture(scope="module")
def saved():
    return json.loads(json.dumps(pnlcore.identify(scene().observed(), RATE).to_dict()))


def at_gain(gain):
    mixture = scene(seed=1)
    return replace(mixture, sources=gain * mixture.sources)


@pytest.mark.parametrize("degree", [1, 2, 3, 4, 5])
def test_a_spline_of_any_degree_is_applied_as_scipy_evaluates_it(degree):
    rng = np.random.default_rng(degree)
    knots, x = np.pad([-1, -0.6, 0.1, 0.3, 1], degree, "edge"), rng.uniform(-1, 1, 500).astype(np.float32)
    values = np.sort(rng.uniform(-1, 1, len(knots) - degree - 1))
    spline = {"knots": knots.tolist(), "coefficients": values.tolist(), "degree": degree}
    rig = {"schema_version": 1, "inverse_nonlinearities": [{"channel": 0, "domain": [-1, 1], "spline": spline}]}
    made = pnlcore.linearize(x, RATE, calibration=rig, restore_clipping=False)
    assert made.samples[:, 0] == pytest.approx(BSpline(knots, values, degree)(x), abs=1e-6)


def test_version_1_is_applied_as_written():
    x = np.array([[0.5, 0.25], [-0.5, -0.25], [1.5, -2.0]])
    linear = np.array([[0.5, 0.5], [-0.5, -0.25], [1.5, -2.0]])
    assert pnlcore.linearize(x, RATE, calibration=VERSION_1).samples == pytest.approx(linear)
    sources = pnlcore.separate(x, RATE, calibration=VERSION_1).samples
    assert sources == pytest.approx(linear @ VERSION_1["mixing_matrix"], abs=1e-6)


def test_sensors_are_applied_without_a_matrix():
    x = np.array([[0.5, 0.25], [-0.5, -0.25]])
    room = VERSION_1 | {"mixing_matrix": None, "n_sources": 3}
    assert pnlcore.linearize(x, RATE, calibration=room).samples == pytest.approx(x * [[1, 2], [1, 1]])
    with pytest.raises(pnlcore.InputError, match="holds 3 sources"):
        pnlcore.separate(x, RATE, calibration=room, n_sources=2)
    with pytest.raises(pnlcore.InputError, match="n_sources is not a whole number"):
        pnlcore.linearize(x, RATE, calibration=room | {"n_sources": 2.5})


def test_a_saved_result_gives_what_estimating_gives(saved):
    x = scene().observed()
    assert np.array_equal(pnlcore.separate(x, RATE, calibration=saved).samples, pnlcore.separate(x, RATE).samples)


def test_another_recording_from_the_rig(saved):
    mixture = at_gain(0.6)
    result = pnlcore.separate(mixture.observed(), RATE, calibration=saved)
    assert (result.warnings, result.identification) == ((), None)
    assert min(map(decibels, result.samples.T, mixture.sources)) > 45


def test_amplitudes_beyond_the_calibration_go_on_rising_and_are_reported(saved):
    mixture = at_gain(1.6)
    x = mixture.observed()
    result = pnlcore.linearize(x, RATE, calibration=saved)
    assert codes(result) == {"beyond_calibration"}
    assert np.diff(result.samples[np.argsort(x[:, 0]), 0]).min() >= 0
    assert worst_channel_db(result.samples, mixture.linear()) > 30


def test_a_rail_touched_once_is_known_from_the_calibration():
    x = np.outer(np.sin(np.arange(4000) / 5) * np.hanning(4000), [0.3, 0.9])
    x[np.argmax(x[:, 1]), 1] = 1
    assert pnlcore.linearize(x, RATE, calibration=VERSION_1).restored_share == 1 / x.size


def test_silence_stays_silent(saved):
    assert np.abs(pnlcore.separate(np.zeros((10, 2)), RATE, calibration=saved).samples).max() < 1e-12


def test_params_that_cannot_apply(saved):
    x = scene().observed()
    assert codes(pnlcore.linearize(x, RATE, calibration=saved, method="paper")) == {"ignored_params"}
    with pytest.raises(pnlcore.InputError, match="holds 2 sources"):
        pnlcore.separate(x, RATE, calibration=saved, n_sources=3)
    with pytest.raises(pnlcore.InputError, match="for 2 channels and the recording has 4"):
        pnlcore.separate(np.tile(x, 2), RATE, calibration=saved)


def changed(path, value):
    broken = target = copy.deepcopy(VERSION_1)
    for key in path[:-1]:
        target = target[key]
    target[path[-1]] = value
    return broken


CURVE = ("inverse_nonlinearities", 1)
FAULTS = [
    (("schema_version",), 2, "schema_version is 2"),
    (("inverse_nonlinearities",), None, "general mixture"),
    (("mixing_matrix", 0), [1], "not a table"),
    (("mixing_matrix",), [[0, 1], [0, 1]], "is zero"),
    (("mixing_matrix", 0, 0), float("nan"), "finite"),
    ((*CURVE, "channel"), 0, "one curve for each"),
    ((*CURVE, "domain"), [-2, 1], "within its knots"),
    ((*CURVE, "lower_rail"), 3, "not below"),
    ((*CURVE, "spline"), [], "no spline"),
    ((*CURVE, "spline", "degree"), 0, "degree"),
    ((*CURVE, "spline", "knots"), [-1, 1], "do not make a B-spline"),
    ((*CURVE, "spline", "coefficients"), [-1, 2, 0], "not increasing"),
]


@pytest.mark.parametrize(("path", "value", "cause"), FAULTS)
def test_a_broken_calibration_names_its_fault(path, value, cause):
    with pytest.raises(pnlcore.InputError, match=cause) as caught:
        pnlcore.linearize(np.zeros((10, 2)), RATE, calibration=changed(path, value))
    assert caught.value.code == "invalid_calibration"


JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=3),
    lambda inner: st.lists(inner, max_size=5) | st.dictionaries(st.text(max_size=3), inner, max_size=2),
    max_leaves=8,
)
PATHS = [path for path, _, _ in FAULTS] + [(*CURVE, "spline", "coefficients", 2), (*CURVE, "domain", 0)]


@settings(max_examples=300, deadline=None, derandomize=True)
@given(st.sampled_from(PATHS), JSON)
def test_any_json_is_refused_or_gives_finite_audio(path, value):
    x = np.random.default_rng(0).uniform(-2, 2, (50, 2))
    with suppress(pnlcore.InputError):
        assert np.isfinite(pnlcore.separate(x, RATE, calibration=changed(path, value)).samples).all()


@pytest.mark.parametrize(
    ("other", "tasks"),
    [
        ({}, set()),
        ({"sensors": [lambda t: 0.5 * t] * 2}, {"linearize", "separate"}),
        ({"matrix": [[0.98, 0.2], [0.2, -0.98]]}, {"separate"}),
    ],
    ids=["same rig", "linear sensors", "moved sources"],
)
def test_a_recording_from_another_rig_is_warned_of(saved, other, tasks):
    x = scene(seed=1, **other).observed()
    warned = {
        task
        for task in ("linearize", "separate")
        if "unlike_calibration" in codes(getattr(pnlcore, task)(x, RATE, calibration=saved))
    }
    assert warned == tasks
