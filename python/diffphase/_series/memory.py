"""Lets a series reuse the memory of one frame for the next."""

import ctypes
import sys
from contextlib import suppress

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3
_KEPT_BYTES = 2**28
_LARGEST_ON_THE_HEAP = 2**25  # glibc's own limit


def keep_freed_memory() -> None:
    """Holds for the whole process, so it is for the command line alone.

    By default glibc hands a large image's pages back when it is freed, and the system clears them
    again for the next one.
    """
    if sys.platform == "linux":
        with suppress(OSError, AttributeError):  # Other C libraries have no such setting.
            mallopt = ctypes.CDLL(None).mallopt
            mallopt(_M_MMAP_THRESHOLD, _LARGEST_ON_THE_HEAP)
            mallopt(_M_TRIM_THRESHOLD, _KEPT_BYTES)
