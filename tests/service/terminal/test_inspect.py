import csv
import io
import json
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import soundfile
from matplotlib.image import imread

import pnlcore
from service.terminal.findings import as_csv, as_labels, as_table, worst_first
from tests.service.terminal.running import COMMAND, RATE, files, pnlsca, write_take


def region(start, stop, db, channel=0, kind="clipping", repairable=True):
    times = {"start": round(1000 * start), "stop": round(1000 * stop)}
    return {"channel": channel, **times, "kind": kind, "distortion_db": db, "repairable": repairable}


def finding(name, *regions, verdict="damaged"):
    audio = {"sample_rate": 1000, "channels": 2, "frames": 100_000}
    return {"file": name, "audio": audio, "verdict": verdict, "summary": "Told.", "regions": regions, "warnings": []}


@pytest.fixture
def takes():
    for name, peak in (("a clean.wav", 0.8), ("day 2/slight.flac", 1.6), ("z worst.wav", 4), (".hidden.wav", 4)):
        write_take(f"takes/{name}", peak)
    Path("takes/bad.wav").write_text("no audio")
    Path("takes/day 2/up").symlink_to("..")


@pytest.mark.slow
def test_a_folder_is_a_table_with_the_worst_first_and_a_bad_file_as_a_row(takes):
    done = pnlsca("inspect", "takes", "absent.wav")
    rows = [(row.split()[0], row[done.stdout.index("File") :].split(":")[0]) for row in done.stdout.splitlines()[1:]]
    assert rows == [
        ("damaged", "takes/z worst.wav"),
        ("damaged", "takes/day 2/slight.flac"),
        ("clean", "takes/a clean.wav"),
        ("error", "takes/bad.wav"),
        ("error", "absent.wav"),
    ]
    assert "absent.wav: No such file" in done.stdout
    assert (done.exit_code, files()) == (1, ["takes"])
    assert "5 files: 2 damaged, 1 clean, 2 not read." in done.stderr and "warning" not in done.stderr
    advised = shlex.split(done.stderr.partition("To repair the worst: pnlsca ")[2])
    assert pnlsca(*advised).stderr.endswith("Wrote z worst-repaired.wav\n")


def test_json_is_the_library_s_report_with_the_file_and_labels_are_its_regions():
    expected = pnlcore.inspect(write_take("take.wav", 4)[:, None], RATE).to_dict()
    done = pnlsca("inspect", "take.wav", "--format", "json")
    assert (done.exit_code, json.loads(done.stdout)) == (0, [{"file": "take.wav", **expected}])
    piped = pnlsca("inspect", "-", "--format", "labels", input=Path("take.wav").read_bytes())
    ((start, stop, text),) = (line.split("\t") for line in piped.stdout.splitlines())
    assert (float(start), float(stop)) == pytest.approx((1, 2), abs=0.3)
    assert text == f"clipped, {expected['regions'][0]['distortion_db']:.0f} dB"


def test_a_report_in_the_folder_is_not_taken_for_a_recording(without_processes):
    for name in ("прогон.wav", "b.wav"):
        soundfile.write(name, np.zeros(100), RATE)
    for _ in range(2):
        assert pnlsca("inspect", ".", "-o", "report.csv").exit_code == 0
    assert Path("report.csv").read_bytes().startswith(b"\xef\xbb\xbffile,")
    with Path("report.csv").open(encoding="utf-8-sig") as file:
        assert [(row["file"], row["verdict"]) for row in csv.DictReader(file)] == [
            ("b.wav", "clean"),
            ("прогон.wav", "clean"),
        ]


@pytest.mark.slow
def test_the_plot_marks_only_the_clipped_half(without_processes):
    write_take("clipped.wav", 4)
    write_take("clean.wav", 0.8)
    assert pnlsca("inspect", ".", "--plot", "figures").exit_code == 0

    def red_columns(name):
        strip = imread(f"figures/{name}.png")[..., :3]
        return (np.abs(255 * strip - (215, 25, 28)).max(axis=2) < 2).any(axis=0)

    left, right = np.array_split(red_columns("clipped"), 2)
    assert right.mean() > 0.6 and left.mean() < 0.2
    assert not red_columns("clean").any()


