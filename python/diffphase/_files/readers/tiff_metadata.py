"""The scale in a TIFF file, from whichever of its descriptions and tags gives it."""

import json
import math
import re
from contextlib import suppress
from dataclasses import replace
from typing import Any
from xml.etree import ElementTree

import numpy as np

from ..entries import from_entries
from ..metadata import Metadata, above_zero, length, pixel_pair, unless_for_print
from ..micro_manager import stated_scale
from ..positions import Position, plate_around
from . import imagej

_RESOLUTION_UNITS = {2: 0.0254, 3: 1e-2, 4: 1e-3, 5: 1e-6}
_FINEST_CAMERA_PIXEL = 1.1e-6
_HARMONY = 65500
_JPEG = (6, 7)
_COLOUR_MOSAIC = 32803


def _pitch(page: Any, axis: str) -> float | None:
    """The length of a pixel in the file's unit."""
    pixels, units = page.tags.valueof(f"{axis}Resolution", (0, 0))
    return units / pixels if pixels and units else None


def _from_tags(page: Any) -> Metadata:
    unit = _RESOLUTION_UNITS.get(int(page.resolutionunit), 0.0)
    height, width = (length((_pitch(page, axis) or 0) * unit, "m") for axis in "YX")
    metadata = Metadata(unless_for_print(pixel_pair(height, width)))
    camera = page.tags.valueof("Model") or page.tags.valueof("Make")
    if camera and metadata.pixel_size and metadata.pixel_size[1] > _FINEST_CAMERA_PIXEL:
        return metadata.noting(
            "the file's resolution may be its camera's own pixel, without the magnification or "
            "binning: check it"
        )
    return metadata


def _from_harmony(xml: bytes) -> Metadata:
    """PerkinElmer's Opera and Operetta describe the instrument and all exposures in each image."""
    root = ElementTree.fromstring(xml.rstrip(b"\0"))

    def find(element: Any, path: str) -> list[Any]:
        return [] if element is None else element.findall(re.sub(r"(\w+)", r"{*}\1", path))

    def number(element: Any, path: str) -> float | None:
        """What all the elements at `path` agree on."""
        values = {above_zero(item.text) for item in find(element, path)}
        return values.pop() if len(values) == 1 else None

    exposures = find(root, "DeviceExperiment/Exposures/Exposure")
    exposure = dict(enumerate(exposures, 1)).get(int(number(root, "Image/ExposureID") or 1))
    used = [item.text for item in find(exposure, "Objective")]
    lenses = find(root, "InstrumentDescription//Objective")
    lens = next((each for each in lenses if each.findtext("{*}ID") in used), None)
    relay = number(root, "InstrumentDescription/Magnification")
    power = (number(lens, "Magnification") or 0) * (relay or 0)
    height, width = (
        (number(root, f"InstrumentDescription/Cameras/Camera/PixelSize{axis}") or 0)
        * (number(exposure, f".//CameraSetting/Binning{axis}") or 0)
        / (power or math.inf)
        for axis in "YX"
    )
    row, column, field = (int(number(root, f"Image/{n}") or 0) for n in ("Row", "Col", "FieldID"))
    well = (row - 1, column - 1) if row and column else None
    return Metadata(
        pixel_pair(height, width),
        objective_na=number(lens, "NumAperture"),
        medium_index=number(lens, "ImmersionRIndex"),
        positions=(Position(well=well, field=str(field)),) if well else (),
        plate=plate_around(
            [well], *(int(number(root, f".//PlateType/End{n}") or 0) for n in ("Row", "Col"))
        ),
    )


def _from_vendor(file: Any, page: Any) -> Metadata | None:
    """None unless the instrument has its own description, which then overrules the tags."""
    if b"<TiffImageDescription" in (xml := _bytes(page.tags.valueof(_HARMONY)))[:200]:
        with suppress(ElementTree.ParseError):
            return _from_harmony(xml)
    if "FlexXML" in page.tags or b"perkinelmer" in xml[:400]:
        return Metadata()
    if file.is_lsm:
        z, y, x = (length(file.lsm_metadata.get(f"VoxelSize{axis}"), "m") for axis in "ZYX")
        interval = above_zero(file.lsm_metadata.get("TimeIntervall"))
        return Metadata(pixel_pair(y, x), z_step=z or None, frame_interval=interval)
    if file.is_stk:
        tags = file.stk_metadata if file.stk_metadata.get("SpatialCalibration") else {}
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
        stage = z, *(length(tags.get(f"stage-position-{axis}"), "um") for axis in "yx")
        position = Position(str(tags.get("stage-label", "")), (stage[0], stage[1], stage[2]))
        return Metadata(pixel_pair(y, x), None if z is None else (z,), positions=(position,))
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
    return stated_scale(entries) if isinstance(entries, dict) else None


def _bytes(value: Any) -> bytes:
    return value.encode() if isinstance(value, str) else value if isinstance(value, bytes) else b""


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
        stated = stated.completed(own) if file.is_ome or file.is_micromanager else own
    vendors = _from_vendor(file, page)
    if vendors and not vendors.pixel_size and stated.pixel_size == (1e-6, 1e-6):
        stated = replace(stated, pixel_size=None)  # Micro-Manager's, when it is not calibrated.
    metadata = stated.completed(vendors or (Metadata() if stated.pixel_size else _from_tags(page)))
    if page.tags.valueof("Orientation", 1) in range(2, 9):
        metadata = metadata.noting(
            "the file asks to be shown turned or mirrored; its rows and columns are kept as stored"
        )
    if page.compression in _JPEG:
        return metadata.noting("JPEG compression alters the small differences that carry the phase")
    if page.photometric == _COLOUR_MOSAIC:
        return metadata.noting("the image is a colour camera's raw mosaic; bin it 2 x 2 first")
    return metadata
