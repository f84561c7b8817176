"""The `pnlsca` command. Each command imports what it needs when it runs, so that --help answers at once."""

import gc
import glob
import os
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

if TYPE_CHECKING:
    from service.terminal.each import Batch

app = typer.Typer(add_completion=False, no_args_is_help=True, rich_markup_mode=None, pretty_exceptions_enable=False)

# The order of a sum depends on the number of threads, and results must equal those of the service's workers.
_THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")
_OBJECTS_BETWEEN_COLLECTIONS = 200_000

Files = Annotated[
    list[Path] | None,
    typer.Argument(
        metavar="FILE", help="One file, or one mono file for each channel in order. With --each, files and folders."
    ),
]
Params = Annotated[
    str | None, typer.Option(metavar="JSON", help="""Params as JSON, such as '{"method": "paper"}', or @FILE.""")
]
Calibration = Annotated[
    Path | None, typer.Option(metavar="JSON_FILE", help="A result of identify, to apply without estimating again.")
]
Plot = Annotated[Path | None, typer.Option(metavar="PNG", help="Also draw what was found.")]
Wav = Annotated[Path, typer.Option("--output", "-o", metavar="WAV", help="The file to write.")]
Audio = Annotated[
    str,
    typer.Option(
        "--output", "-o", metavar="PATH", help="A .wav or .flac file, one with the input's extension, or a folder."
    ),
]
Each = Annotated[bool, typer.Option("--each", help="Treat every file as a recording of its own. -o is a folder.")]
From = Annotated[
    Path | None, typer.Option("--from", metavar="LIST", help="Take the files from a list: lines, CSV or JSON Lines.")
]
Recursive = Annotated[bool, typer.Option("--recursive", help="With --each, go into folders and mirror them.")]
Resume = Annotated[bool, typer.Option("--resume", help="Pass over what is done and has not changed.")]
Shard = Annotated[str | None, typer.Option(metavar="K/N", help="Take a fixed Nth of the files, with K from 0.")]
Loudness = Annotated[float | None, typer.Option(metavar="LUFS", help="The output's loudness, such as -16.")]
Align = Annotated[bool, typer.Option("--align", help="The files are from separate devices: line them up first.")]
Sources = Annotated[int | None, typer.Option(metavar="N", help="The number of sources. [default: estimated]")]
Channels = Annotated[str | None, typer.Option(metavar="LIST", help="The channels to use, from 0, such as 0,2 or 2-5.")]
Stream = Annotated[str | None, typer.Option(metavar="N|all", help="The audio stream of a container to read, from 0.")]
Rate = Annotated[float | None, typer.Option(metavar="HZ", help="For data in CSV, .npy or .mat that states none.")]
Stimulus = Annotated[
    str | None, typer.Option(metavar="sound|sine|data", help="What went through the device. sine is a test tone.")
]
LinearChannels = Annotated[
    str | None, typer.Option(metavar="LIST", help="Channels that are known to be straight, such as a loopback.")
]
Report = Annotated[
    Path, typer.Option("--output", "-o", metavar="FILE", help="Write here, not to standard output.", show_default=False)
]
Bits = Annotated[int | None, typer.Option(metavar="16|24|32", help="32 is float. [default: 32 for WAV, 24 for FLAC]")]
Format = Annotated[
    str | None,
    typer.Option(
        "--format",
        metavar="wav|flac|source",
        help="Where -o has no extension to tell it. source is the input's own format, with its picture and tags.",
    ),
]
FitPeaks = Annotated[
    str | None,
    typer.Option(
        metavar="lower|ride|limit",
        help="Where the repaired peaks pass full scale, turn down the whole file, the loud phrases, or only the peaks.",
    ),
]
RepairUnsure = Annotated[
    bool, typer.Option("--repair-unsure", help="Also repair what may be an overload, where the signs are weak.")
]


def _batch(
    paths: list[Path] | None, listed_in: Path | None, shard: str | None, recursive: bool = False, resume: bool = False
) -> "Batch":
    from service.terminal.each import Batch
    from service.terminal.listing import Archive

    if not paths and not listed_in:
        raise typer.BadParameter("Name a file, or a list of them with --from.")
    return Batch(Archive(paths or [], listed_in, shard), recursive, resume)


def _show_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print(f"pnlsca {version('pnl-sca')}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version and exit.")
    ] = False,
) -> None:
    """Measure how devices distort, repair overloaded audio, and separate sources.

    \b
    To try it:
      pnlsca example --clipped -o take.wav
      pnlsca inspect take.wav
      pnlsca linearize take.wav -o repaired.wav
    """


