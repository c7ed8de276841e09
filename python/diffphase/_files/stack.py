"""What every reader returns: a description of the images in a file, and a way to read one."""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import IO, Any, NamedTuple

import numpy as np

from .._arrays import Array
from .._axes import focus_axis
from .limits import DEFAULT_MAX_BYTES, check_bytes, check_complete, check_images, describe_shape
from .metadata import Metadata

_SMALLEST_IMAGE_SIDE = 4


@dataclass(frozen=True)
class ReadOptions:
    """The user's answers to what a file leaves open."""

    dataset: str | None = None
    channel: int | None = None
    planes_last: bool = False
    max_bytes: int = DEFAULT_MAX_BYTES
    colour: int | None = None


class Beam(NamedTuple):
    """One image's flat: a `share` of the way between two, with its light times `gain`."""

    before: Array
    after: Array
    share: float = 0.0
    gain: float = 1.0


@dataclass(frozen=True)
class Stack:
    """Images of shape (..., ny, nx), of which `read(i)` gives the i-th in C order.

    `axes` has a letter for each leading axis: Z, T, C, P or Q, as `_axes` explains.
    """

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    read: Callable[[int], Array]
    axes: str = ""
    metadata: Metadata = field(default_factory=Metadata)
    references: Mapping[str, Callable[[], Array]] = field(default_factory=dict)
    """Reads the mean "dark" and "flat", or one for each plane, where the files hold their own.
    "valid" is False at the pixels that no image recorded, which `read` gives as NaN."""
    flat_at: Callable[[int], Beam] | None = None
    """The flat for the i-th image, dark included, where the beam changes during a scan."""
    absent: Array | None = None
    """True for each image that was never recorded. Readers set it; `open_file` makes those NaN."""
    chunk_length: int = 1
    """The steps along the first axis that are decoded together."""

    def __post_init__(self) -> None:
        check_images(self.shape, self.dtype)
        object.__setattr__(self, "axes", self.axes or "Q" * (len(self.shape) - 2))

    @property
    def count(self) -> int:
        """The number of images."""
        return math.prod(self.shape[:-2])

    @property
    def plane_axis(self) -> int | None:
        """The axis that the file's z belongs to; None if each image stands alone."""
        one_distance = self.metadata.z_is_defocus and len(self.metadata.z or ()) == 1
        return None if one_distance and "Z" not in self.axes else focus_axis(self.axes)

    @property
    def z(self) -> tuple[float, ...] | None:
        """Each plane's distance from the focus, if the file tells."""
        axis = self.plane_axis
        return self.metadata.defocus(1 if axis is None else self.shape[axis])

    def mean(self) -> Array:
        """The mean of the values that each pixel has, read one image at a time."""
        total, counts = np.zeros(self.shape[-2:]), np.full(self.shape[-2:], float(self.count))
        for index in range(self.count):
            image = self.read(index)
            if image.dtype.kind == "f" and (missing := np.isnan(image)).any():
                image = np.where(missing, 0, image)
                counts -= missing
            total += image
        return total / np.where(counts, counts, np.nan)

    def size_along(self, letter: str) -> int:
        """The length of the first axis with this letter; 1 if there is none."""
        return self.shape[self.axes.index(letter)] if letter in self.axes else 1

    def taking(self, axis: int, steps: Sequence[int]) -> "Stack":
        """Only these steps along a leading axis."""
        places = np.arange(self.count).reshape(self.shape[:-2]).take(steps, axis)
        order, flat_at = places.ravel(), self.flat_at
        return replace(
            self,
            shape=(*places.shape, *self.shape[-2:]),
            read=lambda index: self.read(int(order[index])),
            flat_at=flat_at and (lambda index: flat_at(int(order[index]))),
            absent=None if self.absent is None else self.absent[order],
        )

    def at(self, axis: int, step: int) -> "Stack":
        """One step along a leading axis, without that axis."""
        return replace(
            self.taking(axis, [step]),
            shape=self.shape[:axis] + self.shape[axis + 1 :],
            axes=self.axes[:axis] + self.axes[axis + 1 :],
        )

    def mapped(self, convert: Callable[[Array], Array]) -> "Stack":
        """With each image's values converted."""
        dtype = convert(np.zeros((1, 1), self.dtype)).dtype
        return replace(self, dtype=dtype, read=lambda index: convert(self.read(index)))

    def squeezed(self) -> "Stack":
        """Without leading axes of length one."""
        kept = [axis for axis, size in enumerate(self.shape[:-2]) if size > 1]
        shape = tuple(self.shape[axis] for axis in kept) + self.shape[-2:]
        return replace(self, shape=shape, axes="".join(self.axes[axis] for axis in kept))

    def flat_index(self, index: int, axis: int, position: int) -> int:
        """The image at `position` on a leading `axis` and at the `index`-th place on the others."""
        stride = math.prod(self.shape[axis + 1 : -2])
        outer, inner = divmod(index, stride)
        return (outer * self.shape[axis] + position) * stride + inner

    def load(self, max_bytes: int) -> Array:
        """All the images, in native byte order."""
        check_bytes(self.shape, self.dtype, max_bytes)
        images = np.empty((self.count, *self.shape[-2:]), self.dtype.newbyteorder("="))
        for index in range(self.count):
            images[index] = self.read(index)
        return images.reshape(self.shape)


