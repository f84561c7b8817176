"""The upload itself, with the repaired sound in place of its own."""

from service.audio.source.writing import SourceWriter

__all__ = ["SourceWriter"]
