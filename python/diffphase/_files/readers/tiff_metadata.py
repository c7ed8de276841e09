"""The scale in a TIFF file, from whichever of its descriptions and tags gives it."""

import json
from typing import Any

import numpy as np

from ..entries import from_entries
from ..metadata import Metadata, above_zero, length, pixel_pair, unless_for_print
from ..micro_manager import stated_scale
from . import imagej

_RESOLUTION_UNITS = {2: 0.0254, 3: 1e-2, 4: 1e-3, 5: 1e-6}
_JPEG = (6, 7)
_COLOUR_MOSAIC = 32803


def _pitch(page: Any, axis: str) -> float | None:
    """The length of a pixel in the file's unit."""
    pixels, units = page.tags.valueof(f"{axis}Resolution", (0, 0))
    return units / pixels if pixels and units else None


def _from_tags(page: Any) -> Metadata:
    unit = _RESOLUTION_UNITS.get(int(page.resolutionunit), 0.0)
    height, width = (length((_pitch(page, axis) or 0) * unit, "m") for axis in "YX")
    return Metadata(unless_for_print(pixel_pair(height, width)))


def _from_vendor(file: Any, page: Any) -> Metadata:
    if file.is_lsm:
        z, y, x = (length(file.lsm_metadata.get(f"VoxelSize{axis}"), "m") for axis in "ZYX")
        return Metadata(pixel_pair(y, x), z_step=z or None)
    if file.is_stk and (tags := file.stk_metadata).get("SpatialCalibration"):
        y, x = (
            length(tags.get(f"{axis}Calibration"), tags.get("CalibrationUnits")) for axis in "YX"
        )
        step = length(np.ravel(tags.get("ZDistance", 0))[0], tags.get("CalibrationUnits"))
        return Metadata(pixel_pair(y, x), z_step=step or None)
    if file.is_metaseries:
        tags = file.metaseries_metadata.get("PlaneInfo", {})
        unit = tags.get("spatial-calibration-state") and tags.get("spatial-calibration-units")
        y, x = (length(tags.get(f"spatial-calibration-{axis}"), unit) for axis in "yx")
        z = length(tags.get("z-position"), "um")
        return Metadata(pixel_pair(y, x), None if z is None else (z,))
    if file.is_fei:
        tags = file.fei_metadata or {}
        y, x = (
            length(tags.get("Scan", {}).get(f"Pixel{side}"), "m") for side in ("Height", "Width")
        )
        return Metadata(pixel_pair(y, x), voltage=above_zero(tags.get("Beam", {}).get("HV")))
    if 65009 in page.tags:  # DigitalMicrograph's scales, each with its unit.
        y, x = (length(page.tags.valueof(65009 + n), page.tags.valueof(65003 + n)) for n in (1, 0))
        return Metadata(pixel_pair(y, x))
    entries = page.tags.valueof("MicroManagerMetadata")
    return stated_scale(entries) if isinstance(entries, dict) else Metadata()


def described(page: Any) -> Metadata:
    """What was passed to tifffile as `metadata`."""
    text = page.shaped_description or ""
    return from_entries(json.loads(text)) if text.startswith("{") else Metadata()


def read_metadata(file: Any, page: Any, stated: Metadata) -> Metadata:
    """`stated`, with what else the file says of the images that begin with `page`."""
    if file.is_imagej:
        has_unit = "ResolutionUnit" in page.tags
        tag_unit = _RESOLUTION_UNITS.get(int(page.resolutionunit)) if has_unit else None
        pitch = _pitch(page, "Y"), _pitch(page, "X")
        own = imagej.read_scale(file.imagej_metadata or {}, pitch, tag_unit)
        stated = stated.completed(own) if file.is_ome else own
    metadata = stated.completed(_from_vendor(file, page)).completed(_from_tags(page))
    if page.compression in _JPEG:
        return metadata.noting("JPEG compression alters the small differences that carry the phase")
    if page.photometric == _COLOUR_MOSAIC:
        return metadata.noting("the image is a colour camera's raw mosaic; bin it 2 x 2 first")
    return metadata
