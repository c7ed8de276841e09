"""Plates and time-lapses at several positions keep their shape in every format."""

import os
from pathlib import Path

import h5py
import numpy as np
import ome_types
import pytest
import tifffile
import zarr
from astropy.io import fits
from astropy.wcs import WCS
from command_runs import interrupted, relative_error, succeed, through_focus
from ome_zarr_models.v04.hcs import HCS
from ome_zarr_models.v04.image import Image
from stored_outputs import INTERVAL, LIGHT, STAGE_UM, WELLS, frames_of, plate_phases, save_plate

import diffphase as dp

PHASES = plate_phases(times=4)
PLATE = f"tie plate.zarr {LIGHT}"


@pytest.fixture(autouse=True)
def _with_a_plate(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save_plate("plate.zarr", times=4)


def save_positions(path):
    """An OME-TIFF with the plate's time-lapses as three positions of no plate."""
    with tifffile.TiffWriter(path, ome=True) as file:
        for number, (phases, (y, x)) in enumerate(zip(PHASES, STAGE_UM, strict=True)):
            metadata = {"axes": "TZYX", "Name": f"spot µ{number}", "TimeIncrement": INTERVAL}
            metadata |= {"PhysicalSizeX": 0.4, "PhysicalSizeY": 0.4, "PhysicalSizeZ": 1.5}
            planes = {"PositionX": x, "PositionY": y, "PositionXUnit": "µm", "PositionYUnit": "µm"}
            metadata["Plane"] = {name: [value] * 12 for name, value in planes.items()}
            stacks = [through_focus(phase, [-1.5, 0, 1.5]) for phase in phases]
            file.write(np.float32(stacks), photometric="minisblack", metadata=metadata)


@pytest.mark.parametrize("ending", [".tif", ".ome.tif", ".fits", ".npy", ".h5", ".zarr"])
@pytest.mark.parametrize("source", ["plate.zarr", "spots.ome.tif"])
def test_positions_and_times_come_back(source, ending):
    save_positions("spots.ome.tif")
    succeed(f"tie {source} {LIGHT} -o out{ending}")
    assert relative_error(frames_of(f"out{ending}"), PHASES) < 0.02
    given, found = dp.read_images(source), dp.read_images(f"out{ending}")
    order = [found.axes.index(axis) for axis in "PTYX"]
    assert relative_error(found.data.transpose(order), PHASES) < 0.02
    assert found.frame_interval == INTERVAL
    assert (found.plate is None) == (given.plate is None)
    assert [each.well for each in found.positions] == [each.well for each in given.positions]
    stage = [each.stage[1:] for each in found.positions]
    np.testing.assert_allclose(stage, np.multiply(STAGE_UM, 1e-6))


def test_a_plate_gives_a_valid_plate():
    succeed(f"{PLATE} -o out.zarr")
    plate = HCS.from_zarr(root := zarr.open_group("out.zarr", mode="r")).attributes.plate
    assert (plate.name, [well.path for well in plate.wells]) == ("screen 7", ["A/1", "B/3"])
    assert [column.name for column in plate.columns] == ["1", "2", "3"]
    for name, place in zip(WELLS, STAGE_UM, strict=True):
        (pyramid,) = Image.from_zarr(root[name]).attributes.multiscales
        scale, shift = pyramid.datasets[0].coordinateTransformations
        assert (pyramid.axes[0].type, pyramid.axes[0].unit) == ("time", "second")
        assert (scale.scale, shift.translation[3:]) == ([INTERVAL, 1, 1, 0.4, 0.4], list(place))
        assert root[f"{name}/0"].shape == (4, 1, 1, 24, 32)


def test_positions_in_zarr_have_an_axis_of_their_own():
    save_positions("spots.ome.tif")
    succeed(f"tie spots.ome.tif {LIGHT} -o out.zarr")
    (pyramid,) = Image.from_zarr(
        root := zarr.open_group("out.zarr", mode="r")
    ).attributes.multiscales
    assert [axis.type for axis in pyramid.axes] == ["time", "position", "space", "space"]
    assert root["0"].shape == (4, 3, 24, 32)


def test_ome_tiff_is_valid_and_holds_the_wells():
    succeed(f"{PLATE} -o out.ome.tif")
    ome = ome_types.from_tiff("out.ome.tif", validate=True)
    wells = {(well.row, well.column): len(well.well_samples) for well in ome.plates[0].wells}
    assert wells == {(0, 0): 2, (1, 2): 1}
    for image, (y, x) in zip(ome.images, STAGE_UM, strict=True):
        pixels, plane = image.pixels, image.pixels.planes[-1]
        assert (pixels.size_t, pixels.size_z, pixels.time_increment) == (4, 1, INTERVAL)
        assert pixels.physical_size_x_quantity.to("um").magnitude == pytest.approx(0.4)
        assert (plane.position_y, plane.position_x, plane.position_x_unit.value) == (y, x, "µm")


def test_imagej_fits_and_hdf5_name_their_axes():
    for ending in (".tif", ".fits", ".h5"):
        succeed(f"{PLATE} -o out{ending}")
    with tifffile.TiffFile("out.tif") as file:
        entries = file.imagej_metadata
    assert (entries["frames"], entries["slices"], entries["finterval"]) == (4, 3, INTERVAL)
    assert entries["Labels"][:4] == ["A1/0", "A1/1", "B3/0", "A1/0"]
    system = WCS(fits.getheader("out.fits"), fix=False).wcs
    assert (list(system.ctype)[2:], system.cdelt[2]) == (["TIME", "POSITION"], INTERVAL)
    with h5py.File("out.h5") as file:
        assert [axis.label for axis in file["phase"].dims] == ["position", "time", "y", "x"]
        assert list(file["phase"].dims[1][0]) == [0, 30, 60, 90]
        assert list(file["positions/well"].asstr()) == ["A1", "A1", "B3"]
        np.testing.assert_allclose(file["positions/stage_x"], [200e-6, 260e-6, 18200e-6])


@pytest.mark.parametrize("ending", [".tif", ".ome.tif", ".zarr"])
def test_positions_without_times_are_not_called_time(ending):
    save_plate("once.zarr", times=1)
    succeed(f"tie once.zarr {LIGHT} -o out{ending}")
    found = dp.read_images(f"out{ending}")
    assert (found.axes, found.frame_interval) == ("PYX", None)
    if ending == ".tif":
        with tifffile.TiffFile("out.tif") as file:
            assert "frames" not in file.imagej_metadata


@pytest.mark.parametrize(("output", "ending"), [("out/", ".tif"), ("out/{name}.zarr", ".zarr")])
def test_one_output_for_each_field_of_a_plate(output, ending):
    succeed(f"{PLATE} -o {output}")
    names = [f"plate_{name}{ending}" for name in ("A1_0", "A1_1", "B3_0")]
    assert sorted(os.listdir("out")) == names
    for name, phases, (well, place) in zip(
        names, PHASES, zip(WELLS.values(), STAGE_UM, strict=True), strict=True
    ):
        assert relative_error(frames_of(f"out/{name}"), phases) < 0.02
        found = dp.read_images(f"out/{name}")
        assert (found.axes, found.frame_interval) == ("TYX", INTERVAL)
        assert found.positions[0].stage[1:] == pytest.approx(np.multiply(place, 1e-6))
        assert ending == ".zarr" or found.positions[0].well == well
    assert interrupted(f"{PLATE} -o {output} --resume", 9)[1] == []


def test_one_output_for_each_position():
    save_positions("spots.ome.tif")
    succeed(f"tie spots.ome.tif {LIGHT} -o out/")
    found = [tifffile.imread(f"out/spots_spot_µ{number}.tif") for number in range(3)]
    assert relative_error(np.array(found), PHASES) < 0.02


def test_a_stack_that_was_never_recorded_is_nan_and_named():
    for chunk in Path("plate.zarr/A/1/1/0").glob("[0-9]*"):
        chunk.unlink()
    report = succeed(f"{PLATE} -o out.zarr").err
    assert "frame 5 (A1/1, time 1) is left as NaN: it was never recorded" in report
    found = frames_of("out.zarr")
    assert np.isnan(found[1]).all()
    assert relative_error(found[[0, 2]], PHASES[[0, 2]]) < 0.02


def test_a_plates_names_cannot_leave_its_folder():
    root = zarr.open_group("plate.zarr")
    rows = [{"name": "A"}, {"name": "B"}, {"name": "../<up>"}]
    root.attrs["plate"] = root.attrs["plate"] | {"rows": rows, "name": 'a "b" <c> & \x01'}
    succeed(f"{PLATE} -o out.zarr")
    succeed(f"{PLATE} -o out.ome.tif")
    assert len(HCS.from_zarr(zarr.open_group("out.zarr", mode="r")).attributes.plate.rows) == 3
    assert ome_types.from_tiff("out.ome.tif", validate=True).plates[0].name == 'a "b" <c> & ?'


def test_stacks_in_one_long_movie_keep_their_interval():
    stacks = np.float32([through_focus(phase, [-1.5, 0, 1.5]) for phase in PHASES[0]])
    stacks[2, 0] = np.nan
    metadata = {"axes": "TYX", "finterval": 2.0}
    tifffile.imwrite("movie.tif", np.concatenate(stacks), imagej=True, metadata=metadata)
    report = succeed(
        f"tie movie.tif --planes 3 --z-step 1.5um --pixel-size 0.4um {LIGHT} -o out.h5"
    )
    assert "frame 2 is left as NaN: its image at z = -1.5 um was never recorded" in report.err
    found = dp.read_images("out.h5")
    assert (found.axes, found.frame_interval) == ("TYX", 6)
    assert relative_error(found.data[[0, 1, 3]], PHASES[0, [0, 1, 3]]) < 0.02
