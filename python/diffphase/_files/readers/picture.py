"""PNG, BMP and JPEG."""

import functools
import struct
from contextlib import ExitStack
from pathlib import Path
from typing import IO, Any

import imagecodecs
import numpy as np
from PIL import BmpImagePlugin, JpegImagePlugin, PngImagePlugin

from ..._arrays import Array
from ..layout import to_grey
from ..limits import check_bytes, check_images
from ..metadata import Metadata, length, pixel_pair, unless_for_print
from ..stack import ReadOptions, Stack

_PNG_BIT_DEPTH_OFFSET = 24


def open_stack(path: Path, options: ReadOptions, resources: ExitStack) -> Stack:
    stream = resources.enter_context(path.open("rb"))
    head = stream.read(32)
    stream.seek(0)
    # Image.open would apply Pillow's size limit in place of ours.
    opener = {0x89: PngImagePlugin.PngImageFile, 0xFF: JpegImagePlugin.JpegImageFile}
    picture = opener.get(head[0], BmpImagePlugin.BmpImageFile)(stream)
    is_png = picture.format == "PNG"
    dtype = np.dtype(np.uint16 if is_png and head[_PNG_BIT_DEPTH_OFFSET] == 16 else np.uint8)
    shape = (picture.height, picture.width)
    check_images(shape, dtype)
    check_bytes((*shape, len(picture.getbands())), dtype, options.max_bytes)

    count = getattr(picture, "n_frames", 1) if is_png else 1
    check_bytes((count, *shape), dtype, options.max_bytes)
    animation = functools.cache(lambda: imagecodecs.apng_decode(path.read_bytes()))

    def read(index: int) -> Array:
        if count > 1:
            return to_grey(animation()[index], options)
        if is_png and dtype == np.uint16:  # Pillow cuts 16-bit colour to 8 bits.
            return to_grey(imagecodecs.png_decode(path.read_bytes()), options)
        grey = picture.mode in ("1", "L", "LA")
        return to_grey(np.asarray(picture.convert("L" if grey else "RGBA")), options)

    lossy = Metadata().noting("JPEG compression alters the small differences that carry the phase")
    metadata = lossy if picture.format == "JPEG" else Metadata()
    if is_png:
        metadata = _png_metadata(stream, picture.info)
    return Stack((count, *shape), dtype, read, metadata=metadata)


def _png_metadata(stream: IO[bytes], info: dict[Any, Any]) -> Metadata:
    across, down = info.get("dpi", (0, 0))
    pixel_size = unless_for_print((0.0254 / down, 0.0254 / across) if across and down else None)
    notes, place, name = [], 8, b""
    while name != b"IDAT":  # Pillow keeps neither of these chunks.
        stream.seek(place)
        size, name = struct.unpack(">I4s", stream.read(8))
        place += size + 12
        if name == b"sCAL" and (content := stream.read(min(size, 200)))[:1] == b"\1":
            width, _, height = content[1:].partition(b"\0")
            pixel_size = pixel_pair(length(height, "m"), length(width, "m"))
        if name == b"pCAL":
            notes.append("the file's calibration of its values (pCAL) is not applied")
    # Windows marks all that it saves so, whether or not the values were bent.
    if "srgb" in info or abs(info.get("gamma", 1) - 1) > 0.01:
        notes.append(
            "the file says that its values are gamma-encoded; they are taken as proportional to "
            "the light, and if they are not the phase is about 2.2 times too small"
        )
    return Metadata(pixel_size, notes=tuple(notes))
