"""The page in real Chromium, against a real server that asks for a key."""

import io
import json
import os
import re
import shutil
import subprocess
import zipfile

import av
import numpy as np
import pytest
import soundfile

from benchmarks.deployment import Deployment, client, until
from benchmarks.devices import Clock
from service.example.mixture import example_sources
from service.example.take import take_wav
from tests.pnlcore.events import likeness_db, recorded
from tests.pnlcore.voices import voice
from tests.service.audio.files import by_ffmpeg
from tests.service.calls import KEY, OTHER_KEY, clipped_take, encode, post, problem, reach, screen_recording

CHROMIUM = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
pytestmark = [pytest.mark.slow]
if os.environ.get("CI") != "true":
    pytest.importorskip("playwright", reason="install playwright to test the page")
    pytestmark.append(pytest.mark.skipif(CHROMIUM is None, reason="put chromium on PATH to test the page"))

from playwright.sync_api import expect, sync_playwright  # noqa: E402

RATE = 16_000
PATIENCE = 120_000  # milliseconds; only a failing test waits for it
QUIET = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-component-update",
         "--disable-sync", "--no-first-run", "--mute-audio"]  # fmt: skip
CLEAN = encode(0.5 * example_sources()[: 2 * RATE, 2], RATE)

# Notes each piece of sound that the page schedules, and the volume control that it plays through.
TAP = """
window.pieces = [];
window.stops = 0;
const source = AudioBufferSourceNode.prototype, { start, stop, connect } = source;
source.connect = function (volume) { this.volume = volume; return connect.call(this, volume); };
source.start = function (time) { pieces.push({ time, source: this }); start.call(this, time); };
source.stop = function () { stops++; stop.call(this); };
"""


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    with Deployment(tmp_path_factory.mktemp("page"), workers=1, log_level="debug", api_keys=f"{KEY},{OTHER_KEY}") as up:
        yield up.api


@pytest.fixture
def http(server):
    with client(server.url, KEY) as http:
        yield http


@pytest.fixture(scope="module")
def window():
    """Each test gets a tab, as a window costs Chromium over a second. The page stores nothing outside its tab."""
    assert CHROMIUM, "chromium is not on PATH"
    expect.set_options(timeout=PATIENCE)
    with sync_playwright() as playwright:
        window = playwright.chromium.launch(executable_path=CHROMIUM, args=QUIET).new_context()
        window.new_page()  # or it closes with each test's tab
        yield window


@pytest.fixture
def visit(window, server, http):
    """Opens the page. With the key added on the way, as a gateway would, it sees a service that needs none."""
    faults, pages = [], []
    allowed = (server.url, "blob:", "data:")

    def visit(key=KEY, width=1200, **media):
        page = window.new_page()
        page.set_extra_http_headers({"Authorization": f"Bearer {key}"} if key else {})
        page.set_viewport_size({"width": width, "height": 700})
        page.emulate_media(**media)
        page.set_default_timeout(PATIENCE)
        page.add_init_script(TAP)
        page.on("pageerror", faults.append)
        page.on("console", lambda message: "Content Security Policy" in message.text and faults.append(message.text))
        page.on("request", lambda sent: sent.url.startswith(allowed) or faults.append(sent.url))
        page.goto(server.url)
        pages.append(page)
        return page

    yield visit
    for page in pages:
        page.close()
    for job in jobs(http):
        http.delete(f"/v1/jobs/{job['id']}")
    assert faults == []


def jobs(http):
    return http.get("/v1/jobs").json()["jobs"]


def read(file):
    return soundfile.read(io.BytesIO(file), dtype="float32")[0]


def choose(page, files):
    page.set_input_files("#files", [{"name": n, "mimeType": "text/plain", "buffer": b} for n, b in files.items()])


