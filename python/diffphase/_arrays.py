"""Turning users' arrays into the contiguous, native arrays that the core takes."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ._units import bare

Array: TypeAlias = NDArray[Any]
_AXIS_LETTERS = {"time": "t", "defocus": "z", "plane": "z", "row": "y", "column": "x", "col": "x"}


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
    """Return `images` with z on the third axis from the end, if their axes have names.

    Those of xarray and of `read_images` do.
    """
    names = getattr(images, "dims", None) or getattr(images, "axes", None)
    if not isinstance(names, str | tuple) or not all(isinstance(name, str) for name in names):
        return images
    letters = [_AXIS_LETTERS.get(name.lower(), name.lower()) for name in names]
    last = [letters.index(letter) for letter in "zyx" if letters.count(letter) == 1]
    if planes > 1 and "z" not in letters and letters[-3:-2] == ["t"]:
        if "q" not in letters or "y" not in letters:
            from ._result import announce

            announce(["the images' axis of time is taken for z, since they name no other"])
            return images
        last.insert(0, len(letters) - 1 - letters[::-1].index("q"))
    if len(last) < 2 or letters[last[-2]] + letters[last[-1]] != "yx":
        if "z" not in letters:
            return images
        others = [axis for axis in range(len(letters)) if letters[axis] != "z"]
        last = [letters.index("z"), *others[-2:]]
    if last == list(range(len(letters) - len(last), len(letters))):
        return images
    return np.moveaxis(numeric(images, "images"), last, range(-len(last), 0))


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
