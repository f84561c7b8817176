"""Turns the command's flags into params."""

import re
import tempfile
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from pnlcore.errors import InputError
from pnlcore.params import resolve
from service.task.jsontext import parse_json_object
from service.terminal.paths import as_file

_MAX_PARAMS_BYTES = 2 << 20
_FORMATS = {".wav": "wav", ".flac": "flac"}
_OTHER_FORMATS = (
    ".mp3", ".m4a", ".ogg", ".opus", ".aif", ".aiff", ".caf", ".w64", ".json", ".csv", ".aac", ".wv",
    ".mp4", ".mov", ".m4v", ".mkv", ".mka", ".webm", ".avi", ".mxf", ".npy", ".mat",
)  # fmt: skip
DATA_FORMATS = (".csv", ".tsv", ".npy", ".mat")
_TIME = r"(?:[0-9]{1,5}:(?=[0-5]?[0-9](?![0-9]))){0,2}(?:[0-9]{1,8}(?:\.[0-9]*)?|\.[0-9]+)"


def read_params(text: str | None, flags: Mapping[str, Any], stack: ExitStack) -> tuple[dict[str, Any], Path | None]:
    """The params, and the file that --params names. `flags` holds those with flags, as None or False if not given."""
    file = Path(text[1:]).expanduser() if text and text.startswith("@") else None
    params = _parse(text, file and rereadable(file, stack))
    for name, given in flags.items():
        if given is None or given is False:
            continue
        value = list(map(_span, given)) if name == "spans" else given
        value = int(given) if name == "audio_stream" and re.fullmatch("[0-9]{1,9}", given) else value
        value = _channel_list(given, name) if name in ("channels", "linear_channels") else value
        if params.get(name) not in (None, value):
            raise InputError(
                "conflicting_params",
                f"--params sets {name} to {params[name]!r:.40}, and a flag to {value}. Give it once.",
            )
        params[name] = value
    resolve(params)
    return params, file


def rereadable(path: Path, stack: ExitStack) -> Path:
    """A small file that may come through a pipe."""
    if path.is_file() and str(path) != "-":
        return path
    return as_file(path, Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="pnlsca-"))))


def format_of(output: Path, params: Mapping[str, Any], task: str = "", files: Sequence[Path] = ()) -> str:
    """That of the output's extension, or else of the params. The input's own extension means `source`."""
    suffix, asked = output.suffix.lower(), params.get("output_format")
    own = files[0].suffix.lower() if len(files) == 1 else ""
    if asked == "source":
        if suffix and own and suffix != own:
            raise InputError("conflicting_params", f"The format is to be the input's, so {output} should end in {own}.")
        return "source"
    same_kind = task == "linearize" or bool(params.get("remove_bleed")) or own in DATA_FORMATS
    can_keep = bool(own) and own not in _FORMATS and same_kind
    wants_wav = asked or params.get("output_bits") or params.get("changes_only")
    if can_keep and suffix == own and not asked and (suffix in _OTHER_FORMATS or not wants_wav):
        return "source"
    if suffix in _OTHER_FORMATS and not asked:
        ends = f".wav or .flac, or in {own} to keep the input's format" if can_keep else ".wav or .flac"
        raise InputError("invalid_output", f"{output} should end in {ends}.")
    kind: str = _FORMATS.get(suffix) or asked or "wav"
    if asked not in (None, kind) or suffix in _OTHER_FORMATS:
        raise InputError("conflicting_params", f"The format is to be {asked}, so {output} should end in .{asked}.")
    return kind


def check_report(output: Path) -> None:
    """`inspect -o *.wav` would put a report in the place of the first take."""
    if output.suffix.lower() in (*_FORMATS, *_OTHER_FORMATS) and output.suffix.lower() not in (".json", ".csv"):
        raise InputError(
            "invalid_output", f"A report is no audio, so {output} should end in .txt, .json, .jsonl or .csv."
        )


def check_plot(plot: Path | None) -> None:
    if plot and plot.suffix.lower() not in ("", ".png"):
        raise InputError("invalid_output", f"The figure is a PNG, so {plot} should end in .png.")


def _parse(text: str | None, file: Path | None) -> dict[str, Any]:
    if file is not None:
        with file.open("rb") as opened:
            return parse_json_object(opened.read(_MAX_PARAMS_BYTES), "params")
    if text and text.lower().endswith(".json"):
        raise InputError("malformed_params", f"To read the params from a file, write --params @{text}.")
    return {} if text is None else parse_json_object(text, "params")


def _channel_list(text: str, name: str) -> list[int]:
    channels: list[int] = []
    for part in re.split(r"[\s,]+", text.strip("[] ")):
        found = re.fullmatch(r"([0-9]{1,3})(?:-([0-9]{1,3}))?", part)
        if not found or int(found[2] or found[1]) < int(found[1]):
            flag = name.replace("_", "-")
            raise InputError("invalid_param", f"--{flag} takes numbers from 0, such as 0,2 or 2-5, not {text!r:.40}.")
        channels += range(int(found[1]), int(found[2] or found[1]) + 1)
    return channels


def _span(text: str) -> list[float]:
    found = re.fullmatch(rf"\s*({_TIME})\s*[-–]\s*({_TIME})\s*", text)
    if not found:
        raise InputError(
            "invalid_param", f"--span takes a start and a stop, such as 62-90.5 or 1:02-1:30.5, not {text!r:.40}."
        )
    start, stop = (sum(float(part) * 60**i for i, part in enumerate(end.split(":")[::-1])) for end in found.groups())
    if stop <= start:
        raise InputError("invalid_param", f"--span {text:.40} must stop after it starts.")
    return [start, stop]
