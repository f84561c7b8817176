"""`pnlsca inspect`: which recordings are overloaded, and where."""

import os
import shlex
import sys
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

from pnlcore.errors import InputError
from service.operations.memory import keep_freed_memory
from service.terminal.batch import treat_all
from service.terminal.display import count, say
from service.terminal.findings import FORMATS, VERDICTS, Finding, worst_first
from service.terminal.listing import list_recordings, output_names
from service.terminal.options import DATA_FORMATS, check_plot, check_report, read_params
from service.terminal.paths import STANDARD, check_targets, identities, names_a_folder, output_folder, write_whole
from service.terminal.recording import Report, Treatment, staged
from service.terminal.stopping import Failure, one_line_errors, quiet_stop

_REPORT_SUFFIXES = (".txt", ".json", ".csv", ".png")
_KEPT_FORMATS = (".mp4", ".mov", ".mkv", ".webm", ".m4a", ".mp3", ".opus", ".flac")


def inspect(
    paths: Sequence[Path],
    output: Path,
    kind: str | None,
    flags: Mapping[str, Any],
    params: str | None,
    plot: str | None,
) -> None:
    """`plot` is as it was typed, since a slash at its end makes it a folder."""
    keep_freed_memory()
    with one_line_errors(), quiet_stop(), ExitStack() as stack:
        check_report(output)
        kind = _format(kind, output)
        values, params_file = read_params(params, flags, stack)
        is_own = partial(_is_own_output, output=output, plot=plot)
        files = [STANDARD] if paths == [STANDARD] else list_recordings(paths, deep=True, skip=is_own)
        if kind == "labels" and len(files) > 1:
            raise InputError("invalid_param", f"Labels are of one file, and there are {len(files)}. Name one of them.")
        inputs = identities(filter(None, [*files, params_file]))
        plots = _plots(plot, files, len(paths) > 1 or paths[0].is_dir(), stack)
        check_targets([output, *filter(None, plots[:1])], inputs)
        treatment, reports = Treatment("inspect", values, "json", inputs), dict[int, Report | Failure]()
        treat_all(
            [partial(staged, treatment, [file], None, png) for file, png in zip(files, plots, strict=True)],
            reports.__setitem__,
        )
        if kind == "labels" and isinstance(reports[0], Failure):
            raise InputError(**asdict(reports[0]))
        findings = worst_first([_finding(file, reports[index]) for index, file in enumerate(files)])
        say(*_remarks(files, reports))  # first, so that the table stays on the screen
        write_whole(_encoded(FORMATS[kind](findings), kind, output), output)
        say(*_last_words(findings, kind, output, flags))
        if any(isinstance(report, Failure) or report.figure_error for report in reports.values()):
            sys.exit(1)


def _format(asked: str | None, output: Path) -> str:
    named = {".json": "json", ".csv": "csv"}.get(output.suffix.lower())
    if asked is not None and asked not in FORMATS:
        raise InputError("invalid_param", f"--format is one of {', '.join(FORMATS)}, not {asked!r:.40}.")
    if asked and named and asked != named:
        raise InputError("conflicting_params", f"The format is to be {asked}, so {output} should not end in .{named}.")
    return asked or named or "table"


def _is_own_output(file: Path, output: Path, plot: str | None) -> bool:
    """A report or a figure that goes into a folder which is being inspected. A recording is never taken for one."""
    if plot and file.suffix == ".png" and os.path.realpath(plot) in map(os.path.realpath, (file, file.parent)):
        return True
    is_output = not identities([file]).isdisjoint(identities([output], "stdout"))
    return is_output and (file.suffix.lower() in _REPORT_SUFFIXES or not file.stat().st_size)


def _plots(plot: str | None, files: Sequence[Path], many: bool, stack: ExitStack) -> Sequence[Path | None]:
    if not plot:
        return [None] * len(files)
    if not names_a_folder(plot) and (Path(plot).suffix.lower() == ".png" or not many):
        if len(files) > 1:
            raise InputError("invalid_output", "With several files, --plot names a folder, such as --plot figures.")
        check_plot(Path(plot))
        return [Path(plot)]
    stack.enter_context(output_folder(Path(plot)))
    return [Path(plot) / name for name in output_names(files, "png")]


def _finding(file: Path, report: Report | Failure) -> Finding:
    if isinstance(report, Report):
        return {"file": str(file), **report.inspection}
    failure = Failure(report.code, report.detail.removeprefix(f"{file}: "))
    told = {"verdict": "error", "summary": failure.detail, "error": asdict(failure)}
    return {"file": str(file), **told, "regions": [], "warnings": []}


def _remarks(files: Sequence[Path], reports: Mapping[int, Report | Failure]) -> Iterator[str]:
    """What several files have in common, such as a lossy format, is said once."""
    about = defaultdict[str, list[str]](list)
    for index, file in enumerate(files):
        if isinstance(report := reports[index], Report):
            for line in report.closing_lines():
                about[line].append(str(file))
    for line, names in about.items():
        others = f" and {len(names) - 1} more" if len(names) > 1 else ""
        yield f"{names[0]}{others}: {line}" if len(files) > 1 else line


def _encoded(text: str, kind: str, output: Path) -> bytes:
    if kind == "table" and output == STANDARD:
        return text.encode(sys.stdout.encoding or "utf-8", "backslashreplace")
    marked = kind == "csv" and output != STANDARD and not text.isascii()  # or Excel would misread the names
    return text.encode("utf-8-sig" if marked else "utf-8", "backslashreplace")


def _last_words(findings: Sequence[Finding], kind: str, output: Path, flags: Mapping[str, Any]) -> list[str]:
    lines, worst, verdicts = [], findings[0], Counter(finding["verdict"] for finding in findings)
    if len(findings) > 1:
        tally = (f"{verdicts[each]} {'not read' if each == 'error' else each}" for each in VERDICTS if verdicts[each])
        lines.append(f"{count(len(findings), 'file')}: {', '.join(tally)}.")
    elif kind != "table" or output != STANDARD:
        lines.append(f"{'error: ' * (worst['verdict'] == 'error')}{worst['summary']}")
    if output != STANDARD:
        lines.append(f"Wrote {output}")
    elif kind == "table" and worst["file"] != str(STANDARD) and any(each["repairable"] for each in worst["regions"]):
        lines += [
            "",
            f"To repair {'the worst' if len(findings) > 1 else 'it'}: {_repair_command(Path(worst['file']), flags)}",
        ]
    return lines


def _repair_command(file: Path, flags: Mapping[str, Any]) -> str:
    suffix = file.suffix if file.suffix.lower() in (*_KEPT_FORMATS, *DATA_FORMATS) else ".wav"
    names = [f"./{name}" if name.startswith("-") else name for name in (str(file), f"{file.stem}-repaired{suffix}")]
    given = {
        "--rate" if name == "sample_rate" else f"--{name.replace('_', '-')}": value
        for name, value in flags.items()
        if value is not None and value is not False
    }
    options = [flag if value is True else f"{flag}={value}" for flag, value in given.items()]
    return shlex.join(["pnlsca", "linearize", names[0], "-o", names[1], *options])