@app.command()
def inspect(
    paths: Annotated[
        list[Path] | None, typer.Argument(metavar="PATH", help="Files, and folders to search to any depth.")
    ] = None,
    kind: Annotated[
        str | None,
        typer.Option("--format", metavar="table|json|jsonl|csv|labels", help="labels is for Audacity."),
    ] = None,
    output: Report = Path("-"),
    plot: Annotated[
        str | None, typer.Option(metavar="PATH", help="Draw the overloads: in a PNG, or in a folder for several files.")
    ] = None,
    repair_unsure: Annotated[
        bool, typer.Option("--repair-unsure", help="Also list what linearize would repair with this flag.")
    ] = False,
    channels: Channels = None,
    audio_stream: Stream = None,
    rate: Rate = None,
    listed_in: From = None,
    resume: Resume = False,
    shard: Shard = None,
    params: Params = None,
) -> None:
    """Say which recordings are overloaded, and where."""
    from service.terminal import inspecting

    flags = {"channels": channels, "audio_stream": audio_stream, "sample_rate": rate, "repair_unsure": repair_unsure}
    inspecting.inspect(_batch(paths, listed_in, shard).archive, output, kind, flags, params, plot, resume)


@app.command()
def linearize(
    output: Audio,
    files: Files = None,
    span: Annotated[
        list[str] | None,
        typer.Option(metavar="FROM-TO", help="Repair only this part, such as 62-90.5 or 1:02-1:30.5. Can be repeated."),
    ] = None,
    fit_peaks: FitPeaks = None,
    loudness: Loudness = None,
    min_distortion: Annotated[
        float | None, typer.Option(metavar="DB", help="Leave a recording whose distortion is less, such as -35.")
    ] = None,
    changes_only: Annotated[
        bool, typer.Option("--changes-only", help="Write only what the repair adds, to hear it alone.")
    ] = False,
    repair_unsure: RepairUnsure = False,
    each: Each = False,
    listed_in: From = None,
    recursive: Recursive = False,
    resume: Resume = False,
    shard: Shard = None,
    align: Align = False,
    kind: Format = None,
    bits: Bits = None,
    channels: Channels = None,
    audio_stream: Stream = None,
    rate: Rate = None,
    plot: Plot = None,
    calibration: Calibration = None,
    sources: Sources = None,
    params: Params = None,
) -> None:
    """Repair a recording that is clipped or saturated."""
    from service.terminal.commands import run

    flags: dict[str, Any] = {"n_sources": sources, "align": align}
    flags |= {"channels": channels, "audio_stream": audio_stream, "sample_rate": rate}
    flags |= {"output_bits": bits, "output_format": kind, "fit_peaks": fit_peaks, "spans": span or None}
    flags |= {"changes_only": changes_only, "repair_unsure": repair_unsure}
    flags |= {"loudness_lufs": loudness, "min_distortion_db": min_distortion}
    batch = _batch(files, listed_in, shard, recursive, resume)
    run("linearize", batch, output, flags, params=params, calibration=calibration, plot=plot, each=each)


@app.command()
def separate(
    output: Audio,
    files: Files = None,
    split: Annotated[
        bool, typer.Option("--split", help="Write one file for each source: out-0.wav, out-1.wav, ... for -o out.wav.")
    ] = False,
    remove_bleed: Annotated[
        bool, typer.Option("--remove-bleed", help="Give back each microphone's track with only its own talker.")
    ] = False,
    sum_to_reference: Annotated[
        bool, typer.Option("--sum-to-reference", help="Scale the sources so that they add up to the reference channel.")
    ] = False,
    sources: Sources = None,
    fit_peaks: FitPeaks = None,
    loudness: Loudness = None,
    repair_unsure: RepairUnsure = False,
    each: Each = False,
    listed_in: From = None,
    recursive: Recursive = False,
    resume: Resume = False,
    shard: Shard = None,
    align: Align = False,
    kind: Format = None,
    bits: Bits = None,
    channels: Channels = None,
    audio_stream: Stream = None,
    rate: Rate = None,
    plot: Plot = None,
    calibration: Calibration = None,
    params: Params = None,
) -> None:
    """Repair a recording, and separate its voices or instruments."""
    from service.terminal.commands import run

    flags: dict[str, Any] = {"n_sources": sources, "align": align}
    flags |= {"channels": channels, "audio_stream": audio_stream, "sample_rate": rate}
    flags |= {"output_bits": bits, "output_format": kind, "fit_peaks": fit_peaks, "repair_unsure": repair_unsure}
    flags |= {"sum_to_reference": sum_to_reference, "remove_bleed": remove_bleed, "loudness_lufs": loudness}
    batch = _batch(files, listed_in, shard, recursive, resume)
    run("separate", batch, output, flags, params=params, calibration=calibration, plot=plot, split=split, each=each)


@app.command()
def identify(
    files: Files = None,
    params: Params = None,
    plot: Plot = None,
    output: Annotated[
        str | None,
        typer.Option(
            "--output", "-o", metavar="FILE", help="Write here, not to standard output. A .csv file gets the curves."
        ),
    ] = None,
    sources: Sources = None,
    channels: Channels = None,
    audio_stream: Stream = None,
    rate: Rate = None,
    stimulus: Stimulus = None,
    linear_channels: LinearChannels = None,
    each: Each = False,
    listed_in: From = None,
    recursive: Recursive = False,
    resume: Resume = False,
    shard: Shard = None,
    align: Align = False,
) -> None:
    """Measure the distortion and find the sources, as JSON."""
    from service.terminal.commands import run

    flags = {"n_sources": sources, "channels": channels, "audio_stream": audio_stream, "sample_rate": rate}
    flags |= {"stimulus": stimulus, "linear_channels": linear_channels, "align": align}
    batch = _batch(files, listed_in, shard, recursive, resume)
    run("identify", batch, output, flags, params=params, plot=plot, each=each)


