"""HDF5, with the conventions of NeXus, netCDF, Fiji and ilastik."""

import bisect
import itertools
import json
import re
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ..._arrays import Array
from ..._axes import axis_letter
from ..._quantities import ANGLE, TIME, Dimension
from ..entries import axis_names, from_entries, text
from ..layout import stack_of, with_image_axes
from ..metadata import Metadata, from_coordinates, length, measure
from ..record import decode_record
from ..stack import ReadOptions, Stack, choose_array
from . import tomography, velox
from .hdf5_items import dataset_at, scale_entries, unit_of, walk
from .hdf5_storage import files_behind
from .hdf5_values import stored

_MOST_STEPS = 10**6


def _signal(file: Any) -> str:
    """The path of what a NeXus file would plot by default."""
    group, path = file, ""
    for _ in range(8):
        if signal := text(group.attrs.get("signal")):
            return path + signal
        name = text(group.attrs.get("default"))
        if not name or not isinstance(group := group.get(name), h5py.Group):
            break
        path += f"{name.strip('/')}/"
    return ""


def _marked_signals(items: dict[str, Any]) -> list[str]:
    """The distinct images that NXdata groups name as their own, in the new way or the old."""
    found = {}
    for name, item in items.items():
        mark = item.attrs.get("signal")
        if isinstance(item, h5py.Group):
            name, item = f"{name}/{text(mark)}", dataset_at(item, text(mark))
        elif (text(mark) or str(np.ravel(mark)[0])) != "1":
            continue
        if getattr(item, "ndim", 0) > 1:
            found[item] = name
    return list(found.values())


def find_datasets(file: Any, wanted: str | None) -> list[str]:
    """The dataset that was asked for, or the only one that holds images, or the parts of one."""
    if wanted and dataset_at(file, wanted) is not None:
        return [wanted]
    if not wanted and getattr(dataset_at(file, signal := _signal(file)), "ndim", 0) > 1:
        return [signal]
    broken: list[str] = []
    items = dict(walk(file, broken))
    if not wanted and len(signals := _marked_signals(items)) == 1:
        return signals
    shapes = {
        name: item.shape or ()
        for name, item in items.items()
        if isinstance(item, h5py.Dataset)
        and item.dtype.kind in "biufc"
        and text(item.attrs.get("MATLAB_class")) != "char"
        and "MATLAB_object_decode" not in item.attrs
        and not re.search(r"/pixel_mask(_\d+)?$", name)
    }
    # A Dectris detector spreads a series over files, and links to each from a master file.
    is_part = re.compile(r"entry/data/data_\d{6}\b").match
    if not wanted and (parts := sorted(filter(is_part, shapes))) and not any(map(is_part, broken)):
        return parts
    try:
        if lost := [link for link in broken if is_part(link) and not wanted]:
            raise ValueError(f"{len(lost)} of its parts are missing")
        return [choose_array(shapes, wanted)]
    except ValueError as error:
        if not broken:
            raise
        raise ValueError(f"{error}; the link {broken[0]} leads nowhere") from None


def _coordinates(dataset: Any, group: Any) -> tuple[list[str], list[Any]]:
    """Each axis's name, and the dataset of its positions if there is one."""
    names = [dimension.label for dimension in dataset.dims]
    for owner in (group, dataset):
        if len(listed := axis_names(owner.attrs.get("axes"))) == dataset.ndim:
            names = listed
    if tags := text(dataset.attrs.get("axistags")):
        names = [axis["key"] for axis in json.loads(tags)["axes"]]
    scales = [dataset_at(group, name.strip(".")) for name in names]
    for axis, dimension in enumerate(dataset.dims):
        if scales[axis] is None and len(dimension):
            scales[axis] = dimension[0]
            names[axis] = names[axis] or dimension[0].name.rpartition("/")[2]
    return names, scales


