"""Brings colour, channels and planes-last arrays to the one layout: grey (..., ny, nx)."""

from dataclasses import replace

import numpy as np

from .._arrays import Array
from .limits import check_bytes, check_images
from .metadata import Metadata
from .stack import ReadOptions, Stack, StoredArray


def _check_channel(channel: int, count: int) -> None:
    if not 0 <= channel < count:
        raise ValueError(f"it has no channel {channel}: its channels are 0 to {count - 1}")


def to_grey(image: Array, channel: int | None) -> Array:
    """The grey image in (ny, nx, samples). Alpha is dropped; true colour needs a `channel`."""
    if image.ndim == 2:
        return image
    colours = image[..., : 1 if image.shape[-1] == 2 else 3]
    if channel is not None:
        _check_channel(channel, image.shape[-1])
        return image[..., channel]
    lit = [colour for colour in np.moveaxis(colours, -1, 0) if colour.any()] or [image[..., 0]]
    if not all(np.array_equal(colour, lit[0], equal_nan=True) for colour in lit[1:]):
        raise ValueError(
            "its colours differ: choose one with --channel (0 red, 1 green, 2 blue), or pass "
            "--planes-last if an array's last axis holds planes"
        )
    return np.asarray(lit[0])


def select_channel(stack: Stack, channel: int | None) -> Stack:
    """Removes the channel axis of a hyperstack.

    Where it is the only leading axis it stays unless a channel is asked for, since tifffile and
    others label the planes of a plain stack as channels.
    """
    if "C" not in stack.axes or (stack.axes == "C" and channel is None):
        return stack
    axis = stack.axes.index("C")
    if channel is None:
        raise ValueError(f"it has {stack.shape[axis]} channels: choose one with --channel (from 0)")
    _check_channel(channel, stack.shape[axis])
    return replace(
        stack,
        shape=stack.shape[:axis] + stack.shape[axis + 1 :],
        axes=stack.axes.replace("C", "", 1),
        read=lambda index: stack.read(stack.flat_index(index, axis, channel)),
    )


def stack_of(array: StoredArray, options: ReadOptions, metadata: Metadata) -> Stack:
    """An unlabelled array as images: planes first, unless the last axis is colour or planes."""
    shape, dtype = array.shape, array.dtype
    if options.planes_last and len(shape) > 2:
        moved = (*shape[:1:-1], *shape[:2])
        check_images(moved, dtype)
        whole = array.in_memory(options.max_bytes)

        def read(index: int) -> Array:
            place = np.unravel_index(index, moved[:-2])
            return np.asarray(whole.part(()).T[place].T)

        return Stack(moved, dtype, read, metadata=metadata)
    if len(shape) > 2 and shape[-1] in (1, 3, 4) and min(shape[-3:-1]) > 4:
        check_images(shape[:-1], dtype)
        check_bytes(shape[-3:], dtype, options.max_bytes)
        return Stack(
            shape[:-1],
            dtype,
            lambda index: to_grey(array.part_at(index, 3), options.channel),
            metadata=metadata,
        )
    return Stack(shape, dtype, lambda index: array.part_at(index, 2), metadata=metadata)