@app.command()
def calibrate(
    paths: Annotated[list[Path], typer.Argument(metavar="PATH", help="Takes through one device, and folders of them.")],
    output: Report = Path("-"),
    plot: Plot = None,
    stimulus: Stimulus = None,
    linear_channels: LinearChannels = None,
    channels: Channels = None,
    audio_stream: Stream = None,
    rate: Rate = None,
    params: Params = None,
) -> None:
    """Pool many takes into one calibration, as JSON."""
    from service.terminal import measuring

    flags = {"channels": channels, "audio_stream": audio_stream, "sample_rate": rate}
    flags |= {"stimulus": stimulus, "linear_channels": linear_channels}
    measuring.calibrate(paths, output, flags, params, plot)


@app.command()
def compare(
    paths: Annotated[
        list[Path], typer.Argument(metavar="JSON_FILE", help="Results of identify or calibrate, and folders of them.")
    ],
    output: Report = Path("-"),
    plot: Annotated[Path | None, typer.Option(metavar="PNG", help="Also lay the units over each other.")] = None,
) -> None:
    """Say whether a unit has changed, or which is the odd one."""
    from service.terminal import measuring

    measuring.compare(paths, output, plot)


@app.command()
def align(
    paths: Annotated[
        list[Path], typer.Argument(metavar="FILE", help="One from each device. The first sets the clock and the rate.")
    ],
    output: Annotated[
        Path | None, typer.Option("--output", "-o", metavar="FOLDER", help="Write a track for each, all of one length.")
    ] = None,
    repair: Annotated[bool, typer.Option("--repair", help="Repair each file's overloads too.")] = False,
    remove_bleed: Annotated[
        bool, typer.Option("--remove-bleed", help="Repair them, and leave each track only its own talker.")
    ] = False,
    kind: Annotated[
        str | None,
        typer.Option("--format", metavar="table|json|wav|flac", help="Of what is printed, or of the tracks."),
    ] = None,
    bits: Bits = None,
) -> None:
    """Line up the files of one event from several devices."""
    from service.terminal import aligning

    aligning.align(paths, output, kind, bits, repair, remove_bleed)


@app.command()
def live(
    rate: Annotated[int, typer.Option(metavar="N", min=1000, max=768_000, help="Samples a second in each channel.")],
    channels: Annotated[int, typer.Option(metavar="N", min=1, max=8, help="Interleaved channels.")] = 1,
    encoding: Annotated[
        Literal["pcm_s16le", "pcm_f32le", "pcm_mulaw", "pcm_alaw"],
        typer.Option(help="Of the input. The output is pcm_f32le."),
    ] = "pcm_s16le",
    calibration: Calibration = None,
) -> None:
    """Repair raw samples from standard input as they arrive."""
    from service.terminal.live import repair_pipe

    repair_pipe(rate, channels, encoding, calibration)


@app.command()
def example(
    output: Wav,
    clipped: Annotated[bool, typer.Option("--clipped", help="One microphone, clipped in the loud part.")] = False,
    room: Annotated[bool, typer.Option("--room", help="Two voices in a room, with spaced microphones.")] = False,
) -> None:
    """Write a recording to try: three sources in two channels."""
    from service.terminal.commands import write_example

    write_example(output, room, clipped)


@app.command()
def serve(
    host: Annotated[str | None, typer.Option(help="Address to listen on. [default: 127.0.0.1]")] = None,
    port: Annotated[int | None, typer.Option(min=0, max=65535, help="Port to listen on. [default: 8000]")] = None,
    workers: Annotated[int | None, typer.Option(help="Worker processes. [default: one for each CPU]")] = None,
) -> None:
    """Run the service. Every setting is also a PNLSCA_* variable."""
    from service.terminal import server

    server.serve(host, port, workers)


@app.command()
def worker() -> None:
    """Run a scale-out worker on PNLSCA_REDIS_URL."""
    from service.terminal import server

    server.work()


def _expanded(words: list[str]) -> list[str]:
    """Windows' shells leave patterns to the program. Only `*` and `?` make one, which no name there can hold."""
    found = []
    for before, word in zip(["", *words], words, strict=False):
        is_pattern = set(word) & set("*?") and not word.startswith("-") and before not in ("-o", "--output", "--plot")
        found += (sorted(glob.glob(word.replace("[", "[[]"))) if is_pattern else []) or [word]
    return found


def main() -> None:
    os.environ.update(dict.fromkeys(_THREAD_VARIABLES, "1"))
    # The imports make several hundred thousand objects that all stay. Looking them over again and again, and once more
    # at the end, would take a fifth of a short run.
    if sys.argv[1:2] not in (["serve"], ["worker"], ["live"]):
        gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    try:
        app(_expanded(sys.argv[1:]) if sys.platform == "win32" else None, prog_name="pnlsca", windows_expand_args=False)
    finally:
        gc.freeze()
