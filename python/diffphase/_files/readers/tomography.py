"""Finds a scan in an HDF5 file: NXtomo or Data Exchange."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import h5py

from ..record import decode_record
from ..stack import ReadOptions, Stack, choose_array
from . import exchange, nxtomo
from .hdf5_items import dataset_at


def _groups(parent: Any) -> Iterator[tuple[str, Any]]:
    for name in parent if isinstance(parent, h5py.Group) else ():
        if isinstance(group := parent.get(name), h5py.Group):
            yield name, group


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
    record = decode_record((detector or entry)["data"].attrs.get("diffphase"))
    if detector is None:
        # One of our own outputs has the frames under a name of its own, with their scale.
        return None if record else exchange.open_scan(file, entry, options)
    scan = nxtomo.open_scan(entry, detector, options)
    return replace(scan, metadata=scan.metadata.recorded(record))
