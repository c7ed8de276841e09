"""What was never recorded is NaN, where the formats' libraries would give zeros."""

import functools
import math
import os
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._arrays import Array
from .limits import MAX_IMAGE_PIXELS
from .stack import Stack, StoredArray


def with_room_for_nan(dtype: np.dtype[Any]) -> np.dtype[Any]:
    """The smallest floating type that holds the values."""
    return np.result_type(dtype, np.float32).newbyteorder("=")


def blanked(values: Array, missing: Array | bool) -> Array:
    """A copy with NaN where `missing`."""
    values = np.array(values, with_room_for_nan(values.dtype))
    np.copyto(values, np.nan, where=missing)
    return values


@dataclass(frozen=True)
class Coverage:
    """The pieces of an array that were written.

    `pieces[n, axis]` is (start, stop, stride, block): `block` of every `stride` values are in it.
    """

    shape: tuple[int, ...]
    pieces: Array

    @classmethod
    def of_boxes(cls, shape: tuple[int, ...], starts: Any, sizes: Any) -> "Coverage":
        """From each box's corner, and its size or that of all."""
        starts = np.array(starts, np.int64).reshape(-1, len(shape))
        ones = np.ones_like(starts)
        return cls(shape, np.stack([starts, starts + sizes, ones, ones], axis=-1))

    @functools.cached_property
    def _in_order(self) -> tuple[Array, Array, Array]:
        """The pieces by their start along the first axis, those starts, and how far they reach."""
        pieces = self.pieces[np.argsort(self.pieces[:, 0, 0])]
        return pieces, pieces[:, 0, 0].copy(), np.maximum.accumulate(pieces[:, 0, 1])

    def mask(self, index: tuple[Any, ...] = ()) -> Array:
        """True where `array[index]` was written."""
        index += (slice(None),) * (len(self.shape) - len(index))
        places = [
            np.arange(*at.indices(size)) if isinstance(at, slice) else np.array([at])
            for at, size in zip(index, self.shape, strict=True)
        ]
        low, high = (np.array([along[end] for along in places]) for end in (0, -1))
        pieces, starts, reach = self._in_order
        pieces = pieces[reach.searchsorted(low[0], "right") : starts.searchsorted(high[0], "right")]
        near = ((pieces[..., 0] <= high) & (pieces[..., 1] > low)).all(axis=1)
        mask = np.zeros([len(along) for along in places], bool)
        for piece in pieces[near]:
            box = tuple(
                slice(max(start - first, 0), stop - first)
                for (start, stop, _, _), first in zip(piece, low, strict=True)
            )
            inside: Any = True
            for axis, (start, _, stride, block) in enumerate(piece):
                if block < stride:
                    along = (places[axis][box[axis]] - start) % stride < block
                    inside = inside & along.reshape(-1, *(1,) * (len(box) - axis - 1))
            mask[box] |= inside
        return mask[tuple(slice(None) if isinstance(at, slice) else 0 for at in index)]

    def valid_pixels(self) -> Array | None:
        """Those of the last two axes that any image has; None if that is all or none of them."""
        if len(self.shape) < 2 or math.prod(self.shape[-2:]) > MAX_IMAGE_PIXELS:
            return None
        if not len(self.pieces):
            return None
        valid = Coverage(self.shape[-2:], np.unique(self.pieces[:, -2:], axis=0)).mask()
        return None if valid.all() else valid


def count_chunks(shape: Sequence[int], chunks: Sequence[int]) -> int:
    """How many chunks a whole array has."""
    return math.prod(-(-size // chunk) for size, chunk in zip(shape, chunks, strict=True))


def with_gaps(array: StoredArray, written: Coverage, fill: Any, cause: str) -> StoredArray:
    """NaN outside what was `written`, and in images that hold nothing but the `fill` value."""

    def part(index: tuple[Any, ...]) -> Array:
        values, missing = array.part(index), ~written.mask(index)
        rows_and_columns = index[len(array.shape) - 2 :]
        # A run may stop in the middle of a chunk of several images.
        if values.ndim > 1 and all(isinstance(at, slice) for at in rows_and_columns):
            missing |= (missing | (values == fill)).all(axis=(-2, -1), keepdims=True)
        return blanked(values, missing)

    return replace(
        array,
        dtype=with_room_for_nan(array.dtype),
        part=part,
        valid=written.valid_pixels(),
        notes=(*array.notes, f"{cause}, so those values are missing (NaN)"),
    )


def _listing(stack: Stack, indices: Iterable[int]) -> str:
    def name(index: int) -> str:
        place = zip(stack.axes, np.unravel_index(index, stack.shape[:-2]), strict=True)
        return ", ".join(f"{axis} = {step}" for axis, step in place) or "this channel"

    return "; ".join(map(name, indices))


def _until_stopped(stack: Stack, absent: Array) -> Stack:
    """Without the times that were planned but never reached."""
    axis = stack.axes.index("T")
    planned = stack.shape[axis]
    reached = 1 + int(np.nonzero(~absent.reshape(stack.shape[:-2]))[axis].max())
    if reached == planned:
        return stack
    note = f"the run was stopped after {reached} of its {planned} times; the rest are left out"
    times = stack.metadata.times and stack.metadata.times[:reached]
    metadata = replace(stack.metadata.noting(note), times=times)
    return replace(stack.taking(axis, range(reached)), metadata=metadata)


def absent_as_nan(stack: Stack) -> Stack:
    """The stack with NaN for its absent images, and a note of them."""
    if stack.absent is None or not stack.absent.any():
        return replace(stack, absent=None)
    if stack.absent.all():
        raise ValueError("none of its images was recorded: they are all missing")
    if "T" in stack.axes and all(map(os.path.exists, stack.metadata.files)):
        stack = _until_stopped(stack, stack.absent)
    absent, dtype = stack.absent, with_room_for_nan(stack.dtype)
    if absent is None or not (indices := np.flatnonzero(absent)).size:
        return replace(stack, absent=None)

    def read(index: int) -> Array:
        if absent[index]:
            return np.full(stack.shape[-2:], np.nan, dtype)
        return stack.read(index).astype(dtype, copy=False)

    note = (
        f"{len(indices)} of the {stack.count} images are missing (NaN): there is no image for "
        f"{_listing(stack, indices[:3])}{'; ...' * (len(indices) > 3)}"
    )
    return replace(stack, dtype=dtype, read=read, absent=None, metadata=stack.metadata.noting(note))


def ever_recorded(images: Array) -> Array | None:
    """False at the pixels that are NaN in every image; None if that is all or none of them."""
    missing = np.ones(images.shape[-2:], bool)
    for place in np.ndindex(images.shape[:-2]):
        if not (missing := missing & np.isnan(images[place])).any():
            return None
    return None if missing.all() else ~missing


def notes_on_zeros(images: Array) -> tuple[str, ...]:
    """Some formats cannot say that the room for an image was never filled."""
    is_dark = ~images[..., images.shape[-2] // 2, :].any(axis=-1)
    count = sum(not images[tuple(place)].any() for place in np.argwhere(is_dark))
    note = f"{count} of the {is_dark.size} images hold only zeros: were they ever recorded?"
    return (note,) if 0 < count < is_dark.size else ()
