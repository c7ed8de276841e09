"""Turning users' arrays into the contiguous, native arrays that the core takes."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ._axes import NOT_Z, axis_letter, focus_axis
from ._diagnostics import Diagnostic, announce
from ._units import bare

Array: TypeAlias = NDArray[Any]


def numeric(values: ArrayLike, name: str, *, allow_complex: bool = False) -> Array:
    """Return `values` as an array of numbers in `name`'s unit, with no copy where it is one."""
    if type(values) is np.ndarray:
        array = values
    else:
        values = bare(values, name)
        try:
            array = np.asarray(values)
        except ValueError:
            raise ValueError(f"the parts of {name} differ in shape; give them one shape") from None
    if array.dtype.kind not in ("biufc" if allow_complex else "biuf"):
        wanted = "numbers" if allow_complex else "real numbers"
        raise TypeError(f"{name} must hold {wanted}, not {array.dtype}")
    return array


def finite_array(
    values: ArrayLike,
    name: str,
    shape: tuple[int, ...] | None = None,
    *,
    allow_complex: bool = False,
) -> Array:
    """Return a read-only float64 or complex128 copy, free of NaN and of exactly `shape`."""
    array = numeric(values, name, allow_complex=allow_complex)
    if shape is not None and array.shape != shape:
        raise ValueError(f"{name} has shape {array.shape}, but {shape} is needed")
    if not np.isfinite(array).all():
        raise ValueError(f"{name} holds NaN or infinite values; replace them")
    copy = np.array(array, dtype=complex if array.dtype.kind == "c" else float, order="C")
    copy.flags.writeable = False
    return copy


def planes_before_rows(images: Any, planes: int) -> Any:
    """Return `images` as (..., planes, ny, nx) if their axes have names, as an xarray's do."""
    names = getattr(images, "dims", None) or getattr(images, "axes", None)
    if type(names).__name__ == "DimensionManager":  # h5py's
        names = tuple(dimension.label for dimension in images.dims)
    if not isinstance(names, str | tuple) or len(names) < 2:
        return images
    letters = "".join(map(axis_letter, names))
    if letters.count("Y") == letters.count("X") == 1:
        image_axes = sorted(map(letters.index, "YX"))  # The phase keeps the images' orientation.
    else:
        image_axes = [axis for axis, letter in enumerate(letters) if letter in "QYX"][-2:]
    if len(image_axes) < 2:
        return images
    array = np.moveaxis(numeric(images, "images"), image_axes, (-2, -1))
    leading = "".join(letter for axis, letter in enumerate(letters) if axis not in image_axes)
    axis = focus_axis(leading)
    if planes == 1 and "Z" not in leading and array.shape[-3:-2] != (1,):
        return array[..., np.newaxis, :, :]
    if axis is not None and (leading[axis] == "Z" or array.shape[axis] == planes):
        return np.moveaxis(array, axis, -3)
    if planes > 1 and leading[-1:] in NOT_Z:
        text = f"the images' axis of {NOT_Z[leading[-1]]} is taken for z; they name no other"
        announce([Diagnostic("axis-assumed", text)])
    return array


def batch_shape(array: Array, shape: tuple[int, ...], name: str) -> tuple[int, ...]:
    """Return the axes of `array` that come before `shape`."""
    if array.shape[-len(shape) :] != shape:
        raise ValueError(
            f"{name} has shape {array.shape}, but its last axes must be {shape} "
            "(NumPy's order: rows, then columns)"
        )
    return array.shape[: -len(shape)]


def native(array: Array, dtype: np.dtype[Any]) -> Array:
    """Return `array` itself if the core can read it, else a copy that it can."""
    flags = array.flags
    if array.dtype == dtype and flags.c_contiguous and flags.aligned:
        return array
    return np.array(array, dtype=dtype, order="C")


def target(out: Array | None, shape: tuple[int, ...], dtype: np.dtype[Any], source: Array) -> Array:
    """Return the array for the core to write: `out` if that is safe. Finish with `deliver`."""
    if out is None:
        return np.empty(shape, dtype)
    if not isinstance(out, np.ndarray) or out.shape != shape or out.dtype.type is not dtype.type:
        found = f"{out.dtype} {out.shape}" if isinstance(out, np.ndarray) else type(out).__name__
        raise ValueError(f"out must be a {dtype} array of shape {shape}, not {found}")
    flags = out.flags
    if not flags.writeable:
        raise ValueError("out is read-only; pass a writable array, or leave it out")
    direct = flags.c_contiguous and flags.aligned and out.dtype.isnative
    return out if direct and not np.may_share_memory(out, source) else np.empty(shape, dtype)


def deliver(result: Array, out: Array | None) -> Array:
    """Return `result`, moved into `out` if there is one."""
    if out is None or out is result:
        return result
    out[...] = result
    return out


def complex_dtype(dtype: np.dtype[Any]) -> np.dtype[Any]:
    """Return the complex type of the same precision."""
    return np.result_type(dtype, np.complex64)
