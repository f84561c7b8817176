"""Make the output audio, in blocks."""
