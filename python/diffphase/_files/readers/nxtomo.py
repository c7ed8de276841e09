"""NXtomo: one array of frames, which `image_key` tells apart."""

from dataclasses import replace
from typing import Any

import h5py
import numpy as np

from ..._arrays import Array
from ..._quantities import STATED_ENERGY
from ..entries import text
from ..flats import is_blank
from ..metadata import Metadata
from ..stack import ReadOptions, Stack
from . import scan_items as items
from .hdf5_items import dataset_at, unit_of

_PROJECTION, _FLAT, _DARK = 0, 1, 2
_ENERGIES = (
    *("instrument/beam/incident_energy", "beam/incident_energy", "sample/beam/incident_energy"),
    *("instrument/monochromator/energy", "instrument/source/photon_energy"),
)
_WAVELENGTHS = ("instrument/beam/incident_wavelength", "instrument/monochromator/wavelength")
_CURRENTS = ("a", "ma", "ampere", "milliampere")
# What a reconstruction needs besides the geometry, and which retrieval leaves as it is.
_CARRIED = ("title", "start_time", "end_time", "sample/name", "instrument/name")
_CARRIED_BY_FRAME = ("sample/x_translation", "sample/y_translation", "sample/z_translation")
_CARRIED_OF_DETECTOR = (
    *("field_of_view", "half_acquisition", "x_flipped", "y_flipped", "transformations"),
    *("estimated_cor_from_motor", "x_rotation_axis_pixel_position"),
    "y_rotation_axis_pixel_position",
)


def _geometry(entry: Any, detector: Any, notes: list[str]) -> Metadata:
    distance = items.quantity(detector, ["distance"], notes, is_signed=True)
    source = items.quantity(entry, ["instrument/source/distance"], notes, is_signed=True)
    pixel = items.pixel(entry, ["sample/{}_pixel_size"], notes)
    pixel = pixel or items.pixel(detector, ["{}_magnified_pixel_size"], notes)
    if pixel is not None:  # At the sample, so the beam's magnification is already in it.
        if distance and source:
            distance *= source / (distance + source)
        distance = items.quantity(entry, ["sample/propagation_distance"], notes) or distance
        source = None
    return Metadata(
        pixel or items.pixel(detector, ["{}_pixel_size"], notes),
        (distance,) if distance else None,
        z_is_defocus=True,
        energy=items.quantity(entry, _ENERGIES, notes, STATED_ENERGY),
        wavelength=items.quantity(entry, _WAVELENGTHS, notes),
        source_distance=source,
    )


def _keys(detector: Any, frames: Stack, notes: list[str]) -> Array:
    """One for each frame that was planned. A stopped scan lacks the last frames or keys."""
    # Only the ESRF's second list tells frames for alignment from projections.
    name = "image_key" if dataset_at(detector, "image_key_control") is None else "image_key_control"
    keys = items.numbers_at(detector, name)
    count = 0 if keys is None else len(keys)
    if keys is None or not all(is_blank(frames.read(n)) for n in range(count, frames.count)):
        raise ValueError(f"it has {frames.count} frames, but {count} values of {name}")
    if count != frames.count:
        notes.append(
            f"it has {frames.count} frames and {count} values of {name}: the scan is taken to "
            f"have been stopped after {min(count, frames.count)}"
        )
    return keys


def _by_frame(values: Array | None, keys: Array, recorded: int) -> Array | None:
    """A value for each key, from a list for all the frames or for the projections alone."""
    if values is None:
        return None
    spread = np.full(len(keys), np.nan)
    if len(values) in (1, len(keys)):
        spread[:] = values
    elif len(values) == np.count_nonzero(keys == _PROJECTION):
        spread[keys == _PROJECTION] = values
    elif len(values) >= recorded:
        spread[:recorded] = values[:recorded]
    return spread


