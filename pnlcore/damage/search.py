"""Search one channel, a window at a time, for the stretches that are overloaded, and the best repair of each."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from pnlcore.damage.comparison import NEAR_SECONDS, is_doubtful, is_sure, scores_of
from pnlcore.damage.damage_map import Stretch
from pnlcore.damage.finders import Finders
from pnlcore.damage.signs import PLAIN, Signs
from pnlcore.damage.trial import excerpts_for, frames_in, outcome_of, rival_of
from pnlcore.damage.window import window_spans
from pnlcore.numerics.threads import in_order
from pnlcore.recording.recording import Recording
from pnlcore.recording.views import Span

# The marker's log-odds of an overload, and of a soft one, under which it is not worth the time to seek a curve.
_MAYBE_SATURATED = -1.0, -4.5
_BESIDE_RAILS = 1.0  # log-odds more, where rails already account for the overload
_SURELY_SOFT = 0.0  # log-odds of a soft overload, over which the marker's samples do not compete with a curve
_SIGNS_PER_EVIDENCE = 0.5  # the marker often misses mild saturation, so a curve's own evidence counts in its place
_EXACT = 0.05  # rails win a near tie, as the trial does not show what they gain from the other channels
_CURVE_CHARGE = 1.3  # log-odds. Some curve clears a stretch of any voice a little


def search_channel(
    recording: Recording, finders_for: Callable[[Span], Finders], progress: Callable[[float], None]
) -> list[Stretch]:
    """In order of time."""
    spans, found = window_spans(recording), []
    for done, stretches in enumerate(in_order(lambda *span: list(_search(finders_for(span))), spans)):
        found += stretches
        progress((done + 1) / len(spans))
    return _believed(sorted(found, key=lambda stretch: stretch.start), NEAR_SECONDS * recording.info.sample_rate)


def seems_hard(signs: Signs, span: Span) -> bool:
    """In deep saturation the marker's samples can clear as much as the curve does, and be far less true."""
    return signs.softness(span) <= _SURELY_SOFT


def seems_saturated(finders: Finders, span: Span) -> bool:
    signs = finders.signs
    odds = signs.marker_odds(span) - _BESIDE_RAILS if signs.rails_hold_all else signs.odds(span)
    return odds > _MAYBE_SATURATED[0] and signs.softness(span) > _MAYBE_SATURATED[1]


def _search(finders: Finders) -> Iterator[Stretch]:
    """Where a curve is proposed, it meets the other finders' proposals. They have the rest to themselves."""
    start, stop = own = finders.window.own
    left = []
    saturated = any(seems_saturated(finders, span) for span in (own, *finders.clipped_spans(own)))
    for curve in finders.moving_curves if saturated else ():
        if not seems_saturated(finders, span := (curve.start, curve.stop)):
            continue
        marks = finders.marks(span) if seems_hard(finders.signs, span) else []
        signs = max(min(_SIGNS_PER_EVIDENCE * curve.evidence, PLAIN), finders.signs.odds(span)) - _CURVE_CHARGE
        best = _best(finders, [*finders.moving(curve), *finders.still(curve), *finders.rails(span), *marks], signs)
        if best.kind == "saturation" and best.sure:
            yield best
            left.append((start, curve.start))
            start = curve.stop
    for within in (*left, (start, stop)):
        for span in finders.clipped_spans(within):
            if proposals := finders.rails(span) + finders.marks(span):
                yield _best(finders, proposals, finders.signs.odds_for_height(span))


def _best(finders: Finders, proposals: Sequence[Stretch], signs: float) -> Stretch:
    """Of proposals for one span, with its odds."""
    window, framing, span = finders.window, finders.framing, (proposals[0].start, proposals[0].stop)
    rivals = [rival_of(window, [proposal]) for proposal in proposals]
    excerpts = excerpts_for(window, span, rivals)
    outcomes = [outcome_of(window, rival, excerpts, framing) for rival in rivals]
    scores = scores_of(frames_in(window, window.x, excerpts, framing), outcomes, signs, framing)
    score, best = max(zip(scores, proposals, strict=True), key=lambda pair: pair[0].odds + _EXACT * _on_rails(pair[1]))
    best = replace(best, odds=score.odds, sure=is_sure(score.odds, signs), repairable=score.helps)
    return replace(best, overload=None) if _on_rails(best) else best  # the channels' rails are restored together


def _on_rails(proposal: Stretch) -> bool:
    return proposal.kind == "clipping" and not proposal.marked


def _believed(stretches: Sequence[Stretch], reach: float) -> list[Stretch]:
    """Weak odds are believed within `reach` frames of damage. Those that are too weak for a doubt are dropped."""
    starts, stops = np.array([(s.start - reach, s.stop + reach) for s in stretches if s.sure]).reshape(-1, 2).T
    kept = []
    for stretch in stretches:
        near_damage = bool(((starts < stretch.stop) & (stretch.start < stops)).any())
        sure = stretch.sure or is_sure(stretch.odds, near_damage=near_damage)
        if sure or is_doubtful(stretch.odds):
            kept.append(replace(stretch, sure=sure))
    return kept
