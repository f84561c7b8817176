import tracemalloc

import pytest

from pnlcore import InputError
from service.task.jsontext import parse_json_object

TEXT = '{\r\n  "method": "paper",\r\n  "n_sources": 3, "note": "φ", "max_offset": 5e-2\r\n}\r\n'
VALUE = {"method": "paper", "n_sources": 3, "note": "φ", "max_offset": 0.05}


@pytest.mark.parametrize("mark", ["", "\ufeff"])
@pytest.mark.parametrize("encoding", [None, "utf-8", "utf-16-le", "utf-16-be", "utf-32-le"])
def test_any_unicode_encoding(mark, encoding):
    text = mark + TEXT
    assert parse_json_object(text.encode(encoding) if encoding else text, "params") == VALUE


@pytest.mark.parametrize(
    ("raw", "cause"),
    [
        (b" \n", "empty"),
        (b"{'method': 'paper'}", "line 1, column 2"),
        ("{\n\u201cseed\u201d: 1}", "line 2, column 1"),
        (b'{"seed": 1', "at the end"),
        (b'{"seed": 1}{"seed": 2}', "column 12"),
        (b'{"seed": 1, "seed": 2}', "'seed' occurs more than once"),
        (b'{"a": NaN}', "NaN is not a finite number"),
        (b'{"a": -Infinity}', "not a finite number"),
        (b'{"a": 1e999}', "not a finite number"),
        (b'{"a": ' + b"9" * 5000 + b"}", "not a finite number"),
        (b'{"a": ' + b"[" * 100 + b"]" * 100 + b"}", "nests"),
        (b"[" * 100_000, "nests"),
        (b"[1]", "a list, not an object"),
        (b"null", "null, not an object"),
        ('{"é": 1}'.encode("cp1252"), "byte 2 is not UTF-8"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
@pytest.mark.parametrize(("what", "code"), [("params", "malformed_params"), ("calibration", "invalid_calibration")])
def test_a_refusal_names_its_cause(raw, cause, what, code):
    with pytest.raises(InputError) as caught:
        parse_json_object(raw, what)
    assert caught.value.code == code
    assert cause in caught.value.detail


@pytest.mark.parametrize("item", [b"{},", b"[],", b"0,", b'"",'])
def test_a_flood_of_values_is_refused_unparsed(item):
    raw = b'{"zones": [' + item * 3_100_000 + b"0]}"
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match="far more values"):
            parse_json_object(raw, "calibration")
        assert tracemalloc.get_traced_memory()[1] < 2 * len(raw)
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_large_result_is_read_without_its_details(encoding):
    text = '{"note": "φ", "zone_confidences": {"values": [' + "1," * 3_100_000 + '1]}, "n_sources": 3}'
    assert parse_json_object(text.encode(encoding), "calibration")["n_sources"] == 3


def test_quoted_input_is_printable_and_short():
    with pytest.raises(InputError) as caught:
        parse_json_object("{\x1b[2J\ud800" + "x" * 10_000, "params")
    assert caught.value.detail.isprintable()
    assert len(caught.value.detail) < 300
