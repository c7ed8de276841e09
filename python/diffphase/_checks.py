"""Checks of scalar arguments and of the machine's resources, with messages that name the cure."""

import math
import numbers
import operator
import os
from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from ._units import bare


def finite(value: object, name: str) -> float:
    """Return `value` as a float in `name`'s unit."""
    value = bare(value, name)
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a real number, not {value!r}")
    if not math.isfinite(value):
        raise ValueError(f"{name} must be finite, not {value}")
    return float(value)


def positive(value: object, name: str, *, or_zero: bool = False) -> float:
    """Return `value` as a float above zero, or at zero if that is allowed."""
    number = finite(value, name)
    if number < 0 or (number == 0 and not or_zero):
        raise ValueError(f"{name} must be {'zero or ' if or_zero else ''}positive, not {value}")
    return number


def whole(value: Any, name: str, *, least: int = 1) -> int:
    """Return `value` as an int of at least `least`."""
    try:
        number = operator.index(bare(value, name))
    except TypeError:
        raise TypeError(f"{name} must be a whole number, not {value!r}") from None
    if number < least:
        raise ValueError(f"{name} must be at least {least}, not {number}")
    return number


def one_of(value: object, choices: Collection[str], name: str) -> str:
    """Return `value` if it is one of the named choices."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"unknown {name} {value!r}; choose from {', '.join(choices)}")
    return value


def real_dtype(dtype: DTypeLike) -> np.dtype[Any]:
    """Return float32 or float64, the precisions of the core."""
    try:
        known = np.dtype(dtype)
    except TypeError:
        known = np.dtype(object)
    if known not in (np.float32, np.float64):
        raise ValueError(f"dtype must be 'float32' or 'float64', not {dtype!r}")
    return known


def thread_count(threads: int | None) -> int:
    """Return how many threads to use: by default OMP_NUM_THREADS, or every available core."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    if threads is not None:
        return min(whole(threads, "threads"), 256)
    limit = os.environ.get("OMP_NUM_THREADS", "")
    return max(1, min(int(limit), cores or 1)) if limit.isdecimal() else cores or 1


def _memory_limit() -> int:
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        try:
            limits.append(int(Path("/sys/fs/cgroup", name).read_text()))
        except (OSError, ValueError):
            continue
    return min(limits)


def require_memory(size: float, purpose: str) -> None:
    """Refuse work that cannot fit: Linux would grant the memory and then kill the process."""
    if size > 2**28 and size > (limit := _memory_limit()):
        raise MemoryError(
            f"{purpose} needs about {size / 2**30:.3g} GiB and this machine has "
            f"{limit / 2**30:.3g} GiB; crop or bin the data, or use dtype='float32'"
        )
