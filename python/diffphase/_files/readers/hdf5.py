"""HDF5, NeXus included."""

from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ..layout import stack_of
from ..limits import check_bytes
from ..metadata import from_entries, may_hold_scale
from ..record import decode_record
from ..stack import ReadOptions, Stack, StoredArray, choose_array


def find_dataset(file: Any, options: ReadOptions) -> Any:
    """The dataset that was asked for, or the only one that holds images."""
    # A named dataset may lie behind a link, which a walk does not follow.
    dataset = file.get(options.dataset) if options.dataset else None
    if not isinstance(dataset, h5py.Dataset):
        shapes = {}

        def note(name: str, item: Any) -> None:
            # MATLAB keeps the insides of cells under "#refs#".
            if isinstance(item, h5py.Dataset) and item.dtype.kind in "biufc" and name[0] != "#":
                shapes[name] = item.shape or ()

        file.visititems(note)
        dataset = file[choose_array(shapes, options.dataset)]
    check_bytes(dataset.chunks or (), dataset.dtype, options.max_bytes)
    return dataset


def scale_entries(dataset: Any) -> dict[str, Any]:
    """The attributes of a dataset, its group and its file, and the small datasets beside it."""
    entries = {}
    for name in dataset.parent:
        item = dataset.parent.get(name) if may_hold_scale(name, ()) else None
        if isinstance(item, h5py.Dataset) and may_hold_scale(name, item.shape or ()):
            entries[name] = item[()]
            for label in {"unit", "units"} & set(item.attrs):
                entries[f"{name}_unit"] = item.attrs[label]
    for owner in (dataset.file, dataset.parent, dataset):
        entries |= {name: owner.attrs[name] for name in owner.attrs if may_hold_scale(name, ())}
    return entries


def open_stack(path: Path, options: ReadOptions, resources: ExitStack) -> Stack:
    dataset = find_dataset(resources.enter_context(h5py.File(path, "r")), options)
    record = decode_record(dataset.attrs.get("diffphase"))
    metadata = from_entries(scale_entries(dataset))
    array = StoredArray(dataset.shape, dataset.dtype, lambda index: np.asarray(dataset[index]))
    return stack_of(array, options, replace(metadata, value_unit=str(record.get("unit", ""))))
