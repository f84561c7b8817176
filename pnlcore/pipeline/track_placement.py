"""Put what the stages made of a selection back among the channels and tones that were left out of it."""

import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
from scipy.interpolate import make_interp_spline

from pnlcore.chain.chain import Chain
from pnlcore.errors import InputError
from pnlcore.estimation.measurement import Measurement
from pnlcore.estimation.reporting import inverse_curve
from pnlcore.numerics.arrays import Floats
from pnlcore.pipeline.track_selection import Selection
from pnlcore.recording.tracks import Derived, Tracks
from pnlcore.recording.views import overlaps
from pnlcore.result import Band, Cluster, Curve, Identification, InverseCurve, Notice, Spline, Stream

# "channel 1", "Channels 0 and 2", "channel 0, 1", but not the next amount in "channel 0, 1.5% of channel 1".
_CHANNEL_NUMBERS = re.compile(r"\b[Cc]hannels? \d\b(?:(?:, | and )\d\b(?!%|\.\d|e| in channel))*")
_MIX_POINTS = 129


def renumbered(notices: Iterable[Notice], tracks: Tracks) -> list[Notice]:
    """The stages count the kept channels. The caller counts all."""
    return [Notice(notice.code, _renumber(notice.message, tracks.kept)) for notice in notices]


@contextmanager
def refusals_in_place(tracks: Tracks) -> Iterator[None]:
    """A refusal by a stage also tells which channels the stage never saw."""
    try:
        yield
    except InputError as error:
        if not tracks.left_out:
            raise
        causes = [notice.message.partition(". ")[0] for notice in tracks.notices()]
        raise InputError(error.code, ". ".join([*causes, _renumber(error.detail, tracks.kept)])) from error


def place_result(
    found: Identification, selection: Selection, measurements: Sequence[Measurement] = ()
) -> Identification:
    tracks = selection.tracks
    if not tracks.left_out:
        return found
    reference = tracks.kept[found.params.get("reference_channel", 0)]
    matrix = None if found.mixing_matrix is None else tracks.spread @ found.mixing_matrix
    points = found.params.get("curve_points", 2)
    inverses = found.inverse_nonlinearities
    return replace(
        found,
        audio=selection.whole.info,
        params={**found.params, "reference_channel": reference},
        clusters=tuple(_cluster(cluster, selection, reference) for cluster in found.clusters),
        mixing_matrix=None if matrix is None else matrix / np.linalg.norm(matrix, axis=0),
        inverse_nonlinearities=inverses and tuple(_inverses(inverses, measurements, selection, points)),
        warnings=tuple(renumbered(found.warnings, tracks)),
        left_out_channels=tuple(tracks.left_out),
    )


def place_channels(made: Stream, selection: Selection, offsets: Sequence[bool], *, keep_tones: bool) -> Stream:
    """Copies and mixes are made anew from the output's channels. Silent channels and tones stay as recorded.

    `offsets` tells which of the selected channels have kept theirs.
    """
    tracks, whole = selection.tracks, selection.whole
    tones = [tone.span for tone in selection.tones if keep_tones]
    if not (tracks.left_out or tones):
        return made

    def blocks() -> Iterator[Floats]:
        for start, block in _positioned(made.blocks):
            placed = np.empty((len(block), tracks.count), np.float32)
            placed[:, tracks.kept] = block
            for c, each in tracks.derived.items():
                placed[:, c] = sum(np.float32(each.weights[parent]) * placed[:, parent] for parent in each.parents)
                placed[:, c] += each.offset * all(
                    offsets[tracks.kept.index(p)] for p in each.parents if p in tracks.kept
                )
            parts = overlaps(tones, start, start + len(block))
            if tracks.silent or parts:
                recorded = whole.read(start, start + len(block))
                placed[:, tracks.silent] = recorded[:, tracks.silent]
                for part in parts:
                    placed[part] = recorded[part]
            yield placed

    share = made.restored_share * len(tracks.kept) / tracks.count
    return replace(made, blocks=blocks(), audio=whole.info, restored_share=share)


def share_tones(made: Stream, selection: Selection, reference: int) -> Stream:
    """Sources that are to add up to a channel each take an equal share of its tone."""

    def blocks() -> Iterator[Floats]:
        for start, block in _positioned(made.blocks):
            for part in overlaps([tone.span for tone in selection.tones], start, start + len(block)):
                block[part] = (
                    selection.whole.read(start + part.start, start + part.stop)[:, [reference]] / block.shape[1]
                )
            yield block

    return replace(made, blocks=blocks())


def _positioned(blocks: Iterable[Floats]) -> Iterator[tuple[int, Floats]]:
    start = 0
    for block in blocks:
        yield start, block
        start += len(block)


