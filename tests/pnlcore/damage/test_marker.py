"""The marker's network against samples that are known to be clipped."""

import numpy as np
import pytest
from scipy import signal

from benchmarks.clipping import clip_to
from pnlcore.damage.marker import Look
from tests.pnlcore.overloads import fader, talker
from tests.pnlcore.voices import RATE


@pytest.mark.parametrize("rate", [8000, 16_000, 32_000, 44_100, 96_000])
def test_it_marks_the_clipped_samples_at_any_rate_under_any_gain(rate):
    z = signal.resample_poly(talker()[:RATE], rate, RATE)
    x = clip_to(z, 10)
    lost, look = np.abs(z - x) > 1e-4, Look(fader(x).astype(np.float32), rate)
    marked = look.marks.chance > 0.5
    assert (marked & lost).sum() > 0.85 * (marked | lost).sum()
    assert look.damage.max() > 8 > 3 > Look(z.astype(np.float32), rate).damage.max()


def test_the_level_does_not_matter():
    x = clip_to(talker()[:RATE], 10).astype(np.float32)
    loud, faint = (Look(x * np.float32(gain), RATE).marks for gain in (2**15, 2**-10))
    assert faint.chance == pytest.approx(loud.chance, abs=1e-3)
    assert faint.excess * 2**25 == pytest.approx(loud.excess, abs=1e-3 * float(loud.excess.max()))
