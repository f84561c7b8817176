"""The page in real Chromium, against a real server that asks for a key."""

import io
import json
import os
import re
import shutil
import socket
import subprocess
import sys
import time
from contextlib import suppress

import httpx
import numpy as np
import pytest
import soundfile

from service.example.mixture import example_wav
from tests.service.calls import encode

CHROMIUM = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
if os.environ.get("CI") != "true":
    pytest.importorskip("playwright", reason="install playwright to test the page")
    pytestmark = pytest.mark.skipif(CHROMIUM is None, reason="put chromium on PATH to test the page")

from playwright.sync_api import expect, sync_playwright  # noqa: E402

KEY = "a-key-for-the-page-tests"
AUTHORIZED = {"Authorization": f"Bearer {KEY}"}
PATIENCE = 600  # seconds; only a failing test waits for it, but a first start compiles every kernel
QUIET = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-component-update",
         "--disable-sync", "--no-first-run"]  # fmt: skip


@pytest.fixture(scope="module")
def address(tmp_path_factory):
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    environment = {name: value for name, value in os.environ.items() if not name.startswith("PNLSCA_")}
    environment |= {"PNLSCA_DATA_DIR": str(tmp_path_factory.mktemp("data")), "PNLSCA_API_KEYS": KEY}
    command = [
        sys.executable,
        "-c",
        "from service.terminal.cli import main; main()",
        "serve",
        f"--port={port}",
        "--workers=1",
    ]
    with subprocess.Popen(command, env=environment) as server:
        try:
            deadline = time.monotonic() + PATIENCE
            while True:
                assert server.poll() is None and time.monotonic() < deadline, "the server did not become ready"
                with suppress(httpx.TransportError):
                    if httpx.get(f"http://127.0.0.1:{port}/readyz").is_success:
                        break
                time.sleep(0.1)
            yield f"http://127.0.0.1:{port}/"
        finally:
            server.terminate()


@pytest.fixture(scope="module")
def browser():
    assert CHROMIUM, "chromium is not on PATH"
    expect.set_options(timeout=120_000)
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=CHROMIUM, args=QUIET)


@pytest.fixture
def visit(browser, address):
    """Opens the page. With the key added on the way, as a gateway would, it sees a service that needs none."""
    faults, pages = [], []

    def visit(headers=AUTHORIZED, width=1200):
        page = browser.new_page(extra_http_headers=headers, viewport={"width": width, "height": 800})
        page.set_default_timeout(120_000)
        page.on("pageerror", faults.append)
        page.on("console", lambda message: "Content Security Policy" in message.text and faults.append(message.text))
        page.on("request", lambda sent: sent.url.startswith((address, "blob:", "data:")) or faults.append(sent.url))
        page.goto(address)
        pages.append(page)
        return page

    yield visit
    for page in pages:
        page.close()
    assert faults == []


def upload(page, **files):
    page.set_input_files("#files", [{"name": n, "mimeType": "text/plain", "buffer": b} for n, b in files.items()])


def wait_until_done(page):
    expect(page.locator("#status:text-is('Done.'), #error:visible")).to_be_visible()
    assert page.locator("#error:visible").all_text_contents() == []


def download(page, name):
    with page.expect_download() as started:
        page.get_by_role("link", name=name).click()
    return started.value.path().read_bytes()


def jobs(address):
    return httpx.get(f"{address}v1/jobs", headers=AUTHORIZED).json()["jobs"]


def test_the_example_by_keyboard_on_a_phone(visit, address):
    page = visit(width=360)
    for _ in range(7):
        page.keyboard.press("Tab")
    expect(page.get_by_role("button", name="Try the example")).to_be_focused()
    page.keyboard.press("Enter")
    wait_until_done(page)
    expect(page.get_by_role("heading", name="Found 3 sources in 2 channels")).to_be_focused()
    expect(page.get_by_label("API key")).to_be_hidden()
    assert page.locator("#players span").all_inner_texts() == [
        "Input",
        "Linearised",
        "Source 0",
        "Source 1",
        "Source 2",
    ]
    for player in page.locator("audio").all():
        expect(player).to_have_js_property("duration", 7.2)
    expect(page.locator("#figure")).to_have_js_property("naturalWidth", 1320)
    page.get_by_text("More options").click()
    assert page.evaluate("document.documentElement.scrollWidth") == 360
    assert soundfile.info(io.BytesIO(download(page, "sources.wav"))).channels == 3
    assert jobs(address) == []


