"""How much memory an object holds."""

import ctypes
import gc

import numpy as np


class HeapFigures(ctypes.Structure):
    _fields_ = [(name, ctypes.c_size_t) for name in "abcdefghij"]


def heap_in_use():
    """The bytes that glibc has handed out; the resident size would hide reused memory."""
    mallinfo = getattr(ctypes.CDLL(None), "mallinfo2", None)
    if mallinfo is None:
        return np.nan
    gc.collect()
    mallinfo.restype = HeapFigures
    figures = mallinfo()
    return figures.e + figures.h  # hblkhd, uordblks
