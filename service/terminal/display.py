"""What a person reads on standard error. Standard output is left to the result."""

import math
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache

COMPILING = "compiling"
"""The stage that is reported whenever a kernel is compiled."""

_KINDS = {"clipping": "clipped", "saturation": "saturated", "wrap_around": "wrapped around"}

_STAGES = {
    "decoding": "Reading the audio",
    "aligning": "Lining the files up",
    "checking": "Checking the levels",
    "damage": "Looking for overloads",
    "sensors": "Measuring the distortion",
    "sources": "Counting the sources",
    "zones": "Finding where each source is alone",
    "clustering": "Telling the sources apart",
    "curves": "Fitting the curves",
    "inversion": "Measuring the distortion",
    "takes": "Measuring the takes",
    "pooling": "Pooling the takes",
    "audio": "Making the audio",
    "writing": "Writing the result",
    "drawing": "Drawing the figure",
}


def say(*lines: str) -> None:
    for line in lines:
        print(printable(line), file=sys.stderr)


def printable(line: str) -> str:
    """Control characters are shown as escapes, so that a file name can neither break a line nor drive the terminal."""
    return "".join(each if each.isprintable() else ascii(each)[1:-1] for each in line)


def compile_notice() -> Callable[[], None]:
    """A function that says why a first run is slow, the first time that it is called."""
    return cache(lambda: say("Compiling for this machine. This can take a minute, and later runs do without it."))


@contextmanager
def progress_bar() -> Iterator[Callable[..., None]]:
    """Takes the stage, the share that is done and, if not the stage's, a text. Also says why a first run is slow."""
    explain = compile_notice()

    def show(stage: str, share: float, text: str = "") -> None:
        if stage == COMPILING:
            explain()
        else:
            draw(text or _STAGES.get(stage, stage.capitalize()), share)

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


def overload(kind: str, repairable: bool) -> str:
    return _KINDS.get(kind, kind) + ("" if repairable else ", cannot be repaired")


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def duration(seconds: float) -> str:
    if seconds < 0.095:
        return f"{math.ceil(1000 * seconds)} ms"
    if seconds < 59.95:
        return f"{seconds:.1f} s"
    minutes, rest = divmod(round(seconds), 60)
    return f"{minutes} min {rest:02} s"


def clock(seconds: float) -> str:
    """A moment, as --span takes it."""
    minutes, hundredths = divmod(round(100 * seconds), 6000)
    start = f"{minutes // 60}:{minutes % 60:02}" if minutes >= 60 else str(minutes)
    return f"{start}:{hundredths / 100:05.2f}"
