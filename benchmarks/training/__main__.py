"""Make one file of shipped weights again: python -m benchmarks.training NAME --data FOLDER --out FILE."""

import argparse
from importlib import import_module
from pathlib import Path

TRAININGS = {
    "marker": ("marker", "train"),
    "rails": ("declipping", "train_rails"),
    "marks": ("declipping", "train_marks"),
    "counting": ("counting", "train"),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("name", choices=TRAININGS)
    parser.add_argument("--data", type=Path, required=True, help="holds the folders that manifest.toml names")
    parser.add_argument("--out", type=Path, required=True, help="the .npz file to write; nothing else is written")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--steps", type=int, help="fewer than the default make a quick trial. For counting, rooms")
    args = parser.parse_args()
    if args.out.suffix != ".npz" or not args.out.parent.is_dir():
        parser.error("--out must name an .npz file in a folder that exists")
    module, function = TRAININGS[args.name]
    train = getattr(import_module(f"benchmarks.training.{module}"), function)
    train(args.data, args.out, args.seed, *filter(None, [args.steps]))


if __name__ == "__main__":
    main()
