"""OME's XML: sizes, positions, optics, and the files of a set."""

import functools
import math
import os
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from ..._quantities import TIME
from ..limits import DEFAULT_MAX_BYTES, check_bytes, check_count, check_images
from ..metadata import (
    Metadata,
    above_zero,
    immersion_index,
    length,
    measure,
    pixel_pair,
    visible,
)
from ..positions import Plate, Position, plate_around
from ..record import decode_record


def read_description(path: Path) -> str:
    """The XML in a file of its own."""
    check_bytes((path.stat().st_size,), np.dtype("u1"), DEFAULT_MAX_BYTES // 4)
    return path.read_text("utf-8-sig", "replace")


class Description:
    """The XML of a file in `folder`. One that cannot be parsed describes no image."""

    def __init__(self, xml: str | Literal[False] | None, folder: Path) -> None:
        try:
            self._root = ElementTree.fromstring(xml or "")
        except ElementTree.ParseError:
            self._root = Element("none")
        self._folder = folder
        self.images = self._root.findall("{*}Image")

    @property
    def kept_in(self) -> Path | None:
        """The file that holds the whole description, if this is only a pointer to it."""
        pointer = self._root.find("{*}BinaryOnly")
        name = None if pointer is None else pointer.get("MetadataFile")
        return self._folder / name if name else None

    @property
    def files(self) -> frozenset[str]:
        """The real paths of all the files that it names."""
        return frozenset(os.path.realpath(self._folder / name) for name in _file_names(self._root))

    @property
    def record(self) -> dict[str, Any]:
        """That of one of our outputs."""
        path = ".//{*}CommentAnnotation[@Namespace='diffphase']/{*}Value"
        return decode_record(self._root.findtext(path))

    def images_present(self) -> list[int]:
        """The numbers of the images that have planes in a file that exists."""

        def is_present(image: Element) -> bool:
            if names := _file_names(image):
                return any((self._folder / name).exists() for name in names)
            return image.find("{*}Pixels/{*}TiffData") is not None

        return [number for number, image in enumerate(self.images) if is_present(image)]

    @functools.cached_property
    def _wells(self) -> dict[str | None, tuple[Position, Plate | None]]:
        """The place on its plate of each image, by its ID."""
        found: dict[str | None, tuple[Position, Plate | None]] = {}
        for plate in self._root.iterfind("{*}Plate"):
            runs = plate.findall("{*}PlateAcquisition")
            run_of = {ref.get("ID"): n for n, run in enumerate(runs) for ref in run}
            places = {
                _child(sample, "{*}ImageRef").get("ID"): Position(
                    stage=(None, _stated(sample, "PositionY"), _stated(sample, "PositionX")),
                    well=(int(well.get("Row", "0")), int(well.get("Column", "0"))),
                    field=str(number),
                    acquisition=run_of.get(sample.get("ID")),
                )
                for well in plate.iterfind("{*}Well")
                for number, sample in enumerate(well.iterfind("{*}WellSample"))
            }
            sizes = (int(plate.get(side, "0")) for side in ("Rows", "Columns"))
            layout = plate_around((each.well for each in places.values()), *sizes)
            listed = tuple({"id": n, "name": run.get("Name", str(n))} for n, run in enumerate(runs))
            layout = layout and replace(layout, name=plate.get("Name", ""), acquisitions=listed)
            found |= {image: (place, layout) for image, place in places.items()}
        return found

    def _place(self, image: Element) -> tuple[Position, Plate | None]:
        place, plate = self._wells.get(image.get("ID"), (Position(), None))
        label, plane = _child(image, "{*}StageLabel"), _child(image, "{*}Pixels/{*}Plane")
        z, y, x = (
            next((at for at in stated if at is not None), None)
            for axis, in_well in zip("ZYX", place.stage, strict=True)
            for stated in [(_stated(plane, f"Position{axis}"), _stated(label, axis), in_well)]
        )
        name = label.get("Name") or image.get("Name", "")
        is_placed = plate or len(self.images) > 1 or (y, x) != (None, None) or label.attrib
        return replace(place, name=name, stage=(z, y, x)) if is_placed else place, plate

    def check_claims(self) -> None:
        """Checks the sizes, since tifffile makes a list of all the images."""
        shapes = [
            [int(pixels.get(f"Size{axis}", "1")) for axis in "TZCYX"]
            for pixels in self._root.iterfind(".//{*}Pixels")
        ]
        for shape in shapes:
            check_images(shape, np.dtype(float))
        check_count(sum(math.prod(shape[:3]) for shape in shapes))

    def names_channels(self, number: int) -> bool:
        """Whether an image's channels are more than a writer's guess at an unknown axis."""
        channels = self.images[number].findall("{*}Pixels/{*}Channel")
        return any(set(channel.attrib) - {"ID", "SamplesPerPixel"} for channel in channels)

    def metadata(self, number: int, channel_number: int) -> Metadata:
        """What it says of one image and channel."""
        image = self.images[number]
        pixels = _child(image, "{*}Pixels")
        step = _stated(pixels, "PhysicalSizeZ") or None
        if step and float(pixels.attrib["PhysicalSizeZ"]) == -1:  # It should have no sign.
            step = None
        place, plate = self._place(image)
        z, step = _positions(pixels, channel_number, step)
        channels = pixels.findall("{*}Channel") or [Element("none")]
        channel = channels[min(max(channel_number, 0), len(channels) - 1)]
        colours = (
            _stated(channel, f"{kind}Wavelength", "nm") for kind in ("Emission", "Excitation")
        )
        settings = _child(image, "{*}ObjectiveSettings")
        objectives = self._root.findall("{*}Instrument/{*}Objective")
        used = [each for each in objectives if each.get("ID") == settings.get("ID")] or objectives
        objective = used[0] if len(used) == 1 else Element("none")
        index = above_zero(settings.get("RefractiveIndex"))
        return Metadata(
            pixel_pair(_stated(pixels, "PhysicalSizeY"), _stated(pixels, "PhysicalSizeX")),
            z,
            step,
            wavelength=next(filter(visible, colours), None),
            objective_na=above_zero(objective.get("LensNA")),
            medium_index=index or immersion_index(objective.get("Immersion")),
            positions=(place,),
            plate=plate,
            frame_interval=_seconds(pixels, "TimeIncrement"),
            times=_times(pixels),
        )


def _file_names(element: Element) -> set[str]:
    return {part.get("FileName", "") for part in element.iterfind(".//{*}TiffData/{*}UUID")} - {""}


def _seconds(element: Element, name: str) -> float | None:
    return measure(element.get(name), element.get(f"{name}Unit", "s"), TIME)


def _times(pixels: Element) -> tuple[float, ...] | None:
    """When the first plane of each time was taken."""
    times: dict[int, float] = {}
    for plane in pixels.iterfind("{*}Plane"):
        if (time := _seconds(plane, "DeltaT")) is not None:
            step = int(plane.get("TheT", "0"))
            times[step] = min(time, times.get(step, time))
    return tuple(times[step] for step in sorted(times)) or None


def _child(element: Element, path: str) -> Element:
    return next(element.iterfind(path), Element("none"))


def _stated(element: Element, name: str, unit: str = "um") -> float | None:
    # OME's default unit for sizes, and the one that most writers mean for positions too.
    return length(element.get(name), element.get(f"{name}Unit", unit))


def _positions(
    pixels: Element, channel: int, step: float | None
) -> tuple[tuple[float, ...] | None, float | None]:
    """The planes' positions at the first time, and the step, whose sign they give."""
    planes = pixels.findall("{*}Plane")
    planes.sort(key=lambda plane: (plane.get("TheC") != str(channel), int(plane.get("TheT", "0"))))
    positions: dict[int, float] = {}
    for plane in planes:
        if (position := _stated(plane, "PositionZ")) is not None:
            positions.setdefault(int(plane.get("TheZ", "0")), position)
    z = tuple(positions[plane] for plane in sorted(positions))
    if step and len(set(z)) > 1:
        usual = float(np.median(np.diff(z)))
        step = math.copysign(step, usual or z[-1] - z[0])
        if "PositionZUnit" not in planes[0].attrib and not 0.05 < usual / step < 20:
            return None, step  # They are in some other unit.
    return z or None, step