def _from_axes(dataset: Any, group: Any) -> Metadata:
    names, scales = _coordinates(dataset, group)
    units = ["" if scale is None else unit_of(scale) for scale in scales]
    letters = "".join(map(axis_letter, names, units))
    # A length along an axis that is neither of the image's is a stage's z.
    letters = with_image_axes(letters)
    along = [axis for axis, unit in enumerate(units) if letters[axis] == "Q" and length(1, unit)]
    if "Z" not in letters and len(along) == 1:
        letters = letters[: along[0]] + "Z" + letters[along[0] + 1 :]
    if not any(names) or len(letters) != dataset.ndim:
        return Metadata()
    positions = {
        letter: [length(value, unit) for value in scale[: 10_000 if letter == "Z" else 2]]
        for letter, scale, unit, size in zip(letters, scales, units, dataset.shape, strict=True)
        if letter in "ZYX" and scale is not None and scale.shape in ((size,), (size + 1,))
    }
    is_defocus = any(name.lower().startswith(("defocus", "distance")) for name in names)
    stated = from_coordinates(positions)

    def along_axis(letter: str, dimension: Dimension) -> tuple[float, ...] | None:
        axis = letters.find(letter)
        scale = scales[axis] if axis >= 0 and dataset.shape[axis] <= _MOST_STEPS else None
        factor = measure(1, units[axis].partition(" since")[0], dimension)
        if scale is None or not factor or scale.shape != (dataset.shape[axis],):
            return None
        return tuple((factor * scale[()].astype(float)).tolist())

    return replace(
        stated,
        axes=letters,
        z_is_defocus=stated.z_is_defocus or is_defocus,
        times=along_axis("T", TIME),
        angles=along_axis("P", ANGLE),
    )


def _images(file: Any, name: str, options: ReadOptions) -> Stack:
    # Behind a link, a dataset's own parent is another group than the one that describes it.
    dataset, group = file[name], file[name.rpartition("/")[0] or "/"]
    named = _from_axes(dataset, group)
    entries = from_entries(scale_entries(dataset, group))
    link = file.get(name, getlink=True)
    target = getattr(link, "path", "") or text(dataset.attrs.get("target"))
    if target and isinstance(
        home := dataset.file.get(target.rpartition("/")[0] or "/"), h5py.Group
    ):
        entries = entries.completed(from_entries(scale_entries(dataset, home)))
    files = files_behind(dataset)
    metadata = replace(
        named.completed(entries),
        axes=named.axes or entries.axes,
        value_unit=unit_of(dataset),
        files=frozenset() if dataset.file == file and not dataset.is_virtual else files,
    )
    if record := decode_record(dataset.attrs.get("diffphase")):
        metadata = metadata.completed(
            from_entries({"pixel_size_m": record.get("pixel_size") or []})
        )
    return stack_of(stored(dataset, options, group), options, metadata.recorded(record))


def _joined(parts: list[Stack]) -> Stack:
    starts = list(itertools.accumulate((part.count for part in parts), initial=0))
    dtype = np.result_type(*{part.dtype for part in parts})

    def read(index: int) -> Array:
        number = bisect.bisect_right(starts, index) - 1
        return parts[number].read(index - starts[number]).astype(dtype, copy=False)

    files = frozenset().union(*(part.metadata.files for part in parts))
    notes = dict.fromkeys(note for part in parts for note in part.metadata.notes)
    metadata = replace(parts[0].metadata, files=files, notes=tuple(notes))
    shape = (starts[-1], *parts[0].shape[-2:])
    return Stack(shape, dtype, read, metadata=metadata, references=parts[0].references)


def open_stack(path: Path, options: ReadOptions, resources: ExitStack) -> Stack:
    file = resources.enter_context(h5py.File(path, "r"))
    if stack := velox.find_stack(file, options) or tomography.find_scan(file, options):
        return stack
    parts = [_images(file, name, options) for name in find_datasets(file, options.dataset)]
    return parts[0] if len(parts) == 1 else _joined(parts)
