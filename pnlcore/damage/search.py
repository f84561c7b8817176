"""Search one channel, a window at a time, for the stretches that are overloaded, and the best repair of each."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from pnlcore.damage.comparison import NEAR_SECONDS, is_doubtful, is_sure, odds_of
from pnlcore.damage.damage_map import Stretch
from pnlcore.damage.finders import Finders
from pnlcore.damage.trial import excerpts_for, frames_in, outcome_of, rival_of
from pnlcore.damage.window import window_spans
from pnlcore.numerics.threads import in_order
from pnlcore.recording.recording import Recording
from pnlcore.recording.views import Span

_MAYBE_SOFT = -1.5  # log-odds of a soft overload. Under them it is not worth the time to seek a curve


def search_channel(
    recording: Recording, finders_for: Callable[[Span], Finders], progress: Callable[[float], None]
) -> list[Stretch]:
    """In order of time."""
    spans, found = window_spans(recording), []
    for done, stretches in enumerate(in_order(lambda *span: list(_search(finders_for(span))), spans)):
        found += stretches
        progress((done + 1) / len(spans))
    return _pooled(sorted(found, key=lambda stretch: stretch.start), NEAR_SECONDS * recording.info.sample_rate)


def seems_saturated(finders: Finders, span: Span) -> bool:
    return finders.signs.odds(span) > 0 and finders.signs.softness(span) > _MAYBE_SOFT


def _search(finders: Finders) -> Iterator[Stretch]:
    """Where a curve is proposed, it meets the other finders' proposals. They have the rest to themselves."""
    start, stop = own = finders.window.own
    left = []
    saturated = any(seems_saturated(finders, span) for span in (own, *finders.clipped_spans(own)))
    for curve in finders.moving_curves if saturated else ():
        if not seems_saturated(finders, span := (curve.start, curve.stop)):
            continue
        marks = [] if finders.signs.softness(span) > 0 else finders.marks(span)
        best = _best(finders, [*finders.moving(curve), *finders.still(curve), *finders.rails(span), *marks])
        if best.kind == "saturation" and best.repairable:
            yield best
            left.append((start, curve.start))
            start = curve.stop
    for within in (*left, (start, stop)):
        for span in finders.clipped_spans(within):
            if proposals := finders.rails(span) + finders.marks(span):
                yield _best(finders, proposals)


def _best(finders: Finders, proposals: Sequence[Stretch]) -> Stretch:
    """Of proposals for one span, with its odds."""
    window, framing, span = finders.window, finders.framing, (proposals[0].start, proposals[0].stop)
    rivals, signs = [rival_of(window, [proposal]) for proposal in proposals], finders.signs.odds(span)
    excerpts = excerpts_for(window, span, rivals)
    outcomes = [outcome_of(window, rival, excerpts, framing) for rival in rivals]
    odds = odds_of(frames_in(window, window.x, excerpts, framing), outcomes, signs, framing)
    best = replace(proposals[int(odds.argmax())], odds=float(odds.max()), sure=is_sure(odds.max(), signs))
    on_rails = best.kind == "clipping" and not best.marked
    return replace(best, overload=None) if on_rails else best  # the channels' rails are restored together


def _pooled(stretches: Sequence[Stretch], reach: float) -> list[Stretch]:
    """Weak signs are believed near others. Those that stay too weak for a doubt are dropped."""
    starts, stops, odds = np.array([(s.start, s.stop, max(s.odds, 0)) for s in stretches]).reshape(-1, 3).T
    kept = []
    for stretch, own in zip(stretches, odds, strict=True):
        nearby = odds[(starts < stretch.stop + reach) & (stretch.start - reach < stops)].sum() - own
        sure = stretch.sure or is_sure(stretch.odds, -np.inf, nearby)
        if sure or is_doubtful(stretch.odds):
            kept.append(replace(stretch, sure=bool(sure)))
    return kept
