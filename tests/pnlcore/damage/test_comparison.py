"""What counts for a repair beside the valleys that it clears."""

import numpy as np
import pytest

from pnlcore.damage.comparison import Outcome, is_sure, scores_of, with_fit
from pnlcore.damage.signs import CERTAIN
from pnlcore.estimation.evidence import Framing
from tests.pnlcore.overloads import talker
from tests.pnlcore.voices import RATE


def test_only_rare_signs_stand_in_for_a_repair_that_clears_nothing():
    framing = Framing.of(RATE, RATE / 2)
    frames = framing.whole_frames(talker())
    louder = Outcome(2 * frames, free=0 * frames)
    odds = [scores_of(frames, [louder], signs, framing)[0].odds for signs in np.linspace(6, CERTAIN, 13)]
    assert odds[0] == pytest.approx(0, abs=1e-3) and is_sure(odds[6])
    assert 0 < np.diff(odds).min() <= np.diff(odds).max() < 0.2


def test_a_fit_speaks_for_a_bend_unless_the_sound_is_a_synthesizers():
    plain = np.log(100)
    assert is_sure(with_fit(0, plain, signs=0))
    assert not is_sure(with_fit(5, plain, signs=-4))
    assert with_fit(-1, 0, signs=-4) == with_fit(-1, -3, signs=0) == -1
