"""Measured fields of a screening plate, each with a stain that shows where its cells are."""

import numpy as np
import tifffile
from scipy import fft

PLATE_OPTIONS = {
    "z": 1e-6 * np.array([-7, 0, 4]),
    "wavelength": 740e-9,
    "pixel_size": 0.5934e-6,
    "medium_index": 1.33,
}


def plate_fields(data_folder):
    """Each well's name, with its stack and its RNA stain."""
    stains = sorted((data_folder / "plate").glob("*_stain.tif"))
    wells = {stain.name.removesuffix("_stain.tif"): stain for stain in stains}
    return {
        well: (tifffile.imread(stain.with_stem(well)), tifffile.imread(stain))
        for well, stain in wells.items()
    }


def stain_correlation(phase, stain):
    """The stain is no phase; its square root keeps bright nucleoli from deciding the figure."""
    return float(np.corrcoef(phase.ravel(), np.sqrt(stain.ravel(), dtype=float))[0, 1])


def poisson_phase(images, longest=100e-6):
    """The transport equation for even light between the outer planes, halved at `longest`."""
    z, wavelength, pixel, index = PLATE_OPTIONS.values()
    first, last = (image / image.mean() for image in images[[0, -1]])
    source = 2 * np.pi * index / wavelength * (last - first) / (z[-1] - z[0])
    down, across = (np.pi * np.arange(size) / (size * pixel) for size in source.shape)
    squares = np.add.outer(down**2, across**2)
    return fft.idctn(fft.dctn(source) * squares / (squares**2 + (2 * np.pi / longest) ** 4))
