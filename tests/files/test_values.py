"""Values that a file calibrates or marks as missing, and containers of less usual kinds."""

import struct
import subprocess
import sys
import zlib

import h5py
import hdf5plugin
import imagecodecs
import mrcfile
import numpy as np
import pytest
import scipy.io
import tifffile
from astropy.io import fits
from stack_forms import planes_last, save_matlab_v73

import diffphase as dp

COUNTS = np.random.default_rng(0).integers(1, 250, (5, 8, 12)).astype("u2")


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    ("stored", "calibration", "values"),
    [
        (COUNTS + 32700, {"cf": 0, "c0": -32768, "c1": 1}, COUNTS - 68.0),
        (np.int16(COUNTS) - 68, {"cf": 0, "c0": -32768, "c1": 1}, COUNTS - 68.0),
        (np.uint8(COUNTS), {"cf": 0, "c0": 255, "c1": -1}, 255 - COUNTS),
        (COUNTS, {"cf": 1, "c0": 1, "c1": 2, "c2": 0.5}, 1 + 2 * COUNTS + COUNTS**2.0 / 2),
        (COUNTS, {"cf": 4, "c0": 3, "c1": 0.01}, 3 * np.exp(COUNTS / 100)),
        (COUNTS, {"cf": 5, "c0": 3, "c1": 2.2}, 3 * COUNTS**2.2),
        (COUNTS, {"cf": 21, "vunit": "Uncalibrated OD"}, COUNTS),
        (np.float32(COUNTS), {"cf": 0, "c0": 5, "c1": 2}, COUNTS),
    ],
)
def test_imagejs_calibration(stored, calibration, values):
    tifffile.imwrite("a.tif", stored, imagej=True, metadata={"axes": "ZYX", **calibration})
    np.testing.assert_allclose(dp.read_images("a.tif"), values)


@pytest.mark.parametrize("dtype", ["u2", "i2"])
def test_a_blank_in_fits_is_nan(dtype):
    blank = int(COUNTS[0, 0, 0])
    fits.writeto("a.fits", COUNTS.astype(dtype))
    with fits.open("a.fits", "update", do_not_scale_image_data=True) as units:
        units[0].header["BLANK"] = blank - 32768 * (dtype == "u2")
    np.testing.assert_array_equal(
        dp.read_images("a.fits"), np.where(blank == COUNTS, np.nan, COUNTS)
    )


def test_packed_values_in_hdf5():
    with h5py.File("netcdf.h5", "w") as file:
        data = file.create_dataset("a", data=COUNTS)
        data.attrs.update(scale_factor=0.5, add_offset=7, _FillValue=COUNTS[0, 0, 0], units="nm")
    images = dp.read_images("netcdf.h5")
    np.testing.assert_array_equal(
        images, np.where(COUNTS[0, 0, 0] == COUNTS, np.nan, COUNTS / 2 + 7)
    )
    assert images.unit == "nm"
    with h5py.File("nexus.h5", "w") as file:
        file.update({"plot/a": COUNTS, "plot/a_offset": -7.0, "plot/a_scaling_factor": 0.5})
        file["plot"].attrs["NX_class"] = "NXdata"
    np.testing.assert_array_equal(dp.read_images("nexus.h5"), (COUNTS - 7.0) / 2)


@pytest.mark.parametrize(("flags", "dtype"), [(0, "u1"), (1, "i1")])
def test_imods_bytes(flags, dtype):
    with mrcfile.new("a.mrc", COUNTS.astype("i1")) as file:
        file.header.extra2 = bytes(40) + struct.pack("<2i", 1146047817, flags) + bytes(36)
    np.testing.assert_array_equal(dp.read_images("a.mrc"), COUNTS.astype(dtype))


def test_pngs_own_chunks(tmp_path):
    def chunk(content):
        return (
            struct.pack(">I", len(content) - 4) + content + struct.pack(">I", zlib.crc32(content))
        )

    plain = imagecodecs.png_encode(COUNTS[0])
    chunks = chunk(b"sCAL\x012.5e-7\x005e-7") + chunk(b"gAMA" + struct.pack(">I", 45455))
    (tmp_path / "a.png").write_bytes(plain[:33] + chunks + plain[33:])
    images = dp.read_images("a.png")
    assert images.pixel_size == (5e-7, 2.5e-7)
    assert "gamma" in images.notes[0]
    (tmp_path / "frames.png").write_bytes(imagecodecs.apng_encode(COUNTS))
    np.testing.assert_array_equal(dp.read_images("frames.png"), COUNTS)


