"""Turns the command's flags into params."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pnlcore.errors import InputError
from pnlcore.params import resolve
from service.task.jsontext import parse_json_object

_MAX_PARAMS_BYTES = 1 << 20
_FORMATS = {".wav": "wav", ".flac": "flac"}
_OTHER_FORMATS = (
    ".mp3",
    ".m4a",
    ".ogg",
    ".opus",
    ".aif",
    ".aiff",
    ".caf",
    ".w64",
    ".json",
    ".aac",
    ".wv",
    ".mp4",
    ".mov",
)


def params_file(text: str | None) -> Path | None:
    return Path(text[1:]).expanduser() if text and text.startswith("@") else None


def gather_params(text: str | None, file: Path | None, flags: Mapping[str, Any]) -> dict[str, Any]:
    """`flags` holds the params that have flags of their own, with None for those that were not given."""
    params = _parse(text, file)
    for name, given in flags.items():
        value = _channel_list(given) if name == "channels" and given is not None else given
        if value is not None and params.get(name) not in (None, value):
            raise InputError(
                "conflicting_params",
                f"--params sets {name} to {params[name]!r:.40}, and a flag to {value}. Give it once.",
            )
        params |= {} if value is None else {name: value}
    resolve(params)
    return params


def format_of(output: Path, params: Mapping[str, Any]) -> str:
    """That of the output's extension, or else of the params."""
    suffix, asked = output.suffix.lower(), params.get("output_format")
    if suffix in _OTHER_FORMATS:
        raise InputError("invalid_output", f"The output is WAV or FLAC, so {output} should end in .wav or .flac.")
    kind: str = _FORMATS.get(suffix) or asked or "wav"
    if asked not in (None, kind):
        raise InputError("conflicting_params", f"The format is to be {asked}, so {output} should end in .{asked}.")
    return kind


def _parse(text: str | None, file: Path | None) -> dict[str, Any]:
    if file is not None:
        with file.open("rb") as opened:
            return parse_json_object(opened.read(_MAX_PARAMS_BYTES), "params")
    if text and text.lower().endswith(".json"):
        raise InputError("malformed_params", f"To read the params from a file, write --params @{text}.")
    return {} if text is None else parse_json_object(text, "params")


def _channel_list(text: str) -> list[int]:
    channels: list[int] = []
    for part in re.split(r"[\s,]+", text.strip("[] ")):
        found = re.fullmatch(r"([0-9]{1,3})(?:-([0-9]{1,3}))?", part)
        if not found or int(found[2] or found[1]) < int(found[1]):
            raise InputError("invalid_param", f"--channels takes numbers from 0, such as 0,2 or 2-5, not {text!r:.40}.")
        channels += range(int(found[1]), int(found[2] or found[1]) + 1)
    return channels
