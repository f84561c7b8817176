"""A result that a release saved still calibrates as it did there, and today's results hold all its fields."""

import json
from pathlib import Path

import numpy as np
import pytest

import pnlcore
from benchmarks.recorders import high_pass
from tests.pnlcore.voices import RATE, scene


@pytest.fixture(params=["c772246", "c37120a", "3719feb"])
def folder(request):
    return Path(__file__).parent / "released" / request.param


@pytest.fixture
def saved(folder):
    return json.loads((folder / "result.json").read_text())


@pytest.mark.parametrize("task", ["linearize", "separate"])
def test_its_calibration_gives_its_audio(task, folder, saved):
    with np.load(folder / "audio.npz") as audio:
        assert getattr(pnlcore, task)(audio["x"], RATE, calibration=saved).samples == pytest.approx(
            audio[task], abs=1e-6
        )


def fields(value, path=""):
    if isinstance(value, dict):
        return {each for key, item in value.items() for each in fields(item, f"{path}.{key}")}
    return {each for item in value for each in fields(item, path)} if isinstance(value, list) else {path}


def test_its_params_give_its_fields_and_its_sources(saved):
    after = {"after": high_pass(1, 30)} if "high_pass" in saved["inverse_nonlinearities"][0] else {}
    found = pnlcore.identify(scene(seconds=1.0, **after).observed(), RATE, **saved["params"]).to_dict()
    assert fields(found) >= fields(saved)
    assert np.array(found["mixing_matrix"]) == pytest.approx(np.array(saved["mixing_matrix"]), abs=0.01)
