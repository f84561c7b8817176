"""What a person reads on standard error. Standard output is left to the result."""

import math
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import cache
from typing import Any

from pnlcore.result import AudioInfo, Stream
from service.task import Outcome

COMPILING = "compiling"
"""The stage that is reported whenever a kernel is compiled."""

_NO_DISTORTION = 1e-6  # what rounding leaves of a straight line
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
def progress_bar() -> Iterator[Callable[..., None]]:
    """Takes the stage, the share that is done and, if not the stage's, a text. Also says why a first run is slow."""
    explain = cache(lambda: say("Compiling for this machine. This can take a minute, and later runs do without it."))

    def show(stage: str, share: float, text: str = "") -> None:
        if stage == COMPILING:
            explain()
        else:
            draw(text or _STAGES.get(stage, stage), share)

    with _bar() as draw:
        yield show


@contextmanager
def _bar() -> Iterator[Callable[[str, float], None]]:
    """It is drawn on a terminal only, and wiped when the work ends."""
    if not sys.stderr.isatty():
        yield lambda text, share: None
        return
    from rich import progress
    from rich.console import Console

    columns = (
        progress.BarColumn(24),
        progress.TaskProgressColumn(),
        progress.TimeElapsedColumn(),
        progress.TextColumn("{task.description}", markup=False),
    )
    console = Console(stderr=True, soft_wrap=True)
    with progress.Progress(*columns, console=console, transient=True, redirect_stdout=False) as bar:
        task = bar.add_task("Starting", total=1.0)
        yield lambda text, share: bar.update(task, completed=share, description=text)


def describe_result(result: Mapping[str, Any]) -> list[str]:
    audio, matrix, params = AudioInfo(**result["audio"]), result["mixing_matrix"], result["params"]
    channels = count(audio.channels, "channel")
    found = f"{count(result['n_sources'], 'source')} in {channels}" if result["n_sources"] else channels
    room = ", in a room" if params.get("mixture") == "convolutive" else ""
    lines = [f"{found} ({_length(audio)}, {params['method']} method{room})"]
    for cluster in result["clusters"]:
        gains = ", gains " + " ".join(f"{row[cluster['id']]:+.3f}" for row in matrix) if matrix else ""
        delays = " ".join(f"{1000 * delay:+.3f}" for delay in cluster.get("delays", ()))
        place = f"{gains}, delays {delays} ms" if delays else gains
        lines.append(f"  source {cluster['id']}: alone in {count(cluster['zone_count'], 'zone')}{place}")
    return [*lines, *_sensors(result)]


def describe_audio(task: str, made: Stream, outcome: Outcome) -> list[str]:
    audio, share = made.audio, made.restored_share
    done = (
        "Separated " + count(audio.channels, "source")
        if task == "separate"
        else "Linearised " + count(audio.channels, "channel")
    )
    restored = f", and restored the {_percent(share)} of samples that were clipped" if share else ""
    sensors = _sensors(replace(made.identification, zones=()).to_dict()) if made.identification else []
    return [f"{done} ({_length(audio)}){restored}", *sensors, f"  {_level(outcome.peak or 0.0, outcome.gain or 1.0)}"]


def _sensors(result: Mapping[str, Any]) -> list[str]:
    lines = []
    for curve in result["inverse_nonlinearities"] or ():
        facts = [f"{_percent(curve['distortion'])} distortion"] if curve["distortion"] >= _NO_DISTORTION else []
        facts += [f"{_percent(curve['clipped_share'])} of samples clipped"] if curve["clipped_share"] else []
        facts = facts or ["no distortion found"]
        facts += [f"high-pass at {curve['high_pass']['corner_hz']:.3g} Hz"] if "high_pass" in curve else []
        left_out = curve["channel"] in result.get("left_out_channels", ())
        lines.append(f"  channel {curve['channel']}: {'left out of the fit' if left_out else ', '.join(facts)}")
    return lines


def _level(peak: float, gain: float) -> str:
    if not peak:
        return "peak 0: the output is silent"
    level = f"peak {peak:.3g} ({20 * math.log10(peak):+.1f} dBFS)"
    if gain != 1:
        return f"{level}, lowered to fit by a gain of {gain:.4g} ({20 * math.log10(gain):.2f} dB)"
    return (
        f"{level}: above full scale, so a later conversion would clip it. --bits 24 lowers it to fit"
        if peak > 1
        else level
    )


def _length(audio: AudioInfo) -> str:
    return f"{audio.frames / audio.sample_rate:.1f} s at {audio.sample_rate} Hz"


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def _percent(share: float) -> str:
    return f"{100 * share:.1f}%" if share >= 0.001 or not share else "under 0.1%"