def drop(page, files):
    page.evaluate(
        """(files) => {
          const dataTransfer = new DataTransfer();
          for (const [name, hex] of files) dataTransfer.items.add(new File([Uint8Array.from(hex.match(/../g), (pair) => parseInt(pair, 16))], name));
          document.body.dispatchEvent(new DragEvent("drop", { dataTransfer, bubbles: true, cancelable: true }));
        }""",  # noqa: E501
        [[name, content.hex()] for name, content in files.items()],
    )


def button(page, name):
    return page.get_by_role("button", name=name)


def wait_for_output(page, words="Repaired"):
    expect(page.locator(f"#outcome:has-text('{words}'), #take [role=alert]:not(:empty)").first).to_be_visible()
    assert page.locator("#take [role=alert]:not(:empty)").all_text_contents() == []


def download(page, act=None):
    with page.expect_download() as started:
        (act or page.locator("#download").click)()
    return started.value.suggested_filename, started.value.path().read_bytes()


def unzip(file):
    with zipfile.ZipFile(io.BytesIO(file)) as archive:
        return {name: read(archive.read(name)) for name in archive.namelist()}


def played(page, count):
    """When each of the first pieces starts, in frames, and the left side of before, after and the changes."""
    page.wait_for_function("(count) => pieces.length >= 3 * count", arg=count)
    pieces = page.evaluate(
        "(count) => pieces.slice(0, 3 * count).map(({ time, source }) => [time, [...source.buffer.getChannelData(0)]])",
        count,
    )
    starts = np.reshape([time * RATE for time, _ in pieces], (count, 3))
    return starts, [np.concatenate([samples for _, samples in pieces[version::3]]) for version in range(3)]


def wait_to_hear(page, version):
    volumes = [float(name == version) for name in ("before", "after", "changes")]
    page.wait_for_function(
        "(all) => all.every((volume, i) => Math.abs(pieces[i].source.volume.gain.value - volume) < 0.01)", arg=volumes
    )


def columns_of(page, colour):
    """The first and the last place, as shares of the waveform's width, at which one of the page's colours is drawn."""
    found = page.wait_for_function(
        """(name) => {
          const canvas = document.getElementById("wave-canvas"), { width, height } = canvas;
          const wanted = getComputedStyle(canvas).getPropertyValue(name).match(/\\w\\w/g).map((hex) => parseInt(hex, 16));
          const { data } = canvas.getContext("2d").getImageData(0, 0, width, height);
          const columns = new Set();
          for (let i = 0; i < data.length; i += 4) {
            if (data[i + 3] === 255 && wanted.every((value, k) => value === data[i + k])) columns.add((i / 4) % width);
          }
          return columns.size && [Math.min(...columns) / width, Math.max(...columns) / width];
        }""",  # noqa: E501
        arg=f"--{colour}",
    )
    return found.json_value()


