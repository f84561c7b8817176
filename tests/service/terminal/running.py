"""Ways to run the command, and takes to run it on."""

import os
import sys
from functools import cache
from pathlib import Path

import numpy as np
import soundfile
from typer.testing import CliRunner

from service.example.mixture import SAMPLE_RATE as RATE
from service.example.take import unclipped_take
from service.terminal.cli import app

ROOT = Path(__file__).parents[3]
COMMAND = [sys.executable, "-c", "from service.terminal.cli import main; main()"]


def pnlsca(*arguments, **options):
    return CliRunner().invoke(app, arguments, catch_exceptions=False, **options)


def files(folder="."):
    return sorted(os.listdir(folder))


@cache
def truth():
    """Two seconds, of which the second is loud."""
    loud = unclipped_take()[4 * RATE : 6 * RATE]
    return loud / np.abs(loud).max() * np.interp(np.arange(len(loud)) / RATE, (0.95, 1), (0.2, 1))


def write_take(name, peak):
    """It is clipped where `peak` passes 1. Gives the samples as the file holds them."""
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    soundfile.write(name, np.clip(peak * truth(), -1, 1), RATE, "PCM_16")
    return soundfile.read(name)[0]


def decibels(x, truth):
    return 10 * np.log10(np.sum(truth**2) / np.sum((x - truth) ** 2))
