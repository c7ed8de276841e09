"""What a file says its axes are, and files that belong together."""

import json
from pathlib import Path

import h5py
import mrcfile
import numpy as np
import pytest
import tifffile
from astropy.io import fits
from command_runs import OPTICS, bump, relative_error, run, succeed, through_focus

import diffphase as dp
from diffphase._files import collection
from diffphase._files.names import find_sources
from diffphase._files.stack import ReadOptions

PHASES = np.array([bump(height=height) for height in (0.5, 0.75, 1)])
TZYX = np.float32([through_focus(phase, [-1, 0, 1]) for phase in PHASES])
Z = pytest.approx([-1e-6, 0, 1e-6], abs=1e-12)
GREY = {"photometric": "minisblack"}


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def ordered(axes):
    return np.ascontiguousarray(np.einsum(f"TZYX->{axes}", TZYX))


def save_ome(path, axes):
    tifffile.imwrite(path, ordered(axes), metadata={"axes": axes, "PhysicalSizeZ": 1}, **GREY)


def save_shaped(path, axes):
    tifffile.imwrite(path, ordered(axes), metadata={"axes": axes, "dz_um": 1}, **GREY)


def save_npz(path, axes):
    np.savez(path, images=ordered(axes), axes=axes, z_um=[-1, 0, 1])


def save_fits(path, axes):
    header = fits.Header()
    for number, axis in enumerate(axes[::-1], 1):
        header[f"CTYPE{number}"] = "TIME" if axis == "T" else axis
        header[f"CUNIT{number}"] = "s" if axis == "T" else "um"
        header[f"CDELT{number}"] = 0.4 if axis in "YX" else 1
    fits.writeto(path, ordered(axes), header)


def save_nxdata(path, axes):
    with h5py.File(path, "w") as file:
        file.attrs["default"], file.create_group("entry").attrs["default"] = "entry", "plot"
        file["entry/preview"], file["entry/plot/counts"] = TZYX[0, 0], ordered(axes)
        names = [{"T": "elapsed", "Z": "stage"}.get(axis, axis.lower()) for axis in axes]
        file["entry/plot"].attrs.update(signal="counts", axes=names)
        for name, unit in {"elapsed": "s", "stage": "um"}.items():
            file.create_dataset(f"entry/plot/{name}", data=[7, 8, 9]).attrs["units"] = unit


def save_labelled_hdf5(path, axes):
    with h5py.File(path, "w") as file:
        data = file.create_dataset("a", data=ordered(axes))
        data.attrs["element_size_um"] = [1, 0.4, 0.4]
        if path.startswith("ilastik"):
            data.attrs["axistags"] = json.dumps({"axes": [{"key": a} for a in axes.lower()]})
        else:
            for dimension, axis in zip(data.dims, axes.lower(), strict=True):
                dimension.label = axis


@pytest.mark.parametrize(
    ("name", "save", "axes"),
    [("a.ome.tif", save_ome, "ZTYX")]
    + [
        (name, save, axes)
        for name, save in {
            "a.tif": save_shaped,
            "a.npz": save_npz,
            "a.fits": save_fits,
            "a.nxs": save_nxdata,
            "a.h5": save_labelled_hdf5,
            "ilastik.h5": save_labelled_hdf5,
        }.items()
        for axes in ("ZTYX", "TXYZ")
    ],
)
def test_python_and_the_command_line_follow_named_axes(name, save, axes):
    save(name, axes)
    for lazy in (False, True):
        images = dp.read_images(name, lazy=lazy)
        np.testing.assert_array_equal(images, TZYX)
        assert (images.axes, images.z) == ("TZYX", Z)
    for flags in ("", "--z -1,0,1um --planes 3"):
        succeed(f"tie {name} {flags} {OPTICS} -o out.npy")
        assert relative_error(np.load("out.npy"), PHASES) < 0.02


def test_time_is_not_z():
    scale = {"axes": "TYX", "spacing": 1, "unit": "um"}
    tifffile.imwrite("t.tif", TZYX[0], imagej=True, metadata=scale)
    assert dp.read_images("t.tif").z is None
    assert "pass --z" in run(f"tie t.tif {OPTICS} -o out.npy").err
    assert "time is taken for z" in succeed(f"tie t.tif --z-step 1um {OPTICS} -o out.npy").err
    tifffile.imwrite("tz.tif", TZYX[:2], imagej=True, metadata={"axes": "TZYX"})
    assert "has 3 planes" in run(f"tie tz.tif --z 0,1um {OPTICS} -o out.npy").err


