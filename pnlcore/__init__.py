"""Identify post-nonlinear mixtures, undo the sensors and separate the sources."""

from pnlcore.errors import InputError
from pnlcore.pipeline import identify, linearize, separate, stream
from pnlcore.result import Identification, Rendering, Stream

__all__ = ["Identification", "InputError", "Rendering", "Stream", "identify", "linearize", "separate", "stream"]
