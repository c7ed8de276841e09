"""Finding datasets in an HDF5 file, through links too."""

from collections.abc import Iterator
from typing import Any

import h5py

from ..entries import may_hold_scale, text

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
