"""Run the paper's experiments on a folder of speech, one talker a file, and print the tables."""

import argparse
from pathlib import Path

from benchmarks.paper import clusterings, example, general, measures, page, refined
from benchmarks.paper.material import Material

_EXPERIMENTS = {
    "example": example.run,
    "measures": measures.run,
    "clusterings": clusterings.run,
    "refined": refined.run,
    "general": general.run,
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.paper", description=__doc__)
    parser.add_argument("speech", type=Path, help="folder with at least three sound files of five seconds or more")
    parser.add_argument("--quick", action="store_true", help="a few mixtures, to show that everything runs")
    parser.add_argument("--only", action="append", choices=_EXPERIMENTS, help="run this experiment; may be repeated")
    parser.add_argument("--page", type=Path, help="also put the tables in this Markdown page, and figures beside it")
    args = parser.parse_args()
    material = Material.load(args.speech, args.quick)
    for name in args.only or _EXPERIMENTS:
        report = _EXPERIMENTS[name](material)
        print(f"## {name}\n\n{report.markdown}\n", flush=True)
        if args.page:
            page.write(args.page, name, report)


if __name__ == "__main__":
    main()
