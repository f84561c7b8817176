"""Undo a chain and restore the samples that it lost, in blocks."""