def test_before_and_after_play_on_one_clock_at_equal_loudness_from_anywhere_in_a_format_no_browser_plays(visit, http):
    x = read(take_wav())
    take = encode(x, RATE, "AU")
    page, fetched = visit(width=800), []  # narrow enough to be drawn from the overview alone
    page.on("request", lambda sent: re.search("/(samples|result)$", sent.url) and fetched.append(sent.headers))
    choose(page, {"take.au": take})
    wait_for_output(page)
    report = post(http, "inspect", take, {}).json()
    expect(page.locator("#verdict")).to_have_text("Repaired " + report["summary"].removesuffix(" It can be repaired."))
    expect(page.locator("#worst")).to_contain_text("Worst from 0:03.")
    expect(page.locator("#worst-mark")).to_be_visible()
    expect(page.locator("#download-note")).to_contain_text(re.compile(r"phrases are turned down by up to \d+\.\d dB"))
    marked = [report["regions"][0]["start"] / len(x), max(each["stop"] for each in report["regions"]) / len(x)]
    assert columns_of(page, "bad") == pytest.approx(marked, abs=0.003)

    page.get_by_label("Select from").fill("0:04.1")
    page.get_by_label("to", exact=True).fill("6")
    page.keyboard.press("Enter")
    page.get_by_role("slider").press("Space")
    starts, (before, after, changes) = played(page, 2)
    wait_to_hear(page, "after")
    stops = page.evaluate("stops")
    for key, version in [("b", "before"), ("b", "after"), ("c", "changes")]:
        page.keyboard.press(key)
        wait_to_hear(page, version)
    expect(page.get_by_role("radio", name="Changes only")).to_be_checked()
    assert page.evaluate("stops") == stops
    page.keyboard.press("Space")
    heard = slice(65_600, 6 * RATE)
    first_length = page.evaluate("pieces[0].source.buffer.length")
    np.testing.assert_allclose(starts - starts[0, 0], [[0] * 3, [first_length] * 3], atol=1e-6)

    assert len([each for each in fetched if "range" not in each]) == 1  # the verdict
    repaired = read(download(page)[1])[heard]
    volume = after @ repaired / (repaired @ repaired)
    np.testing.assert_allclose(after, volume * repaired, atol=1e-5)
    np.testing.assert_allclose(changes, volume * (repaired - x[heard]), atol=1e-5)
    assert np.corrcoef(before, x[heard])[0, 1] > 0.98
    assert abs(20 * np.log10(before.std() / after.std())) < 0.7 < 1 < -20 * np.log10(repaired.std() / x[heard].std())
    assert max(abs(before).max(), abs(after).max()) < 1
    ranges = [[int(end) for end in each["range"][6:].split("-")] for each in fetched if "range" in each]
    assert all(first > 4 * 4 * RATE and last - first < 4 * 1.1 * RATE for first, last in ranges)


def test_a_key_is_asked_for_and_the_download_follows_the_choices_made_after_the_repair(visit, http, tmp_path):
    name = '<img src=x> it\'s "a", b; $HOME 録音.aiff'
    x = read(clipped_take())
    (tmp_path / name).write_bytes(encode(x, RATE, "AIFF"))
    page, uploads = visit(key=None), []
    page.on("request", lambda sent: "/page/takes" in sent.url and uploads.append(sent.url))
    expect(page.get_by_label("API key")).to_be_focused()
    choose(page, {name: (tmp_path / name).read_bytes()})
    page.get_by_label("API key").fill("wrong")
    page.keyboard.press("Enter")
    expect(page.locator("#key-error")).to_contain_text("not accepted")
    page.get_by_label("API key").fill(KEY)
    page.keyboard.press("Enter")
    wait_for_output(page)
    expect(page.get_by_role("heading", name=name)).to_be_visible()
    assert page.locator("main img").count() == 0
    expect(page.get_by_role("radio", name="Separate")).to_be_hidden()

    saved, file = download(page, lambda: [page.locator("#download").press("Enter"), page.keyboard.press("Enter")])
    assert saved.endswith("録音-repaired.aiff") and soundfile.info(io.BytesIO(file)).format == "AIFF"

    page.goto(f"{page.url}healthz")
    page.go_back()
    wait_for_output(page)
    box = page.get_by_role("slider").bounding_box()
    page.mouse.move(box["x"] + box["width"] * 5 / 8, box["y"] + 50)
    page.mouse.down()
    page.mouse.move(box["x"] + box["width"] * 3 / 4, box["y"] + 50)
    page.mouse.up()
    page.get_by_label("Repair only the selection").check()
    page.get_by_label("Format").first.select_option(label="FLAC, 16 bits")
    saved, file = download(page)
    info, changed = soundfile.info(io.BytesIO(file)), np.flatnonzero(read(file) != x) / RATE
    assert (saved[-14:], info.format, info.subtype) == ("-repaired.flac", "FLAC", "PCM_16")
    assert 1.248 <= changed[0] < changed[-1] <= 1.502
    assert len(uploads) == 1

    commands = page.locator("#curl").text_content()
    assert KEY not in commands and not page.locator("#curl-key").evaluate("(note) => note.hidden")
    if shutil.which("curl") is None:
        pytest.skip("install curl to run the commands that the page shows")
    environment = os.environ | {"KEY": KEY, "no_proxy": "*"}
    subprocess.run(["sh", "-ec", commands], cwd=tmp_path, env=environment, check=True, capture_output=True)
    assert (tmp_path / name.replace(".aiff", "-repaired.flac")).read_bytes() == file
    assert json.loads((tmp_path / "verdict.json").read_bytes())["verdict"] == "damaged"
    button(page, "Remove").click()
    until(lambda: page.wait_for_timeout(20) or not jobs(http), "the jobs to be erased")


