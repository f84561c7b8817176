"""Find the line-up tone that a recorder or a mixer put before or after the programme."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from pnlcore.numerics.arrays import Bools, Floats
from pnlcore.numerics.runs import runs_of
from pnlcore.recording.recording import Recording
from pnlcore.recording.views import Span
from pnlcore.result import Notice

_QUIET = 1e-3  # of the mean power: a slice below this is a pause
_STEP = 0.12  # most that the power changes from one slice to the next, which a tone of 100 Hz nearly reaches
_RIPPLE = 0.02  # of the power within a tone, beside what whole slices cut off its cycles; no player holds a note so
_PIECE_SLICES = 5  # the idents of broadcasters interrupt the tone every 250 ms
_LEAST_SECONDS = 0.45  # of tone, and of programme
_LOWEST_HZ = 80.0  # below lies mains hum
_SPECTRUM_SLICES = 16
_LOBE = 5  # bins to each side that hold a steady sine under the window
_FUNDAMENTAL = 0.8  # of the power: a square wave has 0.81
_APERIODIC = 1e-3  # of the power
_PURE = 1e-5  # of the power: fewer overtones than this, and the tone has not been bent
_GOES_ON = 0.25  # of the tone's power at its frequency, in what follows: it is a drone or a hum, and belongs there

Read = Callable[[int, int], Floats]


@dataclass(frozen=True)
class Tone:
    span: Span
    hertz: float
    pure: bool
    """Whether it is a plain sine, as one that was put in after the sensors is."""


def find_tones(recording: Recording) -> list[Tone]:
    """At most one at each end. A recording that holds nothing else has none."""
    size, (rate, frames) = recording.slice_frames, (recording.info.sample_rate, recording.info.frames)
    power = recording.slice_power[: frames // size].sum(axis=1)
    if len(power) * size < 2 * _LEAST_SECONDS * rate or not power.any():
        return []
    sounding, end = power > _QUIET * power.mean(), len(power) * size

    def backwards(start: int, stop: int) -> Floats:
        return recording.read(max(end - stop, 0), end - start)[::-1]

    head, tail = _leading(power, recording.read, size, rate), _leading(power[::-1], backwards, size, rate)
    first, last = head.span[1] if head else 0, end - tail.span[1] if tail else end
    if sounding[first // size : max(last, 0) // size].sum() * size < _LEAST_SECONDS * rate:
        return []
    return [*filter(None, [head, tail and Tone((last, frames), tail.hertz, tail.pure)])]


def tone_notice(tones: list[Tone], sample_rate: int) -> Notice:
    places = " and ".join(
        f"{tone.hertz:.0f} Hz from {tone.span[0] / sample_rate:.1f} to {tone.span[1] / sample_rate:.1f} s"
        for tone in tones
    )
    return Notice(
        "line_up_tone",
        f"There is a line-up tone ({places}). It is not taken for a source, nor for an overload.",
    )


def _leading(power: Floats, read: Read, size: int, rate: int) -> Tone | None:
    """Steady pieces of tone from the start on, with nothing but pauses and fades between them."""
    quiet = power <= _QUIET * power.mean()
    pieces: list[tuple[int, int, float, bool]] = []
    reached = 0
    for start, stop in _steady_runs(power, quiet):
        if (
            np.count_nonzero(~quiet[reached : start - _fade(power[:start][::-1], quiet[:start][::-1], power[start])])
            > 2
        ):
            break
        length = min(_SPECTRUM_SLICES, stop - start - 2)  # one pitch may follow another at the same level
        first, last = (_sine(read(at * size, (at + length) * size), rate) for at in (start + 1, stop - 1 - length))
        if first is None or last is None:
            break
        inner, cut_off = power[start + 1 : stop - 1], rate / (np.pi * min(first[0], last[0]) * size)
        if np.ptp(np.quantile(inner, [0.1, 0.9])) > (_RIPPLE + cut_off) * inner.mean():
            break
        pieces.append((start, stop, *last))
        reached = stop + _fade(power[stop:], quiet[stop:], power[stop - 1])
    if sum(stop - start for start, stop, _, _ in pieces) * size < _LEAST_SECONDS * rate or reached >= len(power):
        return None
    _, stop, hertz, _ = pieces[-1]
    inside, after = read((stop - 4) * size, (stop - 1) * size), read(reached * size, (reached + 16) * size)
    if _power_at(after, hertz / rate) > _GOES_ON * _power_at(inside, hertz / rate):
        return None
    edge = reached * size if quiet[reached] else _edge(read, (stop - 1) * size, size, hertz / rate)
    return Tone((0, edge), pieces[0][2], all(piece[3] for piece in pieces))


def _steady_runs(power: Floats, quiet: Bools) -> Iterator[Span]:
    linked = (np.abs(np.diff(power)) < _STEP * power[1:]) & ~quiet[1:]
    starts, stops = runs_of(linked).T
    long = stops + 1 - starts >= _PIECE_SLICES
    return zip(starts[long].tolist(), (stops[long] + 1).tolist(), strict=True)


def _fade(power: Floats, quiet: Bools, level: float) -> int:
    """The slices in which the power falls from `level` to a pause. 0 where it does not."""
    length = int(quiet.argmax()) if quiet.any() else 0
    return length if (np.diff(power[:length], prepend=level) < 0).all() else 0


def _sine(x: Floats, rate: int) -> tuple[float, bool] | None:
    """The frequency in the loudest channel and whether all are pure, if each channel is one steady tone or quiet."""
    window = np.kaiser(len(x), 12.0)[:, None]
    spectra = np.abs(np.fft.rfft((x - x.mean(axis=0)) * window, axis=0).T) ** 2
    bins, total = np.arange(spectra.shape[1]), spectra.sum()
    fundamental = periodic = hertz = 0.0
    for spectrum in spectra[np.argsort(spectra.sum(axis=1))]:
        lobe = np.abs(bins - spectrum.argmax()) <= _LOBE
        if spectrum[lobe].any():
            pitch = max(float(np.average(bins[lobe], weights=spectrum[lobe])), 1.0)
            fundamental += spectrum[lobe].sum()
            periodic += spectrum[np.abs(bins - np.round(bins / pitch) * pitch) <= _LOBE].sum()
            hertz = pitch * rate / len(x)
    if hertz < _LOWEST_HZ or fundamental < _FUNDAMENTAL * total or total - periodic > _APERIODIC * total:
        return None
    return hertz, periodic - fundamental < _PURE * total


def _power_at(x: Floats, cycles_a_frame: float) -> float:
    phasor = np.exp(2j * np.pi * cycles_a_frame * np.arange(len(x)))
    return float((np.abs(phasor @ (x - x.mean(axis=0)) / len(x)) ** 2).sum())


def _edge(read: Read, last: int, size: int, cycles_a_frame: float) -> int:
    """The first frame at which the sine that sounds up to frame `last` no longer goes on."""
    x = read(last - 2 * size, last + 3 * size).astype(float)
    phase = 2 * np.pi * cycles_a_frame * np.arange(len(x))
    basis = np.stack([np.cos(phase), np.sin(phase), np.ones(len(x))], axis=1)
    error = np.abs(x - basis @ np.linalg.lstsq(basis[: 2 * size], x[: 2 * size])[0]).max(axis=1)
    beyond = error[2 * size :] > 2 * error[: 2 * size].max() + 0.02 * x[: 2 * size].std(axis=0).max()
    return last + (int(beyond.argmax()) if beyond.any() else size)
