"""Generated recordings to try."""