def test_dropped_files_are_a_list_with_a_verdict_each_until_they_are_said_to_be_channels(visit, server):
    solos = example_sources()[19_200:57_600, [1, 0]]  # one after the other
    left, right = (encode(channel.clip(-0.5, 0.5), RATE) for channel in (solos @ [[1, 0.3], [0.3, 1]]).T)
    page = visit()
    with server.frozen("jobs"):
        choose(page, {"mic 10.wav": right})
        expect(page.get_by_role("progressbar")).to_be_visible()
        drop(page, {"mic 9.wav": left, "notes.txt": b"<b>only words</b>", "quiet.wav": CLEAN})
        expect(page.locator("#takes li")).to_have_count(4)
    either = re.compile("Damaged|Repaired")
    expect(page.locator("#takes .badge")).to_have_text([either, either, "Clean", "Failed"])
    button(page, "notes.txt").click()
    expect(page.locator("#take").get_by_role("alert")).to_contain_text("holds text, not audio")
    left_over = "#verdict, #outcome:not(:empty), #listening, #saving, #regions, .step button"
    assert page.locator(f":is({left_over}):visible").count() == 0
    button(page, "quiet.wav").click()
    expect(page.locator("#outcome")).to_contain_text("nothing to repair")
    assert page.locator("#take :is([role=alert]:not(:empty), .warnings li, #download):visible").count() == 0

    page.get_by_text("Were these recorded together?").click()
    page.get_by_role("checkbox", name="quiet.wav").uncheck()
    choose(page, {"later.wav": CLEAN})
    page.get_by_role("checkbox", name="later.wav").uncheck()
    expect(page.get_by_role("checkbox", name="quiet.wav")).not_to_be_checked()
    button(page, "Open as one recording").click()
    expect(page.locator("#take-name")).to_have_text("mic 9.wav + mic 10.wav")
    page.get_by_role("radio", name="Separate").check()
    page.get_by_label("Number of sources").select_option("2")
    wait_for_output(page, "Separated into 2 sources")
    expect(page.locator("#track option")).to_have_text(["All together", "Source 0", "Source 1"])
    saved, file = download(page)
    assert (saved, list(unzip(file))) == ("mic 9-sources.zip", [f"mic 9-source-{c}.wav" for c in range(2)])
    page.get_by_label("A file for each channel").uncheck()
    saved, whole = download(page)
    assert saved == "mic 9-sources.wav"
    np.testing.assert_allclose(read(whole).T, list(unzip(file).values()), atol=1e-6)
    page.get_by_label("A file for each channel").check()
    page.get_by_role("radio", name="Remove bleed").check()
    wait_for_output(page, "Removed the bleed")
    expect(page.locator("#track option")).to_have_text(["All together", "mic 9.wav", "mic 10.wav"])
    expect(page.locator("#curl")).to_contain_text('"remove_bleed":true')
    expect(page.locator("#curl")).not_to_contain_text("n_sources")
    tracks = unzip(download(page)[1])
    assert list(tracks) == ["mic 9-no-bleed.wav", "mic 10-no-bleed.wav"]
    before, after = (
        np.reshape(each, (2, 2, -1)).std(axis=2) for each in ([*map(read, (left, right))], [*tracks.values()])
    )
    assert ((after / before > 0.5) == np.eye(2)).all(), after / before  # each microphone keeps its own solo


