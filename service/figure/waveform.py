"""A short stretch of the waveform, as recorded and as linearize gives it back."""

from typing import TYPE_CHECKING

import numpy as np

from pnlcore.hosting import Calibration, Floats, Samples, preview

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_RESTORED_SECONDS = 0.8  # around the loudest place: restoration needs the sound on either side
_SHOWN_SECONDS = 0.03
_BEFORE, _AFTER = "#30343A", "#D55E00"


def before_and_after(samples: Samples, sample_rate: int, rig: Calibration, envelope: Floats) -> tuple[Floats, int]:
    """(3, frames) of seconds, recorded and linear samples, where a loud passage changes most; and their channel."""
    frames, size = samples.shape[0], round(_RESTORED_SECONDS * sample_rate)
    swing = np.ptp(envelope, axis=1)
    loudness = (swing / np.maximum(swing.max(axis=1, keepdims=True), 1e-30)).sum(axis=0)
    around = np.convolve(loudness, np.ones(min(1 + size * len(loudness) // (4 * frames), len(loudness))), "same")
    start = max(min(int(around.argmax()) * frames // len(loudness) - size // 2, frames - size), 0)
    before = np.asarray(samples[start : start + size], dtype=np.float32)
    after = preview(before, sample_rate, rig)
    change = ((after - before).astype(float) / np.maximum(swing.max(axis=1), 1e-30)) ** 2
    channel, shown = int(change.sum(axis=0).argmax()), min(round(_SHOWN_SECONDS * sample_rate), len(before))
    total = np.append(0, np.cumsum(change[:, channel] + 1e-9 * before[:, channel].astype(float) ** 2))
    places = int(np.argmax(total[shown:] - total[:-shown])) + np.arange(shown)
    return np.array([(start + places) / sample_rate, before[places, channel], after[places, channel]]), channel


def draw_waveform(axes: "Axes", stretch: Floats, channel: int) -> None:
    seconds, before, after = stretch
    milliseconds = 1000 * (seconds - seconds[0])
    axes.plot(milliseconds, after, color=_AFTER, linewidth=1.1, label="repaired")
    axes.plot(milliseconds, before, color=_BEFORE, linewidth=1.1, label="as recorded")
    axes.set_title("Before and after", loc="left", fontsize=11, y=1)
    axes.set(xlabel=f"milliseconds from {seconds[0]:.2f} s", ylabel=f"channel {channel}")
    axes.margins(x=0)
    axes.legend(frameon=False, fontsize=8, ncols=2, loc="lower right", bbox_to_anchor=(1, 1), borderaxespad=0)
