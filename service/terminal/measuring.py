"""What `calibrate` and `compare` do with their arguments."""

import sys
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from pydantic_core import to_json

from pnlcore.errors import InputError
from service.operations.memory import keep_freed_memory
from service.task.measuring import calibrate_files, compare_files
from service.terminal.compiling import telling_of_compiles
from service.terminal.display import COMPILING, count, progress_bar, say
from service.terminal.listing import file_names, list_recordings
from service.terminal.options import check_plot, check_report, read_params, rereadable
from service.terminal.paths import STANDARD, check_targets, identities, work_folder, write_whole
from service.terminal.stopping import end_if_stopped, one_line_errors, quiet_stop
from service.terminal.summaries import describe_sensors, worth_telling
from service.terminal.tables import curves_table

_NO_TAKES = ".json", ".png", ".md", ".pdf"


def calibrate(
    paths: Sequence[Path], output: Path, flags: Mapping[str, Any], params: str | None, plot: Path | None
) -> None:
    keep_freed_memory()
    with one_line_errors(), quiet_stop(), ExitStack() as stack:
        values, file = read_params(params, flags, stack)
        takes = list_recordings(paths, deep=False, skip=lambda path: path.suffix.lower() in _NO_TAKES)
        _check_outputs(output, plot, [*takes, *filter(None, [file])])
        with progress_bar() as bar, telling_of_compiles(lambda: bar(COMPILING, 0.0)):

            def report(stage: str, share: float) -> None:
                end_if_stopped()
                bar(stage, share)

            found = calibrate_files(takes, file_names(takes), values, sys.maxsize, work_folder(output, stack), report)
        result = found.to_dict()
        is_csv = output.suffix.lower() == ".csv"
        write_whole(curves_table(result).encode() if is_csv else to_json(result) + b"\n", output)
        left_out = [take for take in found.takes or () if take.problem]
        say(f"Pooled {len(takes) - len(left_out):,} of {count(len(takes), 'take')}.", *describe_sensors(result))
        say(*(f"  left out {take.name}: {take.problem.message}" for take in left_out if take.problem))
        _finish(
            [each for each in result["warnings"] if not each["code"].startswith("take_")], [result], [""], output, plot
        )


def compare(paths: Sequence[Path], output: Path, plot: Path | None) -> None:
    with one_line_errors(), quiet_stop(), ExitStack() as stack:
        files = [each for path in paths for each in (sorted(path.glob("*.json")) if path.is_dir() else [path])]
        if output.suffix.lower() == ".csv":
            raise InputError("invalid_output", f"A comparison is JSON, so {output} should end in .json.")
        _check_outputs(output, plot, files)
        names = file_names(files)
        found, results = compare_files([rereadable(file, stack) for file in files], names)
        if output != STANDARD or not sys.stdout.isatty():
            write_whole(to_json(found.to_dict()) + b"\n", output)
        say(found.summary)
        _finish(
            found.to_dict()["warnings"], results, names, output, plot, [each.unit for each in found.units if each.apart]
        )


def _check_outputs(output: Path, plot: Path | None, inputs: Sequence[Path]) -> None:
    check_report(output)
    check_plot(plot)
    check_targets([output, *filter(None, [plot])], identities(inputs))


def _finish(
    warnings: Sequence[Mapping[str, str]],
    results: Sequence[Mapping[str, Any]],
    names: Sequence[str],
    output: Path,
    plot: Path | None,
    apart: Sequence[int] = (),
) -> None:
    say(*(f"warning: {each['message']} [{each['code']}]" for each in worth_telling(warnings, None)))
    if plot:
        from service.figure.units import units_png

        write_whole(units_png(results, names, apart), plot)
    if written := [str(each) for each in (output, plot) if each not in (None, STANDARD)]:
        say(f"Wrote {', '.join(written)}")