def test_three_devices_at_three_rates_are_lined_up_and_come_back_as_tracks(visit):
    clocks = [Clock(1, 20, 22_050, 60), Clock(0, 18, 32_000), Clock(2.5, 19, 16_000, -90)]
    files, own = recorded(clocks)
    names = "anna.wav", "<b>ben.wav", "cleo.wav"
    page = visit()
    expect(page.locator(".welcome").first).to_contain_text("line them up")
    choose(page, {name: encode(x, clock.rate) for name, x, clock in zip(names, files, clocks, strict=True)})
    expect(page.locator("#tally")).to_have_text("3 clean")
    page.get_by_text("Were these recorded together?").click()
    button(page, "Open as one recording").click()
    expect(page.locator("#timeline-files b")).to_have_text(["<b>ben.wav", "anna.wav", "cleo.wav"])
    expect(page.locator("#timeline-files li").nth(2)).to_contain_text(re.compile(r"0:02.5 to 0:19.0, drifts by [89]\d"))
    wait_for_output(page, "lined up")
    page.get_by_role("radio", name="Remove bleed").check()
    wait_for_output(page, "Removed the bleed")
    tracks = unzip(download(page)[1])
    assert list(tracks) == ["<b>ben-no-bleed.wav", "anna-no-bleed.wav", "cleo-no-bleed.wav"]
    assert len({len(each) for each in tracks.values()}) == 1 and len(tracks["anna-no-bleed.wav"]) // 3200 in (199, 200)
    assert likeness_db(tracks["<b>ben-no-bleed.wav"][::2], own[1]) > likeness_db(files[1][::2], own[1]) + 6


def test_a_video_comes_back_as_one_and_a_format_that_cannot_be_written_as_wav(visit):
    def pictures(file):
        with av.open(io.BytesIO(file)) as container:
            return [bytes(packet) for packet in container.demux(video=0)]

    x = read(clipped_take())[:, None]
    video = by_ffmpeg(np.c_[x, x], "mov", "pcm_s16le", RATE, video=True)
    page = visit()
    choose(page, {"a.mov": video, "b.tta": by_ffmpeg(x, "tta", "tta", RATE)})
    wait_for_output(page)
    expect(page.get_by_role("radio", name="Separate")).to_be_hidden()  # it is mono, saved as stereo
    places = page.locator("#region-list li").all_text_contents()
    assert places and len(set(places)) == len(places) and "Channel" not in "".join(places)
    saved, file = download(page)
    assert saved == "a-repaired.mov" and file != video and pictures(file) == pictures(video)

    button(page, "b.tta").click()
    expect(page.locator("#download-warnings")).to_contain_text("can be read, but not written")
    saved, file = download(page)
    assert (saved, len(read(file))) == ("b-repaired.wav", len(x))


def test_an_unsure_take_is_left_alone_until_asked_and_the_page_says_what_was_done(visit):
    def answer(**fields):
        page.route("**/result", lambda route: route.fulfill(json=route.fetch().json() | fields), times=1)

    page, asked = visit(), []
    page.on("request", lambda sent: "task=linearize" in sent.url and asked.append(sent.url))
    answer(verdict="unsure", summary="<b>Maybe</b>", regions=[])
    choose(page, {"take.wav": clipped_take()})
    expect(page.locator("#verdict")).to_have_text("Unsure <b>Maybe</b>")
    expect(page.get_by_text("Possible damage")).to_be_visible()
    assert asked == [] and not page.locator("#download").is_visible()
    page.get_by_label("Repair it anyway").check()
    wait_for_output(page)
    assert "repair_unsure%22%3Atrue" in asked[0]

    answer(warnings=[{"code": "distortion_remains", "message": "Maybe at 0:01. If so, set repair_unsure."}])
    page.reload()
    expect(page.locator("#unsure")).to_have_text("Also repair the doubtful places Maybe at 0:01.")
    expect(page.locator("#curl")).to_contain_text('"repair_unsure":true')
    page.get_by_label("Also repair").uncheck()
    expect(page.locator("#curl")).not_to_contain_text("repair_unsure")
    assert "repair_unsure" not in page.locator("#warnings").inner_text()
    page.get_by_text("Channels and other settings").click()
    page.get_by_label("restore_clipping").select_option("false")
    button(page, "Apply to this take").click()
    wait_for_output(page, "Clipped peaks were left as they are")
    assert "highest peak" not in page.locator("#outcome").inner_text()


