"""Reads images out of chunks that hold several, decoding each chunk once."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from .._arrays import Array
from .stack import StoredArray


def chunk_reader(
    array: StoredArray, max_bytes: int, letters: str = ""
) -> Callable[[tuple[Any, ...]], Array]:
    """Indexes the array, with a number on some axes and all of the others.

    The chunks around an image are decoded together, as a slab. In whatever order the axes are run
    through, a slab's far corner comes last, so it is kept until then, or until memory runs short.
    """
    slabs: dict[tuple[int, ...], Array] = {}
    budget = max_bytes // 2

    def take(index: tuple[Any, ...]) -> Array:
        index += (slice(None),) * (len(array.shape) - len(index))
        axes = [axis for axis, at in enumerate(index) if not isinstance(at, slice)]
        if not array.chunks or not axes:
            return array.part(index)
        image = math.prod(size for axis, size in enumerate(array.shape) if axis not in axes)
        room = max(budget // (image * array.dtype.itemsize), 1)
        spans = {}
        for axis in reversed(axes):
            # Only one of several channels is read, unless they are all that there is.
            is_chosen = letters[axis : axis + 1] == "C" and any(
                array.shape[other] > 1 for other in axes if other != axis
            )
            chunk = 1 if is_chosen else min(array.chunks[axis], array.shape[axis])
            depth = min(chunk, room)
            room //= depth
            start = index[axis] - index[axis] % chunk % depth
            end_of_chunk = min(index[axis] - index[axis] % chunk + chunk, array.shape[axis])
            spans[axis] = slice(start, min(start + depth, end_of_chunk))
        key = tuple(span.start for span in spans.values())
        if (slab := slabs.pop(key, None)) is None:
            size = (
                image * array.dtype.itemsize * math.prod(s.stop - s.start for s in spans.values())
            )
            while slabs and size + sum(kept.nbytes for kept in slabs.values()) > budget:
                del slabs[next(iter(slabs))]
            slab = array.part(tuple(spans.get(axis, at) for axis, at in enumerate(index)))
        if any(index[axis] + 1 < span.stop for axis, span in spans.items()):
            slabs[key] = slab
        inside = (at - spans[axis].start if axis in spans else at for axis, at in enumerate(index))
        # A view would keep the whole slab alive while the next is decoded.
        return np.array(slab[tuple(inside)], copy=slab.size > image or None)

    return take