def _renumber(text: str, kept: Sequence[int]) -> str:
    def number(digit: re.Match[str]) -> str:
        return str(kept[int(digit[0])]) if int(digit[0]) < len(kept) else digit[0]

    return _CHANNEL_NUMBERS.sub(lambda phrase: re.sub(r"\d", number, phrase[0]), text)


def _inverses(
    fitted: Sequence[InverseCurve], measurements: Sequence[Measurement], selection: Selection, points: int
) -> Iterator[InverseCurve]:
    """A copy has its original's sensor. A silent channel or a mix has none, which a straight line stands for."""
    tracks, whole = selection.tracks, selection.whole
    own = dict(zip(tracks.kept, fitted, strict=True))
    for c in range(tracks.count):
        derived = tracks.derived.get(c)
        if c in own:
            yield replace(own[c], channel=c)
        elif derived and len(derived.parents) == 1:
            copy = _copied(own[derived.parents[0]], c, derived)
            if measurements:
                measured = measurements[tracks.kept.index(derived.parents[0])].scaled(
                    derived.weights.sum(), derived.offset
                )
                copy = inverse_curve(c, Chain.of(copy), measured, copy.distortion, copy.clipped_share, points)
            yield copy
        else:
            low, high = float(whole.low[c]), float(whole.high[c])
            if derived is None:
                low, high = min(low, float(whole.low.min())), max(high, float(whole.high.max()))
            x = np.linspace(low, high, points)
            line = Spline(np.repeat([low, high], 2), np.array([low, high]), 1)
            yield InverseCurve(c, (low, high), line, x, x, 0.0, 0.0, None, None)


def _copied(curve: InverseCurve, channel: int, copy: Derived) -> InverseCurve:
    gain = float(copy.weights.sum())
    order = slice(None, None, 1 if gain > 0 else -1)
    spline = curve.spline
    low, high = (gain * np.array(curve.domain) + copy.offset)[order].tolist()
    lower, upper = [
        None if rail is None else gain * rail + copy.offset for rail in (curve.lower_rail, curve.upper_rail)
    ][order]
    return replace(
        curve,
        channel=channel,
        domain=(low, high),
        spline=Spline((gain * spline.knots + copy.offset)[order], gain * spline.coefficients[order], spline.degree),
        x=(gain * curve.x + copy.offset)[order],
        y=gain * curve.y[order],
        lower_rail=lower,
        upper_rail=upper,
    )


def _cluster(cluster: Cluster, selection: Selection, reference: int) -> Cluster:
    tracks = selection.tracks
    own = {tracks.kept[curve.channel]: curve for curve in cluster.curves}
    curves = [
        replace(own[c], channel=c) if c in own else _left_out_curve(c, own, selection, reference)
        for c in range(tracks.count)
        if own and c != reference
    ]
    # A mix hears a source once through each of its parts, and is given the delay of the largest.
    delays = cluster.delays and tuple(
        cluster.delays[int(np.abs(row).argmax())] if row.any() else 0.0 for row in tracks.spread
    )
    return replace(cluster, curves=tuple(curves), delays=delays)


def _left_out_curve(channel: int, own: dict[int, Curve], selection: Selection, reference: int) -> Curve:
    """φ of a sum of channels is that sum of their curves."""
    silence = Derived(np.zeros(selection.tracks.count), float(selection.whole.rest[channel]))
    derived = selection.tracks.derived.get(channel, silence)
    parts = [(derived.weights[c], own[c]) for c in derived.parents if c != reference]
    like = [curve for _, curve in parts] or [next(iter(own.values()))]
    low, high = max(curve.domain[0] for curve in like), min(curve.domain[1] for curve in like)
    if low >= high:
        low, high = like[0].domain
    knots = np.unique(np.clip(np.concatenate([[low, high], *(curve.spline.knots for curve in like)]), low, high))
    sites = np.unique(np.interp(np.linspace(0, len(knots) - 1, _MIX_POINTS), np.arange(len(knots)), knots))
    values = derived.offset + derived.weights[reference] * sites + sum(weight * curve(sites) for weight, curve in parts)
    phi, x = make_interp_spline(sites, values, 1), np.linspace(low, high, len(like[0].x))
    slope = float(derived.weights[reference] + sum(weight * curve.slope_at_zero for weight, curve in parts))
    support = like[0].support and (max(like[0].support[0], low), min(like[0].support[1], high))
    residual = support and float(np.linalg.norm([weight * (curve.residual or 0.0) for weight, curve in parts]))
    band = None
    if like[0].band:
        margins = sum((abs(weight) * _margin(curve, x) for weight, curve in parts), np.zeros(len(x)))
        band = Band(phi(x) - margins, phi(x) + margins)
    return Curve(channel, (low, high), Spline(phi.t, phi.c, 1), x, phi(x), slope, support, residual, band)


def _margin(curve: Curve, x: Floats) -> Floats:
    assert curve.band
    return np.interp(x, curve.x, np.maximum(curve.band.high - curve.y, curve.y - curve.band.low))