@dataclass(frozen=True)
class StoredArray:
    """An array in a file with no word on what its axes mean."""

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    part: Callable[[tuple[Any, ...]], Array]
    """Reads `array[index]`; the empty index gives all of it."""
    chunks: tuple[int, ...] = ()
    """The shape of what is decoded at once. With it, `part` takes slices too."""
    valid: Array | None = None
    """False at the places on the last two axes that never have a value."""
    notes: tuple[str, ...] = ()

    def in_memory(self, max_bytes: int) -> "StoredArray":
        """The same array, read whole on first use: for layouts that cannot be streamed."""
        check_bytes(self.shape, self.dtype, max_bytes)
        whole = functools.cache(lambda: self.part(()))
        return replace(self, part=lambda index: whole()[index], chunks=())

    def part_at(self, flat_index: int, ndim: int) -> Array:
        """The `flat_index`-th block of `ndim` trailing axes."""
        index = np.unravel_index(flat_index, self.shape[:-ndim])
        return self.part(tuple(map(int, index)))


def raw_array(
    stream: IO[bytes], offset: int, size: int, shape: tuple[int, ...], dtype: np.dtype[Any]
) -> StoredArray:
    """A C-ordered array at `offset` in a stream of `size` bytes.

    Plain reads keep the resident memory constant, which a memory map does not.
    """
    check_complete(offset + math.prod(shape) * dtype.itemsize, size)

    def part(index: tuple[int, ...]) -> Array:
        part_shape = shape[len(index) :]
        length = math.prod(part_shape) * dtype.itemsize
        place = int(np.ravel_multi_index(index, shape[: len(index)])) if index else 0
        stream.seek(offset + place * length)
        content = stream.read(length)
        check_complete(length, len(content))
        return np.frombuffer(content, dtype).reshape(part_shape)

    return StoredArray(shape, dtype, part)


def choose_array(shapes: Mapping[str, tuple[int, ...]], wanted: str | None) -> str:
    """The name of the one image array in a container, or of the one that was asked for."""
    images = [
        name
        for name, shape in shapes.items()
        if sum(size >= _SMALLEST_IMAGE_SIDE for size in shape) >= 2
    ]
    images = images or [name for name, shape in shapes.items() if len(shape) > 2]
    if wanted is None and len(images) == 1:
        return images[0]
    for name in shapes:
        if wanted is not None and name.casefold() == wanted.strip("/").casefold():
            return wanted.strip("/") if wanted.strip("/") in shapes else name
    listed = [f"{name} ({describe_shape(shapes[name])})" for name in images or shapes]
    listing = ", ".join(listed[:20] + ["..."] * (len(listed) > 20)) or "no numeric array"
    if wanted is not None:
        raise ValueError(f"it has no array {wanted!r}; it holds {listing}")
    if not images:
        raise ValueError(f"it has no image array; it holds {listing}")
    raise ValueError(
        f"it holds several image arrays: {listing}; choose one with --dataset NAME or FILE::NAME"
    )
