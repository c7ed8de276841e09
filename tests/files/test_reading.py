import h5py
import numpy as np
import pytest
import scipy.io
import tifffile
from astropy.io import fits
from PIL import Image
from stack_forms import FORMS, save_form, save_matlab_v73

import diffphase as dp
from diffphase._files.names import natural_order, undo_shell_order

STACK = np.random.default_rng(1).integers(0, 256, (5, 20, 28), np.uint8)


@pytest.mark.parametrize("form", FORMS)
def test_every_form_reads_as_the_same_numbers(form, tmp_path):
    images = dp.read_images(save_form(form, tmp_path, STACK))
    np.testing.assert_array_equal(images, STACK)
    assert images.data.dtype.isnative
    assert (images.pixel_size, images.z) == (None, None)


@pytest.mark.parametrize("form", [form for form in FORMS if "{}" not in form])
@pytest.mark.parametrize("planes", [1, 3])
def test_one_or_three_planes_are_not_taken_for_colour(form, planes, tmp_path):
    images = dp.read_images(save_form(form, tmp_path, STACK[:planes]))
    np.testing.assert_array_equal(images, STACK[:planes].squeeze())


@pytest.mark.parametrize("planes", [3, 4])
def test_planes_that_tifffile_stored_as_planar_colour(planes, tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", STACK[:planes], photometric="rgb", planarconfig="separate")
    np.testing.assert_array_equal(dp.read_images(tmp_path / "a.tif"), STACK[:planes])


def test_true_colour_needs_a_channel(tmp_path):
    Image.fromarray(np.moveaxis(STACK[:3], 0, -1)).save(tmp_path / "a.png")
    with pytest.raises(ValueError, match=r"a\.png.*colours differ.*--channel"):
        dp.read_images(tmp_path / "a.png")
    np.testing.assert_array_equal(dp.read_images(tmp_path / "a.png", channel=1), STACK[1])
    with pytest.raises(ValueError, match="no channel 7"):
        dp.read_images(tmp_path / "a.png", channel=7)


def test_a_hyperstack_needs_a_channel(tmp_path):
    data = np.random.default_rng(2).random((2, 5, 3, 8, 9), np.float32)
    tifffile.imwrite(tmp_path / "a.tif", data, imagej=True, metadata={"axes": "TZCYX"})
    with pytest.raises(ValueError, match="3 channels"):
        dp.read_images(tmp_path / "a.tif")
    np.testing.assert_array_equal(dp.read_images(tmp_path / "a.tif", channel=2), data[:, :, 2])


@pytest.mark.parametrize("save", [np.save, tifffile.imwrite, fits.writeto])
def test_planes_last_on_request(save, tmp_path):
    save(tmp_path / "a.npy", np.moveaxis(STACK, 0, -1))
    np.testing.assert_array_equal(dp.read_images(tmp_path / "a.npy", planes_last=True), STACK)


@pytest.mark.parametrize("v73", [False, True])
def test_a_matlab_series_is_times_then_planes(v73, tmp_path):
    data = np.random.default_rng(3).random((8, 9, 3, 2))
    path = tmp_path / "a.mat"
    save_matlab_v73(path, I=data) if v73 else scipy.io.savemat(path, {"I": data})
    np.testing.assert_array_equal(dp.read_images(path), data.transpose(3, 2, 0, 1))


def save_two(path):
    arrays = {"white": STACK[0], "scan": STACK[1]}
    if path.suffix == ".npz":
        np.savez(path, **arrays)
    elif path.suffix == ".mat":
        scipy.io.savemat(path, arrays)
    elif path.suffix == ".fits":
        units = [fits.ImageHDU(array, name=name) for name, array in arrays.items()]
        fits.HDUList([fits.PrimaryHDU(), *units]).writeto(path)
    else:
        with h5py.File(path, "w") as file:
            file.update(arrays)


@pytest.mark.parametrize("suffix", [".npz", ".mat", ".fits", ".h5"])
def test_a_container_lists_its_candidates(suffix, tmp_path):
    save_two(path := tmp_path / f"two{suffix}")
    with pytest.raises(ValueError, match=r"(?i)several.*scan \(20 x 28\).*--dataset"):
        dp.read_images(path)
    with pytest.raises(ValueError, match=r"(?i)no array 'scna'.*white"):
        dp.read_images(path, dataset="scna")
    np.testing.assert_array_equal(dp.read_images(path, dataset="scan"), STACK[1])
    np.testing.assert_array_equal(dp.read_images([f"{path}::white", f"{path}::scan"]), STACK[:2])


def test_folders_patterns_and_lists(tmp_path):
    save_form("plane {}.TIF", tmp_path, STACK)
    (tmp_path / "notes.txt").write_text("not an image")
    (tmp_path / "._plane 8.TIF").write_text("left by macOS")
    np.testing.assert_array_equal(dp.read_images(tmp_path), STACK)
    np.testing.assert_array_equal(dp.read_images(tmp_path / "*.tif"), STACK)
    listed = [tmp_path / "plane 10.TIF", tmp_path / "plane 8.TIF"]
    np.testing.assert_array_equal(dp.read_images(listed), STACK[[2, 0]])


def test_an_ome_set_is_read_once_through_any_of_its_files(tmp_path):
    uuids = [f"urn:uuid:00000000-0000-0000-0000-00000000000{plane}" for plane in range(5)]
    parts = "".join(
        f'<TiffData FirstZ="{plane}" IFD="0" PlaneCount="1">'
        f'<UUID FileName="z{plane}.ome.tif">{uuid}</UUID></TiffData>'
        for plane, uuid in enumerate(uuids)
    )
    for plane, uuid in enumerate(uuids):
        text = (
            '<?xml version="1.0"?><OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06" '
            f'UUID="{uuid}"><Image ID="Image:0"><Pixels ID="Pixels:0" DimensionOrder="XYZCT" '
            'Type="uint8" SizeX="28" SizeY="20" SizeZ="5" SizeC="1" SizeT="1">'
            f"{parts}</Pixels></Image></OME>"
        )
        tifffile.imwrite(
            tmp_path / f"z{plane}.ome.tif", STACK[plane], description=text, metadata=None
        )
    np.testing.assert_array_equal(dp.read_images(tmp_path / "z3.ome.tif"), STACK)
    np.testing.assert_array_equal(dp.read_images(tmp_path / "z*.ome.tif"), STACK)
    (tmp_path / "z1.ome.tif").unlink()
    for name in ("z3.ome.tif", "z*.ome.tif"):
        images = dp.read_images(tmp_path / name)
        np.testing.assert_array_equal(
            images, [np.nan * STACK[1] if n == 1 else STACK[n] for n in range(5)]
        )
        assert "no image for Z = 1" in images.notes[0]


def test_cubes_of_different_lengths_are_joined(tmp_path):
    np.save(tmp_path / "a1.npy", STACK[:3])
    np.save(tmp_path / "a2.npy", STACK[3:] + 0.5)
    np.testing.assert_array_equal(
        dp.read_images(tmp_path / "a*"), np.concatenate([STACK[:3], STACK[3:] + 0.5])
    )


@pytest.mark.parametrize(
    "names",
    [
        ["z1", "z2", "z10"],
        ["img-1", "img-2", "img-10"],
        ["z-10", "z-5", "z0", "z+5", "z10"],
        ["z_-10", "z_-5"],
        ["0.25um", "0.5um", "1um", "1.5um"],
        ["t1_z2", "t1_z10", "T2_z1", "t10_z1"],
        ["2024-05-01 a-2", "2024-05-01 a-10", "2024-05-02 a-1"],
        ["2024-05-01_z-10", "2024-05-01_z-2", "2024-05-01_z0", "2024-05-01_z2"],
    ],
)
def test_natural_order(names):
    assert natural_order(names[::-1]) == names


def test_only_a_shells_order_is_undone():
    assert undo_shell_order(["a1", "a10", "a2"]) == ["a1", "a2", "a10"]
    assert undo_shell_order(["a10.tif", "a1.tif", "a2.tif"]) == ["a1.tif", "a2.tif", "a10.tif"]
    assert undo_shell_order(["a10", "a2", "a1"]) == ["a10", "a2", "a1"]
    assert undo_shell_order(["a10", "a2"]) == ["a10", "a2"]
