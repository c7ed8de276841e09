"""One stack of 8-bit planes, saved in each form that instruments and people save it."""

import gzip

import h5py
import imagecodecs
import mrcfile
import numpy as np
import scipy.io
import tifffile
from astropy.io import fits
from PIL import Image


def save_matlab_v73(path, **variables):
    """As MATLAB does it: HDF5 behind a 512-byte header, with every array's axes reversed."""
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            file[name] = np.atleast_2d(value).T
            file[name].attrs["MATLAB_class"] = np.bytes_("double")
    with path.open("r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


def save_hdf5(path, stack):
    with h5py.File(path, "w") as file:
        file.create_dataset("entry/data/data", data=stack, compression="gzip")
        file["entry/exposure"] = np.ones(len(stack))


def save_gzipped_fits(path, stack):
    with gzip.open(path, "wb") as stream:
        fits.PrimaryHDU(stack.astype(np.uint16)).writeto(stream)


def save_appended_tiff(path, stack):
    for plane in stack:
        tifffile.imwrite(path, plane, append=True)


def save_pillow_tiff(path, stack):
    first, *rest = map(Image.fromarray, stack)
    first.save(path, save_all=True, append_images=rest, compression="tiff_lzw")


def save_shuffled_palette(path, plane):
    order = np.random.default_rng(0).permutation(256).astype(np.uint8)
    picture = Image.fromarray(np.argsort(order).astype(np.uint8)[plane])
    picture.putpalette(np.repeat(order, 3).tobytes())
    picture.save(path)


def rgb(images):
    return np.stack([images] * 3, axis=-1)


def planes_last(stack):
    return np.moveaxis(stack, 0, -1)


def tiff(convert=np.asarray, **settings):
    settings.setdefault("photometric", "minisblack")
    return lambda path, stack: tifffile.imwrite(path, convert(stack), **settings)


def in_extension(unit):
    return lambda path, stack: fits.HDUList([fits.PrimaryHDU(), unit(stack)]).writeto(path)


def png(convert):
    return lambda path, plane: path.write_bytes(imagecodecs.png_encode(convert(plane)))


def mrc(dtype):
    return lambda path, stack: mrcfile.new(path, stack.astype(dtype)).close()


# A name with {} is one file a plane, numbered so that alphabetical order would be wrong.
FORMS = {
    "plain.tif": tiff(),
    "imagej.tif": tiff(imagej=True, metadata={"axes": "ZYX"}),
    "imagej-unlabelled.tif": tiff(imagej=True),
    "imagej-one-header.tif": tiff(imagej=True, truncate=True, metadata={"axes": "ZYX"}),
    "stack.ome.tif": tiff(ome=True, metadata={"axes": "ZYX"}),
    "big.tif": tiff(bigtiff=True),
    "big-endian.tif": tiff(np.uint16, byteorder=">"),
    "lzw.tif": tiff(compression="lzw"),
    "packbits.tif": tiff(compression="packbits", metadata=None),
    "tiled.tif": tiff(np.float32, compression="zlib", tile=(16, 16)),
    "rgb.tif": tiff(rgb, photometric="rgb"),
    "white-is-zero.tif": tiff(np.invert, photometric="miniswhite", metadata=None),
    "appended.tif": save_appended_tiff,
    "pillow.tif": save_pillow_tiff,
    "Zellkern é 細胞 [1].TIFF": tiff(),
    "plane {}.TIF": tiff(),
    "planar-rgb{}.tif": tiff(
        lambda plane: np.stack([plane] * 3), photometric="rgb", planarconfig="separate"
    ),
    "palette{}.tif": save_shuffled_palette,
    "grey{}.png": png(np.asarray),
    "deep{}.PNG": png(np.uint16),
    "deep-rgb{}.png": png(lambda plane: rgb(np.uint16(plane))),
    "rgba{}.png": lambda path, plane: Image.fromarray(plane).convert("RGBA").save(path),
    "palette{}.png": save_shuffled_palette,
    "grey{}.bmp": lambda path, plane: Image.fromarray(plane).save(path),
    "primary.fits": lambda path, stack: fits.writeto(path, stack.astype(np.float32)),
    "bzero.FITS": lambda path, stack: fits.writeto(path, stack.astype(np.uint16)),
    "extension.fits": in_extension(fits.ImageHDU),
    "compressed.fits.fz": in_extension(lambda stack: fits.CompImageHDU(stack.astype(np.uint16))),
    "gzipped.fits.gz": save_gzipped_fits,
    "plain.npy": np.save,
    "fortran.npy": lambda path, stack: np.save(path, np.asfortranarray(stack, ">f8")),
    "rgb.npy": lambda path, stack: np.save(path, rgb(stack)),
    "plain.npz": lambda path, stack: np.savez(path, images=stack, exposure=np.ones(len(stack))),
    "packed.npz": np.savez_compressed,
    "nexus.h5": save_hdf5,
    "v5.mat": lambda path, stack: scipy.io.savemat(path, {"I": planes_last(stack), "k": 2.0}),
    "v7.mat": lambda path, stack: scipy.io.savemat(
        path, {"I": planes_last(stack) * 1.0}, do_compression=True
    ),
    "struct.mat": lambda path, stack: scipy.io.savemat(path, {"scan": {"I": planes_last(stack)}}),
    "v73.mat": lambda path, stack: save_matlab_v73(path, I=planes_last(stack), k=np.arange(5.0)),
    "float.mrc": mrc(np.float32),
    "big-endian.MRC": mrc(">i2"),
}


def save_form(name, folder, stack):
    """Saves `stack` in the form `name` and returns the path or pattern that reads it."""
    if "{}" not in name:
        FORMS[name](folder / name, stack)
    else:
        for number, plane in enumerate(stack, 8):
            FORMS[name](folder / name.format(number), plane)
    return str(folder / name.replace("{}", "*"))