@pytest.mark.parametrize(("kind", "name"), [("FLAC, 16 bits", "flac"), ("WAV, 24 bits", "wav")])
def test_one_upload_gives_the_chosen_format_and_before_and_after_at_one_position(visit, kind, name):
    x, rate = soundfile.read(io.BytesIO(example_wav()))
    tagged = io.BytesIO()
    with soundfile.SoundFile(tagged, "w", rate, 3, format="WAV") as file:
        file.title = "A title of odd length" * 21
        file.write(np.c_[0 * x[:, 0], x])
    page, posts = visit(), []
    page.on("request", lambda sent: sent.method == "POST" and posts.append(sent.url))
    upload(page, **{"take.wav": tagged.getvalue()})
    page.locator("#format").select_option(label=kind)
    page.get_by_text("More options").click()
    page.locator("[name=channels]").fill("1, 2")
    page.get_by_role("button", name="Run").click()
    wait_until_done(page)
    assert (len(posts), page.locator("audio").count(), page.locator("#warnings li").count()) == (1, 5, 0)
    expect(page.locator("#downloads")).to_contain_text("dB to fit")
    info = soundfile.info(io.BytesIO(download(page, f"linearized.{name}")))
    assert (info.format, info.subtype, info.channels) == (name.upper(), f"PCM_{kind.split()[1]}", 2)
    heard = page.get_by_label("Linearised", exact=True).evaluate(
        "async ({ src }) => [...new Int16Array(await (await fetch(src)).arrayBuffer(), 44)]"
    )
    assert (
        np.corrcoef(heard, soundfile.read(io.BytesIO(download(page, f"linearized.{name}")))[0].ravel())[0, 1] > 0.9999
    )

    before, after = page.get_by_label("Input", exact=True), page.get_by_label("Linearised", exact=True)
    before.evaluate("async (player) => { player.currentTime = 3; await player.play(); player.pause(); }")
    page.get_by_role("button", name="Switch to after").click()
    expect(page.get_by_role("button", name="Switch to before")).to_be_visible()
    assert after.evaluate("(player) => player.currentTime") >= before.evaluate("(player) => player.currentTime") >= 3


def test_the_room_example(visit):
    page = visit()
    page.get_by_role("button", name="Try a room").click()
    wait_until_done(page)
    expect(page.locator("#summary")).to_have_text("Found 2 sources in 2 channels, in a room")
    expect(page.locator("#delays")).to_contain_text("Source 1 reaches the channels after 0.00, ")
    assert page.locator("#players span").all_inner_texts() == ["Input", "Linearised", "Source 0", "Source 1"]


def test_mono_is_linearised_and_not_separated(visit):
    x, rate = soundfile.read(io.BytesIO(example_wav()))
    page = visit()
    upload(page, **{"mono.wav": encode(x[:40_000, 0], rate)})
    page.get_by_role("button", name="Run").click()
    wait_until_done(page)
    assert page.locator("#players span").all_inner_texts() == ["Input", "Linearised"]
    assert "mono_audio" in page.locator("#warnings small").all_inner_texts()