def test_a_failed_or_cancelled_fetch_loses_nothing_and_is_told_on_a_phone_s_screen(visit, server, http):
    def refuse(route):
        route.fulfill(status=500, body="Oops")

    page = visit(width=360, color_scheme="dark")
    with server.frozen("jobs"):
        choose(page, {"a_long_name_" * 6 + ".wav": clipped_take()})
        expect(page.get_by_role("progressbar")).to_be_in_viewport(ratio=1)
        until(lambda: page.wait_for_timeout(20) or jobs(http), "the upload")
        button(page, "Cancel").click()
        until(lambda: page.wait_for_timeout(20) or not jobs(http), "the job to be erased")
    page.route("**/overview", refuse, times=1)
    button(page, "Try again").press("Enter")
    page.keyboard.press("Enter")
    expect(page.locator("#take").get_by_role("alert")).to_be_in_viewport(ratio=1)
    button(page, "Try again").click()
    wait_for_output(page)

    page.route("**/samples", refuse)
    button(page, "Show all").click()
    page.reload()
    button(page, "Play").click()
    expect(page.locator("#play-note")).to_contain_text("Press Play to try again")
    page.unroute("**/samples")
    button(page, "Play").click()
    played(page, 1)

    wait_for_output(page)
    held = []
    page.route("**/result", lambda route: route.continue_() if "range" in route.request.headers else held.append(route))
    page.locator("#download").click()
    until(lambda: page.wait_for_timeout(20) or held, "the download to start")
    button(page, "Cancel").click()
    button(page, "Try again").click()
    until(lambda: page.wait_for_timeout(20) or held[1:], "the download to start again")
    refuse(held[1])
    expect(page.locator("#saving").get_by_role("alert")).to_be_in_viewport(ratio=1)
    page.unroute("**/result")
    assert len(read(download(page, button(page, "Try again").click)[1])) == 2 * RATE
    assert [job["task"] for job in jobs(http)] == ["linearize", "inspect"]

    page.get_by_text("Curves and zones").click()
    figure = page.get_by_role("img", name="A figure of the waveform, how the sound was bent,")
    expect(figure).to_have_css("filter", re.compile("invert"))
    assert figure.bounding_box()["width"] > 800
    assert page.evaluate("document.documentElement.scrollWidth") == 360


def test_the_example_by_keyboard_outlives_a_restart_of_the_service(visit, server, http):
    page = visit()
    with server.frozen("jobs"):
        for _ in range(4):
            page.keyboard.press("Tab")
        expect(button(page, "a clipped take")).to_be_focused()
        page.keyboard.press("Enter")
        page.keyboard.press("Enter")
        expect(page.locator("#inspection-step")).to_contain_text("Looking for overloads")
        until(lambda: [job["status"] for job in jobs(http)] == ["running"], "the job to run")
        server.kill()
    expect(page.locator("#inspection-step")).to_contain_text("Waiting for the service to come back")
    server.start()
    wait_for_output(page)
    assert [(job["task"], job["attempts"]) for job in jobs(http)] == [("linearize", 1), ("inspect", 2)]
    expect(page.get_by_role("region", name="take.wav")).to_be_focused()
    slider = page.get_by_role("slider")
    for key in ["End", "ArrowLeft", "o", "Home", "PageUp", "i"]:
        slider.press(key)
    expect(slider).to_have_attribute("aria-valuetext", re.compile(r"^0:01\.4 of 0:07\.2"))
    assert [page.locator(field).input_value() for field in ("#from", "#to")] == ["0:01.440", "0:07.056"]
    page.keyboard.press("+")
    assert page.locator("#map-view").bounding_box()["width"] == pytest.approx(slider.bounding_box()["width"] / 2, abs=1)


