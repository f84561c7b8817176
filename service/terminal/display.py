"""What a person reads on standard error. Standard output is left to the result."""

import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from pnlcore.numerics.arrays import Progress, no_progress
from pnlcore.result import AudioInfo

_STAGES = {
    "decoding": "Reading the audio",
    "checking": "Checking the audio",
    "sensors": "Fitting the sensors",
    "sources": "Counting the sources",
    "zones": "Finding single-source zones",
    "clustering": "Clustering the zones",
    "curves": "Fitting the curves",
    "inversion": "Inverting the sensors",
    "audio": "Making the audio",
    "writing": "Writing the result",
    "drawing": "Drawing the figure",
}


def say(*lines: str) -> None:
    """Control characters are shown as escapes, so that a file name can neither break a line nor drive the terminal."""
    for line in lines:
        print("".join(each if each.isprintable() else ascii(each)[1:-1] for each in line), file=sys.stderr)


@contextmanager
def progress_bar() -> Iterator[Progress]:
    """A bar that is drawn on a terminal only, and wiped when the work ends."""
    if not sys.stderr.isatty():
        yield no_progress
        return
    from rich import progress
    from rich.console import Console

    columns = (
        progress.BarColumn(24),
        progress.TaskProgressColumn(),
        progress.TimeElapsedColumn(),
        progress.TextColumn("{task.description}", markup=False),
    )
    with progress.Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        task = bar.add_task("Starting", total=1.0)
        yield lambda stage, share: bar.update(task, completed=share, description=_STAGES.get(stage, stage))


def describe_result(result: Mapping[str, Any]) -> list[str]:
    audio, matrix = AudioInfo(**result["audio"]), result["mixing_matrix"]
    lines = [
        f"{_count(result['n_sources'], 'source')} in {audio.channels} channels "
        f"({_length(audio)}, {result['params']['method']} method)"
    ]
    for cluster in result["clusters"]:
        gains = ", gains " + " ".join(f"{row[cluster['id']]:+.3f}" for row in matrix) if matrix else ""
        lines.append(f"  source {cluster['id']}: alone in {_count(cluster['zone_count'], 'zone')}{gains}")
    for curve in result["inverse_nonlinearities"] or ():
        clipped = f", {_percent(curve['clipped_share'])} of samples clipped" if curve["clipped_share"] else ""
        lines.append(f"  channel {curve['channel']}: {_percent(curve['distortion'])} distortion{clipped}")
    return lines


def describe_audio(task: str, audio: AudioInfo, restored_share: float | None) -> list[str]:
    done = (
        f"Separated {_count(audio.channels, 'source')}"
        if task == "separate"
        else f"Linearised {audio.channels} channels"
    )
    restored = f", and restored the {_percent(restored_share)} of samples that were clipped" if restored_share else ""
    return [f"{done} ({_length(audio)}){restored}"]


def _length(audio: AudioInfo) -> str:
    return f"{audio.frames / audio.sample_rate:.1f} s at {audio.sample_rate} Hz"


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def _percent(share: float) -> str:
    return f"{100 * share:.1f}%" if share >= 0.001 or not share else "under 0.1%"
