"""A result that the release c772246 saved still calibrates as it did there, and today's results hold all its fields."""

import json
from pathlib import Path

import numpy as np
import pytest

import pnlcore
from tests.pnlcore.voices import RATE, scene

FOLDER = Path(__file__).parent / "released"
SAVED = json.loads((FOLDER / "result.json").read_text())


@pytest.mark.parametrize("task", ["linearize", "separate"])
def test_its_calibration_gives_its_audio(task):
    with np.load(FOLDER / "audio.npz") as audio:
        assert getattr(pnlcore, task)(audio["x"], RATE, calibration=SAVED).samples == pytest.approx(
            audio[task], abs=1e-6
        )


def fields(value, path=""):
    if isinstance(value, dict):
        return {each for key, item in value.items() for each in fields(item, f"{path}.{key}")}
    return {each for item in value for each in fields(item, path)} if isinstance(value, list) else {path}


def test_its_params_give_its_fields_and_its_sources():
    found = pnlcore.identify(scene(seconds=1.0).observed(), RATE, **SAVED["params"]).to_dict()
    assert fields(found) >= fields(SAVED)
    assert np.array(found["mixing_matrix"]) == pytest.approx(np.array(SAVED["mixing_matrix"]), abs=0.01)