def select(page, start, stop):
    page.get_by_label("Select from").fill(start)
    page.get_by_label("to", exact=True).fill(stop)
    page.keyboard.press("Enter")


def test_listening_elsewhere_changes_neither_the_repair_nor_its_download(visit, server):
    page, x = visit(), read(clipped_take())
    choose(page, {"take.wav": clipped_take()})
    wait_for_output(page)
    select(page, "1.25", "1.5")
    with page.expect_download() as started, server.frozen("jobs"):
        page.get_by_label("Repair only the selection").check()
        page.locator("#download").click()
        page.get_by_role("slider").scroll_into_view_if_needed()
        box = page.get_by_role("slider").bounding_box()
        page.mouse.move(box["x"] + 20, box["y"] + 50)
        page.mouse.down()
        page.mouse.move(box["x"] + 200, box["y"] + 50)
        page.mouse.up()
        expect(page.get_by_label("Repair only 0:01.3 to 0:01.5")).to_be_checked()
    changed = np.flatnonzero(read(started.value.path().read_bytes()) != x) / RATE
    assert 1.25 <= changed[0] < changed[-1] <= 1.5
    expect(page.locator("#verdict-word")).to_have_text("Damaged")


def test_a_cancel_outlasts_a_double_click_and_a_reload_and_other_work_is_taken_up_again(visit, server, http):
    page = visit()
    choose(page, {"take.wav": clipped_take()})
    wait_for_output(page)
    with server.frozen("jobs"):
        page.get_by_label("Format").first.select_option(label="FLAC, 16 bits")
        expect(page.locator("#output-step")).to_contain_text(re.compile("Repairing|Waiting"))
        page.reload()
        expect(page.locator("#output-step")).to_contain_text(re.compile("Repairing|Waiting"))
        assert [job["task"] for job in jobs(http)] == ["linearize", "inspect"]
        button(page, "Cancel: treating").dblclick()
        until(lambda: page.wait_for_timeout(20) or len(jobs(http)) == 1, "the job to be erased")
    page.reload()
    expect(page.locator("#output-step")).to_contain_text("Cancelled.")
    assert len(jobs(http)) == 1 and download(page)[0] == "take-repaired.flac"


@pytest.mark.parametrize("width", [360, 1200])
def test_a_click_on_download_that_ends_a_typed_selection_is_not_lost(visit, width):
    page = visit(width=width)
    choose(page, {"take.wav": clipped_take()})
    wait_for_output(page)
    select(page, "0.2", "0.5")
    select(page, "1", "0.5")
    expect(page.locator("#selection-error")).to_contain_text("must end after")
    page.get_by_label("to", exact=True).fill("1.5")
    place = page.locator("#download").evaluate("(button) => button.offsetTop")
    assert download(page)[0] == "take-repaired.wav"
    assert page.locator("#download").evaluate("(button) => button.offsetTop") == place


def test_the_worst_take_opens_first_and_all_download_at_once_under_names_of_their_own(visit, tmp_path):
    x = read(clipped_take())
    for name, samples in {"a/take": x, "b/take": (3 * x).clip(-0.7, 0.7), "a/loud": 3.2 * read(CLEAN) / 0.4}.items():
        (tmp_path / "day" / name).parent.mkdir(parents=True, exist_ok=True)
        soundfile.write(tmp_path / "day" / f"{name}.wav", samples, RATE, "FLOAT")
    page, asked = visit(), []
    page.set_input_files("#folder", tmp_path / "day")
    expect(page.locator("#take-name")).to_have_text("day/b/take.wav")
    expect(button(page, "a clipped take")).to_be_visible()
    files = unzip(download(page, button(page, "Download all 2 repaired takes").click)[1])
    assert list(files) == ["day-b-take-repaired.wav", "day-a-take-repaired.wav"]
    assert [len(each) for each in files.values()] == [len(x)] * 2
    button(page, "loud.wav").click()
    expect(page.locator("#outcome")).to_contain_text("above full scale, where a player clips them")
    page.once("dialog", lambda dialog: asked.append(dialog.message) or dialog.dismiss())
    button(page, "Remove all").click()
    assert "Remove all 3 takes" in asked[0] and page.locator("#takes li").count() == 3


