"""OME's XML: sizes, positions, optics, and the files of a set."""

import math
import os
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from ..limits import check_count, check_images
from ..metadata import Metadata, above_zero, immersion_index, length, pixel_pair


class Description:
    """The XML of a file in `folder`. One that cannot be parsed describes no image."""

    def __init__(self, xml: str | None, folder: Path) -> None:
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
        names = {part.get("FileName") for part in self._root.iterfind(".//{*}TiffData/{*}UUID")}
        return frozenset(os.path.realpath(self._folder / name) for name in names if name)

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
            wavelength=next(filter(above_zero, colours), None),
            objective_na=above_zero(objective.get("LensNA")),
            medium_index=index or immersion_index(objective.get("Immersion")),
        )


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
    if step and len(set(z)) > 1 and "PositionZUnit" not in planes[0].attrib:
        usual = float(np.median(np.diff(z)))
        if not 0.05 < abs(usual / step) < 20:  # They are in some other unit.
            return None, math.copysign(step, usual)
    return z or None, step
