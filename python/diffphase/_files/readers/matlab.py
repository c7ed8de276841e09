"""MATLAB files, where a stack is (rows, columns, planes) or (rows, columns, planes, times)."""

from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import IO, Any

import numpy as np

from ..._arrays import Array
from ..chunks import chunk_reader
from ..entries import from_entries, may_hold_scale, text
from ..layout import named_stack, stack_of
from ..stack import ReadOptions, Stack, StoredArray, choose_array
from .matlab_variables import CELL, CHAR, STRUCT, Variable, list_variables, load_variable

_TYPES = dict(enumerate(("f8", "f4", "i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8"), 6))


def open_stack(path: Path, options: ReadOptions, resources: ExitStack) -> Stack:
    stream = resources.enter_context(path.open("rb"))
    is_hdf5 = stream.read(516)[512:] == b"\x89HDF"
    return _open_v73(path, options, resources) if is_hdf5 else _open_v5(stream, options)


def _open_v73(path: Path, options: ReadOptions, resources: ExitStack) -> Stack:
    import h5py

    from .hdf5 import find_datasets
    from .hdf5_items import dataset_at, scale_entries
    from .hdf5_values import stored

    file = resources.enter_context(h5py.File(path, "r"))
    dataset = file[find_datasets(file, options.dataset and options.dataset.replace(".", "/"))[0]]
    entries = scale_entries(dataset, dataset.parent)
    for name, value in entries.items():
        item = dataset_at(dataset.parent, name)
        if item is not None and text(item.attrs.get("MATLAB_class")) == "char":
            entries[name] = np.asarray(value, "<u2").tobytes().decode("utf-16-le", "replace")
    # HDF5 shows MATLAB's axes reversed, so the planes come first and each image is transposed.
    array = stored(dataset, options)
    metadata = from_entries(entries)
    metadata = replace(metadata, notes=metadata.notes + array.notes)
    letters, take = "Q" * (len(array.shape) - 2) + "XY", chunk_reader(array, options.max_bytes)
    return named_stack(array.shape, array.dtype, letters, take, options, metadata)


def _fields(name: str, value: Any) -> Iterator[tuple[str, Array]]:
    """The arrays in a struct, named `struct.field`. A cell of images of one size is a stack."""
    if isinstance(value, dict):
        for field, inner in value.items():
            yield from _fields(f"{name}.{field}", inner)
    elif isinstance(value, np.ndarray | float | int | str):
        array = np.asarray(value)
        if array.dtype == object and array.ndim == 1:
            shapes = {item.shape if type(item) is np.ndarray else () for item in array}
            array = np.dstack(list(array)) if [len(shape) for shape in shapes] == [2] else array
        if array.dtype.kind in "biufcU":
            yield name, array


def _open_v5(stream: IO[bytes], options: ReadOptions) -> Stack:
    def load(variable: Variable) -> Any:
        return load_variable(stream, variable, options.max_bytes)

    def unloaded(variable: Variable) -> StoredArray:
        dtype = np.dtype(_TYPES[variable.kind])

        # MATLAB stores whole numbers in the smallest type that holds them.
        def part(_: tuple[int, ...]) -> Array:
            values = np.reshape(load(variable), variable.shape)
            if values.dtype.kind == "c":
                raise ValueError(f"{variable.name!r} holds complex numbers, not an image")
            return values.astype(dtype, copy=False)

        return StoredArray(variable.shape, dtype, part)

    arrays, entries, containers = {}, {}, []
    for variable in list(list_variables(stream)):
        if variable.kind in _TYPES:
            arrays[variable.name] = unloaded(variable)
        if variable.kind == CELL or (variable.kind == STRUCT and variable.shape == (1, 1)):
            containers.append(variable)
        elif variable.kind in (*_TYPES, CHAR) and may_hold_scale(variable.name, variable.shape):
            entries[variable.name] = load(variable)
    has_images = any(sorted(array.shape)[-2] > 3 for array in arrays.values())
    if not has_images or (options.dataset and options.dataset not in arrays):
        for name, values in (field for top in containers for field in _fields(top.name, load(top))):
            if values.dtype.kind != "U":
                arrays[name] = StoredArray(values.shape, values.dtype, values.__getitem__)
            if may_hold_scale(field_name := name.rpartition(".")[2], values.shape):
                entries[field_name] = values
    array = arrays[choose_array({key: item.shape for key, item in arrays.items()}, options.dataset)]
    layout = replace(options, planes_last=True)
    return stack_of(array.in_memory(options.max_bytes), layout, from_entries(entries))
