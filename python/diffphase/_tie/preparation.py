"""From a camera's through-focus stack to images that a solver can trust."""

import math
import operator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from .._arrays import Array, native
from .._checks import positive, real_dtype, whole
from .._diagnostics import Diagnostic
from .._images.binning import binned
from .._images.gaps import Gaps
from .._images.pixels import Brightness, find_faults, measure_light, saturation_level
from .flats import FlatField
from .registration import register

_DARK_PLANE = 0.02  # of the brightest plane's mean
_MANY_SATURATED = 1e-3  # of a plane's pixels
_BRIDGED = 2  # pixels of a gap's width, over which interpolation is as good as a measurement


class Prepared(NamedTuple):
    """A stack ready for a solver, its planes in the order given."""

    images: Array
    """Never negative. The caller's own array if nothing had to change, so not to be written to."""
    unreliable: Array | None
    """Each plane's pixels that were saturated, missing or outside the frame, if there are any."""
    shifts: Array | None
    """The (dy, dx) in pixels by which each plane had drifted, if it was registered."""
    warnings: list[Diagnostic]
    missing: Array | None = None
    """The pixels that no plane recorded. `images` holds interpolated values there."""
    has_gaps: bool = False
    """Whether interpolation had to bridge more than dead pixels and lines."""


class _Correction(NamedTuple):
    dark: Array | None
    flat: FlatField | None


