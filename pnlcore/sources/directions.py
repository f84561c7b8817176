"""Count the sources and find their directions: the columns of the mixing matrix."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from pnlcore.chain.curve import Linearizer
from pnlcore.errors import InputError
from pnlcore.numerics.arrays import Floats, Progress
from pnlcore.numerics.threads import in_order
from pnlcore.params import MAX_SOURCES
from pnlcore.recording.masking import clear_of_rails
from pnlcore.recording.passages import draw_runs
from pnlcore.recording.recording import BLOCK_SAMPLES, Recording
from pnlcore.sources.patches import Patches, find_patches
from pnlcore.sources.peaks import SIGNIFICANT, Peak, find_peaks

_STRETCH_SECONDS = 8.0  # each stretch is searched alone, so that an hour of others cannot drown a short remark
_SAME_SOURCE = np.cos(np.radians(2.0))  # peaks closer than this are one source
_EVIDENCE_PER_LOG_STRETCH = 0.5  # more stretches give chance more tries
_PLAUSIBLE = 2.2  # enough evidence where the channels' rank says that a source is missing
_DOUBTFUL = 0.78  # evidence within this factor of the threshold makes the count uncertain
_FAINTEST = 1e-5  # share of the power under which a peak is no source
_FAINTEST_IN_ONE_CHANNEL = 2e-3  # a channel's own noise and distortion point along it, so more is asked there
_ONE_CHANNEL = 0.995
_UNSPANNED = 1e-4  # share of the power outside the sources' span from which the rank says that
_QUADRATURE = 0.001  # mixtures that fit a matrix give 0.0001 or less; an echo 20 dB down gives 0.003
_LEAST_SCALE = float(np.finfo(np.float32).tiny)
_SPARE_PATCHES = 4096


@dataclass(frozen=True, eq=False)
class Directions:
    columns: Floats
    """(channels, sources), unit columns, for channels scaled to unit power."""
    scales: Floats
    """The root mean square of each linearised channel."""
    counted: int
    """The number of sources that the data show, whatever number was asked for."""
    doubtful: bool
    unspanned: float
    """Share of the power that no mixture of the sources explains."""
    stirring: float
    """The part of that which is no noise: it is not white, and it comes and goes."""
    out_of_phase: bool
    """Whether there is a steady delay, echo or filter between the channels."""
    misfit: float


def find_directions(
    recording: Recording, linearize: Linearizer, band: float, n_sources: int | None, progress: Progress
) -> Directions:
    info = recording.info
    longest = min(_STRETCH_SECONDS * info.sample_rate, 4 * BLOCK_SAMPLES / info.channels)
    edges = np.linspace(0, info.frames, int(np.ceil(info.frames / longest)) + 1).astype(np.int64).tolist()
    scales = channel_scales(recording, linearize)
    found: list[Peak] = []
    covariance, quadrature, best = np.zeros((info.channels, info.channels)), 0.0, 0.0
    richest: Patches | None = None

    def search(start: int, stop: int) -> tuple[int, Patches, list[Peak]]:
        x = recording.read(start, stop)
        y = linearize(x) / scales.astype(np.float32)[:, None] * clear_of_rails(recording, x)
        patches = find_patches(y, info.sample_rate, band)
        return start, patches, list(filter(_audible, find_peaks(patches)))

    for start, patches, peaks in in_order(search, pairwise(edges)):
        progress("sources", start / info.frames)
        found += peaks
        covariance += patches.covariance
        quadrature += patches.quadrature * np.trace(patches.covariance)
        best = max(best, patches.best_purity)
        richest = patches if richest is None or len(patches.power) > len(richest.power) else richest
    total = float(np.trace(covariance)) + 1e-300
    threshold = SIGNIFICANT + _EVIDENCE_PER_LOG_STRETCH * np.log(len(edges) - 1)
    candidates = _merged([peak for peak in found if peak.evidence > 0])
    sources = _chosen(candidates, threshold, covariance / total)
    if richest is None or not sources:
        raise InputError(
            "no_usable_zones",
            f"No source is heard alone often enough to be found. The best confidence seen was {best:.3f}, but a few "
            "such moments are not enough. The recording may be too short, or the channels may share no source or hold "
            "only noise. Send a few seconds of speech or music that two channels or more hear.",
        )
    doubtful = any(_DOUBTFUL < peak.evidence / threshold < 1 / _DOUBTFUL for peak in candidates)
    ranked = [peak.direction for peak in (*sources, *(peak for peak in candidates if peak not in sources))]
    columns = _completed(ranked, n_sources or len(sources), richest)
    unspanned = _unspanned(ranked[: len(sources)], covariance / total)
    stirring = _stirring(recording, linearize, scales, ranked[: len(sources)]) if unspanned > _FAINTEST else 0.0
    out_of_phase, misfit = bool(quadrature > _QUADRATURE * total), _misfit(columns, richest)
    return Directions(columns, scales, len(sources), doubtful, unspanned, stirring, out_of_phase, misfit)


def channel_scales(recording: Recording, linearize: Linearizer) -> Floats:
    """Each linearised channel's deviation, from a bounded number of slices spread over the recording's loudness."""
    size = recording.slice_frames
    loudness = recording.loudness
    order = np.argsort(loudness, kind="stable")
    # Slices are drawn in proportion to their power and weighted by its inverse, so a short remark is not missed.
    cumulative = np.cumsum(loudness[order])
    drawn = order[np.searchsorted(cumulative, (np.arange(48) + 0.5) / 48 * cumulative[-1])]
    x = np.concatenate([recording.read_padded(s * size, (s + 1) * size) for s in drawn.tolist()])
    power = linearize(x).reshape(x.shape[1], len(drawn), size).var(axis=2, dtype=float)
    estimate = (power / loudness[drawn]).mean(axis=1) * loudness.mean()
    return np.sqrt(np.where(estimate > 0, estimate, recording.slice_power.mean(axis=0))).clip(_LEAST_SCALE)


def _audible(peak: Peak) -> bool:
    return peak.power > (_FAINTEST_IN_ONE_CHANNEL if np.abs(peak.direction).max() > _ONE_CHANNEL else _FAINTEST)


def _merged(peaks: list[Peak]) -> list[Peak]:
    """One peak for each direction, the best evidence first."""
    peaks = sorted(peaks, key=lambda peak: -peak.evidence)
    merged: list[Peak] = []
    while peaks and len(merged) < 4 * MAX_SOURCES:
        head = peaks[0]
        alignment = np.array([peak.direction for peak in peaks]) @ head.direction
        mean = sum(
            cosine * peak.precision * peak.direction
            for cosine, peak in zip(alignment, peaks, strict=True)
            if abs(cosine) > _SAME_SOURCE and peak.evidence >= min(SIGNIFICANT, head.evidence)
        )
        merged.append(Peak(mean / np.linalg.norm(mean), head.evidence, head.power, head.precision))
        peaks = [peak for cosine, peak in zip(alignment, peaks, strict=True) if abs(cosine) <= _SAME_SOURCE]
    return merged


def _chosen(candidates: list[Peak], threshold: float, covariance: Floats) -> list[Peak]:
    """The significant peaks, and weaker ones that account for power outside the span of those."""
    sources = [peak for peak in candidates if peak.evidence >= threshold]
    for peak in candidates[len(sources) :] if sources else []:
        spanning = [each.direction for each in sources]
        left = _unspanned(spanning, covariance)
        if peak.evidence < _PLAUSIBLE or left < _UNSPANNED:
            break
        if _unspanned([*spanning, peak.direction], covariance) < 0.7 * left:
            sources.append(peak)
    return sources[:MAX_SOURCES]


def _misfit(columns: Floats, patches: Patches) -> float:
    """The geometric mean, by power, of the share of a nearly pure patch that lies off its nearest source."""
    off = 1 - (1 - patches.impurity) * ((columns.T @ patches.directions) ** 2).max(axis=0)
    return float(np.exp(np.average(np.log(np.maximum(off, 1e-12)), weights=patches.power)))


def _unspanned(directions: list[Floats], covariance: Floats) -> float:
    span = np.linalg.qr(np.array(directions).T)[0]
    return max(float(np.trace(covariance) - np.trace(span.T @ covariance @ span)), 0.0)


def _stirring(recording: Recording, linearize: Linearizer, scales: Floats, directions: list[Floats]) -> float:
    runs, weights = draw_runs(recording, 96, 1024)
    x = runs.reshape(-1, len(scales))
    y = linearize(x) / scales[:, None] * clear_of_rails(recording, x)
    span = np.linalg.qr(np.array(directions).T)[0]
    left = (y - span @ (span.T @ y)).reshape(len(scales), *runs.shape[:2])
    coloured = (left[:, :, 1:] * left[:, :, :-1]).mean(axis=(0, 2))
    return float(weights @ coloured - 2 * max(np.quantile(coloured, 0.2), 0.0))


def _completed(ranked: list[Floats], count: int, patches: Patches) -> Floats:
    """The first `count` directions. Where the caller asks for more than there are, the patches farthest from them."""
    columns = ranked[:count]
    spare = patches.directions[:, :: 1 + len(patches.power) // _SPARE_PATCHES]
    while len(columns) < count:
        nearness = np.abs(np.array(columns) @ spare).max(axis=0)
        if nearness.min() > _SAME_SOURCE:
            raise InputError(
                "too_few_sources",
                f"n_sources is {count}, but the recording shows only {len(columns)} distinct directions. "
                "Lower n_sources, or leave it out to have it estimated.",
            )
        columns.append(spare[:, nearness.argmin()])
    return np.array(columns).T
