"""What clipping costs a speech recogniser, before and after the repair.

python -m benchmarks.recognition SPEECH_FOLDER [--input-db 3 6] [--model NAME_OR_FOLDER]

It needs the extras `training` and `peers`, and fetches the model from Hugging Face unless a folder is given. The words
that it hears in the clean speech stand for the truth, so no transcripts are needed.
"""

import argparse
from collections.abc import Sequence
from pathlib import Path

import jiwer
import numpy as np
import torch
from transformers import AutoModelForCTC, AutoProcessor

import pnlcore
from benchmarks.clipping import clip_to
from benchmarks.scenes import load_speech, print_head, print_row
from pnlcore.numerics.arrays import Floats

_RATE = 16_000


class Recogniser:
    def __init__(self, name: str) -> None:
        self._processor, self._model = AutoProcessor.from_pretrained(name), AutoModelForCTC.from_pretrained(name)

    def __call__(self, takes: Sequence[Floats]) -> list[str]:
        return [self._words(np.ravel(take)) for take in takes]

    @torch.inference_mode()
    def _words(self, x: Floats) -> str:
        logits = self._model(**self._processor(x, sampling_rate=_RATE, return_tensors="pt")).logits
        return self._processor.decode(logits[0].argmax(-1))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("speech", type=Path)
    parser.add_argument("--input-db", type=float, nargs="+", default=[3.0])
    parser.add_argument("--model", default="facebook/wav2vec2-base-960h")
    args = parser.parse_args()
    hear, speech = Recogniser(args.model), load_speech(args.speech, _RATE, 1)
    truth = hear(speech)
    print_head("Clipped to", "Words", "Differ before", "After")
    for decibels in args.input_db:
        clipped = [clip_to(each, decibels) for each in speech]
        repaired = [pnlcore.linearize(each, _RATE).samples for each in clipped]
        rates = (f"{jiwer.wer(truth, hear(takes)):.0%}" for takes in (clipped, repaired))
        print_row(f"{decibels:g} dB", str(len(" ".join(truth).split())), *rates)


if __name__ == "__main__":
    main()
