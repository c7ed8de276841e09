"""Finding datasets in an HDF5 file, through links too, and making sure that they can be read."""

import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ..._arrays import Array
from ..entries import may_hold_scale, text
from ..limits import check_bytes
from ..stack import ReadOptions, StoredArray

_MOST_LINKS = 200_000


def walk(group: Any, broken: list[str] | None = None) -> Iterator[tuple[str, Any]]:
    """Each item under `group` once, by its shortest path. Links that lead nowhere are listed."""
    seen, pending = {group.id}, [("", group)]
    for prefix, parent in pending:
        for name in parent:
            try:
                item = parent[name]
            except (KeyError, OSError, RuntimeError):
                if broken is not None:
                    link = parent.get(name, getlink=True)
                    broken.append(f"{prefix}{name} -> {getattr(link, 'filename', link.path)}")
                continue
            # MATLAB keeps the insides of cells and objects under "#refs#" and "#subsystem#".
            if item.id in seen or str(name).startswith("#"):
                continue
            if len(seen) > _MOST_LINKS:
                raise ValueError(f"it has over {_MOST_LINKS} items: name one with --dataset")
            seen.add(item.id)
            yield f"{prefix}{name}", item
            if isinstance(item, h5py.Group):
                pending.append((f"{prefix}{name}/", item))


def dataset_at(group: Any, path: str) -> Any:
    """The dataset at `path`, or None."""
    item = group.get(path) if path else None
    return item if isinstance(item, h5py.Dataset) and item.shape is not None else None


def unit_of(item: Any) -> str:
    """An item's attribute `units`."""
    return text(item.attrs.get("units", item.attrs.get("unit")))


def scale_entries(dataset: Any, group: Any) -> dict[str, Any]:
    """The attributes of a dataset, its group and its file, and the small datasets beside it."""
    entries = {}
    for name in group:
        item = dataset_at(group, name) if may_hold_scale(name, ()) else None
        if item is not None and may_hold_scale(name, item.shape):
            entries[name] = item[()]
            if unit := unit_of(item):
                entries[f"{name}_unit"] = unit
    for owner in (group.file, group, dataset):
        entries |= {name: owner.attrs[name] for name in owner.attrs if may_hold_scale(name, ())}
    for label in {"unit", "units"} & set(dataset.attrs):  # That of the values, and of no length.
        del entries[label]
    return entries


def files_behind(dataset: Any, depth: int = 8) -> frozenset[str]:
    """The files that hold a dataset's values. HDF5 would fill in for one that is absent."""
    own = Path(dataset.file.filename)
    found = {os.path.realpath(own)}
    parts = dataset.virtual_sources() if dataset.is_virtual and depth else ()
    for name, inner in {(part.file_name, part.dset_name) for part in parts}:
        if "%" in name + inner:  # A pattern, which HDF5 follows for as long as there are files.
            continue
        places = (
            [own] if name == "." else [own.parent / name, Path(name), own.parent / Path(name).name]
        )
        if (path := next(filter(Path.is_file, places), None)) is None:
            raise ValueError(f"its images are in {name}, which is missing")
        with h5py.File(path, "r") as file:
            if (source := dataset_at(file, inner)) is None:
                raise ValueError(f"its images are in {name}::{inner}, which is missing")
            _load_filters(source)
            found |= files_behind(source, depth - 1)
    return frozenset(found)


def _load_filters(dataset: Any) -> None:
    settings = dataset.id.get_create_plist()
    for code, _, _, name in map(settings.get_filter, range(settings.get_nfilters())):
        if not h5py.h5z.filter_avail(code):
            import hdf5plugin  # noqa: F401 (Importing it registers Blosc, bitshuffle and others.)
        if not h5py.h5z.filter_avail(code):
            raise ValueError(
                f"it is packed with HDF5 filter {code} ({name.decode(errors='replace')}): name the "
                "folder of that plugin in HDF5_PLUGIN_PATH"
            )


def stored(dataset: Any, options: ReadOptions, group: Any = None) -> StoredArray:
    """A dataset's values, as netCDF's attributes or an NXdata `group` calibrate them."""
    check_bytes(dataset.chunks or (), dataset.dtype, options.max_bytes)
    _load_filters(dataset)

    def number(*names: str) -> Any:
        values = [np.ravel(dataset.attrs[name]) for name in names if name in dataset.attrs]
        return next((v[0] for v in values if v.size == 1 and v.dtype.kind in "iuf"), None)

    def field(name: str) -> Any:
        own = f"{dataset.name.rpartition('/')[2]}_{name}"
        is_data = group is not None and text(group.attrs.get("NX_class")) == "NXdata"
        items = (dataset_at(group, key) for key in (own, name) if is_data)
        return next((np.ravel(i)[0] for i in items if i is not None and i.size == 1), number(name))

    before, after = field("offset"), number("add_offset")
    factor = next((f for f in (field("scaling_factor"), number("scale_factor")) if f), None)
    missing = number("_FillValue", "missing_value")
    if before is after is factor is missing is None or dataset.dtype.kind not in "iuf":
        return StoredArray(dataset.shape, dataset.dtype, lambda index: np.asarray(dataset[index]))

    def part(index: tuple[int, ...]) -> Array:
        raw = np.asarray(dataset[index])
        values = (raw.astype(float) + (before or 0)) * (factor or 1) + (after or 0)
        return np.asarray(values if missing is None else np.where(raw == missing, np.nan, values))

    return StoredArray(dataset.shape, np.dtype(float), part)
