"""JSON objects as people save and send them: in any Unicode encoding, with or without a byte-order mark."""

import codecs
import json
import math
import re
from collections import Counter
from typing import Any, NoReturn

from pydantic_core import to_json

from pnlcore.errors import InputError
from pnlcore.result import Identification

_MAX_DEPTH = 32  # a result nests 7 deep; far deeper values overflow the stack of whatever walks them next
# Parsed, a value takes up to 50 times its bytes. The largest result has fewer than these, its details apart.
_MAX_CONTAINERS, _MAX_VALUES = 1_000_000, 3_000_000
_DETAILS = re.compile(rb'("(?:features|values)"\s*+:\s*+\[)[^][{}"]*+\]')  # of zones; no calibration applies them
_TO_ASCII = bytes(range(128)) + b"?" * 128  # a calibration applies no text
_KINDS = {list: "a list", str: "a string", bool: "true or false", type(None): "null"}


def parse_json_object(raw: bytes | str, what: str) -> dict[str, Any]:
    """Parse `what`, which is "params" or "calibration". Raises `InputError` with the cause and its place."""
    try:
        return _parse(raw)
    except ValueError as error:
        if what == "calibration":
            raise InputError(
                "invalid_calibration", f"The calibration cannot be used: {error}. Send the JSON of identify unchanged."
            ) from error
        raise InputError(
            "malformed_params", f'The {what} cannot be read: {error}. Send a JSON object such as {{"n_sources": 3}}.'
        ) from error


def _parse(raw: bytes | str) -> dict[str, Any]:
    text = _text(_of_bounded_size(raw)).lstrip("\ufeff").rstrip("\x1a\0")  # old Windows tools end a file with Ctrl-Z
    if not text.strip():
        raise ValueError("the text is empty")
    try:
        value = json.loads(
            text, object_pairs_hook=_unique_keys, parse_constant=_refuse_number, parse_float=_finite, parse_int=_whole
        )
    except json.JSONDecodeError as error:
        found = text[error.pos : error.pos + 12]
        place = f"at line {error.lineno}, column {error.colno}, near {found!a}" if found else "at the end of the text"
        raise ValueError(f"not valid JSON {place} ({error.msg.removesuffix(' at')})") from error
    except RecursionError as error:
        raise ValueError(f"the JSON nests more than {_MAX_DEPTH} deep") from error
    if not isinstance(value, dict):
        raise ValueError(f"the JSON is {_KINDS.get(type(value), 'a number')}, not an object")
    _check_depth(value)
    return value


def _of_bounded_size(raw: bytes | str) -> bytes | str:
    if len(raw) < _MAX_CONTAINERS:
        return raw
    if isinstance(raw, str) or not json.detect_encoding(raw).startswith("utf-8"):
        raw = _text(raw).lstrip("\ufeff").encode(errors="replace")
    if raw.count(b"{") + raw.count(b"[") <= _MAX_CONTAINERS:
        if _values(raw) > _MAX_VALUES:
            raw = _DETAILS.sub(rb"\1]", raw)
        if _values(raw) <= _MAX_VALUES:  # one emoji would make every character take four bytes
            return raw.removeprefix(codecs.BOM_UTF8).translate(_TO_ASCII)
    raise ValueError("it holds far more values than any result")


def _values(raw: bytes) -> int:
    return raw.count(b",") + raw.count(b":")


def _text(raw: bytes | str) -> str:
    if isinstance(raw, str):
        return raw
    try:
        return raw.decode(json.detect_encoding(raw))
    except UnicodeDecodeError as error:
        raise ValueError(f"byte {error.start} is not UTF-8, UTF-16 or UTF-32 text") from error


def _unique_keys(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    value = dict(pairs)
    if len(value) < len(pairs):
        [(key, _)] = Counter(key for key, _ in pairs).most_common(1)
        raise ValueError(f"the key {key!a:.80} occurs more than once")
    return value


def _refuse_number(text: str) -> NoReturn:
    raise ValueError(f"{text:.40} is not a finite number")


def _finite(text: str) -> float:
    value = float(text)
    return value if math.isfinite(value) else _refuse_number(text)


def _whole(text: str) -> int:
    _finite(text)
    return int(text)


def _check_depth(value: dict[str, Any]) -> None:
    level: list[Any] = [value]
    for _ in range(_MAX_DEPTH):
        items = (item for each in level for item in (each.values() if isinstance(each, dict) else each))
        level = [item for item in items if isinstance(item, dict | list)]
    if level:
        raise ValueError(f"the JSON nests more than {_MAX_DEPTH} deep")


def result_json(found: Identification) -> bytes:
    result = found.to_dict()
    text = to_json(result)
    if b"NaN" in text or b"Infinity" in text:
        json.dumps(result, allow_nan=False)  # raises, unless those were words of a message
    return text
