"""Thermo Fisher Velox's EMD: HDF5 with images as (rows, columns, frames), each with its JSON."""

import json
from typing import Any

from ..entries import text
from ..layout import named_stack
from ..metadata import Metadata, above_zero, length, pixel_pair
from ..stack import ReadOptions, Stack, choose_array
from .hdf5_items import dataset_at

_LONGEST_FOCAL_SERIES = 200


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
    )


def find_stack(file: Any, options: ReadOptions) -> Stack | None:
    """The images of a Velox file; None for any other HDF5 file."""
    version = dataset_at(file, "Version")
    if version is None or version.size != 1 or "Velox" not in text(version[()]):
        return None
    images = {}
    for key, image in file.get("Data/Image", {}).items():
        name = _described(image, 0).get("BinaryResult", {}).get("Detector") or key
        images[key if name in images else name] = image
        if key in (options.dataset or ""):
            images = {str(options.dataset).strip("/"): image}
            break
    shapes = {name: image["Data"].shape for name, image in images.items()}
    image = images[choose_array(shapes, options.dataset)]
    data, metadata = image["Data"], _metadata(image)
    letters = "YXZ" if metadata.z else "YXT"
    return named_stack(data.shape, data.dtype, letters, data.__getitem__, options, metadata)