def _light(entry: Any, detector: Any, keys: Array, recorded: int, notes: list[str]) -> Array | None:
    """What fell on each frame: the monitor's counts, or the ring's current times the exposure."""

    def readings(group: Any, path: str) -> Array | None:
        if (values := _by_frame(items.numbers_at(group, path), keys, recorded)) is None:
            return None
        if np.isnan(values).all() and not np.isnan(group[path][()]).all():
            notes.append(f"the file's {path} has no value for each frame, so it is not used")
        return items.without_gaps(np.where(keys == _DARK, np.nan, values))

    monitors = [
        f"{name}/data"
        for name in entry
        if text(getattr(entry.get(name), "attrs", {}).get("NX_class")) == "NXmonitor"
    ]
    light = readings(detector, "count_time")
    for path in dict.fromkeys(["control/data", *monitors, "instrument/diode/data"]):
        if (monitor := readings(entry, path)) is not None:
            is_rate = unit_of(entry[path]).lower() in _CURRENTS or not np.ptp(monitor)
            return monitor * light if is_rate and light is not None else monitor
    return light if light is not None and np.ptp(light) else None


def _carried(entry: Any, detector: Any, keys: Array, kept: Array) -> dict[str, Any]:
    def plain(item: Any, names: Any = None) -> dict[str, Any]:
        values = {name: item.attrs[name] for name in names or item.attrs if name in item.attrs}
        return {
            name: value
            for name, value in values.items()
            if name != "target" and not isinstance(value, h5py.Reference | h5py.Empty)
        }

    carried: dict[str, Any] = {".": (None, plain(entry, ["version", "NeXus_Coordinate_System"]))}
    found = [(name, entry.get(name)) for name in (*_CARRIED, *_CARRIED_BY_FRAME)]
    found += [(f"instrument/detector/{n}", detector.get(n)) for n in _CARRIED_OF_DETECTOR]
    for name, item in found:
        if isinstance(item, h5py.Group) and name.endswith("transformations"):
            carried[name] = None, plain(item)
            found += [(f"{name}/{part}", item.get(part)) for part in item]
        elif isinstance(item, h5py.Dataset) and name in _CARRIED_BY_FRAME:
            if item.shape == keys.shape:
                carried[name] = item[()][kept], plain(item)
        elif isinstance(item, h5py.Dataset) and item.size == 1:
            carried[name] = text(item[()]).rstrip("\0") or item[()], plain(item)
    return carried


def open_scan(entry: Any, detector: Any, options: ReadOptions) -> Stack:
    """The projections, with the darks and the flats as their references."""
    notes: list[str] = []
    frames = items.frames_in(detector["data"], options, detector)
    frames = replace(frames, shape=(frames.count, *frames.shape[-2:]), axes="P")
    keys = _keys(detector, frames, notes)
    recorded = min(len(keys), frames.count)
    places = {key: np.flatnonzero(keys[:recorded] == key) for key in (_PROJECTION, _FLAT, _DARK)}

    def kind(key: int) -> Stack | None:
        return frames.taking(0, places[key].tolist()) if places[key].size else None

    present = [key for key, numbers in places.items() if numbers.size]
    main = present[0] if len(present) == 1 else _PROJECTION  # Darks or flats may stand alone.
    if (images := kind(main)) is None:
        raise ValueError("its image_key marks no frame as a projection")
    kept = places[main]
    angles = items.degrees(entry, "sample/rotation_angle", notes) if main == _PROJECTION else None
    angles = _by_frame(angles, keys, recorded)
    stated = replace(
        _geometry(entry, detector, notes),
        angles=items.known_angles(None if angles is None else angles[kept], len(kept), notes),
        nexus=_carried(entry, detector, keys, kept),
    )
    light = _light(entry, detector, keys, recorded, notes)
    applied = items.numbers_at(detector, "flatfield_applied")
    return items.with_references(
        items.described(images, stated, notes),
        items.if_recorded(kind(_DARK)),
        items.if_recorded(kind(_FLAT)),
        (places[_FLAT], kept),
        None if light is None else (light[places[_FLAT]], light[kept]),
        is_corrected=items.says_transmission(detector["data"])
        or (applied is not None and bool(applied.all())),
    )
