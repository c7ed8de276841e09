"""Plates, stage positions, times and angles, from each format that states them."""

import json
import struct
import warnings
from pathlib import Path

import h5py
import numpy as np
import pytest
import tifffile
import zarr
from astropy.io import fits
from command_runs import succeed
from microscope_files import (
    describe,
    save_czi,
    save_mmstack,
    save_nd2,
    save_ndtiff,
    save_plate,
    save_pyramid,
)

import diffphase as dp

PTZYX = np.random.default_rng(0).integers(100, 4000, (2, 4, 3, 10, 12)).astype("u2")
PLACES = list(np.ndindex(2, 4, 3))
STAGE = [(-40, 0), (-40, 1000)]  # x and y in um
Z = pytest.approx([-2e-6, 0, 2e-6], abs=1e-12)


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def plate(version):
    return lambda: save_plate("a", {"A/2/0": PTZYX[0], "B/3/0": PTZYX[1]}, version)


def ome_tiff():
    with tifffile.TiffWriter("a", ome=True) as file:
        for (x, y), images in zip(STAGE, PTZYX, strict=True):
            planes = {"PositionX": [x] * 12, "PositionY": [y] * 12}
            scale = {"PhysicalSizeZ": 2, "TimeIncrement": 5, "TimeIncrementUnit": "min"}
            metadata = {"axes": "TZYX", "Plane": planes} | scale
            file.write(images, metadata=metadata, photometric="minisblack")
    wells = "".join(
        f'<Well ID="Well:{n}" Row="{n}" Column="{n + 1}"><WellSample ID="WellSample:{n}" '
        f'Index="{n}"><ImageRef ID="Image:{n}"/></WellSample></Well>'
        for n in range(2)
    )
    plate = f'<Plate ID="Plate:0" Rows="2" Columns="3">{wells}</Plate><Image '
    tifffile.tiffcomment("a", tifffile.tiffcomment("a").replace("<Image ", plate, 1).encode())


def bioformats2raw():
    ome_tiff()
    xml = tifffile.tiffcomment("a")
    Path("a").unlink()
    root = describe(zarr.create_group("a", zarr_format=2), **{"bioformats2raw.layout": 3})
    root.create_group("OME")
    Path("a/OME/METADATA.ome.xml").write_text(xml)
    for number, images in enumerate(PTZYX):
        save_pyramid(root.create_group(str(number)), images[:, None], [5, 1, 2, 0.5, 0.5])


def czi():
    scenes = "".join(
        f'<Scene Index="{n}" Name="P{n}"><CenterPosition>{x},{y}</CenterPosition><Shape>'
        f"<RowIndex>{n + 1}</RowIndex><ColumnIndex>{n + 2}</ColumnIndex></Shape></Scene>"
        for n, (x, y) in enumerate(STAGE)
    )
    time = "<T><Positions><Interval><Increment>300</Increment></Interval></Positions></T>"
    tiles = [
        (PTZYX[p, t, z], {"plane": {"T": t, "Z": z}, "scene": p, "location": (0, 500 * p)})
        for p, t, z in PLACES
    ]
    save_czi("a", tiles, f"{time}<S><Scenes>{scenes}</Scenes></S>")


def nd2():
    points = {f"i{n}": {"dPosX": float(x), "dPosY": float(y)} for n, (x, y) in enumerate(STAGE)}
    loops = [
        (2, {"uiCount": 2, "Points": points}),
        (1, {"uiCount": 4, "dStart": 0.0, "dPeriod": 0.0, "dDuration": 0.0}),
        (4, {"uiCount": 3, "dZStep": 2.0}),
    ]
    frames = dict(enumerate(PTZYX.reshape(-1, 10, 12, 1)))
    save_nd2("a", frames, loops, milliseconds=70 + 1e5 * np.arange(24))


def entries(p, t, z, suffix="PositionUm"):
    stage = dict(zip("XYZ", (*STAGE[p], 50 + 2 * z), strict=True))
    own = {"PositionName": ("A2-Site_0", "B3-Site_0")[p], "ElapsedTime-ms": 3e5 * t + 90 * z}
    return own | {axis + suffix: value for axis, value in stage.items()}


def ndtiff(version):
    described = [
        entries(p, t, z, "Position_um_Intended") | {"Axes": {"position": p, "time": t, "z": z - 1}}
        for p, t, z in PLACES
    ]
    return lambda: save_ndtiff("a", PTZYX.reshape(-1, 10, 12), described, version)


def mmstack():
    Path("a").mkdir()
    summary = {"Frames": 4, "Slices": 3, "Positions": 2, "TimeFirst": False, "Interval_ms": 0}
    for p in range(2):
        described = [entries(p, t, z) | {"Index": [0, z, t, p]} for t, z in np.ndindex(4, 3)]
        save_mmstack(f"a/run_MMStack_{p}.ome.tif", PTZYX[p].reshape(-1, 10, 12), described, summary)


def micro_manager():
    for p in range(2):
        Path(f"a/{p}").mkdir(parents=True)
        described = {"Summary": {"Interval_ms": 3e5}}
        for t, z in np.ndindex(4, 3):
            name = f"img_channel000_position00{p}_time00000000{t}_z00{z}.tif"
            tifffile.imwrite(f"a/{p}/{name}", PTZYX[p, t, z])
            described[f"Metadata-{p}/{name}"] = entries(p, t, z)
        Path(f"a/{p}/metadata.txt").write_text(json.dumps(described))


