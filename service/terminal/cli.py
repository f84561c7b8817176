"""The `pnlsca` command. Each command imports what it needs when it runs, so that --help answers at once."""

import gc
import os
import sys
from pathlib import Path
from typing import Annotated

import typer

app = typer.Typer(add_completion=False, no_args_is_help=True, rich_markup_mode=None, pretty_exceptions_enable=False)

# The order of a sum depends on the number of threads, and results must equal those of the service's workers.
_THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")
_OBJECTS_BETWEEN_COLLECTIONS = 200_000

Files = Annotated[
    list[Path],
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
Plot = Annotated[Path | None, typer.Option(metavar="PNG", help="Also draw the diagnostic figure.")]
Wav = Annotated[Path, typer.Option("--output", "-o", metavar="WAV", help="The file to write.")]
Audio = Annotated[str, typer.Option("--output", "-o", metavar="PATH", help="A .wav or .flac file, or a folder.")]
Each = Annotated[bool, typer.Option("--each", help="Treat every file as a recording of its own. -o is a folder.")]
Sources = Annotated[int | None, typer.Option(metavar="N", help="The number of sources. [default: estimated]")]
Channels = Annotated[str | None, typer.Option(metavar="LIST", help="The channels to use, from 0, such as 0,2 or 2-5.")]
Stream = Annotated[int | None, typer.Option(metavar="N", help="The audio stream of a container to read, from 0.")]
Bits = Annotated[int | None, typer.Option(metavar="16|24|32", help="32 is float. [default: 32 for WAV, 24 for FLAC]")]
Format = Annotated[
    str | None, typer.Option("--format", metavar="wav|flac", help="Where -o has no extension to tell it.")
]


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
    """Identify post-nonlinear mixtures, undo the sensors and separate the sources.

    \b
    To try it:
      pnlsca example -o mix.wav
      pnlsca separate mix.wav -o source.wav --split --plot mix.png
    """


@app.command()
def identify(
    files: Files,
    params: Params = None,
    plot: Plot = None,
    output: Annotated[
        str | None, typer.Option("--output", "-o", metavar="JSON_FILE", help="Write here, not to standard output.")
    ] = None,
    sources: Sources = None,
    channels: Channels = None,
    audio_stream: Stream = None,
    each: Each = False,
) -> None:
    """Find the sources, curves and sensors, as JSON."""
    from service.terminal.commands import run

    flags = {"n_sources": sources, "channels": channels, "audio_stream": audio_stream}
    run("identify", files, output, flags, params=params, plot=plot, each=each)


@app.command()
def linearize(
    files: Files,
    output: Audio,
    params: Params = None,
    calibration: Calibration = None,
    plot: Plot = None,
    sources: Sources = None,
    channels: Channels = None,
    audio_stream: Stream = None,
    bits: Bits = None,
    kind: Format = None,
    each: Each = False,
) -> None:
    """Undo the sensors, and write WAV or FLAC."""
    from service.terminal.commands import run

    flags = {"n_sources": sources, "channels": channels, "audio_stream": audio_stream}
    flags |= {"output_bits": bits, "output_format": kind}
    run("linearize", files, output, flags, params=params, calibration=calibration, plot=plot, each=each)


@app.command()
def separate(
    files: Files,
    output: Audio,
    params: Params = None,
    calibration: Calibration = None,
    plot: Plot = None,
    split: Annotated[
        bool, typer.Option("--split", help="Write one file for each source: out-0.wav, out-1.wav, ... for -o out.wav.")
    ] = False,
    sum_to_reference: Annotated[
        bool, typer.Option("--sum-to-reference", help="Scale the sources so that they add up to the reference channel.")
    ] = False,
    sources: Sources = None,
    channels: Channels = None,
    audio_stream: Stream = None,
    bits: Bits = None,
    kind: Format = None,
    each: Each = False,
) -> None:
    """Separate the sources, one channel for each."""
    from service.terminal.commands import run

    flags = {"n_sources": sources, "channels": channels, "audio_stream": audio_stream}
    flags |= {"output_bits": bits, "output_format": kind, "sum_to_reference": sum_to_reference or None}
    run("separate", files, output, flags, params=params, calibration=calibration, plot=plot, split=split, each=each)


@app.command()
def example(
    output: Wav,
    room: Annotated[bool, typer.Option("--room", help="Two voices in a room, with spaced microphones.")] = False,
) -> None:
    """Write a generated mixture to try."""
    from service.terminal.commands import write_example

    write_example(output, room)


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


def main() -> None:
    os.environ.update(dict.fromkeys(_THREAD_VARIABLES, "1"))
    # The imports make several hundred thousand objects that all stay. Looking them over again and again, and once more
    # at the end, would take a fifth of a short run.
    if sys.argv[1:2] not in (["serve"], ["worker"]):
        gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    try:
        app(prog_name="pnlsca")
    finally:
        gc.freeze()
