"""Scans in NXtomo and Data Exchange: projections, with their darks, flats, energy and distance."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import h5py
import numpy as np

from ..._axes import axis_letter
from ..._quantities import ENERGY, STATED_LENGTH, Dimension
from ..entries import axis_names, text
from ..layout import stack_of
from ..metadata import Metadata, above_zero, length, measure, pixel_pair
from ..stack import ReadOptions, Stack, choose_array
from .hdf5_items import dataset_at, unit_of
from .hdf5_storage import files_behind
from .hdf5_values import stored

_PROJECTION, _FLAT, _DARK = 0, 1, 2
_NEXUS_ENERGIES = (
    *("instrument/beam/incident_energy", "beam/incident_energy", "sample/beam/incident_energy"),
    *("instrument/monochromator/energy", "instrument/source/photon_energy"),
)
_NEXUS_WAVELENGTHS = ("instrument/beam/incident_wavelength", "instrument/monochromator/wavelength")
_EXCHANGE_DISTANCES = (
    *("camera_motor_stack/setup/camera_distance", "detector_motor_stack/setup/z"),
    *("sample/detector_distance", "sample/setup/detector_distance", "detector/distance"),
)
_EXCHANGE_PIXELS = (
    *("objective/resolution", "detection_system/objective/resolution"),
    *("detector/actual_pixel_size_{}", "detector/{}_actual_pixel_size", "detector/pixel_size"),
    *("detector/pixel_size_{}", "detector/{}_pixel_size"),
)


def _first(
    group: Any, paths: tuple[str, ...], notes: list[str], dimension: Dimension = STATED_LENGTH
) -> float | None:
    """The size of the first of these quantities that the file states, with its unit."""
    for path in paths:
        item = None if group is None else dataset_at(group, path)
        if item is None or item.dtype.kind not in "iuf" or not 0 < item.size <= 10**6:
            continue
        values = np.abs(np.ravel(item).astype(float))
        if not (values := values[np.isfinite(values) & (values > 0)]).size:
            continue
        if np.ptp(values) > 0.01 * values.max():
            notes.append(f"the file's {path} changes during the scan, so it is not used")
        elif found := measure(np.median(values), unit_of(item), dimension):
            return found
        else:
            notes.append(f"the file's {path} has no unit of {dimension.name}, so it is not used")
        break
    return None


def _pixel(group: Any, paths: tuple[str, ...], notes: list[str]) -> tuple[float, float] | None:
    height, width = (_first(group, tuple(p.format(axis) for p in paths), notes) for axis in "yx")
    return pixel_pair(height, width)


def _frames(dataset: Any, options: ReadOptions, metadata: Metadata) -> Stack:
    letters = "".join(map(axis_letter, axis_names(dataset.attrs.get("axes"))))
    if not (len(letters) == dataset.ndim and "X" in letters and "Y" in letters):
        letters = "P" * (dataset.ndim - 2) + "YX"
    metadata = replace(metadata, axes=letters, notes=tuple(dict.fromkeys(metadata.notes)))
    return stack_of(stored(dataset, options), options, metadata)


def _groups(parent: Any) -> Iterator[tuple[str, Any]]:
    for name in parent if isinstance(parent, h5py.Group) else ():
        if isinstance(group := parent.get(name), h5py.Group):
            yield name, group


def _nexus_scale(entry: Any, detector: Any) -> Metadata:
    notes: list[str] = []
    distance = _first(detector, ("distance",), notes)
    source = _first(entry, ("instrument/source/distance",), notes)
    pixel = _pixel(entry, ("sample/{}_pixel_size",), notes)
    if pixel is not None:  # At the sample, so the beam's magnification is already in it.
        if distance and source:
            distance *= source / (distance + source)
        distance, source = _first(entry, ("sample/propagation_distance",), notes) or distance, None
    return Metadata(
        pixel or _pixel(detector, ("{}_pixel_size",), notes),
        (distance,) if distance else None,
        z_is_defocus=True,
        energy=_first(entry, _NEXUS_ENERGIES, notes, ENERGY),
        wavelength=_first(entry, _NEXUS_WAVELENGTHS, notes),
        source_distance=source,
        notes=tuple(notes),
    )


def _nexus_scan(entry: Any, detector: Any, options: ReadOptions) -> Stack:
    data = detector["data"]
    metadata = replace(_nexus_scale(entry, detector), files=files_behind(data))
    frames = _frames(data, options, metadata)
    # Only the ESRF's second list tells frames for alignment from projections.
    name = "image_key" if dataset_at(detector, "image_key_control") is None else "image_key_control"
    if detector[name].size != frames.count:
        raise ValueError(
            f"it has {frames.count} frames, but {detector[name].size} values of {name}"
        )
    keys = np.ravel(detector[name])

    def kind(key: int) -> Stack:
        places = np.flatnonzero(keys == key)
        shape = (len(places), *frames.shape[-2:])
        return replace(frames, shape=shape, axes="P", read=lambda n: frames.read(int(places[n])))

    roles = {role: key for role, key in (("dark", _DARK), ("flat", _FLAT)) if key in keys}
    references = {role: kind(key).mean for role, key in roles.items()}
    if _PROJECTION not in keys and len(roles) != 1:
        raise ValueError("its image_key marks no frame as a projection")
    if _PROJECTION not in keys:  # A scan of darks or of flats alone.
        return replace(kind(*roles.values()), references=references)
    return replace(kind(_PROJECTION), references=references)


def _exchange_scan(file: Any, group: Any, options: ReadOptions) -> Stack:
    instrument = file.get("measurement/instrument")
    notes: list[str] = []
    distance = _first(instrument, _EXCHANGE_DISTANCES, notes)
    pixel = _pixel(instrument, _EXCHANGE_PIXELS[:4], notes)
    if pixel is None and (pixel := _pixel(instrument, _EXCHANGE_PIXELS[4:], notes)):
        for place in ("objective", "detector/objective", "detection_system/objective"):
            if (item := dataset_at(instrument, f"{place}/magnification")) is not None:
                power = above_zero((text(item[()]) or str(np.ravel(item)[0])).rstrip("xX")) or 1
                pixel = pixel_pair(*(length(size / power, "m") for size in pixel))
                break
    metadata = Metadata(
        pixel,
        (distance,) if distance else None,
        z_is_defocus=True,
        energy=_first(instrument, ("monochromator/energy",), notes, ENERGY),
        source_distance=_first(instrument, ("source/distance",), notes),
        notes=tuple(notes),
        files=files_behind(group["data"]),
    )
    references = {
        role: _frames(item, options, Metadata(files=files_behind(item))).mean
        for role, name in (("dark", "data_dark"), ("flat", "data_white"))
        if (item := dataset_at(group, name)) is not None and item.size and item.ndim > 1
    }
    return replace(_frames(group["data"], options, metadata), references=references)


def find_scan(file: Any, options: ReadOptions) -> Stack | None:
    """The scan in an HDF5 file. None if there is none, or if another dataset was asked for."""
    scans: dict[str, tuple[Any, Any]] = {}
    for name, entry in _groups(file):
        if name.startswith("exchange") and getattr(dataset_at(entry, "data"), "ndim", 0) > 1:
            scans[name] = entry, None
        for path, part in ((name, entry), *((f"{name}/{n}", g) for n, g in _groups(entry))):
            for _, detector in _groups(part.get("instrument")):
                if dataset_at(detector, "image_key") is not None and "data" in detector:
                    if detector.get("data") is None:
                        return None  # The plain reader names the broken link.
                    scans.setdefault(path, (part, detector))
    # The same frames often appear under several names.
    frames = {name: (detector or entry)["data"] for name, (entry, detector) in scans.items()}
    wanted = options.dataset and options.dataset.strip("/")
    if wanted and wanted not in scans:
        asked = dataset_at(file, wanted)
        wanted = next((name for name, data in frames.items() if data == asked), "")
    if not scans or wanted == "":
        return None
    shapes = {name: data.shape for data, name in {d: n for n, d in frames.items()}.items()}
    entry, detector = scans[wanted or choose_array(shapes, None)]
    if detector is None:
        return _exchange_scan(file, entry, options)
    return _nexus_scan(entry, detector, options)
