"""The sizes past which a file is refused, checked from its header before anything is allocated."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

MAX_IMAGE_PIXELS = 16384**2
MAX_IMAGES = 10_000_000
DEFAULT_MAX_BYTES = 4 * 2**30
MAX_TEXT_BYTES = 16 * 2**20


def describe_shape(shape: Sequence[int]) -> str:
    """A shape for a message: `3 x 64 x 64`."""
    return " x ".join(map(str, shape)) or "one number"


def check_images(shape: Sequence[int], dtype: np.dtype[Any]) -> None:
    """Refuses what is not a stack of real images, or is larger than any we read."""
    if dtype.kind not in "biuf":
        raise ValueError(f"it holds values of type {dtype}, not the real numbers of an image")
    if len(shape) < 2 or min(shape) < 1:
        raise ValueError(f"it holds no image: its shape is {describe_shape(shape)}")
    if math.prod(shape[-2:]) > MAX_IMAGE_PIXELS:
        raise ValueError(
            f"its header claims images of {describe_shape(shape[-2:])} pixels, past the limit of "
            f"{MAX_IMAGE_PIXELS} pixels; it is damaged, or must be cut into tiles"
        )
    check_count(math.prod(shape[:-2]))


def check_channel(channel: int, count: int) -> None:
    """Refuses a channel that the images do not have."""
    if not 0 <= channel < count:
        raise ValueError(f"it has no channel {channel}: its channels are 0 to {count - 1}")


def check_count(count: int) -> None:
    """Refuses a file that claims more images than any we read."""
    if count > MAX_IMAGES:
        raise ValueError(
            f"its header claims {count} images, past the limit of {MAX_IMAGES} a file; "
            "it is damaged, or must be split"
        )


def check_bytes(shape: Sequence[int], dtype: np.dtype[Any], max_bytes: int) -> None:
    """Refuses to hold an array of this shape in memory at once."""
    size = math.prod(shape) * dtype.itemsize
    if size > max_bytes:
        raise ValueError(
            f"{describe_shape(shape)} values of {dtype.name} take {size / 2**20:.4g} MiB, past the "
            f"limit of {max_bytes / 2**20:.4g} MiB; raise it with --max-size (max_bytes=)"
        )


def check_complete(claimed: int, present: int) -> None:
    """Refuses a file that is shorter than its header says."""
    if claimed > present:
        raise ValueError(
            f"it is cut short: its header claims {claimed} bytes, but it has {present}"
        )
