"""Thermo Fisher Velox's EMD: HDF5 with images as (rows, columns, frames), each with its JSON."""

import json
from collections import Counter
from dataclasses import replace
from typing import Any
from urllib.parse import unquote

from ..chunks import chunk_reader
from ..entries import text
from ..layout import named_stack
from ..metadata import Metadata, above_zero, length, pixel_pair
from ..stack import ReadOptions, Stack, choose_array
from .hdf5_items import dataset_at
from .hdf5_storage import as_written

_LONGEST_FOCAL_SERIES = 200


def _parsed(item: Any) -> Any:
    return json.loads((item is not None and text(item[()])) or "{}")


def _described(image: Any, frame: int) -> Any:
    content = image["Metadata"][:, frame].tobytes().partition(b"\0")[0]
    return json.loads(content.decode(errors="replace") or "{}")


def _metadata(image: Any) -> Metadata:
    first, count = _described(image, 0), image["Metadata"].shape[1]
    result = first.get("BinaryResult", {})
    height, width = (
        length(result.get("PixelSize", {}).get(side), result.get(f"PixelUnit{axis}"))
        for side, axis in (("height", "Y"), ("width", "X"))
    )
    # Overfocus is positive, and images a plane behind the specimen.
    frames = range(count if count <= _LONGEST_FOCAL_SERIES else 0)
    z = [length(_described(image, n).get("Optics", {}).get("Defocus"), "m") for n in frames]
    known = tuple(value for value in z if value is not None)
    return Metadata(
        pixel_pair(height, width),
        known if len(set(known)) == count and any(known) else None,
        z_is_defocus=True,
        voltage=above_zero(first.get("Optics", {}).get("AccelerationVoltage")),
        frame_interval=above_zero(first.get("Scan", {}).get("FrameTime")),
    )


def _labels(file: Any) -> dict[str, str]:
    """What Velox calls each image on the screen, by its key. Version 10 moved the displays."""
    labels = {}
    for place in ("Presentation/Displays/ImageDisplay", "Displays/ImageDisplay"):
        for item in file.get(place, {}).values():
            display = _parsed(item)
            source = _parsed(dataset_at(file, str(display.get("data", "")))) or display
            label = display.get("display", {}).get("label") or display.get("title") or ""
            labels[source.get("dataPath", "").rpartition("/")[2]] = unquote(label)
    return labels


def _choose_image(file: Any, wanted: str | None) -> Any:
    """By its label, its key, or the detector. What is derived from an image has its detector."""
    images, labels = dict(file.get("Data/Image", {})), _labels(file)
    detectors = {
        key: _described(image, 0).get("BinaryResult", {}).get("Detector")
        for key, image in images.items()
    }
    names = {key: labels.get(key) or detectors[key] or key for key in images}
    counts = Counter(names.values())
    keys = {name if counts[name] == 1 else f"{name} {key}": key for key, name in names.items()}
    if wanted and wanted.casefold() not in map(str.casefold, keys):
        meant = [key for key in images if key in wanted or wanted == detectors[key]]
        if len(meant) == 1:
            return images[meant[0]]
    shapes = {name: images[key]["Data"].shape for name, key in keys.items()}
    return images[keys[choose_array(shapes, wanted)]]


def find_stack(file: Any, options: ReadOptions) -> Stack | None:
    """The images of a Velox file; None for any other HDF5 file."""
    version = dataset_at(file, "Version")
    if version is None or version.size != 1 or "Velox" not in text(version[()]):
        return None
    image = _choose_image(file, options.dataset)
    array = as_written(image["Data"], options.max_bytes)
    metadata = replace(_metadata(image), notes=array.notes).doubting_ones()
    letters, take = "YXZ" if metadata.z else "YXT", chunk_reader(array, options.max_bytes)
    return named_stack(array.shape, array.dtype, letters, take, options, metadata)
