"""Data as spreadsheets, loggers, NumPy and MATLAB save it gives the same values, and comes back in its own form."""

import csv
import io
import json

import numpy as np
import pytest
import scipy.io

from pnlcore.errors import InputError
from service.audio import open_audio
from service.task import run_task
from tests.pnlcore.voices import scene

VALUES = np.round(np.random.default_rng(0).normal(0, 900, (300, 2)), 3)
TIMES = np.arange(300) / 200


def text(row, head="", foot="", values=VALUES):
    return head + "".join(row(k, TIMES[k], *pair) for k, pair in enumerate(values)) + foot


def commas(line):
    return line.replace(".", ",")


def clock(t):
    """It passes midnight."""
    return f"23:59:{59 + t:06.3f}" if t < 1 else f"00:00:{t - 1:06.3f}"


PLAIN = text(lambda k, t, a, b: f"{t},{a},{b}\n", "time,a,b\n")
TEXTS = {
    "plain": PLAIN,
    "no heading": PLAIN.partition("\n")[2],
    "Windows": "\ufeff" + PLAIN.replace("\n", "\r\n") + "\r\n\x1a",
    "old Mac": PLAIN.replace("\n", "\r"),
    "German": text(lambda k, t, a, b: commas(f"{t};{a};{b};\n"), "Prüfstand 3\nKanäle;2\n\nZeit;Kraft;Weg;\n"),
    "thousands": text(lambda k, t, a, b: f"{t};{a:_.3f};{b:_.3f}\n".replace(".", ",").replace("_", "."), "t;a;b\n"),
    "quoted commas": text(
        lambda k, t, a, b: ",".join(f'"{commas(str(v))}"' for v in (t, a, b)) + "\n", '"t","a","b"\n'
    ),
    "tabs and units": text(lambda k, t, a, b: f"{5 * k}\t{a}\t{b}\n", "Time\tA\tB\n(ms)\tV\tV\n"),
    "spaces": text(lambda k, t, a, b: f" {t:12.4e} {a:14.7e} {b:14.7e}\n", "# logger 1.2\n# t a b\n"),
    "pandas": text(lambda k, t, a, b: f"{k},{t},{a},{b}\n", ",0,1,2\n"),
    "dates": text(lambda k, t, a, b: f"2026-03-01T{clock(t)}+01:00,{a},OK,{b}\n", "stamp,a,state,b\n"),
    "date and time": text(lambda k, t, a, b: "01.03.2026;" + commas(f"{clock(t)};{a};{b}\n")),
    "rate in the title": text(lambda k, t, a, b: f"{a},{b}\n", "Sample rate: 0.2 kHz\nleft,right\n"),
    "footer": PLAIN + "\nTotal,1.0,2.0\n1.5,3.",
    "heading on each page": PLAIN.replace("\n0.5,", "\ntime,a,b\n0.5,"),
    "rows": "".join(f"{n}," + ",".join(map(str, r)) + "\n" for n, r in zip("tab", [TIMES, *VALUES.T], strict=True)),
}


def opened(path, **params):
    with open_audio([path], 10**8, **params) as sound:
        return sound.samples[:], sound.sample_rate, [notice.code for notice in sound.warnings]


def saved(tmp_path, content):
    path = tmp_path / "data"
    if isinstance(content, dict):
        scipy.io.savemat(path, content, appendmat=False)
    elif isinstance(content, np.ndarray):
        with path.open("wb") as file:
            np.save(file, content)
    else:
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


FIELDS = np.rec.fromarrays([TIMES, *VALUES.T], names="time,a,b")
OTHERS = {
    "UTF-16": TEXTS["German"].encode("utf-16"),
    "Latin-1": TEXTS["German"].encode("latin-1"),
    "npy": np.c_[TIMES, VALUES],
    "npy lying": np.asfortranarray(np.c_[TIMES, VALUES].T.astype(">f8")),
    "npy fields": np.asarray(FIELDS),
    "mat": {"x": VALUES, "Fs": 200, "note": "bench 3"},
    "mat vectors": {"t": TIMES, "a": VALUES[:, 0], "b": VALUES[:, 1:]},
    "mat struct": {"run": {"data": VALUES.T, "sample_rate": 200.0}},
}


@pytest.mark.parametrize("name", [*TEXTS, *OTHERS])
def test_every_form_gives_the_same_values(name, tmp_path):
    samples, rate, warnings = opened(saved(tmp_path, (TEXTS | OTHERS)[name]))
    assert np.array_equal(samples, VALUES.astype(np.float32)) and (rate, warnings) == (200, [])


@pytest.mark.parametrize("head", ["", "volts\n"])
def test_one_column_may_have_decimal_commas(head, tmp_path):
    content = head + "".join(commas(f"{value}\n") for value in VALUES[:, 0] / 1000)
    assert opened(saved(tmp_path, content), sample_rate=50)[0][:, 0] == pytest.approx(VALUES[:, 0] / 1000)