def test_a_key_is_asked_for_and_the_curl_commands_give_the_same_files(visit, tmp_path):
    name = '<img src=x> it\'s "a", b; $HOME 録音.wav'
    x, rate = soundfile.read(io.BytesIO(example_wav()))
    soundfile.write(tmp_path / name, np.clip(x, -0.7, 0.7) / 500, rate, "FLOAT")
    page = visit(headers={})
    upload(page, **{name: (tmp_path / name).read_bytes()})
    page.get_by_label("API key").fill("wrong")
    page.get_by_role("button", name="Run").click()
    expect(page.get_by_role("alert")).to_contain_text("key was not accepted")
    expect(page.get_by_label("API key")).to_be_focused()
    page.get_by_label("API key").fill(KEY)
    page.get_by_label("Number of sources").first.fill("3")
    page.get_by_text("More options").click()
    page.get_by_label("curve_points").fill("11")
    page.get_by_label("restore_clipping").select_option("false")
    page.get_by_role("button", name="Run").click()
    wait_until_done(page)
    expect(page.locator("#facts")).to_contain_text(name)
    assert page.locator("img").count() == 1
    assert page.locator("#warnings small").all_inner_texts().count("clipped_samples") == 1
    peaks = page.evaluate(
        """() => Promise.all([...document.querySelectorAll("audio")].map(async ({ src }) => {
          const samples = new Int16Array(await (await fetch(src)).arrayBuffer(), 44);
          return samples.reduce((peak, sample) => Math.max(peak, Math.abs(sample)), 0);
        }))"""
    )
    assert len(peaks) == 5
    assert all(3000 < peak < 32767 for peak in peaks)
    commands = page.locator("#curl").inner_text()
    assert KEY not in commands
    if shutil.which("curl") is None:
        pytest.skip("install curl to run the commands that the page shows")
    subprocess.run(
        ["sh", "-ec", commands], cwd=tmp_path, env=os.environ | {"KEY": KEY}, check=True, capture_output=True
    )
    for each in ("result.json", "linearized.wav", "sources.wav"):
        assert (tmp_path / each).read_bytes() == download(page, each)
    assert json.loads(download(page, "result.json"))["params"]["curve_points"] == 11


def test_dropped_channel_files_go_in_name_order_and_a_general_mixture_gives_curves_only(visit):
    x, rate = soundfile.read(io.BytesIO(example_wav()), dtype="int16")
    files = {"take 10.aiff": io.BytesIO(), "take 9.aiff": io.BytesIO()}
    for buffer, channel in zip(files.values(), x[:60_000].T, strict=True):
        soundfile.write(buffer, channel, rate, format="AIFF")
    page = visit()
    dropped = page.evaluate_handle(
        """(files) => {
          const transfer = new DataTransfer();
          const bytes = (hex) => Uint8Array.from(hex.match(/../g), (pair) => parseInt(pair, 16));
          for (const [name, hex] of files) transfer.items.add(new File([bytes(hex)], name));
          return transfer;
        }""",
        [[name, buffer.getvalue().hex()] for name, buffer in files.items()],
    )
    page.dispatch_event("#drop", "drop", {"dataTransfer": dropped})
    expect(page.locator("#chosen")).to_have_text("Channel 0: take 9.aiff · Channel 1: take 10.aiff")
    page.get_by_text("More options").click()
    page.locator("[name=mixture]").select_option("general")
    page.get_by_role("button", name="Run").click()
    wait_until_done(page)
    expect(page.locator("#facts")).to_contain_text("curves but no new audio")
    assert page.locator("#downloads a").all_inner_texts() == ["result.json", "figure.png"]


def test_errors_are_shown_in_words(visit):
    page = visit()
    page.get_by_role("button", name="Run").click()
    expect(page.get_by_role("alert")).to_contain_text("Choose a recording first")
    upload(page, **{"notes.wav": b"only words"})
    page.get_by_role("button", name="Run").click()
    expect(page.get_by_role("alert")).to_contain_text("holds text, not audio")
    page.route("**/v1/jobs", lambda route: route.fulfill(status=422, json={"detail": "<b>bold</b>", "code": "<i>"}))
    page.get_by_role("button", name="Run").click()
    expect(page.get_by_role("alert")).to_have_text("<b>bold</b> <i>")
    expect(page.locator("#result")).to_be_hidden()


def test_progress_is_shown_and_cancel_erases_the_job(visit, address):
    page = visit()
    # The job is made to look as if it never ends, so that the test cannot lose a race against it.
    running = {"status": "running", "stage": "sensors", "progress": 0.25}
    page.route("**/events", lambda route: route.fulfill(body=f": waiting\n\ndata: {json.dumps(running)}\n\n"))
    page.route(
        re.compile(r"/v1/jobs/\w+$"),
        lambda route: route.fulfill(json=running) if route.request.method == "GET" else route.continue_(),
    )
    page.get_by_role("button", name="Try the example").click()
    expect(page.get_by_role("status")).to_have_text("Working: fitting the sensors…")
    expect(page.get_by_role("progressbar")).to_have_js_property("value", 0.25)
    assert len(jobs(address)) == 1
    page.get_by_role("button", name="Cancel").click()
    expect(page.get_by_role("status")).to_have_text("Cancelled.")
    expect(page.get_by_role("button", name="Try the example")).to_be_focused()
    assert jobs(address) == []
