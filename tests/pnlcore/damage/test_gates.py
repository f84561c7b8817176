"""Each gate that docs/clipping.md lists, with something that holds only while it is in place."""

from functools import cache
from unittest.mock import patch

import numpy as np
import pytest
from scipy import signal

import pnlcore
from benchmarks.clipping import clip_to
from pnlcore.damage import comparison, finders, marker, overflow_search, search, signs, trial, watch, whole_chains
from tests.pnlcore.overloads import saturated, take, talker
from tests.pnlcore.voices import RATE, codes, scene

TIME = np.arange(RATE) / RATE


def verdict(x):
    return pnlcore.inspect(x.astype(np.float32), RATE).verdict


def calls(owner, name, x, run=pnlcore.inspect):
    with patch.object(owner, name, autospec=True, side_effect=getattr(owner, name)) as spy:
        run(x.astype(np.float32), RATE)
    return spy.call_args_list


def streamed(x, rate):
    pnlcore.Live(rate, 1).process(x)


def clipped_in_hiss(hiss):
    """The louder the hiss, the weaker the signs. A fader leaves no rail."""
    z = talker()[: RATE // 2]
    x = z.clip(-0.8 * np.abs(z).max(), 0.8 * np.abs(z).max()) * np.linspace(0.9, 1, len(z))
    return (x + hiss * np.random.default_rng(0).standard_normal(len(z))).astype(np.float32)


@cache
def doubtful_take():
    """Between a hiss under which it is called damaged, and one under which it is called clean."""
    damaged, clean = 0.0, 0.1
    for _ in range(12):
        if (found := verdict(x := clipped_in_hiss(hiss := (clean + damaged) / 2))) == "unsure":
            return x
        damaged, clean = (damaged, hiss) if found == "clean" else (hiss, clean)
    pytest.fail("no hiss left a doubt")


def spoilt(y, unknowns, *_, **__):
    """A declipper that makes things worse."""
    y = y.copy()
    y[unknowns.times] *= np.random.default_rng(0).uniform(1, 2, len(unknowns))
    return y


def weak_signs_are_no_damage():
    return verdict(doubtful_take()) != "damaged"


def weak_signs_are_told():
    return verdict(doubtful_take()) != "clean"


def a_rail_is_damage_though_no_repair_helps():
    with patch.object(trial, "restored", spoilt):
        return verdict(take("clipped", "plain")[0]) == "damaged"


def a_repair_that_does_harm_is_not_made():
    with patch.object(trial, "restored", spoilt):
        made = pnlcore.linearize(x := take("clipped", "plain")[0], RATE)
    told = not any(region.repairable for region in made.inspection.regions) and "not_repairable" in codes(made)
    return made.inspection.verdict == "damaged" and told and np.array_equal(made.samples[:, 0], x)


def a_far_fainter_passage_is_passed_over():
    faint = 0.003 * clip_to(talker(1), 10)
    return verdict(np.append(talker(), faint)) == "clean"


def clean_sound_gets_no_trial():
    return not calls(search, "outcome_of", talker())


def a_beep_is_no_damage():
    x = take("clipped", "plain")[0]
    with_beep = np.r_[x, 0 * TIME, x.max() * signal.square(2 * np.pi * 440 * TIME + 0.1)].astype(np.float32)
    return pnlcore.inspect(with_beep, RATE).regions[-1].stop < len(x) + RATE // 4


def plain_rails_need_no_marks():
    return not calls(finders, "marked_overload", take("clipped", "plain")[0])


def clipping_needs_no_search_for_a_curve():
    return not calls(finders, "find_moving_curves", take("clipped", "insert")[0] * np.linspace(1, 0.9, 6 * RATE))


def a_soft_curve_meets_no_marks():
    return not calls(finders, "marked_overload", saturated(talker()))


def a_curve_that_fits_needs_no_moving_one():
    return not calls(finders, "find_moving_curves", scene().observed())


def curves_that_make_the_channels_agree_meet_no_rival():
    return not calls(whole_chains, "outcome_of", scene(seed=1).observed())


def steep_clipping_needs_no_trial_of_overflows():
    hiss = clip_to(np.random.default_rng(0).standard_normal(RATE), 3)
    return not calls(overflow_search, "scores_of", hiss)


def a_clean_stream_is_not_searched_for_overflows():
    return not calls(watch, "find_overflows", talker(), streamed)


def the_faint_part_of_a_clean_stream_is_not_looked_at():
    with_it, without = (calls(marker.Look, "__init__", np.append(talker(), k * talker(1)), streamed) for k in (0.1, 0))
    return len(with_it) == len(without)


GATES = [
    (comparison, "_SURE", -np.inf, weak_signs_are_no_damage),
    (comparison, "_DOUBTFUL", np.inf, weak_signs_are_told),
    (search, "is_sure", lambda odds, *_, **__: comparison.is_sure(odds), a_rail_is_damage_though_no_repair_helps),
    (comparison, "_HARMFUL", -np.inf, a_repair_that_does_harm_is_not_made),
    (signs, "QUIET", 0, a_far_fainter_passage_is_passed_over),
    (signs.Signs, "suspect", property(lambda self: self._wanted), clean_sound_gets_no_trial),
    (signs, "_SYNTHETIC", -np.inf, a_beep_is_no_damage),
    (signs, "_OFF_THE_RAILS", -1, plain_rails_need_no_marks),
    (search, "_MAYBE_SATURATED", (-np.inf, -np.inf), clipping_needs_no_search_for_a_curve),
    (search, "_SURELY_SOFT", np.inf, a_soft_curve_meets_no_marks),
    (whole_chains, "_WORTH_A_SEARCH", -1, a_curve_that_fits_needs_no_moving_one),
    (whole_chains, "_PLAIN_AGREEMENT", np.inf, curves_that_make_the_channels_agree_meet_no_rival),
    (overflow_search, "_LEAST_SIGNS", -np.inf, steep_clipping_needs_no_trial_of_overflows),
    (watch, "_JUMP", 0, a_clean_stream_is_not_searched_for_overflows),
    (watch, "_LOUD", 0, the_faint_part_of_a_clean_stream_is_not_looked_at),
]


@pytest.mark.parametrize(("owner", "name", "opened", "holds"), GATES, ids=[gate[3].__name__ for gate in GATES])
def test_it_holds_with_its_gate_and_fails_without(owner, name, opened, holds, monkeypatch):
    assert holds()
    monkeypatch.setattr(owner, name, opened)
    assert not holds()


def test_weak_signs_change_nothing_unless_the_caller_asks():
    x = doubtful_take()
    made, asked = pnlcore.linearize(x, RATE), pnlcore.linearize(x, RATE, repair_unsure=True)
    assert (made.inspection.verdict, made.inspection.regions, codes(made)) == ("unsure", (), {"distortion_remains"})
    assert np.array_equal(made.samples[:, 0], x) and not np.array_equal(asked.samples[:, 0], x)
    assert asked.inspection.regions == pnlcore.inspect(x, RATE, repair_unsure=True).regions != ()
