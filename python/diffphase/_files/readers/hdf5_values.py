"""An HDF5 dataset's values, as netCDF's attributes and NeXus's fields calibrate and mask them."""

import re
from dataclasses import replace
from typing import Any

import h5py
import numpy as np

from ..._arrays import Array
from ..entries import text
from ..limits import MAX_IMAGE_PIXELS
from ..missing import blanked, with_room_for_nan
from ..stack import ReadOptions, StoredArray
from .hdf5_items import dataset_at
from .hdf5_storage import as_written

_REJECTING_BITS = 0xFFFF  # Of NXdetector's pixel_mask; the higher ones only describe a pixel.


def _numbers(value: Any) -> list[Any]:
    values = np.ravel(value)
    return list(values) if values.dtype.kind in "iuf" else []


def _attribute(dataset: Any, *names: str) -> list[Any]:
    return [number for name in names for number in _numbers(dataset.attrs.get(name))]


def _field(group: Any, name: str) -> list[Any]:
    item = None if group is None else dataset_at(group, name)
    return _numbers(item[()]) if item is not None and item.size == 1 else []


def _detector(dataset: Any, group: Any) -> Any:
    """The group that describes the camera: the dataset's own, or that of its entry."""
    instrument = group.parent.get("instrument")
    if not isinstance(instrument, h5py.Group):
        return group
    parts = [part for part in map(instrument.get, instrument) if isinstance(part, h5py.Group)]
    owners = [part for part in parts if dataset_at(part, "data") == dataset]
    # A Dectris master file keeps the frames apart from its only detector.
    cameras = [
        part
        for part in parts
        if text(part.attrs.get("NX_class")) == "NXdetector" or part.name.endswith("/detector")
    ]
    return owners[0] if owners else cameras[0] if len(cameras) == 1 else group


def _pixel_masks(detector: Any, shape: tuple[int, ...]) -> list[Any]:
    names = [name for name in detector if re.fullmatch(r"pixel_mask(_\d+)?", str(name))]
    masks = (dataset_at(detector, name) for name in names or ["detectorSpecific/pixel_mask"])
    return [
        mask
        for mask in masks
        if mask is not None and mask.dtype.kind in "biu" and mask.shape in (shape, shape[-2:])
    ]


def _rejected(bits: Array) -> Array:
    return np.asarray(bits.astype(np.uint32) & _REJECTING_BITS != 0)


def _masked(array: StoredArray, detector: Any) -> StoredArray:
    """Without the pixels that the detector's masks reject: for all images, or for each."""
    if len(array.shape) < 2 or array.shape[-1] * array.shape[-2] > MAX_IMAGE_PIXELS:
        return array
    masks = _pixel_masks(detector, array.shape)
    each = [mask for mask in masks if mask.ndim > 2]
    bad = np.logical_or.reduce([_rejected(mask[()]) for mask in masks if mask.ndim == 2])
    if not (each or bad.any()):
        return array

    def part(index: tuple[Any, ...]) -> Array:
        missing = np.broadcast_to(bad, array.shape)[index]
        for mask in each:
            missing = missing | _rejected(mask[index])
        return blanked(array.part(index), missing)

    valid = array.valid
    if bad.any():
        valid = ~bad if valid is None else valid & ~bad
    note = (
        f"the detector's pixel_mask marks {'some' if each else bad.sum()} pixels as missing (NaN)"
    )
    dtype = with_room_for_nan(array.dtype)
    return replace(array, dtype=dtype, part=part, valid=valid, notes=(*array.notes, note))


def _markers(dataset: Any) -> list[Any]:
    """The values that stand for none. HDF5's own fill value does if no camera would give it."""
    markers, fill = _attribute(dataset, "_FillValue", "missing_value"), dataset.fillvalue
    largest = np.iinfo(dataset.dtype).max if dataset.dtype.kind in "iu" else 1e30
    return [*markers, fill] if fill < 0 or float(fill) >= largest else markers


def _without_invalid(array: StoredArray, dataset: Any, detector: Any) -> StoredArray:
    markers, span = _markers(dataset), _attribute(dataset, "valid_range")
    lowest = span[:1] + _attribute(dataset, "valid_min") + _field(detector, "underload_value")
    highest = span[1:] + _attribute(dataset, "valid_max")
    highest += [value for value in _field(detector, "saturation_value") if value > 0]
    if not (markers or lowest or highest):
        return array

    def part(index: tuple[Any, ...]) -> Array:
        values = array.part(index)
        outside = (values < max(lowest, default=-np.inf)) | (values > min(highest, default=np.inf))
        return blanked(values, outside | np.isin(values, markers))

    return replace(array, dtype=with_room_for_nan(array.dtype), part=part)


def _calibrated(array: StoredArray, dataset: Any, group: Any) -> StoredArray:
    def stated(name: str) -> list[Any]:
        own = f"{dataset.name.rpartition('/')[2]}_{name}"
        data = group if text(group.attrs.get("NX_class")) == "NXdata" else None
        return _field(data, own) or _field(data, name) or _attribute(dataset, name)

    offsets = stated("offset"), _attribute(dataset, "add_offset")
    factor = next(filter(None, stated("scaling_factor") + _attribute(dataset, "scale_factor")), 1)
    before, after = (terms[0] if len(terms) == 1 else 0 for terms in offsets)
    if (before, factor, after) == (0, 1, 0):
        return array

    def part(index: tuple[Any, ...]) -> Array:
        return np.asarray((array.part(index).astype(float) + before) * factor + after)

    return replace(array, dtype=np.dtype(float), part=part)


def stored(dataset: Any, options: ReadOptions, group: Any = None) -> StoredArray:
    """A dataset's values. Behind a link, give the `group` that links to it and describes it."""
    array = as_written(dataset, options.max_bytes)
    if dataset.dtype.kind not in "iuf":
        return array
    group = dataset.parent if group is None else group
    detector = _detector(dataset, group)
    array = _masked(_without_invalid(array, dataset, detector), detector)
    return _calibrated(array, dataset, group)
