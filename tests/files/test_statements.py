"""A writer's placeholder is no measurement; directions, index starts and colours are honoured."""

import json

import h5py
import mrcfile
import numpy as np
import pytest
import tifffile
import zarr
from astropy.io import fits
from fabio.edfimage import EdfImage
from microscope_files import save_czi, save_mmstack, save_nd2, save_pyramid

import diffphase as dp

STACK = np.random.default_rng(0).integers(100, 4000, (3, 10, 12)).astype("u2")
DOWNWARDS = pytest.approx([2e-6, 0, -2e-6], abs=1e-12)
PLANES = [(image, {"plane": {"Z": z}}) for z, image in enumerate(STACK)]


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def ome(size, step):
    sizes = {"PhysicalSizeX": size, "PhysicalSizeY": size, "PhysicalSizeZ": step}
    tifffile.imwrite("a", STACK, ome=True, metadata={"axes": "ZYX"} | sizes)


def ngff(size, step):
    save_pyramid(zarr.create_group("a"), STACK, [step, size, size])


def micro_manager(size, step):
    entries = [{"Index": [0, z, 0, 0], "PixelSizeUm": size, "ZPositionUm": 0} for z in range(3)]
    save_mmstack("a", STACK, entries, {"Frames": 1, "z-step_um": step})


def imagej(size, step):
    metadata = {"axes": "ZYX", "unit": "um", "spacing": step}
    tifffile.imwrite("a", STACK, imagej=True, resolution=(1 / size,) * 2, metadata=metadata)


def wcs(size, step):
    cards = {"CDELT1": size, "CDELT2": size, "CDELT3": step}
    fits.writeto("a", STACK, fits.Header(cards | {f"CUNIT{n}": "um" for n in (1, 2, 3)}))


def czi(size, _):
    save_czi("a", PLANES, step=size * 1e-6)


@pytest.mark.parametrize("save", [ome, ngff, micro_manager, imagej, wcs, czi])
def test_a_scale_of_all_ones_is_not_used(save):
    save(1, 1)
    images = dp.read_images("a")
    assert (images.pixel_size, images.z) == (None, None)
    assert "not used" in images.notes[0]


@pytest.mark.parametrize("save", [ome, ngff, micro_manager, imagej, wcs])
def test_a_pixel_of_one_is_doubted(save):
    save(1, 3)
    images = dp.read_images("a")
    assert (images.pixel_size, images.z) == ((1e-6, 1e-6), pytest.approx([-3e-6, 0, 3e-6]))
    assert "exactly 1 um" in images.notes[0]


@pytest.mark.parametrize("size", [0, -1])
@pytest.mark.parametrize("save", [ome, ngff, czi, micro_manager])
def test_zero_and_minus_one_stand_for_unknown(save, size):
    save(size, 0 if save is micro_manager else size)
    images = dp.read_images("a")
    assert (images.pixel_size, images.z) == (None, None)


def test_a_z_step_of_one_is_doubted_where_it_is_the_default():
    ngff(0.5, 1)
    assert "z step is exactly 1 um" in dp.read_images("a").notes[0]


def test_edfs_defaults():
    EdfImage(data=STACK[0], header={"PSize_1": 1, "PSize_2": 1, "WaveLength": 1}).write("a.edf")
    images = dp.read_images("a.edf")
    assert (images.pixel_size, images.wavelength) == (None, None)


def test_a_cameras_own_pixel():
    tags = {"resolution": (1e4 / 6.5,) * 2, "resolutionunit": "centimeter"}
    tifffile.imwrite("a.tif", STACK[0], extratags=[(272, "s", 0, "Zyla")], **tags)
    assert "camera's own pixel" in dp.read_images("a.tif").notes[0]
    tifffile.imwrite("a.tif", STACK[0], extratags=[(51123, "s", 0, '{"PixelSizeUm": 0}')], **tags)
    assert dp.read_images("a.tif").pixel_size is None


def test_perkinelmers_own_file(data_folder):
    images = dp.read_images(data_folder / "formats" / "phenix.tiff")
    # Its fields of 1080 pixels abut, and lie 645.814 um apart.
    assert images.pixel_size == pytest.approx((645.814e-6 / 1080,) * 2, rel=1e-5)
    assert (images.objective_na, images.medium_index, images.notes) == (1, 1.333, ())
    assert (images.positions[0].well, len(images.plate.columns)) == ((0, 20), 24)


