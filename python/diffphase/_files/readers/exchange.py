"""Data Exchange, with what areaDetector and the APS's TomoScan add to it."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..._arrays import Array
from ..._quantities import STATED_ENERGY
from ..entries import texts
from ..metadata import Metadata, above_zero, length, pixel_pair
from ..stack import ReadOptions, Stack
from . import scan_items as items
from .hdf5_items import dataset_at

_DISTANCES = (
    *("camera_motor_stack/setup/camera_distance", "detector_motor_stack/setup/z"),
    *("sample/detector_distance", "sample/setup/detector_distance", "detector/distance"),
)
_OBJECT_PIXELS = (
    *("objective/resolution", "detection_system/objective/resolution"),
    *("detector/actual_pixel_size_{}", "detector/{}_actual_pixel_size"),
)
_CAMERA_PIXELS = ("detector/pixel_size", "detector/pixel_size_{}", "detector/{}_pixel_size")
_BINNINGS = ("detector/binning_{}", "detector/{}_binning", "detector/binning")
_OBJECTIVES = ("objective", "detector/objective", "detection_system/objective")
_JOULES = ("J", 1e-10)  # The format's default is SI, but a bare 20 is no photon's joules.


def _positive(group: Any, paths: list[str]) -> float | None:
    """The first that is stated, as a number or as text such as `5x`."""
    for path in paths:
        numbers = items.numbers_at(group, path)
        written = items.text_at(group, path).strip().rstrip("xX")
        if value := above_zero(written if numbers is None else numbers[0]):
            return value
    return None


def _pixel(instrument: Any, notes: list[str]) -> tuple[float, float] | None:
    """At the object: the camera's, times its binning, over the objective's magnification."""
    stated = items.pixel(instrument, _OBJECT_PIXELS, notes, "m")
    camera = items.pixel(instrument, _CAMERA_PIXELS, [] if stated else notes, "m")
    powers = [f"{place}/magnification" for place in _OBJECTIVES]
    power = _positive(instrument, powers)
    if camera is None:
        return stated
    unbinned = np.divide(camera, power or 1)
    # Some writers work the size at the object out without the binning.
    if stated and not (power and np.allclose(stated, unbinned, 0.02, 0)):
        return stated
    if not power and any(dataset_at(instrument, path) is not None for path in powers):
        notes.append("the file's magnification is not filled in, so its camera's pixel is not used")
        return None
    factors = [_positive(instrument, [p.format(axis) for p in _BINNINGS]) or 1 for axis in "yx"]
    return pixel_pair(*(length(size, "m") for size in np.multiply(stated or unbinned, factors)))


def _routes(file: Any, group: Any, name: str) -> Array:
    """Which of all the frames that the camera took went into this dataset."""
    item = dataset_at(file, "defaults/HDF5FrameLocation")
    listed = texts(item[()]) if item is not None and item.size <= 10**6 else []
    return np.flatnonzero([route.strip("\0 ") == f"{group.name}/{name}" for route in listed])


def _angles(file: Any, group: Any, count: int, notes: list[str]) -> Array | None:
    angles = items.degrees(group, "theta", notes)
    if angles is None or not (angles.any() or count == 1):  # TomoScan fills them in at the end.
        rotation = file.get("process/acquisition/rotation")
        start, step = (
            next((v for n in names if (v := items.degrees(rotation, n, notes)) is not None), None)
            for names in (("rotation_start", "start"), ("rotation_step", "step"))
        )
        if start is None or step is None or not step[0]:
            return None
        steps = _triggers(file, group, count)
        return np.asarray(start[0] + step[0] * (np.arange(count) if steps is None else steps))
    if len(angles) <= count:
        return angles
    steps = _triggers(file, group, count)
    if steps is not None and steps[-1] < len(angles):
        return np.asarray(angles[steps])
    notes.append(
        f"it has {len(angles)} angles and {count} projections: the scan is taken to have been "
        f"stopped after {count}"
    )
    return angles[:count]


def _triggers(file: Any, group: Any, count: int) -> Array | None:
    """Each projection's number by the camera's count, which shows the frames that were dropped."""
    numbers, routes = (
        items.numbers_at(file, "defaults/NDArrayUniqueId"),
        _routes(file, group, "data"),
    )
    if numbers is None or len(routes) != count or routes[-1] >= len(numbers):
        return None
    steps = (numbers[routes] - numbers[routes[0]]).astype(int)
    return steps if (np.diff(steps) > 0).all() else None


def _places(
    file: Any, group: Any, flats: int, count: int, angles: tuple[float, ...] | None
) -> tuple[Array, Array]:
    """Those of the flats and of the projections. Flats come first, unless the file tells more."""
    routes = _routes(file, group, "data_white"), _routes(file, group, "data")
    if tuple(map(len, routes)) == (flats, count):
        return routes
    places, taken_at = np.arange(count), items.degrees(group, "theta_white", [])
    sense = np.sign(angles[-1] - angles[0]) if angles else 0
    is_steady = angles and sense and (np.diff(angles) * sense > 0).all()
    if is_steady and taken_at is not None and len(taken_at) == flats and np.ptp(taken_at) > 0:
        return np.interp(sense * taken_at, sense * np.array(angles), places, -1, count), places
    settings = file.get("process/acquisition/flat_fields")
    mode = (items.text_at(settings, "flat_field_mode") or items.text_at(settings, "mode")).lower()
    first = {"both": (flats + 1) // 2, "end": 0}.get(mode, flats)
    planned = _positive(settings, ["num_flat_fields", "number"])
    if mode == "both" and planned:  # A scan that was stopped lacks those of the end.
        first = min(int(planned), flats)
    return np.r_[-first:0, count : count + flats - first], places


def _monitor(file: Any, places: tuple[Array, Array]) -> tuple[Array, Array] | None:
    """The ring's current, where it was logged with every frame or with every projection."""
    current = items.numbers_at(file, "measurement/instrument/source/current")
    if current is None or len(current) == 1 or (current := items.without_gaps(current)) is None:
        return None
    if len(current) == len(places[1]):
        return np.interp(places[0], places[1], current), current
    routes = dataset_at(file, "defaults/HDF5FrameLocation")
    if routes is None or routes.size != len(current) or np.r_[places].min() < 0:
        return None
    return current[places[0].astype(int)], current[places[1]]


