"""From a camera's through-focus stack to images that a solver can trust."""

import math
import operator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

from .._checks import positive, real_dtype, whole
from .._images.pixels import Light, find_faults, measure_light, saturation_level
from .flats import FlatField

_DARK_PLANE = 0.02  # of the brightest plane's mean
_MANY_SATURATED = 1e-3  # of a plane's pixels


class Prepared(NamedTuple):
    """A stack ready for a solver, its planes in the order given."""

    images: NDArray[Any]
    """Never negative. The caller's own array if nothing had to change, so not to be written to."""
    unreliable: NDArray[np.bool_] | None
    """The pixels that were saturated or came from outside the frame, if there are any."""
    shifts: NDArray[np.float64] | None
    """The (dy, dx) in pixels by which each plane had drifted, if it was registered."""
    warnings: list[str]


class Preparation:
    """The corrections for stacks of frames of one `shape` (ny, nx); see docs/preparation.md."""

    def __init__(
        self,
        shape: tuple[int, ...],
        *,
        dark: ArrayLike | None = None,
        flat: ArrayLike | None = None,
        crop: Any = None,
        register: bool = False,
        saturation: float | None = None,
        hot_pixels: bool = True,
        binning: int = 1,
    ) -> None:
        self._shape = tuple(shape)
        rows, columns = _crop_slices(crop, self._shape)
        self._window = np.s_[:, rows, columns]
        self.binning = whole(binning, "binning")
        self.output_shape = tuple(
            (part.stop - part.start) // self.binning for part in (rows, columns)
        )
        self._saturation = None if saturation is None else positive(saturation, "saturation")
        self._register, self._hot_pixels = register, hot_pixels
        if dark is not None and np.ndim(dark) == 0:
            dark = np.full(self._shape, dark)
        self._darks = None if dark is None else self._frames("dark", dark)
        self._flats = None if flat is None else self._frames("flat", flat)
        self._corrections: dict[int, list[tuple[NDArray[np.float64] | None, FlatField | None]]] = {}
        self._corrections_for(1)  # refuses a useless flat now

    def __call__(self, stack: ArrayLike, z: ArrayLike, dtype: DTypeLike) -> Prepared:
        """Prepare one stack (planes, ny, nx), taken at `z`, as floats of `dtype`."""
        given = np.asarray(stack)
        if given.dtype.kind not in "biuf":
            raise TypeError(f"images must hold real numbers, not {given.dtype}")
        if given.shape != (np.size(z), *self._shape):
            raise ValueError(
                f"images have shape {given.shape}, but {np.size(z)} values of z and frames of "
                f"{self._shape} need {(np.size(z), *self._shape)}"
            )
        raw = given[self._window]
        lowest, highest = _finite_range(raw, dtype)
        corrected = self._darks is not None or self._flats is not None
        images = np.array(raw, dtype, order="C", copy=corrected or lowest < 0 or None)
        for image, (dark, flat) in zip(images, self._corrections_for(len(raw)), strict=True):
            if dark is not None:
                image -= dark
            if flat is not None:
                flat.apply(image)
        lights = [measure_light(image) for image in images]
        level = self._saturation or saturation_level(highest, raw.dtype) or math.inf
        unreliable = raw >= level if highest >= level else None
        if self._hot_pixels:
            faults, values = find_faults(images, lights)
            if values.size:
                images = images.copy() if np.may_share_memory(images, given) else images
                images[faults] = np.maximum(values, 0)
                if unreliable is not None:
                    unreliable[faults] = False
        _check_light(images, lights, may_be_negative=corrected or lowest < 0)
        warnings = _saturation_warnings(unreliable, level)
        if self.binning > 1:
            images = np.array([binned(image, self.binning) for image in images])
            if unreliable is not None:
                unreliable = np.array([binned(mask, self.binning) > 0 for mask in unreliable])
        shifts = None
        if self._register:
            from .registration import register

            images, unreliable, shifts, doubts = register(images, np.ravel(z), unreliable)
            warnings += doubts
        if unreliable is not None and not unreliable.any():
            unreliable = None
        return Prepared(images, unreliable, shifts, warnings)

    def fitting(self, image: NDArray[Any]) -> NDArray[Any]:
        """Crop and bin an image of the camera's size."""
        return binned(image[self._window[1:]], self.binning)

    def air(self, planes: int) -> float | None:
        """Return what the empty field reads in a prepared stack; None without a flat."""
        flats = [flat.level for _, flat in self._corrections_for(planes) if flat is not None]
        return float(np.mean(flats)) if flats else None

    def _frames(self, name: str, value: ArrayLike) -> NDArray[Any]:
        frames = np.asarray(value)
        if frames.dtype.kind not in "biuf":
            raise TypeError(f"{name} must be an array of real numbers, not {frames.dtype}")
        if frames.ndim > 3 or frames.shape[-2:] != self._shape or not frames.size:
            raise ValueError(
                f"{name} has shape {frames.shape}; give one frame or a stack of frames of the "
                f"images' shape before any crop, {self._shape}"
            )
        frames = frames.reshape(-1, *self._shape)[self._window].copy()
        if not np.isfinite(frames).all():
            raise ValueError(f"{name} has NaN or infinite pixels: replace them or crop them away")
        return frames

    def _corrections_for(
        self, planes: int
    ) -> list[tuple[NDArray[np.float64] | None, FlatField | None]]:
        """Return each plane's dark and flat: its own if there is one a plane, else the mean."""

        def chosen(frames: NDArray[Any]) -> NDArray[np.float64]:
            if len(frames) == planes:
                return frames.astype(np.float64)
            return np.asarray(frames.mean(axis=0, keepdims=True, dtype=np.float64))

        if planes not in self._corrections:
            darks = None if self._darks is None else chosen(self._darks)
            flats: list[FlatField | None] = [None]
            if self._flats is not None:
                lit = chosen(self._flats)
                if darks is not None:
                    lit -= darks if len(darks) == len(lit) else darks.mean(axis=0)
                flats = [FlatField(frame) for frame in lit]
            self._corrections[planes] = [
                (None if darks is None else darks[plane % len(darks)], flats[plane % len(flats)])
                for plane in range(planes)
            ]
        return self._corrections[planes]