def test_an_mrc_that_was_binned():
    blocks = np.zeros(3, mrcfile.dtypes.get_ext_header_dtype(b"FEI1"))
    blocks["Metadata size"], blocks["Alpha tilt"] = blocks.itemsize, [-3, 0, 3]
    blocks["Pixel size X"] = blocks["Pixel size Y"] = 2e-10
    with mrcfile.new("a.mrc", STACK) as file:
        file.set_extended_header(blocks)
        file.header.exttyp, file.voxel_size = b"FEI1", 8
    images = dp.read_images("a.mrc")
    assert (images.pixel_size, images.axes, images.angles) == ((8e-10, 8e-10), "PYX", (-3, 0, 3))


@pytest.mark.parametrize("save", [ngff, micro_manager, imagej, wcs])
def test_a_step_that_runs_downwards(save):
    save(0.5, -2)
    assert dp.read_images("a").z == DOWNWARDS


@pytest.mark.parametrize(
    "positions",
    [
        "<Interval><Start>40</Start><Increment>-2</Increment></Interval>",
        "<List><Offsets>0 -2 -4</Offsets></List>",
        "<List><Offsets>9 9 0 -2 -4</Offsets></List>",
    ],
)
def test_a_czi_that_runs_downwards_from_any_index(positions):
    tiles = [
        (image, {"plane": {"Z": 2 + z, "T": 5, "C": 1}, "scene": 3})
        for z, image in enumerate(STACK)
    ]
    save_czi("a", tiles, f"<Z><Positions>{positions}</Positions></Z>")
    images = dp.read_images("a")
    np.testing.assert_array_equal(images, STACK)
    assert images.z == DOWNWARDS


def colour_czi(rgb):
    save_czi("a", [(image[..., ::-1], {"plane": {"C": 1 + c}}) for c, image in enumerate(rgb)])


def colour_nd2(rgb):
    frame = np.concatenate(rgb[..., ::-1], axis=-1)
    save_nd2("a", {0: frame}, [(4, {"uiCount": 1})], channels=len(rgb))


def colour_ome(rgb):
    tifffile.imwrite("a", rgb, ome=True, photometric="rgb", metadata={"axes": "CYXS"})


@pytest.mark.parametrize("save", [colour_czi, colour_nd2, colour_ome])
def test_channels_and_colours_are_chosen_apart(save, tmp_path):
    rgb = np.stack([np.dstack(STACK + channel) for channel in range(3)])
    save(rgb)
    red = dp.read_images("a", channel=2, colour=0)
    np.testing.assert_array_equal(red, STACK[0] + 2)
    assert red.wavelength is None
    with pytest.raises(ValueError, match="--colour"):
        dp.read_images("a", channel=1)
    for colours, choice in ((rgb[..., [1, 1, 1]], 2), (rgb[:1], 0)):
        (tmp_path / "a").unlink()
        save(colours)
        expected = STACK[1] + 2 if choice else STACK[0]
        np.testing.assert_array_equal(dp.read_images("a", channel=choice), expected)


def test_a_czi_with_a_grey_and_a_colour_channel():
    save_czi("a", [(STACK[0], {"plane": {"C": 0}}), (np.dstack(STACK), {"plane": {"C": 1}})])
    np.testing.assert_array_equal(dp.read_images("a", channel=0), STACK[0])
    np.testing.assert_array_equal(dp.read_images("a", channel=1, colour=0), STACK[2])


def test_velox_images_go_by_their_labels():
    described = json.dumps({"BinaryResult": {"Detector": "BM-Ceta"}}).encode()
    with h5py.File("a.emd", "w") as file:
        file["Version"] = ['{"format": "Velox"}']
        for number, label in enumerate(["DCFI%28Ceta%29", "Ceta"]):
            image = file.create_group(f"Data/Image/f{number}")
            image["Data"], image["Metadata"] = STACK[number, ..., None], np.uint8([[*described]]).T
            display = {"dataPath": image.name, "display": {"label": label}}
            file[f"Presentation/Displays/ImageDisplay/{number}"] = [json.dumps(display)]
    np.testing.assert_array_equal(dp.read_images("a.emd::DCFI(Ceta)"), STACK[0])
    np.testing.assert_array_equal(dp.read_images("a.emd::Ceta"), STACK[1])
    with pytest.raises(ValueError, match=r"holds DCFI\(Ceta\) .*, Ceta"):
        dp.read_images("a.emd::BM-Ceta")