def test_a_given_rate_wins_and_a_gap_is_told(tmp_path):
    assert opened(saved(tmp_path, PLAIN), sample_rate=100)[1:] == (100, ["other_sample_rate"])
    lines = PLAIN.splitlines(keepends=True)
    assert opened(saved(tmp_path, "".join(lines[:100] + lines[150:])))[1:] == (200, ["uneven_times"])


def test_a_variable_can_be_chosen(tmp_path):
    path = saved(tmp_path, {"raw": 2 * VALUES, "filtered": VALUES, "fs": 200})
    assert np.array_equal(opened(path, audio_stream=1)[0], VALUES.astype(np.float32))


@pytest.mark.parametrize(
    ("content", "code", "words"),
    [
        (VALUES, "missing_sample_rate", "sample_rate"),
        (text(lambda k, t, a, b: f"{5 * k},{a},{b}\n", "time,a,b\n"), "invalid_sample_rate", "time (ms)"),
        (text(lambda k, t, a, b: f"{int(abs(a))},{int(abs(b)) + 1}\n"), "ambiguous_data", "decimal comma"),
        (PLAIN.replace(f",{VALUES[40, 1]}\n", ",n/a\n"), "invalid_data", "'n/a' in line 42, column 3"),
        (PLAIN.replace(f",{VALUES[0, 0]},", ",,"), "invalid_data", "nothing in line 2, column 2"),
        (np.array([{}] * 99), "not_audio", "Python objects"),
        (np.zeros((4, 5, 300)), "ambiguous_data", "(4, 5, 300)"),
        (VALUES * 1j, "invalid_audio", "complex"),
        ({"raw": VALUES, "filtered": VALUES}, "ambiguous_data", "1: filtered (300×2)"),
        ({"note": "nothing"}, "empty_audio", "note"),
        (b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM" + bytes(400), "not_audio", "-v7"),
        (b"MATLAB 5.0 MAT-file".ljust(124) + b"\0\1IM" + b"\x0e\0\0\0\xff", "not_audio", "damaged"),
        (b"\x93NUMPY\1\0\x20\0{'descr': '<f8', 'shape': (9", "not_audio", "damaged"),
        ("Dear all,\nthe takes are attached.\n" * 30, "not_audio", "table of numbers"),
    ],
    ids=lambda each: each if isinstance(each, str) and len(each) < 40 else "",
)
def test_what_cannot_be_read_is_refused_with_its_cause(content, code, words, tmp_path):
    with pytest.raises(InputError) as refusal:
        opened(saved(tmp_path, content))
    assert refusal.value.code == code and words in refusal.value.detail


MIXTURE = scene(seconds=1.0)
BENT, TRUE = np.round(100 * MIXTURE.observed(), 4), 100 * MIXTURE.linear()


def as_csv(values):
    return "Bench 3\r\nZeit;a;b\r\n" + "".join(commas(f"{k / 200};{a};{b}\r\n") for k, (a, b) in enumerate(values))


def from_csv(path):
    title, heading, *rows = csv.reader(io.StringIO(path.read_text()), delimiter=";")
    table = np.char.replace(rows, ",", ".").astype(float)
    assert (title, heading, table[-1, 0]) == (["Bench 3"], ["Zeit", "a", "b"], (len(BENT) - 1) / 200)
    return table[:, 1:]


def from_mat(path):
    content = scipy.io.loadmat(path, appendmat=False, simplify_cells=True)
    assert (content["note"], content["run"]["fs"]) == ("bench 3", 200)
    return content["run"]["x"]


FORMS = {
    "csv": (as_csv, from_csv),
    "npy": (lambda values: values.T, lambda path: np.load(path).T),
    "mat": (lambda values: {"run": {"x": values, "fs": 200}, "note": "bench 3"}, from_mat),
}


@pytest.mark.parametrize("kind", FORMS)
def test_data_comes_back_repaired_in_its_own_form_or_untouched(kind, tmp_path):
    (write, read), output = FORMS[kind], tmp_path / "out"
    params = {"output_format": "source", "sample_rate": 200}
    outcome = run_task("linearize", [saved(tmp_path, write(BENT))], params, output)
    assert (outcome.extension, outcome.verdict) == (kind, "damaged")
    assert np.std(read(output) - TRUE) < 0.01 * np.std(TRUE)
    run_task("linearize", [clean := saved(tmp_path, write(np.round(TRUE, 4)))], params, output)
    assert output.read_bytes() == clean.read_bytes()


def test_sources_come_back_as_columns_and_the_figure_is_kept(tmp_path):
    path, output = saved(tmp_path, as_csv(BENT)), tmp_path / "out"
    run_task("separate", [path], {"output_format": "source"}, output, figure=tmp_path / "figure")
    heading, *rows = csv.reader(io.StringIO(output.read_text()), delimiter=";")
    sources = np.char.replace(rows, ",", ".").astype(float)[:, 1:]
    assert heading == ["Zeit", "source_0", "source_1"] and (tmp_path / "figure").exists()
    assert np.abs(np.corrcoef(sources.T, MIXTURE.sources)[:2, 2:]).max(axis=1).min() > 0.999
    run_task("identify", [path], {}, output)
    assert json.loads(output.read_text())["params"]["stimulus"] == "data"
