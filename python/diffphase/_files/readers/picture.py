"""PNG, BMP and JPEG: one image a file."""

from contextlib import ExitStack
from pathlib import Path

import imagecodecs
import numpy as np
from PIL import BmpImagePlugin, JpegImagePlugin, PngImagePlugin

from ..._arrays import Array
from ..layout import to_grey
from ..limits import check_bytes, check_images
from ..metadata import Metadata, unless_for_print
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

    def read(_: int) -> Array:
        if is_png and dtype == np.uint16:  # Pillow cuts 16-bit colour to 8 bits.
            return to_grey(imagecodecs.png_decode(path.read_bytes()), options.channel)
        grey = picture.mode in ("1", "L", "LA")
        return to_grey(np.asarray(picture.convert("L" if grey else "RGBA")), options.channel)

    across, down = picture.info.get("dpi", (0, 0))
    pixel_size = (0.0254 / down, 0.0254 / across) if is_png and across and down else None
    lossy = ("JPEG compression alters the small differences that carry the phase",)
    notes = lossy if picture.format == "JPEG" else ()
    return Stack(shape, dtype, read, metadata=Metadata(unless_for_print(pixel_size), notes=notes))
