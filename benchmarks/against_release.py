"""Score this tree and earlier releases with one of the yardstick's scripts, and compare them take by take.

python -m benchmarks.against_release --release COMMIT [--release COMMIT] SCRIPT [the script's own arguments]

A mean can rise while some takes collapse, so this lists each take that is worse than under the best release, and then
exits with 1. A release's figures are kept in build/yardstick.
"""

import argparse
import hashlib
import importlib
import inspect
import json
import subprocess
import sys
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any
from unittest.mock import patch

from benchmarks.deployment import Process
from benchmarks.scenes import print_head, print_row

ROOT = Path(__file__).parents[1]
KEPT = ROOT / "build" / "yardstick"

Takes = dict[str, dict[str, float]]
"""The figures of each take, by its group and its number there."""

_SCORERS = "measure", "measure_wild", "takes", "pools"  # the scripts' functions that score one take
_DECIBELS = "linear", "separated", "separated_db", "linear_db"
_YES_OR_NO = "told", "untouched", "rebuilt", "counted", "answered", "matched"
_PERFECT_DB = 60.0  # beyond it a difference is neither heard nor repeatable
_LEAST_ERROR = 1e-5  # of φ, likewise


def scored(tree: Path, script: Path, arguments: Sequence[str]) -> Takes:
    """Serve the source in `tree`, and run the script against it."""
    sys.path.insert(0, str(script.parent))
    module, takes, counts = importlib.import_module(script.stem), {}, defaultdict(int)

    def recording(scorer: Callable[..., Any]) -> Callable[..., Any]:
        def record(*given: Any) -> Any:
            made, group = scorer(*given), next((each.group for each in given if hasattr(each, "group")), script.stem)
            rows = list(made) if inspect.isgenerator(made) else [made]
            for row in rows:
                takes[f"{group} #{counts[group]}"] = {name: float(value) for name, value in row.items()}
                counts[group] += 1
            return rows if inspect.isgenerator(made) else made

        return record

    settings = {"PYTHONPATH": str(tree), "PYTHONSAFEPATH": "1", "PNLSCA_WORKERS": "1"}
    with ExitStack() as stack:
        server = Process("serve", KEPT / "server.log", settings | {"PNLSCA_DATA_DIR": str(KEPT / f"data-{tree.name}")})
        stack.callback(server.popen.wait)
        stack.callback(server.popen.terminate)
        server.wait_ready()
        stack.enter_context(patch.object(sys, "argv", [script.name, *arguments, "--url", server.url]))
        for name in (name for name in _SCORERS if hasattr(module, name)):
            stack.enter_context(patch.object(module, name, recording(getattr(module, name))))
        module.main()
    return takes


def released(commit: str, script: Path, arguments: Sequence[str]) -> Takes:
    sources = b"".join(path.read_bytes() for path in sorted(script.parent.glob("*.py")))
    key = hashlib.sha256(sources + " ".join(arguments).encode()).hexdigest()[:12]
    kept, tree = KEPT / f"{commit}-{script.stem}-{key}.json", KEPT / commit
    if not kept.exists():
        tree.mkdir(exist_ok=True)
        archive = subprocess.run(["git", "archive", commit], cwd=ROOT, check=True, capture_output=True).stdout
        subprocess.run(["tar", "-x", "-C", tree], input=archive, check=True)
        print(f"== {commit}", flush=True)
        kept.write_text(json.dumps(scored(tree, script, arguments)))
    return json.loads(kept.read_text())


def losses(ours: Takes, releases: Sequence[Takes], decibels: float) -> Iterator[tuple[str, str, float, float]]:
    """The take, the figure, its best value under a release, and ours, wherever ours is plainly worse."""
    for take, figures in ours.items():
        for name, value in figures.items():
            earlier = [each[take][name] for each in releases if name in each.get(take, ())]
            if not earlier:
                continue
            if name == "mse" and value > max(10 * min(earlier), _LEAST_ERROR):
                yield take, name, min(earlier), value
            lower = name in _DECIBELS and value < min(max(earlier), _PERFECT_DB) - decibels
            if lower or (name in _YES_OR_NO and value < max(earlier)):
                yield take, name, max(earlier), value


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--release", action="append", required=True, metavar="COMMIT")
    parser.add_argument("--decibels", type=float, default=3.0, help="the least loss that is listed")
    parser.add_argument("script", type=Path)
    parser.add_argument("arguments", nargs=argparse.REMAINDER)
    args = parser.parse_args()
    KEPT.mkdir(parents=True, exist_ok=True)
    releases = [released(commit, args.script.resolve(), args.arguments) for commit in args.release]
    print("== this tree", flush=True)
    ours = scored(ROOT, args.script.resolve(), args.arguments)
    worse = list(losses(ours, releases, args.decibels))
    print(f"\n{len({take for take, *_ in worse})} of {len(ours)} takes are worse than under a release.\n")
    print_head("Take", "Figure", "Release", "This tree")
    for take, name, *values in worse:
        print_row(take, name, *(f"{value:.3g}" for value in values))
    return bool(worse)


if __name__ == "__main__":
    sys.exit(main())
