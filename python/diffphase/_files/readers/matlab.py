"""MATLAB files, where a stack is (rows, columns, planes) or (rows, columns, planes, times)."""

from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..._arrays import Array
from ..layout import stack_of
from ..metadata import from_entries, may_hold_scale
from ..stack import ReadOptions, Stack, StoredArray, choose_array
from .matlab_check import check_variable

_TYPES = {"double": "f8", "single": "f4", "logical": "u1"} | {
    f"{sign}int{bits}": f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}


def open_stack(path: Path, options: ReadOptions, resources: ExitStack) -> Stack:
    with path.open("rb") as stream:
        is_hdf5 = stream.read(516)[512:] == b"\x89HDF"
    return _open_v73(path, options, resources) if is_hdf5 else _open_v5(path, options)


def _open_v73(path: Path, options: ReadOptions, resources: ExitStack) -> Stack:
    import h5py

    from .hdf5 import find_dataset, scale_entries

    wanted = options.dataset and options.dataset.replace(".", "/")
    file = resources.enter_context(h5py.File(path, "r"))
    dataset = find_dataset(file, replace(options, dataset=wanted))
    # HDF5 shows MATLAB's axes reversed, so the planes come first and each image is transposed.
    stored = StoredArray(dataset.shape, dataset.dtype, lambda index: np.asarray(dataset[index]))
    return Stack(
        (*stored.shape[:-2], *stored.shape[:-3:-1]),
        stored.dtype,
        lambda index: stored.part_at(index, 2).T,
        metadata=from_entries(scale_entries(dataset)),
    )


def _fields(name: str, value: Any) -> Iterator[tuple[str, Array]]:
    """The arrays in a struct, named `struct.field`."""
    if isinstance(value, dict):
        for field, inner in value.items():
            yield from _fields(f"{name}.{field}", inner)
    elif isinstance(value, np.ndarray | float | int | str) and np.asarray(value).dtype != object:
        yield name, np.asarray(value)


def _open_v5(path: Path, options: ReadOptions) -> Stack:
    from scipy.io import loadmat, whosmat

    listing = whosmat(str(path), appendmat=False)

    def load(name: str) -> Any:
        check_variable(path, [entry[0] for entry in listing].index(name), options.max_bytes)
        return loadmat(str(path), appendmat=False, variable_names=[name], simplify_cells=True)[name]

    def variable(name: str, shape: tuple[int, ...], dtype: np.dtype[Any]) -> StoredArray:
        # MATLAB stores whole numbers in the smallest type that holds them.
        def part(_: tuple[int, ...]) -> Array:
            values = np.reshape(load(name), shape)
            if values.dtype.kind == "c":
                raise ValueError(f"{name!r} holds complex numbers, not an image")
            return values.astype(dtype, copy=False)

        return StoredArray(shape, dtype, part)

    def loaded(values: Array) -> StoredArray:
        return StoredArray(values.shape, values.dtype, values.__getitem__)

    arrays, entries, structs = {}, {}, []
    for name, shape, kind in listing:
        if kind in _TYPES:
            arrays[name] = variable(name, shape, np.dtype(_TYPES[kind]))
        if kind == "struct" and shape == (1, 1):
            structs.append(name)
        elif kind in (*_TYPES, "char") and may_hold_scale(name, shape):
            entries[name] = load(name)
    has_images = any(sorted(array.shape)[-2] > 3 for array in arrays.values())
    if not has_images or "." in (options.dataset or ""):
        for name, values in (field for top in structs for field in _fields(top, load(top))):
            arrays[name] = loaded(values)
            if may_hold_scale(field_name := name.rpartition(".")[2], values.shape):
                entries[field_name] = values
    array = arrays[choose_array({key: item.shape for key, item in arrays.items()}, options.dataset)]
    layout = replace(options, planes_last=True)
    return stack_of(array.in_memory(options.max_bytes), layout, from_entries(entries))
