"""Brings colour, channels and planes-last arrays to the one layout: grey (..., ny, nx)."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .._arrays import Array
from .chunks import chunk_reader
from .limits import check_bytes, check_channel, check_images
from .metadata import Metadata
from .stack import ReadOptions, Stack, StoredArray


def to_grey(image: Array, options: ReadOptions, has_channels: bool = False) -> Array:
    """The grey image in (ny, nx, samples). Alpha is dropped; true colour needs a choice.

    The channel chooses the colour, unless the file `has_channels` besides.
    """
    if image.ndim == 2:
        return image
    colours = image[..., : 1 if image.shape[-1] == 2 else 3]
    chosen = options.colour if has_channels or options.colour is not None else options.channel
    if chosen is not None:
        check_channel(chosen, image.shape[-1])
        return image[..., chosen]
    lit = [colour for colour in np.moveaxis(colours, -1, 0) if colour.any()] or [image[..., 0]]
    if not all(np.array_equal(colour, lit[0], equal_nan=True) for colour in lit[1:]):
        choice = f"--{'colour' if has_channels else 'channel'} (0 red, 1 green, 2 blue)"
        other = ", or pass --planes-last if an array's last axis holds planes" * (not has_channels)
        raise ValueError(f"its colours differ: choose one with {choice}{other}")
    return np.asarray(lit[0])


def select_channel(stack: Stack, channel: int | None) -> Stack:
    """Removes the channel axis of a hyperstack.

    Where it is the only leading axis it stays unless a channel is asked for: two cameras at
    different distances are two channels.
    """
    if "C" not in stack.axes or (stack.axes == "C" and channel is None):
        return stack
    axis = stack.axes.index("C")
    if channel is None:
        raise ValueError(f"it has {stack.shape[axis]} channels: choose one with --channel (from 0)")
    check_channel(channel, stack.shape[axis])
    return stack.at(axis, channel)


def named_stack(
    shape: Sequence[int],
    dtype: np.dtype[Any],
    letters: str,
    take: Callable[[tuple[Any, ...]], Any],
    options: ReadOptions,
    metadata: Metadata,
) -> Stack:
    """An array with a letter for each axis, in any order. `take` indexes it as NumPy would."""
    if not letters.count("Y") == letters.count("X") == 1:
        raise ValueError(f"it holds no images across the beam: its axes are {', '.join(letters)}")
    inner = [letters.index(letter) for letter in "YXS" if letter in letters]
    leading = [axis for axis in range(len(shape)) if axis not in inner]
    sizes = tuple(shape[axis] for axis in leading)
    check_bytes([shape[axis] for axis in inner], dtype, options.max_bytes)
    has_channels = "C" in letters and shape[letters.index("C")] > 1

    def read(index: int) -> Array:
        place = dict(zip(leading, map(int, np.unravel_index(index, sizes)), strict=True))
        image = np.asarray(take(tuple(place.get(axis, slice(None)) for axis in range(len(shape)))))
        return to_grey(image.transpose(np.argsort(np.argsort(inner))), options, has_channels)

    labels = "".join(letters[axis] if letters[axis] in "ZTCQ" else "P" for axis in leading)
    return Stack((*sizes, shape[inner[0]], shape[inner[1]]), dtype, read, labels, metadata)


def with_image_axes(letters: str) -> str:
    """Takes the last two unknown axes for the rows and columns, unless others are named so."""
    if letters.count("Y") == letters.count("X") == 1:
        return letters
    free = [axis for axis, letter in enumerate(letters) if letter in "QYX"]
    names = dict.fromkeys(free, "Q") | dict(zip(free[::-1], "XY", strict=False))
    return "".join(names.get(axis, letter) for axis, letter in enumerate(letters))


def _indexer(
    array: StoredArray, letters: str, options: ReadOptions
) -> Callable[[tuple[Any, ...]], Any]:
    """Indexes the array, of which it reads only the block that holds the image."""
    if array.chunks:
        return chunk_reader(array, options.max_bytes, letters)
    outer = min(letters.index(letter) for letter in "YXS" if letter in letters)
    check_bytes(array.shape[outer:], array.dtype, options.max_bytes)
    block = functools.lru_cache(maxsize=1)(array.part)
    return lambda index: block(index[:outer])[index[outer:]]


def stack_of(array: StoredArray, options: ReadOptions, metadata: Metadata) -> Stack:
    """An array as images. Without names, planes come first unless the last axis is colour."""
    stack = _arranged(array, options, replace(metadata, notes=metadata.notes + array.notes))
    valid, leading = array.valid, zip(stack.axes, stack.shape, array.chunks, strict=False)
    named = with_image_axes(metadata.axes)
    if options.planes_last or stack.shape != array.shape or named[-2:] not in ("YX", ""):
        return stack
    chunk_length = next((chunk for axis, size, chunk in leading if size > 1 and axis != "C"), 1)
    references = {} if valid is None else {"valid": lambda: valid}
    return replace(stack, references=references, chunk_length=chunk_length)


def _arranged(array: StoredArray, options: ReadOptions, metadata: Metadata) -> Stack:
    shape, dtype = array.shape, array.dtype
    letters = with_image_axes(metadata.axes)
    is_named = len(letters) == len(shape) and set(metadata.axes) != {"Q"} and "Y" in letters
    if is_named and not options.planes_last:
        return named_stack(
            shape, dtype, letters, _indexer(array, letters, options), options, metadata
        )
    if options.planes_last and len(shape) > 2:
        moved = (*shape[:1:-1], *shape[:2])
        check_images(moved, dtype)
        whole = array.in_memory(options.max_bytes)

        def read(index: int) -> Array:
            place = np.unravel_index(index, moved[:-2])
            return np.asarray(whole.part(()).T[place].T)

        return Stack(moved, dtype, read, metadata=metadata)
    if array.chunks:
        array = replace(array, part=chunk_reader(array, options.max_bytes))
    if len(shape) > 2 and shape[-1] in (1, 3, 4) and min(shape[-3:-1]) > 4:
        check_images(shape[:-1], dtype)
        check_bytes(shape[-3:], dtype, options.max_bytes)
        return Stack(
            shape[:-1],
            dtype,
            lambda index: to_grey(array.part_at(index, 3), options),
            metadata=metadata,
        )
    return Stack(shape, dtype, lambda index: array.part_at(index, 2), metadata=metadata)