def test_a_warning_that_files_share_is_said_once(without_processes):
    for name in "abc":
        soundfile.write(f"{name}.wav", np.zeros(2000), RATE)
        Path(f"{name}.wav").write_bytes(Path(f"{name}.wav").read_bytes()[:-1000])
    warning, tally = pnlsca("inspect", ".").stderr.splitlines()
    assert warning.startswith("a.wav and 2 more: warning: The file is cut short") and tally == "3 files: 3 clean."


def test_the_worst_is_the_one_with_the_most_distortion_in_all():
    brief, long = finding("brief", region(1, 1.1, -8)), finding("long", region(0, 50, -20))
    faint, unsure = finding("faint", region(0, 100, -45)), finding("unsure", verdict="unsure")
    order = worst_first([finding("clean", verdict="clean"), unsure, faint, brief, long])
    assert [each["file"] for each in order] == ["long", "brief", "faint", "unsure", "clean"]
    assert [row.endswith(": Told.") for row in as_table(order).splitlines()[1:]] == [False] * 3 + [True, False]


def test_each_format_counts_a_moment_in_two_channels_once():
    found = finding("a\n\x1b.wav", region(60, 62, -20), region(61, 64.5, -9.4, 1, "saturation", repairable=False))
    assert as_table([found]).splitlines() == [
        "Verdict      Length  Overloaded  Distortion  Worst at  File",
        r"damaged  1 min 40 s       4.5 s       -9 dB   1:01.00  a\n\x1b.wav (not all can be repaired)",
        "",
        "Told.",
        "",
        "   From       To  Channel  Distortion  What",
        "1:00.00  1:02.00        0      -20 dB  clipped",
        "1:01.00  1:04.50        1       -9 dB  saturated, cannot be repaired",
    ]
    assert as_labels([found]).splitlines()[0] == "60.000000\t62.000000\tclipped, -20 dB, channel 0"
    _, row = csv.reader(io.StringIO(as_csv([found])))
    assert row[:9] == ["a\n\x1b.wav", "damaged", "100.0", "4.5", "2", "clipping saturation", "-9.4", "61.0", "partly"]


@pytest.mark.parametrize("name", ["=1+1.wav", "+a.wav", "-6 dB.wav", "@home.wav", "\t=a.wav", "0012", "1e5", "1-2"])
def test_a_name_stays_text_in_a_spreadsheet_and_still_names_the_file(name):
    (row,) = csv.DictReader(io.StringIO(as_csv([finding(name, verdict="clean")])))
    assert row["file"] == f"./{name}"


def test_a_name_with_separators_and_quotes_stays_in_its_cell():
    assert as_csv([finding('a;=b,"c".wav', verdict="clean")]).splitlines()[1].startswith('"a;=b,""c"".wav","clean",')


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("takes --format labels", "Labels are of one file, and there are 4"),
        ("takes/bad.wav --format labels", "[not_audio]"),
        ("takes --format xml", "one of table, json, csv, labels"),
        ("takes --format csv -o a.json", "should not end in .json"),
        ("takes --plot a.png", "--plot names a folder"),
        ("-o 'takes/a clean.wav' 'takes/z worst.wav'", "A report is no audio"),
        ("takes -o absent/a.csv --plot figures", "no folder absent"),
        ("takes -", "Standard input cannot be one of many"),
    ],
)
def test_bad_arguments_give_one_line_before_any_work(takes, arguments, words):
    done = pnlsca("inspect", *shlex.split(arguments))
    assert (done.exit_code, done.stdout, done.stderr.count("\n"), files()) == (1, "", 1, ["takes"])
    assert words in done.stderr


@pytest.mark.slow
def test_inspect_imports_nothing_that_it_does_not_need():
    write_take("take.wav", 4)
    done = subprocess.run(
        [sys.executable, "-X", "importtime", *COMMAND[1:], "inspect", "take.wav"], capture_output=True
    )
    assert done.stdout.splitlines()[1].startswith(b"damaged")
    imported = {line.split("|")[-1].strip() for line in done.stderr.decode().splitlines()}
    assert not imported & {"av", "matplotlib", "fastapi", "rich", "service.workers", "service.audio.source"}
