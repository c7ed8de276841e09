import json

import h5py
import numpy as np
import pytest
import tifffile
import zarr
from astropy.io import fits
from astropy.wcs import WCS
from PIL import Image

import diffphase as dp
from diffphase._files import writers
from diffphase._files.writers import Output, write_images

SUFFIXES = [".tif", ".fits", ".npy", ".h5"]
AWKWARD = "it's é\nunit=inch & $x$ " + "long ' & " * 30
DATA = np.random.default_rng(0).normal(size=(2, 3, 6, 9)).astype(np.float32)


def write(path, data=DATA, frames=None):
    output = Output(data.shape, data.dtype, "phase", "rad", (0.5e-6, 0.2325e-6), {"name": AWKWARD})
    write_images(path, output, frames or data.reshape(-1, *data.shape[-2:]))


def stored_record(path):
    if path.suffix == ".tif":
        with tifffile.TiffFile(path) as file:
            return json.loads(file.imagej_metadata["Info"])
    if path.suffix == ".h5":
        with h5py.File(path) as file:
            return json.loads(file["phase"].attrs["diffphase"])
    if path.suffix == ".fits":
        return json.loads(fits.getval(path, "DPRECORD"))
    return json.loads(path.with_suffix(".npy.json").read_text())


@pytest.mark.parametrize("suffix", SUFFIXES)
@pytest.mark.parametrize("data", [DATA, DATA[0], DATA[0, 0]], ids=["4d", "3d", "2d"])
def test_values_scale_and_record_come_back(suffix, data, tmp_path):
    write(path := tmp_path / f"out{suffix}", data)
    images = dp.read_images(path)
    np.testing.assert_array_equal(images, data)
    assert images.pixel_size == pytest.approx((0.5e-6, 0.2325e-6), rel=1e-9, abs=0)
    record = stored_record(path)
    assert (record["version"], record["unit"], record["name"]) == (1, "rad", AWKWARD)


def test_fits_is_standard_and_has_a_linear_wcs(tmp_path):
    write(tmp_path / "out.fits", DATA[0, 0])
    with fits.open(tmp_path / "out.fits") as units:
        units.verify("exception")
        np.testing.assert_array_equal(units[0].data, DATA[0, 0])
        x, y = WCS(units[0].header).pixel_to_world(4, 2)
    assert (x.to_value("um"), y.to_value("um")) == pytest.approx((0.93, 1.0))


def test_fiji_and_ds9_find_what_they_need(tmp_path):
    write(tmp_path / "out.h5", DATA[0])
    write(tmp_path / "out.fits", DATA[0])
    with h5py.File(tmp_path / "out.h5") as file:
        assert list(file["phase"].attrs["element_size_um"]) == [1, 0.5, 0.2325]
    assert dp.read_images(tmp_path / "out.h5").z is None
    assert fits.getval(tmp_path / "out.fits", "WCSNAME")


def test_ome_zarr(tmp_path):
    write(path := tmp_path / "out.ome.zarr", DATA[0, 0])
    write(path)
    group = zarr.open_group(path, mode="r")
    np.testing.assert_array_equal(group["0"], DATA)
    (pyramid,) = group.attrs["multiscales"]
    assert pyramid["axes"][-1] == {"name": "x", "type": "space", "unit": "micrometer"}
    assert pyramid["datasets"][0]["coordinateTransformations"][0]["scale"] == [1, 1, 0.5, 0.2325]
    assert dp.read_images(path).pixel_size == (0.5e-6, 0.2325e-6)
    assert list(tmp_path.iterdir()) == [path]
    zarr.create_group(tmp_path / "theirs.zarr")
    with pytest.raises(ValueError, match="did not write"):
        write(tmp_path / "theirs.zarr")


def test_tiff_has_the_tags_that_imagej_reads(tmp_path):
    write(tmp_path / "out.tif", DATA[0])
    with Image.open(tmp_path / "out.tif") as picture:
        assert {"unit=micron", "frames=3", "vunit=rad"} <= set(picture.tag_v2[270].split())
        assert 1 / float(picture.tag_v2[282]) == pytest.approx(0.2325)
        picture.seek(2)
        np.testing.assert_array_equal(picture, DATA[0, 2])


def test_a_tiff_past_the_formats_size_is_still_read(tmp_path, monkeypatch):
    monkeypatch.setattr(writers, "_TIFF_MAX_BYTES", 100)
    write(tmp_path / "out.tif")
    np.testing.assert_array_equal(tifffile.imread(tmp_path / "out.tif"), DATA)
    np.testing.assert_array_equal(dp.read_images(tmp_path / "out.tif"), DATA)


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_a_failure_keeps_the_old_file_and_leaves_nothing(suffix, tmp_path):
    def frames():
        yield DATA[0, 0]
        raise KeyboardInterrupt

    write(path := tmp_path / f"out{suffix}")
    before = {file: file.read_bytes() for file in tmp_path.iterdir()}
    with pytest.raises(KeyboardInterrupt):
        write(path, frames=frames())
    assert {file: file.read_bytes() for file in tmp_path.iterdir()} == before


def test_an_output_that_cannot_fit_is_refused_at_once(tmp_path):
    with pytest.raises(OSError, match=r"cannot write .*out\.h5: it needs .* free"):
        write_images(tmp_path / "out.h5", Output((10**12, 99, 99), DATA.dtype, "phase", "rad"), [])
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_a_newer_output_is_refused(suffix, tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr("diffphase._files.record.RECORD_VERSION", 2)
        write(tmp_path / f"out{suffix}")
    with pytest.raises(ValueError, match=r"version 2.*upgrade"):
        dp.read_images(tmp_path / f"out{suffix}")
