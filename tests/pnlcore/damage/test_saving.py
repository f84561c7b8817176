"""The damage map as data: it is saved, and a repair only reads it."""

import numpy as np
import pytest

import pnlcore
from pnlcore.damage import marker, saving
from pnlcore.estimation import fitting
from pnlcore.hosting import Notebook
from tests.pnlcore.overloads import low_cut, saturated, take, talker, wrapped
from tests.pnlcore.voices import RATE

TAKES = {
    "rails": lambda: take("clipped", "plain")[0],
    "marks behind a filter": lambda: take("clipped", "low cut")[0],
    "a moving curve": lambda: take("saturated", "fader")[0],
    "a curve in a stretch": lambda: take("saturated", "insert")[0],
    "a curve behind a high-pass": lambda: low_cut(saturated(talker())),
    "deep saturation": lambda: np.round(np.tanh(9 * talker()) * 30_000) / 32_768,
    "an overflow": lambda: wrapped(1.5 * talker()),
}


def inspected(x):
    with (notebook := Notebook()).opened():
        pnlcore.inspect(x, RATE)
    return notebook.saved()


@pytest.mark.parametrize("name", TAKES)
def test_a_repair_from_a_saved_map_is_the_direct_one_and_looks_for_nothing(name, monkeypatch):
    x = TAKES[name]()
    saved, direct = inspected(x), pnlcore.linearize(x, RATE)
    for owner, looks in ((marker.Look, "__init__"), (fitting, "Search")):
        monkeypatch.setattr(owner, looks, lambda *_: pytest.fail("it looked for damage again"))
    with Notebook(saved).opened():
        made = pnlcore.linearize(x, RATE)
    assert (made.inspection, made.warnings) == (direct.inspection, direct.warnings)
    assert np.array_equal(made.samples, direct.samples) and not np.array_equal(made.samples[:, 0], x)


def test_the_map_of_other_sound_is_not_applied():
    with Notebook(inspected(take("clipped", "plain")[0])).opened():
        assert pnlcore.inspect(talker(), RATE).verdict == "clean"


def test_what_cannot_be_read_is_found_again(monkeypatch):
    saved = inspected(take("clipped", "plain")[0])
    assert Notebook(saved).findings
    assert [Notebook(each).findings for each in (b"", b"text", saved[:-40])] == [{}] * 3
    monkeypatch.setattr(saving, "VERSION", saving.VERSION + 1)
    assert Notebook(saved).findings == {}
