"""What `pnlsca inspect` found, in each of its formats. A finding is an inspection's JSON with its `file`."""

import json
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

from service.terminal.display import clock, count, duration, overload, printable
from service.terminal.summaries import merged
from service.terminal.tables import FORMULA_STARTS, csv_text

Finding = Mapping[str, Any]

VERDICTS = ("damaged", "unsure", "clean", "error")
"""From the top of the table down."""

_MOST_LISTED = 20  # regions under the table of one file


def worst_first(findings: Sequence[Finding]) -> list[Finding]:
    """By the distortion in all: a region counts by its length times the share of its power that is distortion."""

    def harm(finding: Finding) -> float:
        return sum((stop - start) * 10 ** (region["distortion_db"] / 10) for start, stop, region in _timed(finding))

    return sorted(findings, key=lambda finding: (VERDICTS.index(finding["verdict"]), -harm(finding)))


def as_table(findings: Sequence[Finding]) -> str:
    rows = [("Verdict", "Length", "Overloaded", "Distortion", "Worst at", "File")]
    told_in_the_row = ("error", "unsure") if len(findings) > 1 else ("error",)
    for finding in findings:
        length = duration(_length(finding)) if "audio" in finding else ""
        damage = ("", "", "")
        if finding["regions"]:
            start, _, worst = _worst(finding)
            damage = duration(_overloaded(finding)), _decibels(worst), clock(start)
        note = f": {finding['summary']}" if finding["verdict"] in told_in_the_row else ""
        note += "" if all(region["repairable"] for region in finding["regions"]) else " (not all can be repaired)"
        rows.append((finding["verdict"], length, *damage, finding["file"] + note))
    lines = _aligned(rows, "<>>>>")
    if len(findings) == 1 and findings[0]["verdict"] != "error":
        lines += ["", findings[0]["summary"], *_listed_regions(findings[0])]
    return "".join(f"{printable(line)}\n" for line in lines)


def as_json(findings: Sequence[Finding]) -> str:
    return "[\n" + ",\n".join(json.dumps(finding) for finding in findings) + "\n]\n"


def as_csv(findings: Sequence[Finding]) -> str:
    header = (
        "file", "verdict", "seconds", "overloaded_seconds", "regions", "kinds", "worst_distortion_db",
        "worst_at_seconds", "repairable", "summary", "warnings", "distortion_db",
    )  # fmt: skip
    rows = []
    for finding in findings:
        regions, cells = finding["regions"], dict[str, Any]()
        if "audio" in finding:
            cells = {"seconds": round(_length(finding), 3), "overloaded_seconds": round(_overloaded(finding), 3)}
            cells["regions"] = len(regions)
        if regions:
            start, _, worst = _worst(finding)
            cells |= {"worst_distortion_db": round(worst["distortion_db"], 1), "worst_at_seconds": round(start, 3)}
            can = {region["repairable"] for region in regions}
            cells["repairable"] = "partly" if len(can) > 1 else "yes" if can.pop() else "no"
            cells["kinds"] = " ".join(sorted({region["kind"] for region in regions}))
        cells |= {"file": _as_text(finding["file"]), "verdict": finding["verdict"], "summary": finding["summary"]}
        cells["distortion_db"] = finding.get("distortion_db")
        cells["warnings"] = " ".join(each["code"] for each in finding["warnings"])
        rows.append([cells.get(name) for name in header])
    return csv_text(header, rows)


def as_labels(findings: Sequence[Finding]) -> str:
    """Audacity's File > Import > Labels: the start, the stop and the text, between tabs."""
    (finding,) = findings
    lines = []
    for start, stop, region in _timed(finding):
        channel = f", channel {region['channel']}" if finding["audio"]["channels"] > 1 else ""
        channel += f", audio stream {region['stream']}" if "stream" in region else ""
        lines.append(f"{start:.6f}\t{stop:.6f}\t{_kind(region)}, {_decibels(region)}{channel}\n")
    return "".join(lines)


FORMATS: dict[str, Callable[[Sequence[Finding]], str]] = {
    "table": as_table, "json": as_json, "csv": as_csv, "labels": as_labels
}  # fmt: skip


def _listed_regions(finding: Finding) -> list[str]:
    timed = list(_timed(finding))
    shown = sorted(timed, key=lambda each: -each[2]["distortion_db"])[:_MOST_LISTED]
    rows = [("From", "To", "Channel", "Distortion", "What")]
    for start, stop, region in sorted(shown, key=lambda each: each[0]):
        what = _kind(region) + (f", in audio stream {region['stream']}" if "stream" in region else "")
        rows.append((clock(start), clock(stop), str(region["channel"]), _decibels(region), what))
    lines = ["", *_aligned(rows, ">>>>")] if shown else []
    if len(timed) > len(shown):
        lines.append(f"These are the worst of {count(len(timed), 'region')}. --format labels lists them all.")
    return lines


def _aligned(rows: Sequence[Sequence[str]], sides: str) -> list[str]:
    """The last column is not padded, so a name of any length and script leaves the others in line."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  ".join([*map("{:{}{}}".format, row, sides, widths), row[-1]]) for row in rows]


def _as_text(name: str) -> str:
    """`./` keeps a spreadsheet from taking a name for a formula, a number or a date, and names the same file."""
    return f"./{name}" if name.startswith(FORMULA_STARTS) or re.fullmatch(r"\d[\d\WeE]*", name) else name


def _timed(finding: Finding) -> Iterator[tuple[float, float, Mapping[str, Any]]]:
    for region in finding["regions"]:
        rate = finding["audio"]["sample_rate"]
        yield region["start"] / rate, region["stop"] / rate, region


def _worst(finding: Finding) -> tuple[float, float, Mapping[str, Any]]:
    return max(_timed(finding), key=lambda each: each[2]["distortion_db"])


def _length(finding: Finding) -> float:
    return finding["audio"]["frames"] / finding["audio"]["sample_rate"]


def _overloaded(finding: Finding) -> float:
    return sum(stop - start for start, stop in merged((start, stop) for start, stop, _ in _timed(finding)))


def _kind(region: Mapping[str, Any]) -> str:
    return overload(region["kind"], region["repairable"])


def _decibels(region: Mapping[str, Any]) -> str:
    return f"{round(region['distortion_db'])} dB"