def test_one_movie_a_plane():
    for plane in range(3):
        positions = {"axes": "TYX", "Plane": {"PositionZ": [50 + plane] * 3}}
        tifffile.imwrite(f"z{plane}.ome.tif", TZYX[:, plane], metadata=positions, **GREY)
    images = dp.read_images("z*.ome.tif")
    np.testing.assert_array_equal(images, TZYX)
    assert images.z == Z


def test_named_channels_are_not_z():
    scale = {"axes": "CYX", "PhysicalSizeZ": 1, "Channel": {"Name": ["a", "b", "c"]}}
    tifffile.imwrite("a.ome.tif", TZYX[0], metadata=scale, **GREY)
    images = dp.read_images("a.ome.tif")
    assert (images.axes, images.z) == ("CYX", None)


@pytest.mark.parametrize(("order", "axes"), [((2, 1, 3), "ZYX"), ((1, 3, 2), "YZX")])
def test_mrc_axis_order(order, axes):
    with mrcfile.new("a.mrc", np.einsum(f"ZYX->{axes}", TZYX[0]).copy()) as file:
        file.voxel_size = (2, 3, 1)
        file.header.mapc, file.header.mapr, file.header.maps = order
    images = dp.read_images("a.mrc")
    np.testing.assert_array_equal(images, TZYX[0])
    assert np.multiply(images.pixel_size, 1e10) == pytest.approx(
        (2, 3) if axes == "ZYX" else (3, 2)
    )


def ome_xml(files, uuid=None):
    parts = "".join(
        f'<TiffData FirstZ="{plane}" IFD="0" PlaneCount="1">'
        f'<UUID FileName="{name}">urn:uuid:{name}</UUID></TiffData>'
        for plane, name in enumerate(files)
    )
    return (
        '<?xml version="1.0"?><OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06" '
        f'UUID="urn:uuid:{uuid}"><Image ID="Image:0"><Pixels ID="Pixels:0" DimensionOrder="XYZCT" '
        'Type="float" SizeX="64" SizeY="48" SizeZ="3" SizeC="1" SizeT="1" PhysicalSizeZ="1">'
        f"{parts}</Pixels></Image></OME>"
    )


@pytest.mark.parametrize("companion", [False, True])
def test_a_folder_of_ome_sets(companion):
    for time, stack in enumerate(TZYX):
        files = [f"t{time}_z{plane}.ome.tif" for plane in range(3)]
        Path(f"t{time}.companion.ome").write_text(ome_xml(files))
        for name, image in zip(files, stack, strict=True):
            text = ome_xml(files, name)
            if companion:
                pointer = f'<BinaryOnly MetadataFile="t{time}.companion.ome" UUID="urn:uuid:None"/>'
                text = text.partition("<Image")[0] + pointer + "</OME>"
            tifffile.imwrite(name, image, description=text, metadata=None)
    for lazy in (False, True):
        images = dp.read_images(".", lazy=lazy)
        np.testing.assert_array_equal(images, TZYX)
        assert images.z == Z


def test_stacks_with_different_steps_have_no_common_z():
    for step in (1, 2):
        scale = {"axes": "ZYX", "PhysicalSizeZ": step}
        tifffile.imwrite(f"{step}.ome.tif", TZYX[0], metadata=scale, **GREY)
    images = dp.read_images(".")
    assert images.z is None
    assert "different z steps" in images.notes[0]


def save_acquisition(folder, version):
    """Bright field through focus, and one image of fluorescence at each time."""
    Path(folder).mkdir(parents=True)
    summary = {"ChNames": ["Trans", "GFP"], "z-step_um": -1, "PixelSize_um": 0.4}
    for time, channel, plane in np.ndindex(3, 2, 3):
        name = f"img_channel00{channel}_position000_time00000000{time}_z00{plane}.tif"
        if version == 1:
            name = f"img_00000000{time}_{summary['ChNames'][channel]}_00{plane}.tif"
        if channel == 0 or plane == 0:
            tifffile.imwrite(f"{folder}/{name}", TZYX[time, 2 - plane] + channel)
    # Without its last brace, as when the acquisition is stopped.
    Path(folder, "metadata.txt").write_text(json.dumps({"Summary": summary}, indent=2)[:-1])