class Preparation:
    """The corrections for stacks of `planes` frames of one `shape`; see docs/preparation.md.

    `keep_stop` is for solvers that use the light at a field stop's edge.
    """

    def __init__(
        self,
        shape: tuple[int, ...],
        planes: int,
        dtype: DTypeLike,
        *,
        dark: ArrayLike | None = None,
        flat: ArrayLike | None = None,
        valid: ArrayLike | None = None,
        crop: Any = None,
        register: bool = False,
        saturation: float | None = None,
        hot_pixels: bool = True,
        binning: int = 1,
        keep_stop: bool = True,
    ) -> None:
        self._shape, self._dtype = (planes, *shape), real_dtype(dtype)
        rows, columns = _crop_slices(crop, shape)
        self._window = np.s_[..., rows, columns]
        self._cropped = tuple(part.stop - part.start for part in (rows, columns))
        self.binning = whole(binning, "binning")
        self.output_shape = tuple(n // self.binning for n in self._cropped)
        self._saturation = None if saturation is None else positive(saturation, "saturation")
        self._register, self._hot_pixels, self._keep_stop = register, hot_pixels, keep_stop
        self._nan_is_missing = valid is not None

        missing = np.zeros(self._cropped, bool)
        if valid is not None:
            missing |= ~(self._frames("valid", valid) > 0).all(axis=0)
        darks = None if dark is None else self._averaged("dark", dark, missing)
        flats = None
        if flat is not None:
            lit = self._averaged("flat", flat, missing)
            if darks is not None:
                lit -= darks if len(darks) == len(lit) else darks.mean(axis=0)
            lit[:, missing] = 0
            flats = [FlatField(frame, self._dtype, keep_stop=keep_stop) for frame in lit]
            missing |= np.any([one.missing for one in flats], axis=0)
        self._gaps = _gaps_of(missing)
        self._corrections = [
            _Correction(
                None if darks is None else darks[plane % len(darks)],
                None if flats is None else flats[plane % len(flats)],
            )
            for plane in range(planes)
        ]
        self.air = None if flats is None else float(np.mean([one.level for one in flats]))
        """What the empty field reads in a prepared stack; None without a flat."""

    def __call__(self, stack: ArrayLike, z: ArrayLike) -> Prepared:
        """Prepare one stack (planes, ny, nx), taken at `z`."""
        given = np.asarray(stack)
        if given.dtype.kind not in "biuf":
            raise TypeError(f"images must hold real numbers, not {given.dtype}")
        if given.shape != self._shape:
            raise ValueError(f"images have shape {given.shape}, but {self._shape} is needed")
        raw, gaps, warnings = self._recorded(given[self._window])
        lowest, highest = _checked_range(raw, self._dtype)
        if lowest <= 0 and not self._keep_stop:
            gaps = _with_blank_pixels(raw, gaps)
        corrected = any(part is not None for part in self._corrections[0])
        images = self._corrected(raw) if corrected else native(raw, self._dtype)
        if (lowest < 0 or any(gaps)) and np.may_share_memory(images, given):
            images = images.copy()
        for image, gap in zip(images, gaps, strict=True):
            if gap:
                image[gap.places] = gap.values(image)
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
        _check_light(images, lights, may_be_negative=lowest < 0 or self._subtracts)
        warnings += _saturation_warnings(unreliable, level)

        missing = None
        if any(gaps):
            none = np.zeros(raw.shape[1:], bool)
            absent = np.array([gap.missing if gap else none for gap in gaps])
            unreliable = absent if unreliable is None else unreliable | absent
            missing = np.asarray(absent.all(axis=0))
        if self.binning > 1:
            images = binned(images, self.binning)
            unreliable = None if unreliable is None else binned(unreliable, self.binning) > 0
            missing = None if missing is None else binned(missing, self.binning) == 1
        shifts = None
        if self._register:
            images, unreliable, shifts, more = register(images, np.ravel(z), unreliable)
            warnings += more
        return Prepared(
            images,
            unreliable if unreliable is not None and unreliable.any() else None,
            shifts,
            warnings,
            missing if missing is not None and missing.any() else None,
            any(gap and np.any(gap.width > _BRIDGED) for gap in gaps),
        )

    def fitting(self, image: Array) -> Array:
        """Crop and bin an image of the camera's size."""
        return binned(image[self._window], self.binning)

    @property
    def _subtracts(self) -> bool:
        return self._corrections[0].dark is not None

    def _corrected(self, raw: Array) -> Array:
        images = np.empty(raw.shape, self._dtype)
        for image, values, (dark, flat) in zip(images, raw, self._corrections, strict=True):
            if dark is not None:
                values = np.subtract(values, dark, out=image, casting="unsafe")
            if flat is not None:
                np.multiply(values, flat.gain, out=image, casting="unsafe")
        return images

    def _recorded(self, raw: Array) -> tuple[Array, list[Gaps | None], list[Diagnostic]]:
        """Return the stack with harmless values where it has none, and each plane's gaps."""
        gaps = [self._gaps] * len(raw)
        if self._gaps:
            raw = raw.copy()
            rows, columns = self._gaps.places
            raw[:, rows, columns] = _middling(raw[:, ::7, ::7], self._gaps.missing[::7, ::7])
        if raw.dtype.kind != "f" or not np.isnan(raw.min()):
            return raw, gaps, []
        absent = np.isnan(raw)
        known = self._gaps.missing if self._gaps else np.zeros(raw.shape[1:], bool)
        # NaN in some planes alone is more likely an accident of arithmetic than of the camera.
        stray = absent & ~(self._nan_is_missing | absent.all(axis=0))
        stray[(absent | known).all(axis=(1, 2))] = True
        if stray.any():
            plane, row, column = np.argwhere(stray)[0]
            raise ValueError(
                f"plane {plane} has NaN pixels, the first at row {row}, column {column}: leave "
                "out a plane that was not recorded, or pass valid=True if only these are missing"
            )
        raw = np.where(absent, _middling(raw, absent), raw)
        text = (
            f"up to {absent.sum(axis=(1, 2)).max()} pixels of a plane are NaN, and are taken as "
            "never recorded; a mask of the valid pixels says so in advance"
        )
        return raw, [_gaps_of(one | known) for one in absent], [Diagnostic("missing-pixels", text)]

    def _frames(self, name: str, value: ArrayLike) -> Array:
        frames, shape = np.asarray(value), self._shape[1:]
        if frames.dtype.kind not in "biuf":
            raise TypeError(f"{name} must be an array of real numbers, not {frames.dtype}")
        frames = frames if frames.ndim else np.broadcast_to(frames, shape)
        if frames.ndim > 3 or frames.shape[-2:] != shape or not frames.size:
            raise ValueError(
                f"{name} has shape {frames.shape}; give one frame or a stack of frames of the "
                f"images' shape before any crop, {shape}"
            )
        return np.asarray(frames.reshape(-1, *shape)[self._window])

    def _averaged(self, name: str, value: ArrayLike, missing: Array) -> Array:
        """Return one frame a plane if so many are given, else their mean; mark what is NaN."""
        frames = self._frames(name, value)
        if len(frames) not in (1, self._shape[0]):
            frames = frames.mean(axis=0, keepdims=True, dtype=np.float64)
        with np.errstate(over="ignore"):
            frames = np.array(frames, self._dtype, order="C")
        absent = ~np.isfinite(frames)
        if absent.all(axis=(1, 2)).any():
            raise ValueError(f"{name} has NaN or infinite values throughout: give a recorded frame")
        frames[absent] = 0
        missing |= absent.any(axis=0)
        return frames


def _gaps_of(missing: Array) -> Gaps | None:
    if missing.all():
        raise ValueError("no pixel is valid; the mask is True where the camera recorded light")
    return Gaps(missing) if missing.any() else None


def _middling(values: Array, absent: Array) -> float:
    kept = values[~(absent | np.isnan(values))]
    return float(kept[:: 1 + kept.size // 999].mean()) if kept.size else 0.0


def _with_blank_pixels(raw: Array, gaps: list[Gaps | None]) -> list[Gaps | None]:
    """Add the pixels that read nothing amid bright ones, as detectors mark their gaps."""
    blank = np.asarray((raw <= 0).all(axis=0))
    if blank.all() or not blank.any():
        return gaps
    trial, image = Gaps(blank), np.ascontiguousarray(raw[0])
    blank = blank.copy()
    blank[trial.places] = trial.values(image) > 5 * measure_light(image).noise
    return [_gaps_of(blank | gap.missing if gap else blank) for gap in gaps]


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


def _checked_range(raw: Array, dtype: np.dtype[Any]) -> tuple[float, float]:
    lowest, highest = float(raw.min()), float(raw.max())
    if not (math.isfinite(lowest) and math.isfinite(highest)):
        plane, row, column = np.argwhere(np.isinf(raw))[0]
        raise ValueError(
            f"plane {plane} has infinite pixels, the first at row {row}, column {column}: "
            "replace them, crop them away, or leave them out of the valid pixels"
        )
    limits = np.finfo(dtype)
    largest = max(highest, -lowest)
    if largest * raw.size > float(limits.max) or 0 < largest < float(limits.tiny / limits.eps):
        raise ValueError(f"pixel values near {largest:.1e} do not fit {limits.dtype}: rescale them")
    return lowest, highest


def _check_light(images: Array, lights: list[Brightness], may_be_negative: bool) -> None:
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


def _saturation_warnings(saturated: Array | None, level: float) -> list[Diagnostic]:
    if saturated is None:
        return []
    shares = [np.count_nonzero(plane) / plane.size for plane in saturated]
    if max(shares) < _MANY_SATURATED:
        return []
    text = (
        f"Up to {max(shares):.1%} of a plane's pixels are saturated at {level:g}, so the phase "
        "near them is uncertain; shorten the exposure."
    )
    return [Diagnostic("saturated", text)]