@pytest.mark.parametrize(
    "save",
    [
        plate(2),
        plate(3),
        ome_tiff,
        bioformats2raw,
        czi,
        nd2,
        ndtiff(2),
        ndtiff(3),
        mmstack,
        micro_manager,
    ],
)
def test_a_time_lapse_at_several_positions(save):
    save()
    for lazy in (True, False):
        with warnings.catch_warnings(action="error"):
            images = dp.read_images("a", lazy=lazy)
        np.testing.assert_array_equal(images, PTZYX)
    assert (images.axes, images.z, images.frame_interval, images.notes) == ("PTZYX", Z, 300, ())
    stage = [each.stage[:0:-1] for each in images.positions]
    np.testing.assert_allclose(stage, np.multiply(STAGE, 1e-6))
    if save is not nd2:
        assert [each.well for each in images.positions] == [(0, 1), (1, 2)]
        assert (images.plate.rows, images.plate.columns) == (("A", "B"), ("1", "2", "3"))
    if save is not micro_manager:
        name = min(Path("a").glob("**/*.tif"), default="a")
        second = dp.read_images(name, dataset=images.positions[1].dataset)
        np.testing.assert_array_equal(second, PTZYX[1])
        assert (second.axes, second.z, second.positions) == ("TZYX", Z, images.positions[1:])


def test_a_plate_of_ours_gives_back_its_inputs_names():
    czi()
    succeed("tie a --wavelength 550nm --method uniform -o out.zarr")
    assert [each.name for each in dp.read_images("out.zarr").positions] == ["P0", "P1"]


def test_a_plates_wells_and_fields():
    save_plate("a", {"A/1/0": PTZYX[0], "A/1/1": PTZYX[1], "B/1/0": PTZYX[0, :2]})
    with pytest.raises(ValueError, match="field B/1/0 is 2 x 3 x 10 x 12"):
        dp.read_images("a")
    np.testing.assert_array_equal(dp.read_images("a::B/1/0"), PTZYX[0, :2])
    with pytest.warns(dp.PhaseWarning, match="B/1/0"):
        assert not dp.read_images("a", lazy=True).data.compute()[2].any()
    np.testing.assert_array_equal(dp.read_images("a/A/1"), PTZYX)
    well = dp.read_images("a::A/1")
    assert [(each.field, each.acquisition) for each in well.positions] == [("0", 7), ("1", 7)]
    assert (well.plate.name, well.plate.acquisitions) == ("screen", ({"id": 7, "name": "day 1"},))
    with pytest.raises(ValueError, match="no array 'C/1'; it holds A/1/0"):
        dp.read_images("a::C/1")


@pytest.mark.parametrize(("shift", "axes"), [(500, "PZYX"), (0.1, "QZYX")])
def test_files_are_positions_only_if_the_stage_moved_on(shift, axes):
    for number in range(2):
        planes = {"PositionX": [number * shift] * 3, "PositionY": [0] * 3}
        metadata = {"axes": "ZYX", "Plane": planes}
        tifffile.imwrite(f"{number}.ome.tif", PTZYX[number, 0], metadata=metadata)
    assert dp.read_images(".").axes == axes


def test_times_in_other_formats():
    movie = PTZYX[0, :, 0]
    tifffile.imwrite(
        "a.tif", movie, imagej=True, metadata={"axes": "TYX", "finterval": 250, "tunit": "ms"}
    )
    fits.writeto("a.fits", movie, fits.Header({"CTYPE3": "TIME", "CUNIT3": "s", "CDELT3": 0.25}))
    np.savez("a.npz", images=movie, axes="TYX", frame_interval_ms=250)
    stamps = {"axes": "TYX", "Plane": {"DeltaT": [1, 1.25, 1.5, 2]}}
    tifffile.imwrite("a.ome.tif", movie, metadata=stamps)
    save_czi("a.czi", [(image, {"plane": {"T": t}}) for t, image in enumerate(movie)])
    with Path("a.czi").open("ab") as stream:
        stream.write(struct.pack("<16s2q64x192s", b"ZISRAWATTACH", 320, 296, b"TimeStamps"))
        stream.write(struct.pack("<2i4d24x", 40, 4, 1, 1.25, 1.5, 2))
    with h5py.File("a.h5", "w") as file:
        file.create_dataset("a", data=movie).attrs["axes"] = ["time", "y", "x"]
        file.create_dataset("time", data=[1000, 1250, 1500, 2000]).attrs["units"] = "ms"
    for name in ("a.tif", "a.fits", "a.npz", "a.ome.tif", "a.czi", "a.h5"):
        images = dp.read_images(name)
        assert (images.axes, images.frame_interval) == ("TYX", 0.25)
        assert images.times == (
            (0, 0.25, 0.5, 1) if name in ("a.ome.tif", "a.czi", "a.h5") else None
        )


def test_angles_along_an_axis():
    with h5py.File("a.h5", "w") as file:
        file.create_dataset("a", data=PTZYX[0, 0]).attrs["axes"] = ["theta", "y", "x"]
        file.create_dataset("theta", data=[0, np.pi / 2, np.pi]).attrs["units"] = "rad"
    assert dp.read_images("a.h5").angles == pytest.approx([0, 90, 180])
