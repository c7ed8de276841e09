"""Small plates and scans to solve, and outputs read back with their formats' own libraries."""

from pathlib import Path

import h5py
import numpy as np
import tifffile
import zarr
from astropy.io import fits
from command_runs import bump, through_focus

WELLS = {"A/1/0": (0, 0), "A/1/1": (0, 0), "B/3/0": (1, 2)}
STAGE_UM = [(100.0, 200.0), (100.0, 260.0), (9100.0, 18200.0)]
INTERVAL = 30.0
LIGHT = "--wavelength 550nm --method exact --boundary periodic"


def plate_phases(times=2):
    heights = 0.1 * np.arange(1, 3 * times + 1).reshape(3, times)
    return heights[..., None, None] * bump((24, 32))


def save_plate(path, times=2):
    """An OME-Zarr plate of three fields in two wells, each (t, c, z, y, x)."""
    names = {"rows": "AB", "columns": "123"}
    plate = {key: [{"name": name} for name in value] for key, value in names.items()}
    plate["wells"] = [
        {"path": path, "rowIndex": row, "columnIndex": column}
        for path, (row, column) in {name[:3]: well for name, well in WELLS.items()}.items()
    ]
    plate |= {"version": "0.4", "name": "screen 7"}
    root = zarr.create_group(path, zarr_format=2, attributes={"plate": plate})
    axes = [{"name": "t", "type": "time", "unit": "second"}, {"name": "c", "type": "channel"}]
    axes += [{"name": axis, "type": "space", "unit": "micrometer"} for axis in "zyx"]
    for name, place, phases in zip(WELLS, STAGE_UM, plate_phases(times), strict=True):
        well = root.require_group(name[:3])
        images = [{"path": other[4:]} for other in WELLS if other[:3] == name[:3]]
        well.attrs["well"] = {"version": "0.4", "images": images}
        steps = [
            {"type": "scale", "scale": [INTERVAL, 1, 1.5, 0.4, 0.4]},
            {"type": "translation", "translation": [0, 0, 0, *place]},
        ]
        level = {"path": "0", "coordinateTransformations": steps}
        pyramid = {"version": "0.4", "axes": axes, "datasets": [level]}
        field = well.create_group(name[4:], attributes={"multiscales": [pyramid]})
        stacks = np.array([through_focus(phase, [-1.5, 0, 1.5]) for phase in phases])
        field.create_array("0", data=stacks[:, None])


def frames_of(name):
    """An output's values, with its positions before its times."""
    name = str(name)
    if name.endswith(".ome.tif"):
        with tifffile.TiffFile(name) as file:
            return np.squeeze([series.asarray() for series in file.series])
    if name.endswith(".tif"):
        values = tifffile.imread(name)
        return values.swapaxes(0, 1) if values.ndim == 4 else values
    if name.endswith((".h5", ".nx")):
        with h5py.File(name) as file:
            return file["phase" if name.endswith(".h5") else "entry/instrument/detector/data"][()]
    if name.endswith(".fits"):
        values = fits.getdata(name)
        return values["COEFFICIENTS"] if values.dtype.names else values
    if name.endswith(".csv"):
        return np.loadtxt(name, delimiter=",", skiprows=1)[:, 1:]
    if name.endswith(".npy"):
        return np.load(name)
    if Path(name, "0").exists():
        values = zarr.open_array(f"{name}/0", mode="r")[...]
        return values.swapaxes(0, 1) if values.ndim == 4 else values
    return np.squeeze([zarr.open_array(f"{name}/{field}/0", mode="r")[...] for field in WELLS])
