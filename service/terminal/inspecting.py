"""`pnlsca inspect`: which recordings are overloaded, and where."""

import os
import re
import shlex
import sys
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

from pnlcore.errors import InputError
from service.operations.memory import keep_freed_memory
from service.terminal.batch import treat_all
from service.terminal.display import count, say
from service.terminal.findings import FORMATS, VERDICTS, Finding, worst_first
from service.terminal.listing import Archive, output_names
from service.terminal.options import DATA_FORMATS, check_plot, check_report, read_params
from service.terminal.paths import STANDARD, check_targets, identities, names_a_folder, output_folder, write_whole
from service.terminal.recording import Report, Staged, Treatment, staged
from service.terminal.resuming import Journal, content_hash
from service.terminal.stopping import Failure, one_line_errors, quiet_stop

_REPORT_SUFFIXES = (".txt", ".json", ".jsonl", ".csv", ".png")
_KEPT_FORMATS = (".mp4", ".mov", ".mkv", ".webm", ".m4a", ".mp3", ".opus", ".flac", ".mka", ".ts", ".m2ts", ".mxf")


def inspect(
    archive: Archive,
    output: Path,
    kind: str | None,
    flags: Mapping[str, Any],
    params: str | None,
    plot: str | None,
    resume: bool,
) -> None:
    """`plot` is as it was typed, since a slash at its end makes it a folder."""
    keep_freed_memory()
    with one_line_errors(), quiet_stop(), ExitStack() as stack:
        check_report(output)
        kind, paths = _format(kind, output), archive.paths
        if resume and kind != "jsonl":
            raise InputError("conflicting_params", "--resume goes on with JSON Lines, such as -o report.jsonl.")
        values, params_file = read_params(params, flags, stack)
        is_own = partial(_is_own_output, output=output, plot=plot)
        places = {STANDARD: STANDARD} if paths == [STANDARD] else archive.recordings(deep=True, skip=is_own)
        if kind == "labels" and len(places) > 1:
            raise InputError("invalid_param", f"Labels are of one file, and there are {len(places)}. Name one of them.")
        inputs = identities(filter(None, [*places, params_file, archive.listed_in]))
        pictures = _plots(plot, list(places), len(paths) != 1 or paths[0].is_dir(), stack)
        plots = {file: png for file, png in zip(places, pictures, strict=True) if archive.takes(places[file])}
        check_targets([output, *filter(None, pictures[:1])], inputs)
        treatment = Treatment("inspect", values, "json", inputs)
        if kind == "jsonl":
            all_read = _row_by_row(treatment, plots, Journal(output, values, resume, stack))
            say(*[f"Wrote {output}"] * (output != STANDARD))
        else:
            all_read = _all_at_once(treatment, plots, output, kind, flags)
        if not all_read:
            sys.exit(1)


def _all_at_once(
    treatment: Treatment, plots: Mapping[Path, Path | None], output: Path, kind: str, flags: Mapping[str, Any]
) -> bool:
    """Write the report when all are done, with the worst first. False if any failed."""
    files, reports = list(plots), dict[int, Report | Failure]()
    treat_all([partial(staged, treatment, [file], None, png) for file, png in plots.items()], reports.__setitem__)
    if kind == "labels" and isinstance(reports[0], Failure):
        raise InputError(**asdict(reports[0]))
    findings = worst_first([_finding(file, reports[index]) for index, file in enumerate(files)])
    say(*_remarks(files, reports))  # first, so that the table stays on the screen
    write_whole(_encoded(FORMATS[kind](findings), kind, output), output)
    say(*_last_words(findings, kind, output, flags))
    return not any(isinstance(report, Failure) or report.figure_error for report in reports.values())


def _row_by_row(treatment: Treatment, plots: Mapping[Path, Path | None], journal: Journal) -> bool:
    """Write each row when it is done, and keep none in memory. False if any failed."""
    verdicts, waiting, hashes, failed = Counter[str](), list[Path](), dict[Path, str | None](), 0
    for file, png in plots.items():
        if (png is None or png.exists()) and (row := journal.earlier(file)):
            verdicts[row["verdict"]] += 1
        else:
            waiting.append(file)

    def begin(file: Path) -> AbstractContextManager[Staged]:
        hashes[file] = content_hash(file)  # first, so that a file which changes meanwhile is done again
        return staged(treatment, [file], None, plots[file])

    def tell(index: int, report: Report | Failure) -> None:
        nonlocal failed
        journal.add(finding := _finding(waiting[index], report), hashes.pop(waiting[index]))
        verdicts[finding["verdict"]] += 1
        if fault := report if isinstance(report, Failure) else report.figure_error:
            failed += 1
            say(f"{waiting[index]}: error: {fault}")

    treat_all([partial(begin, file) for file in waiting], tell)
    journal.finish(list(plots))
    before = len(plots) - len(waiting)
    say(_tally(verdicts) + f" {before:,} of them had been done before." * bool(before))
    return not failed


def _tally(verdicts: Counter[str]) -> str:
    parts = [f"{verdicts[each]:,} {'not read' if each == 'error' else each}" for each in VERDICTS if verdicts[each]]
    return f"{count(verdicts.total(), 'file')}{': ' * bool(parts)}{', '.join(parts)}."


def _format(asked: str | None, output: Path) -> str:
    named = {".json": "json", ".jsonl": "jsonl", ".csv": "csv"}.get(output.suffix.lower())
    if asked is not None and asked not in (*FORMATS, "jsonl"):
        raise InputError("invalid_param", f"--format is one of {', '.join(FORMATS)}, jsonl, not {asked!r:.40}.")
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
    if not findings:
        return ["This shard has no files."]
    lines, worst = [], findings[0]
    if len(findings) > 1:
        lines.append(_tally(Counter(finding["verdict"] for finding in findings)))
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
    words = ["pnlsca", "linearize", names[0], "-o", names[1], *options]
    return shlex.join(words) if sys.platform != "win32" else " ".join(map(_for_windows, words))


def _for_windows(word: str) -> str:
    """Both cmd and PowerShell take double quotes, and no name holds one."""
    return word if re.fullmatch(r"[\w./\\:=-]+", word) else f'"{word}"'
