"""What the page costs the service from drop to download, against one `linearize` of the same file.

python -m benchmarks.page SPEECH_FOLDER [--seconds N]

It needs playwright, and chromium on the path. The browser's own time is not counted.
"""

import argparse
import shutil
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

import soundfile
from playwright.sync_api import Page, sync_playwright

from benchmarks.clipping import clip_to
from benchmarks.command import in_turns, programme, row
from benchmarks.deployment import PATIENCE, Deployment, Process, client
from benchmarks.scenes import load_speech, print_head

_RATE = 48_000


def by_page(page: Page, url: str, take: Path) -> None:
    page.goto(url)
    page.set_input_files("#files", take)
    page.locator("#outcome:has-text('Repaired')").wait_for()
    with page.expect_download() as started:
        page.locator("#download").click()
    started.value.path()
    page.evaluate("sessionStorage.clear()")


def by_route(url: str, take: Path) -> None:
    with client(url) as http:
        params = {"params": '{"output_format": "source"}'}
        http.post("/v1/linearize", files={"audio": take.read_bytes()}, data=params).raise_for_status()


def processor_seconds(api: Process, work: Callable[[], None]) -> float:
    def spent() -> float:
        return sum(sum(process.cpu_times()[:2]) for process in api.family())

    before = spent()
    work()
    return spent() - before


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("speech", type=Path)
    parser.add_argument("--seconds", type=int, default=60)
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as name, Deployment(Path(name), workers=1) as service, sync_playwright() as web:
        take, api = Path(name, "take.wav"), service.api
        clipped = clip_to(programme(load_speech(args.speech, _RATE, 1), args.seconds), 12)
        soundfile.write(take, 0.99 * clipped / abs(clipped).max(), _RATE, "PCM_24")
        page = web.chromium.launch(executable_path=shutil.which("chromium")).new_page()
        page.set_default_timeout(1000 * PATIENCE)
        ways = partial(by_page, page, api.url, take), partial(by_route, api.url, take)
        times = in_turns(2, *(partial(processor_seconds, api, way) for way in ways))
    print_head("Work", "Takes", "Against", "Ratio")
    row(f"The page, for {args.seconds} s of clipped speech, against one `linearize`", *times)


if __name__ == "__main__":
    main()
