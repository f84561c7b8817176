"""How a process that works on audio holds its memory."""

import ctypes
import sys

_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3  # of glibc's malloc.h
_LIMITS = {_MMAP_THRESHOLD: 32 << 20, _TRIM_THRESHOLD: 64 << 20}


def keep_freed_memory() -> None:
    """Left alone, glibc gives a block's arrays back to the system, and the next block pays for them in page faults.

    That costs a tenth of the time on one core, and more on several, as each core must forget those pages.
    """
    if sys.platform == "linux" and hasattr(libc := ctypes.CDLL(None), "mallopt"):
        for option, size in _LIMITS.items():
            libc.mallopt(option, size)
