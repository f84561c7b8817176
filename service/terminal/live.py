"""`pnlsca live`: raw samples from standard input, repaired, to standard output."""

import sys
from pathlib import Path

import pnlcore
from pnlcore.errors import InputError
from pnlcore.hosting import Floats
from service.live.samples import Encoding, SampleDecoder, encode_samples
from service.operations.memory import keep_freed_memory
from service.task.calibrations import load_calibration
from service.terminal.compiling import telling_of_compiles
from service.terminal.display import clock, compile_notice, overload, say
from service.terminal.paths import STANDARD, check_targets, identities
from service.terminal.stopping import one_line_errors, quiet_stop, writing

_MOST_BYTES = 1 << 16  # of one read, which returns as soon as there are any


def repair_pipe(rate: int, channels: int, encoding: Encoding, calibration: Path | None) -> None:
    keep_freed_memory()
    with one_line_errors(), quiet_stop(), telling_of_compiles(compile_notice()):
        if sys.stdin.isatty() or sys.stdout.isatty():
            raise InputError(
                "invalid_param",
                "live reads raw samples from standard input and writes them to standard output, so neither can be the "
                "terminal. Connect them with | or with < and >.",
            )
        check_targets([STANDARD], identities(filter(None, [STANDARD, calibration])))
        live = pnlcore.Live(rate, channels, load_calibration("linearize", calibration)[0] if calibration else None)
        decoder = SampleDecoder(encoding, channels)

        def pass_on(block: Floats) -> None:
            with writing("Standard output"):
                sys.stdout.buffer.write(encode_samples(block))
                sys.stdout.buffer.flush()
            for region in live.take_regions():
                what = overload(region.kind, region.repairable)
                say(f"{clock(region.start / rate)} to {clock(region.stop / rate)}, channel {region.channel}: {what}")

        try:
            while piece := sys.stdin.buffer.read1(_MOST_BYTES):  # type: ignore[union-attr]
                pass_on(live.process(decoder.decode(piece)))
        except InputError:
            pass_on(live.flush())  # the sound before the fault is not lost
            raise
        pass_on(live.flush())
        decoder.check_end()
