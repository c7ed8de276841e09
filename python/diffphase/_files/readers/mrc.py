"""MRC, the format of electron microscopes."""

import math
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import IO, Any

import numpy as np
from mrcfile import dtypes, utils

from ..layout import stack_of
from ..limits import check_complete, check_images
from ..metadata import Metadata, above_zero, length, pixel_pair
from ..stack import ReadOptions, Stack, raw_array

_IMOD_OFFSET, _IMOD_STAMP = 152, 1146047817


def open_stack(path: Path, options: ReadOptions, resources: ExitStack) -> Stack:
    stream = resources.enter_context(path.open("rb"))
    size = path.stat().st_size
    check_complete(dtypes.HEADER_DTYPE.itemsize, size)
    # mrcfile.open would allocate whatever the header claims for the extended header.
    content = stream.read(dtypes.HEADER_DTYPE.itemsize)
    header = np.frombuffer(content, dtypes.HEADER_DTYPE)
    if header["machst"][0, 0] == 0x11 or not 0 <= header["mode"][0] < 2**16:
        header = header.view(header.dtype.newbyteorder())
    fields = header.reshape(()).view(np.recarray)
    dtype = utils.dtype_from_mode(fields.mode).newbyteorder(header.dtype["mode"].byteorder)
    if dtype == np.int8 and not _has_signed_bytes(content, fields, header.dtype["mode"]):
        dtype = np.dtype(np.uint8)
    shape = tuple(map(int, utils.data_shape_from_header(fields)))
    check_images(shape, dtype)
    array = raw_array(stream, header.nbytes + max(int(fields.nsymbt), 0), size, shape, dtype)
    cell = _from_cell(fields)
    metadata = _from_microscope(stream, fields, math.prod(shape[:-2])).completed(cell)
    # Programs that bin the images change the cell, and copy the extended header as it is.
    metadata = replace(metadata, pixel_size=cell.pixel_size or metadata.pixel_size).doubting_ones()
    order = [int(fields.maps), int(fields.mapr), int(fields.mapc)]
    if sorted(order) != [1, 2, 3] or order[0] == 3 or len(shape) < 3:
        if order == [3, 1, 2] and metadata.pixel_size:  # The columns run along y.
            metadata = replace(metadata, pixel_size=metadata.pixel_size[::-1])
        axes = "P" if metadata.angles and len(shape) == 3 else ""
        return Stack(shape, dtype, lambda index: array.part_at(index, 2), axes, metadata)
    letters = "Q" * (len(shape) - 3) + "".join("XYZ"[axis - 1] for axis in order)
    return stack_of(array, replace(options, planes_last=False), replace(metadata, axes=letters))


def _has_signed_bytes(content: bytes, fields: Any, word: np.dtype[Any]) -> bool:
    """They have had a sign since MRC2014. IMOD says which it wrote."""
    stamp, flags = np.frombuffer(content, word, 2, _IMOD_OFFSET)
    return bool(flags & 1 if stamp == _IMOD_STAMP else not fields.dmax > 127)


def _from_cell(fields: Any) -> Metadata:
    width, height, depth = (
        length(f"{float(fields.cella[axis]) / count:.7g}", "angstrom") if count > 0 else None
        for axis, count in zip("xyz", map(int, (fields.mx, fields.my, fields.mz)), strict=True)
    )
    # Writers put 1 angstrom where they know no size, and copy the pixel size to z.
    if width == 1e-10 or not above_zero(width):
        width = None
    if not (width and depth) or depth == 1e-10 or math.isclose(depth, width, rel_tol=1e-4):
        depth = None
    is_image_stack = fields.ispg == 0 and fields.mz == 1  # Its sections have no spacing.
    return Metadata(pixel_pair(height, width), z_step=None if is_image_stack else depth)


def _from_microscope(stream: IO[bytes], fields: Any, count: int) -> Metadata:
    """Thermo Fisher's extended header, which has a block for each image."""
    block = dtypes.get_ext_header_dtype(b"FEI1")
    stride = int.from_bytes(stream.read(4), "little")
    if bytes(fields.exttyp) not in (b"FEI1", b"FEI2") or not (
        block.itemsize <= stride <= int(fields.nsymbt) // count
    ):
        return Metadata()
    z, tilts = [], []
    for image in range(count if count <= 10_000 else 1):
        stream.seek(dtypes.HEADER_DTYPE.itemsize + image * stride)
        values = np.frombuffer(stream.read(block.itemsize), block)[0]
        z.append(float(values["Defocus"]))  # Overfocus is positive: a plane behind the specimen.
        tilts.append(float(values["Alpha tilt"]))
    # A tilt series has a defocus for each image too.
    is_tilted = bool(np.ptp(tilts) > 0.5)
    is_focal = len(set(z)) == count and any(z) and np.isfinite(z).all() and not is_tilted
    return Metadata(
        pixel_pair(above_zero(values["Pixel size Y"]), above_zero(values["Pixel size X"])),
        tuple(z) if is_focal else None,
        z_is_defocus=True,
        voltage=above_zero(values["HT"]),
        angles=tuple(tilts) if is_tilted else None,
    )