@pytest.mark.parametrize("version", [1, 2])
def test_micro_manager_folders(version):
    for position in range(2):
        save_acquisition(f"run/Pos{position}", version)
    with pytest.raises(ValueError, match="2 channels"):
        dp.read_images("run/Pos0")
    np.testing.assert_array_equal(dp.read_images("run/Pos0", channel=1), TZYX[:, 2] + 1)
    images = dp.read_images("run", channel=0)
    np.testing.assert_array_equal(images, [TZYX[:, ::-1]] * 2)
    assert (images.axes, images.z[::-1]) == ("PTZYX", Z)
    sorted(Path("run/Pos1").glob("*.tif"))[-1 if version == 1 else 8].unlink()
    report = succeed("tie run/Pos1 --channel 0 --wavelength 550nm -o out.npy").err
    assert "no image for T = 2, Z = 2" in report
    assert relative_error(np.load("out.npy")[:2], PHASES[:2]) < 0.02


def test_micro_managers_positions_in_each_image():
    for plane, height in enumerate([99, 100, 103]):
        entries = json.dumps({"PixelSizeUm": 0.4, "ZPositionUm": height})
        name = f"img_channel000_position000_time000000000_z00{plane}.tif"
        tifffile.imwrite(name, TZYX[0, plane], extratags=[(51123, "s", 0, entries, True)])
    images = dp.read_images(".")
    assert images.z == pytest.approx([-1e-6, 0, 3e-6])
    assert images.pixel_size == pytest.approx((0.4e-6, 0.4e-6))


@pytest.mark.parametrize(("described", "thumbnail"), [(True, False), (True, True), (False, True)])
def test_a_tiff_written_frame_by_frame_is_not_split_into_series(described, thumbnail, monkeypatch):
    frames = np.arange(100 * 30, dtype="u2").reshape(100, 5, 6)
    with tifffile.TiffWriter("a.tif") as file:
        for number, frame in enumerate(frames):
            file.write(frame, metadata={"z_um": number} if described else None)
        if thumbnail:
            file.write(frames[0, :2, :2], subfiletype=1, metadata=None)
    # It compares each with every other.
    monkeypatch.setattr(tifffile.TiffFile, "series", property(lambda _: 1 / 0))
    images = dp.read_images("a.tif")
    np.testing.assert_array_equal(images, frames)
    assert images.z == (pytest.approx(np.arange(100) * 1e-6) if described else None)


def test_darks_and_flats_in_a_folder_are_set_apart():
    frames = [("Dark Frame", 0 * TZYX[0, 0]), *(("LIGHT", image) for image in TZYX[0])]
    for number, (kind, image) in enumerate([*frames, ("FLAT", 2 + 0 * TZYX[0, 0])]):
        fits.writeto(f"{number}.fits", image, fits.Header({"IMAGETYP": kind}))
    images = dp.read_images(".")
    np.testing.assert_array_equal(images, TZYX[0])
    assert (images.dark.max(), images.flat.min()) == (0, 2)
    assert dp.read_images(["0.fits", "4.fits"]).data.shape == (2, 48, 64)


@pytest.mark.parametrize("old", [False, True])
def test_the_signal_of_an_nxdata_group(old):
    with h5py.File("a.nxs", "w") as file:
        file.update({"entry/data/counts": TZYX[0], "entry/data/errors": TZYX[1]})
        file["entry/data/counts" if old else "entry/data"].attrs["signal"] = 1 if old else "counts"
    np.testing.assert_array_equal(dp.read_images("a.nxs"), TZYX[0])


def test_going_round_many_movies_opens_each_only_a_few_times(monkeypatch):
    for plane in range(20):
        np.save(f"{plane}.npy", np.full((30, 8, 8), plane))
    opened, original = [], collection.open_file
    monkeypatch.setattr(collection, "open_file", lambda *a: opened.append(a) or original(*a))
    with collection.open_sources(find_sources("."), ReadOptions()) as stack:
        for time in range(30):
            assert [stack.read(30 * plane + time)[0, 0] for plane in range(20)] == list(range(20))
    assert len(opened) <= 3 * 20


def test_a_packed_array_is_read_in_any_order():
    np.savez_compressed("a.npz", TZYX)
    with collection.open_sources(find_sources("a.npz"), ReadOptions()) as stack:
        for index in (0, 3, 6, 1, 4, 7, 2, 8, 0, 5):
            np.testing.assert_array_equal(stack.read(index), TZYX[divmod(index, 3)])