def _crop_slices(crop: Any, shape: tuple[int, ...]) -> tuple[slice, slice]:
    height, width = shape
    if crop is None:
        return slice(0, height), slice(0, width)
    try:
        (top, bottom), (left, right) = (map(operator.index, span) for span in crop)
    except (TypeError, ValueError):
        raise ValueError(
            f"crop must be ((row0, row1), (column0, column1)) in whole pixels, not {crop!r}"
        ) from None
    if not (0 <= top < bottom <= height and 0 <= left < right <= width):
        raise ValueError(
            f"crop {crop!r} must name rising ranges within the {height} rows and {width} columns"
        )
    return slice(top, bottom), slice(left, right)


def _finite_range(raw: NDArray[Any], dtype: DTypeLike) -> tuple[float, float]:
    lowest, highest = float(raw.min()), float(raw.max())
    if not (math.isfinite(lowest) and math.isfinite(highest)):
        plane, row, column = np.argwhere(~np.isfinite(raw))[0]
        raise ValueError(
            f"plane {plane} has NaN or infinite pixels, the first at row {row}, column {column}: "
            "replace them or crop them away"
        )
    limits = np.finfo(real_dtype(dtype))
    largest = max(highest, -lowest)
    if largest * raw.size > float(limits.max) or 0 < largest < float(limits.tiny / limits.eps):
        raise ValueError(f"pixel values near {largest:.1e} do not fit {limits.dtype}: rescale them")
    return lowest, highest


def _check_light(images: NDArray[Any], lights: list[Light], may_be_negative: bool) -> None:
    """Refuse dark or grossly negative planes, and set slightly negative pixels to zero."""
    means = images.mean(axis=(1, 2))
    for plane, (image, light) in enumerate(zip(images, lights, strict=True)):
        lowest = float(image.min()) if may_be_negative else 0.0
        if lowest < -(0.25 * max(light.level, 0) + 6 * light.noise):
            raise ValueError(
                f"plane {plane} has negative values down to {lowest:.3g}, too low to be noise: "
                "give intensities, not differences, and subtract a dark frame only once"
            )
        noise_in_mean = 5 * light.noise / math.sqrt(image.size) if lowest < 0 else 0.0
        if means[plane] <= max(_DARK_PLANE * means.max(), noise_in_mean):
            raise ValueError(
                f"plane {plane} is dark (mean {means[plane]:.3g}): check its exposure and any dark "
                "frame, or leave it out"
            )
        if lowest < 0:
            np.maximum(image, 0, out=image)


def _saturation_warnings(saturated: NDArray[np.bool_] | None, level: float) -> list[str]:
    if saturated is None:
        return []
    shares = [np.count_nonzero(plane) / plane.size for plane in saturated]
    if max(shares) < _MANY_SATURATED:
        return []
    return [
        f"Up to {max(shares):.1%} of a plane's pixels are saturated at {level:g}, so the phase "
        "near them is uncertain; shorten the exposure."
    ]


def binned(image: NDArray[Any], factor: int) -> NDArray[Any]:
    """Return the means of squares of pixels. Rows and columns that are left over are dropped."""
    if factor == 1:
        return image
    rows, columns = (n // factor for n in image.shape)
    whole = image[: rows * factor, : columns * factor]
    down = whole.reshape(rows, factor, -1).sum(axis=1, dtype=np.result_type(image, np.float32))
    return np.asarray(sum(down[:, i::factor] for i in range(factor)) / factor**2)
