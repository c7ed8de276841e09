"""What the formats for scans share: stated quantities, angles, darks and flats."""

import functools
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..._arrays import Array
from ..._axes import axis_letter
from ..._images.pixels import sample_of
from ..._quantities import ANGLE, STATED_LENGTH, Dimension
from ..entries import axis_names, text
from ..flats import ScanFlats, is_blank, mean_of, means_transmission
from ..layout import stack_of
from ..metadata import Metadata, measure, pixel_pair
from ..stack import ReadOptions, Stack
from .hdf5_items import dataset_at, unit_of
from .hdf5_storage import files_behind
from .hdf5_values import stored

_MOST_VALUES = 10**6
_LARGEST_PIXEL = 1e-3  # m, which is what a writer's 1 mm or 1 m exceeds
_BRIGHTEST_TRANSMISSION = 4


def numbers_at(group: Any, path: str) -> Array | None:
    """A small numeric dataset's values, in one row."""
    item = None if group is None else dataset_at(group, path)
    if item is None or item.dtype.kind not in "biuf" or not 0 < item.size <= _MOST_VALUES:
        return None
    return np.ravel(item[()]).astype(float)


def text_at(group: Any, path: str) -> str:
    """A dataset's one string, or the empty one."""
    item = None if group is None else dataset_at(group, path)
    return text(item[()]) if item is not None and item.size == 1 else ""


def quantity(
    group: Any,
    paths: Iterable[str],
    notes: list[str],
    dimension: Dimension = STATED_LENGTH,
    *,
    is_signed: bool = False,
    bare: tuple[str, float] = ("", 0),
) -> float | None:
    """The size of the first of these that the file states. Writers put 0 or -1 for none.

    A number without a unit is in the unit `bare[0]` if it is below `bare[1]`.
    """
    for path in paths:
        if (values := numbers_at(group, path)) is None:
            continue
        values = np.abs(values[values != -1]) if is_signed else values
        if not (values := values[np.isfinite(values) & (values > 0)]).size:
            continue
        unit = unit_of(group[path]) or (bare[0] if values.max() < bare[1] else "")
        if np.ptp(values) > 0.01 * values.max():
            notes.append(f"the file's {path} changes during the scan, so it is not used")
        elif found := measure(np.median(values), unit, dimension):
            return found
        else:
            notes.append(f"the file's {path} has no unit of {dimension.name}, so it is not used")
        break
    return None


def pixel(
    group: Any, paths: Sequence[str], notes: list[str], bare_unit: str = ""
) -> tuple[float, float] | None:
    """(dy, dx) from paths in which `{}` stands for the axis."""
    height, width = (
        quantity(group, [p.format(axis) for p in paths], notes, bare=(bare_unit, _LARGEST_PIXEL))
        for axis in "yx"
    )
    if width in (1, _LARGEST_PIXEL):
        notes.append("the file's pixel size is 1, which writers put for none, so it is not used")
        return None
    return pixel_pair(height, width)


def degrees(group: Any, path: str, notes: list[str]) -> Array | None:
    """Angles without a unit are degrees, unless they make a half or a whole turn in radians."""
    if (values := numbers_at(group, path)) is None:
        return None
    unit, span = unit_of(group[path]), np.ptp(values)
    spans = np.array([span, span * len(values) / max(len(np.unique(values)) - 1, 1)])
    if not unit and np.isclose(spans[:, None], [np.pi, 2 * np.pi], 0.01).any():
        notes.append(f"the file's {path} has no unit, and is taken to be in radians")
        unit = "rad"
    if (factor := measure(1, unit or "deg", ANGLE)) is None:
        notes.append(f"the file's {path} has no unit of angle, so it is not used")
        return None
    return values if factor == 1 else np.round(values * factor, 8)


def known_angles(angles: Array | None, count: int, notes: list[str]) -> tuple[float, ...] | None:
    """The angles, if each of the `count` projections has one."""
    if angles is None:
        return None
    if len(angles) != count or not np.isfinite(angles).all():
        notes.append(f"the file lacks an angle for some of its {count} projections; none is used")
        return None
    return tuple(angles.tolist())


def without_gaps(readings: Array) -> Array | None:
    """A monitor's readings, with their neighbours' in the place of those that it missed."""
    good = np.flatnonzero(np.isfinite(readings) & (readings > 0))
    return np.interp(range(len(readings)), good, readings[good]) if good.size else None


def frames_in(dataset: Any, options: ReadOptions, detector: Any = None) -> Stack:
    """A dataset's images, in whichever order it keeps its axes, as its `detector` masks them."""
    letters = "".join(map(axis_letter, axis_names(dataset.attrs.get("axes"))))
    if not (len(letters) == dataset.ndim and "X" in letters and "Y" in letters):
        letters = "P" * (dataset.ndim - 2) + "YX"
    metadata = Metadata(axes=letters, files=files_behind(dataset), value_unit=unit_of(dataset))
    return stack_of(stored(dataset, options, detector), options, metadata)


def described(frames: Stack, stated: Metadata, notes: Iterable[str]) -> Stack:
    """The frames with what the scan states, and all that was noted on the way."""
    own = frames.metadata
    all_notes = tuple(dict.fromkeys((*own.notes, *notes)))
    stated = replace(stated, axes=own.axes, files=own.files | stated.files, notes=all_notes)
    return replace(frames, metadata=replace(stated, value_unit=own.value_unit))


def if_recorded(frames: Stack | None) -> Stack | None:
    """None where a writer has only made room for darks or flats."""
    if frames is None or all(is_blank(frames.read(index)) for index in range(frames.count)):
        return None
    return frames


def says_transmission(data: Any) -> bool:
    """Whether a dataset's attributes call it normalised."""
    names = ("units", "description", "long_name")
    return any(means_transmission(text(data.attrs.get(name))) for name in names)


def with_references(
    projections: Stack,
    darks: Stack | None,
    flats: Stack | None,
    places: tuple[Array, Array],
    monitor: tuple[Array, Array] | None,
    *,
    is_corrected: bool,
) -> Stack:
    """`places` and `monitor` hold the flats' and then the projections', as for `ScanFlats`.

    A file that says it `is_corrected` is believed if its values are those of a transmission.
    """

    def is_near_one(frames: Stack) -> bool:
        sample = np.nan_to_num(sample_of(frames.read(0)))
        return bool(frames.dtype.kind == "f" and 0 < sample.mean() < _BRIGHTEST_TRANSMISSION)

    def mean_dark() -> Array:
        assert darks is not None
        return mean_of(darks.read, [n for n in range(darks.count) if not is_blank(darks.read(n))])

    references = dict(projections.references)
    if is_corrected and is_near_one(projections) and not (flats and is_near_one(flats)):
        references["flat"] = lambda: np.ones(projections.shape[-2:])
        return replace(projections, references=references)
    if darks:
        references["dark"] = functools.cache(mean_dark)
    if monitor:
        metadata = replace(projections.metadata, monitor=tuple(monitor[1].tolist()))
        projections = replace(projections, metadata=metadata)
    if not flats:
        return replace(projections, references=references)
    along = ScanFlats(flats.read, *places, references.get("dark"), monitor)
    return replace(projections, references=references | {"flat": along.mean}, flat_at=along.at)