@pytest.mark.parametrize("size", [512, 2048, 2**20])
def test_hdf5_after_a_user_block(size):
    with h5py.File("a", "w", userblock_size=size) as file:
        file["data"] = COUNTS
    np.testing.assert_array_equal(dp.read_images("a"), COUNTS)


def test_hdf5_links(tmp_path):
    with h5py.File("raw.h5", "w") as file:
        file.update({"a": COUNTS[:3], "b": COUNTS[3:]})
    with h5py.File("linked.h5", "w") as file:
        file["scan/data"] = h5py.ExternalLink("raw.h5", "a")
        file["scan/again"], file["scan/loop"] = h5py.SoftLink("/scan/data"), h5py.SoftLink("/scan")
        file["scan/lost"], file["scan/pixel_size"] = h5py.SoftLink("/nowhere"), "2 um"
    with h5py.File("master.h5", "w") as file:
        for number, name in enumerate("ab", 1):
            file[f"entry/data/data_{number:06}"] = h5py.ExternalLink("raw.h5", name)
    with h5py.File("virtual.h5", "w") as file:
        layout = h5py.VirtualLayout((3, 8, 12), "u2")
        layout[:] = h5py.VirtualSource("raw.h5", "a", (3, 8, 12))
        file.create_virtual_dataset("data", layout)
    assert dp.read_images("linked.h5").pixel_size == (2e-6, 2e-6)
    expected = {"linked.h5": COUNTS[:3], "master.h5": COUNTS, "virtual.h5": COUNTS[:3]}
    for name, values in expected.items():
        np.testing.assert_array_equal(dp.read_images(name), values)
    (tmp_path / "raw.h5").unlink()
    for name in expected:
        with pytest.raises(ValueError, match=r"leads nowhere|raw\.h5, which is missing"):
            dp.read_images(name)


def test_hdf5_filter_plugins():
    with h5py.File("a.h5", "w") as file:
        file.create_dataset("data", data=COUNTS, **hdf5plugin.Bitshuffle())
    program = "import diffphase; print(diffphase.read_images('a.h5').data.sum())"
    assert int(subprocess.check_output([sys.executable, "-c", program])) == COUNTS.sum()


def matlab_object(name):
    """A string, table or date: a handle into a part of the file that SciPy cannot read."""

    def element(kind, data):
        return struct.pack("<2I", kind, len(data)) + data + bytes(-len(data) % 8)

    def flags(kind):
        return element(6, struct.pack("<2I", kind, 0))

    handle = flags(13) + element(5, struct.pack("<2i", 6, 1)) + element(1, b"")
    handle += element(6, struct.pack("<6I", 0xDD000000, 2, 1, 1, 1, 1))
    names = b"".join(element(1, word) for word in (name, b"MCOS", b"datetime"))
    return element(14, flags(17) + names + element(14, handle))


@pytest.mark.parametrize("images", [planes_last(COUNTS), {"I": planes_last(COUNTS)}, "cell"])
def test_a_matlab_workspace_with_objects_and_text(images, tmp_path):
    if isinstance(images, str):
        images = np.empty(5, object)
        images[:] = list(COUNTS)
    log = np.array(["first line"] * 9)
    scipy.io.savemat("a.mat", {"I": images, "log": log, "dx": 2.0, "unit": "um"})
    content, packed = (tmp_path / "a.mat").read_bytes(), zlib.compress(matlab_object(b"zone"))
    objects = matlab_object(b"when") + struct.pack("<2I", 15, len(packed)) + packed
    (tmp_path / "a.mat").write_bytes(content[:128] + objects + content[128:])
    found = dp.read_images("a.mat")
    np.testing.assert_array_equal(found, COUNTS)
    assert found.pixel_size == (2e-6, 2e-6)


def test_text_in_a_new_matlab_workspace(tmp_path):
    log, unit = np.full((9, 20), ord("a"), "u2"), np.uint16([ord("u"), ord("m")])
    save_matlab_v73(tmp_path / "a.mat", I=planes_last(COUNTS), log=log, dx=2.0, dx_unit=unit)
    with h5py.File("a.mat", "r+") as file:
        for name in ("log", "dx_unit"):
            file[name].attrs["MATLAB_class"] = np.bytes_("char")
    found = dp.read_images("a.mat")
    np.testing.assert_array_equal(found, COUNTS)
    assert found.pixel_size == (2e-6, 2e-6)
