"""The part of a recording that the stages get: the channels that sensors recorded, without a line-up tone."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass

import numpy as np

from pnlcore.damage.damage_map import Stretch
from pnlcore.damage.overflow_search import find_overflows
from pnlcore.damage.overflows import put_back
from pnlcore.errors import InputError
from pnlcore.estimation.fitting import fit_sensors
from pnlcore.numerics.arrays import no_progress
from pnlcore.params import Params, resolve
from pnlcore.pipeline.identifying import identified
from pnlcore.pipeline.notebook import noted
from pnlcore.recording.checks import open_recording
from pnlcore.recording.line_up import Tone, find_tones, tone_notice
from pnlcore.recording.recording import Recording
from pnlcore.recording.tracks import Derived, Tracks, explanations, is_usual_mix, plain_tracks
from pnlcore.recording.views import Picked, Silenced
from pnlcore.result import Identification, Notice

_TRIAL_SECONDS = 10.0  # of the loudest passage, on which an explanation of the channels is tried
_MOST_TRIALS = 4
_DISTORTED = 0.01  # a linear sensor's estimate stays well under this
_CLEARLY_BETTER = 0.5  # of the misfit: what it takes to prefer an explanation that is less like a mixer's


@dataclass(frozen=True, eq=False)
class Selection:
    stored: Recording
    """As it was given."""
    whole: Recording
    """With the samples that overflowed put back."""
    overflows: list[Stretch]
    recording: Recording
    """The kept channels, with the tones silenced."""
    tracks: Tracks
    tones: list[Tone]

    @property
    def warnings(self) -> list[Notice]:
        tones = [tone_notice(self.tones, self.whole.info.sample_rate)] if self.tones else []
        return [*tones, *self.tracks.notices()]

    def reference(self, asked: int) -> int:
        """Among the kept channels, the one that is or stands in for the reference channel."""
        if asked >= self.tracks.count:
            raise InputError(
                "invalid_param",
                f"'reference_channel' is {asked}, but the recording has {self.tracks.count} channels, counted from 0.",
            )
        parts = np.flatnonzero(self.tracks.spread[asked])
        return int(parts[0]) if len(parts) == 1 else 0

    def with_tones(self) -> Recording:
        return _kept(self.whole, self.tracks)


def select_tracks(stored: Recording, params: Params, *, needs_pair: bool) -> Selection:
    """`needs_pair` is for a task that compares channels, and so is better off with a quieter copy than with none."""
    whole, overflows = _without_overflows(stored) if params.fits_sensors_first and params.is_sound else (stored, [])
    tones, recording = _without_tones(whole) if params.is_sound else ([], whole)
    tracks = plain_tracks(recording, params.reference_channel)
    spare = 0 if params.stimulus == "sine" else len(tracks.kept) - 1 - needs_pair
    if spare > 0 and (ways := [way for way in explanations(recording, tracks) if len(way) <= spare]):
        tracks = tracks.also(_true_way(recording, tracks, ways))
    return Selection(stored, whole, overflows, _kept(recording, tracks), tracks, tones)


def select_as_calibrated(stored: Recording, left_out: Collection[int], is_sound: bool) -> Selection:
    """Leave out the channels that the calibration left out, as far as they are still silent, copies or mixes."""
    whole, overflows = _without_overflows(stored) if is_sound else (stored, [])
    tones, recording = _without_tones(whole) if is_sound else ([], whole)
    tracks = Tracks(whole.info.channels)
    if left_out:
        plain = plain_tracks(recording, min(set(range(tracks.count)) - set(left_out)))
        copies = {c: each for c, each in plain.derived.items() if c in left_out}
        tracks = Tracks(tracks.count, tuple(c for c in plain.silent if c in left_out), copies)
        tracks = tracks.also(next(iter(explanations(recording, tracks, left_out)), {}))
    return Selection(stored, whole, overflows, _kept(recording, tracks), tracks, tones)


def _without_overflows(stored: Recording) -> tuple[Recording, list[Stretch]]:
    overflows, stretches = noted("overflows", stored, lambda: find_overflows(stored))
    return put_back(stored, overflows), list(stretches)


def _without_tones(whole: Recording) -> tuple[list[Tone], Recording]:
    tones = find_tones(whole)
    if not tones:
        return tones, whole
    silenced = Silenced(whole.samples, [tone.span for tone in tones])
    return tones, open_recording(silenced, whole.info.sample_rate, to_identify=False)


def _kept(recording: Recording, tracks: Tracks) -> Recording:
    if not tracks.left_out:
        return recording
    return open_recording(Picked(recording.samples, tracks.kept), recording.info.sample_rate, to_identify=False)


def _true_way(recording: Recording, tracks: Tracks, ways: list[dict[int, Derived]]) -> Mapping[int, Derived]:
    """A sum of distorted channels was made after the sensors. A sum of linear ones may be a sensor's own channel."""
    first, *others = ways[: 1 if is_usual_mix(ways[0]) else _MOST_TRIALS]
    best, least = _tried(recording, tracks, first)
    for way in others if least else ():
        sums, misfit = _tried(recording, tracks, way)
        if misfit and misfit < _CLEARLY_BETTER * least:
            best, least = sums, misfit
    return best


def _tried(recording: Recording, tracks: Tracks, way: dict[int, Derived]) -> tuple[dict[int, Derived], float]:
    """Those of the sums that were made after the sensors, and the misfit of the rest. 0 is none to compare."""
    kept = [c for c in tracks.kept if c not in way]
    found = _trial(recording, kept)
    if found is None:
        return {}, np.inf
    bent = {kept[each.channel] for each in found.inverse_nonlinearities or () if each.distortion > _DISTORTED}
    if found.n_sources and found.params["mixture"] == "convolutive":  # no microphone hears an exact sum of others
        bent = set(kept)
    clipped = {c for c in kept if recording.clipped_share[c]}
    sums = {c: each for c, each in way.items() if set(each.parents) & (bent if each.clips else bent | clipped)}
    return sums, found.diagnostics.misfit if sums and found.n_sources else 0.0


def _trial(recording: Recording, channels: list[int]) -> Identification | None:
    rate, size = recording.info.sample_rate, recording.slice_frames
    energy = np.cumsum(recording.slice_power[:, channels].sum(axis=1))
    slices = min(round(_TRIAL_SECONDS * rate / size), len(energy))
    first = int((energy[slices - 1 :] - np.r_[0, energy[:-slices]]).argmax())
    passage = recording.read(first * size, (first + slices) * size)[:, channels]
    try:
        measured = fit_sensors(open_recording(passage, rate), no_progress, measure=True)
        return identified(*measured, resolve({})[0], no_progress, needs_sources=False)[0]
    except InputError:
        return None
