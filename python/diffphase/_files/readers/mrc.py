"""MRC, the format of electron microscopes."""

import math
from contextlib import ExitStack
from pathlib import Path

import numpy as np
from mrcfile import dtypes, utils

from ..limits import check_complete, check_images
from ..metadata import Metadata, length, pixel_pair
from ..stack import ReadOptions, Stack, raw_array


def open_stack(path: Path, options: ReadOptions, resources: ExitStack) -> Stack:
    stream = resources.enter_context(path.open("rb"))
    size = path.stat().st_size
    check_complete(dtypes.HEADER_DTYPE.itemsize, size)
    # mrcfile.open would allocate whatever the header claims for the extended header.
    header = np.frombuffer(stream.read(dtypes.HEADER_DTYPE.itemsize), dtypes.HEADER_DTYPE)
    if header["machst"][0, 0] == 0x11 or not 0 <= header["mode"][0] < 2**16:
        header = header.view(header.dtype.newbyteorder())
    fields = header.reshape(()).view(np.recarray)
    dtype = utils.dtype_from_mode(fields.mode).newbyteorder(header.dtype["mode"].byteorder)
    if dtype == np.int8 and fields.dmax > 127:
        dtype = np.dtype(np.uint8)  # Before MRC2014, bytes had no sign.
    shape = tuple(map(int, utils.data_shape_from_header(fields)))
    check_images(shape, dtype)
    array = raw_array(stream, header.nbytes + max(int(fields.nsymbt), 0), size, shape, dtype)

    width, height, depth = (
        length(f"{float(fields.cella[axis]) / count:.7g}", "angstrom") if count > 0 else None
        for axis, count in zip("xyz", map(int, (fields.mx, fields.my, fields.mz)), strict=True)
    )
    # Writers put 1 angstrom where they know no size, and copy the pixel size to z.
    if width == 1e-10:
        width = None
    if not (width and depth) or depth == 1e-10 or math.isclose(depth, width, rel_tol=1e-4):
        depth = None
    metadata = Metadata(pixel_pair(height, width), z_step=depth)
    return Stack(shape, dtype, lambda index: array.part_at(index, 2), metadata=metadata)