def _frames(file: Any, dataset: Any, options: ReadOptions) -> Stack:
    return items.frames_in(dataset, options, file.get("measurement/instrument/detector"))


def _reference(file: Any, group: Any, role: str, like: Stack, options: ReadOptions) -> Stack | None:
    """The darks or the flats. Where it took none, TomoScan writes zeros and states a value."""
    item = dataset_at(group, {"dark": "data_dark", "flat": "data_white"}[role])
    is_stored = item is not None and item.size and item.ndim > 1
    if frames := items.if_recorded(_frames(file, item, options) if is_stored else None):
        return frames
    settings = file.get(f"process/acquisition/{role}_fields")
    if not (value := _positive(settings, [f"{role}_field_value", "value"])):
        return None
    return Stack(like.shape[-2:], np.dtype(float), lambda _: np.full(like.shape[-2:], value))


def open_scan(file: Any, group: Any, options: ReadOptions) -> Stack:
    """The projections of one group `exchange`, with the darks and the flats as their references."""
    instrument = file.get("measurement/instrument")
    notes: list[str] = []
    frames = _frames(file, group["data"], options)
    darks, flats = (_reference(file, group, role, frames, options) for role in ("dark", "flat"))
    distance = items.quantity(instrument, _DISTANCES, notes, is_signed=True)
    stated = Metadata(
        _pixel(instrument, notes),
        (distance,) if distance else None,
        z_is_defocus=True,
        energy=items.quantity(
            instrument, ["monochromator/energy"], notes, STATED_ENERGY, bare=_JOULES
        ),
        source_distance=items.quantity(instrument, ["source/distance"], notes, is_signed=True),
        files=frozenset().union(*(part.metadata.files for part in (darks, flats) if part)),
    )
    angles = items.known_angles(_angles(file, group, frames.count, notes), frames.count, notes)
    places = _places(file, group, flats.count if flats else 0, frames.count, angles)
    return items.with_references(
        items.described(frames, replace(stated, angles=angles), notes),
        darks,
        flats,
        places,
        _monitor(file, places),
        is_corrected=items.says_transmission(group["data"]),
    )