def test_every_track_of_a_video_is_repaired_and_the_worst_is_shown(visit, http, tmp_path):
    page = visit()
    choose(page, {"screen.mkv": screen_recording(tmp_path).read_bytes()})
    wait_for_output(page, "Repaired 2 audio streams")
    expect(page.locator("#facts")).to_contain_text("audio stream 2, the worst")
    expect(page.locator("#download-note")).to_contain_text("all of the sound is encoded again")
    assert post(http, "inspect", download(page)[1], {"audio_stream": "all"}).json()["verdict"] == "clean"


def test_joined_takes_are_told_by_name(visit):
    page, x = visit(), read(clipped_take())
    choose(page, {"host.wav": encode(0.3 * voice(1, 2.0), RATE), "guest.wav": encode(x, RATE)})
    expect(page.locator("#tally")).to_have_text("1 damaged, 1 clean")
    page.get_by_text("Were these recorded together?").click()
    button(page, "Open as one recording").click()
    expect(page.locator("#summary")).to_contain_text("Clipped in guest.wav for")


def test_no_second_try_is_offered_for_a_take_that_is_gone(visit, http):
    page = visit()
    choose(page, {"take.wav": clipped_take()})
    wait_for_output(page)
    page.route("**/page/takes*", lambda route: None)
    choose(page, {"unsent.wav": CLEAN})
    for job in jobs(http):
        http.delete(f"/v1/jobs/{job['id']}")
    page.once("dialog", lambda dialog: dialog.accept())
    page.reload()
    for name in ("unsent.wav", "take.wav"):
        button(page, name).first.click()
        expect(page.locator("#take").get_by_role("alert").first).to_contain_text("Add the file again")
        assert not page.locator("#take .step button:visible").count()


def test_sound_plays_past_a_silent_switch_and_at_a_rate_that_the_browser_refuses(visit):
    page = visit()
    page.evaluate("navigator.audioSession = {}")
    choose(page, {"slow.wav": encode(read(CLEAN)[::8], RATE // 8)})
    button(page, "Play").click()
    page.wait_for_function("pieces.length")
    rate = "(({ source }) => source.playbackRate.value * source.buffer.sampleRate)(pieces[0])"
    assert (
        page.evaluate(rate) == pytest.approx(RATE // 8) and page.evaluate("navigator.audioSession.type") == "playback"
    )


def test_only_its_owner_can_use_a_kept_take_and_other_jobs_keep_none(server, http):
    take = http.post("/page/takes", content=CLEAN, headers={"Content-Type": "audio/wav"}).json()["id"]
    plain = post(http, "jobs", CLEAN, {}, task="inspect").json()["id"]
    for job in (take, plain):
        reach(http, f"/v1/jobs/{job}")
    np.testing.assert_array_equal(np.frombuffer(http.get(f"/page/jobs/{take}/samples").content, "<f4"), read(CLEAN))
    problem(http.get(f"/page/jobs/{plain}/samples"), 410, "files_missing")
    problem(http.post(f"/page/jobs?take={plain}&task=linearize"), 410, "files_missing")
    problem(http.post(f"/page/jobs?take={take}&task=linearize&params=[]"), 422, "malformed_params")
    assert http.post(f"/page/jobs?take={take}&task=linearize&zip_as=../up").status_code == 422
    problem(http.post(f"/page/jobs?take={take}&task=inspect&zip_as=a"), 422, "conflicting_params")
    for key, status, code in [(OTHER_KEY, 404, "job_not_found"), (None, 401, "unauthorized")]:
        with client(server.url, key) as other:
            problem(other.get(f"/page/jobs/{take}/samples"), status, code)
            problem(other.post(f"/page/jobs?take={take}&task=linearize"), status, code)
    for job in (take, plain):
        http.delete(f"/v1/jobs/{job}")
