"""From stretches to regions, a verdict and its words."""

from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pnlcore.damage import wording
from pnlcore.damage.damage_map import DamageMap, Stretch
from pnlcore.repair.pieces import Piece, Pieces
from pnlcore.result import AudioInfo, Region

MONO, STEREO = AudioInfo(1000, 1, 12_000), AudioInfo(1000, 2, 7_200_000)


def clipped(start, stop, distortion=1.0, channel=0, **judged):
    return Stretch(channel, start, stop, "clipping", distortion, 10.0, **judged)


def test_stretches_that_touch_make_one_region_with_their_joint_distortion():
    damage = DamageMap(
        MONO, (clipped(900, 1000), clipped(0, 100, 0.2), clipped(100, 300, 0.0), clipped(5, 9, sure=False))
    )
    assert damage.regions == (Region(0, 0, 302, "clipping", -20.0, True), Region(0, 898, 1002, "clipping", -10.0, True))


def test_doubts_give_no_regions_until_they_are_believed():
    doubt = DamageMap(MONO, (clipped(3000, 4000, sure=False),))
    assert [each.verdict for each in (DamageMap(MONO, ()), doubt, doubt.believed())] == ["clean", "unsure", "damaged"]
    assert (doubt.regions, len(doubt.believed().regions)) == ((), 1)


@pytest.mark.parametrize(
    ("audio", "stretches", "words", "warned"),
    [
        (MONO, [], "No clipping or other overload was found.", {"no_distortion"}),
        (MONO, [clipped(0, 3100)], "Clipped for 3.1 s of 12.0 s, badly. It can be repaired.", set()),
        (
            MONO,
            [clipped(0, 3100, repairable=False)],
            "Clipped for 3.1 s of 12.0 s, badly. It cannot be",
            {"not_repairable"},
        ),
        (
            MONO,
            [clipped(0, 3000), clipped(5000, 6000, repairable=False)],
            "Clipped for 4.0 s of 12.0 s, badly. It can be repaired, except at 0:05.",
            {"not_repairable"},
        ),
        (MONO, [clipped(0, 12_000, 0.001)], "Clipped throughout, slightly.", set()),
        (
            STEREO,
            [clipped(0, 120_000, 0.1, 1)],
            "Clipped in the right channel for 2.0 min of 120 min, noticeably",
            set(),
        ),
        (
            STEREO,
            [clipped(3_723_000, 3_724_000, sure=False)],
            "This may be clipped at 1:02:03,",
            {"distortion_remains"},
        ),
    ],
)
def test_the_words_agree_with_the_map(audio, stretches, words, warned):
    damage = DamageMap(audio, tuple(stretches))
    assert wording.summary(damage).startswith(words)
    assert {notice.code for notice in wording.verdict_warnings(damage)} == warned


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.lists(st.integers(0, 1200), min_size=2, max_size=8, unique=True), st.integers(0, 12_000))
def test_pieces_add_up_to_one_inside_the_regions_and_to_nothing_outside(tens, cut):
    edges = sorted(10 * each for each in tens)
    spans = [(a, b) for k, (a, b) in enumerate(pairwise(edges)) if k % 3 != 2]
    damage, y = DamageMap(MONO, tuple(clipped(*span) for span in spans)), np.zeros((1, MONO.frames), np.float32)
    pieces = Pieces([Piece(a, b, [0], lambda a, b: np.ones((1, b - a))) for a, b in spans], damage.blend, MONO.frames)
    pieces.add_to(y[:, cut:], cut), pieces.add_to(y[:, :cut], 0)
    for region in damage.regions:
        assert y[0, region.start + 2 * damage.blend : region.stop - 2 * damage.blend] == pytest.approx(1)
        y[0, region.start : region.stop] = 0
    assert not y.any()
