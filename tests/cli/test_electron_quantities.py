"""`--quantity induction` and `exit-wave`: two channels in every format, and the colour wheel."""

import json

import h5py
import numpy as np
import ome_types
import pytest
import tifffile
import zarr
from astropy.io import fits
from command_runs import interrupted, run, succeed
from electron_cases import vortex
from matplotlib.figure import Figure
from ome_zarr_models.v04.image import Image
from stored_outputs import LIGHT, save_plate

import diffphase as dp

TIE = "tie --z -40,0,40um --voltage 200kV --pixel-size 5nm --method exact"
# By each format's own library, as (times, positions, channels, ny, nx).
READERS = {
    "tif": tifffile.imread,
    "ome.tif": lambda name: np.stack([tifffile.imread(name, series=n) for n in range(3)], axis=1),
    "npy": np.load,
    "fits": fits.getdata,
    "h5": lambda name: h5py.File(name)["induction"][()],
    "zarr": lambda name: zarr.open_group(name, mode="r")["0"][:].swapaxes(1, 2),
}


@pytest.fixture(autouse=True)
def truth(tmp_path, monkeypatch):
    """Two times of three vortices, each of its own strength."""
    monkeypatch.chdir(tmp_path)
    _, inductions, stacks = zip(*map(vortex, [1, -1, 0.5, -0.6, 0.8, -0.3]), strict=True)
    np.save("one.npy", stacks[0])
    with h5py.File("series.h5", "w") as file:
        file["images"] = np.reshape(stacks, (2, 3, *stacks[0].shape))
        for axis, label in zip(file["images"].dims, ["time", "position", *"zyx"], strict=True):
            axis.label = label
    return np.reshape(inductions, (2, 3, *inductions[0].shape))


@pytest.mark.parametrize("ending", READERS)
def test_a_resumed_series_has_both_components_in_their_places(ending, truth):
    name = f"b.{ending}"
    command = f"{TIE} series.h5 --quantity induction --thickness 20nm -o {name} --resume"
    assert interrupted(command, 2)[0].status == 130
    assert interrupted(command, 9)[1] == [2, 3, 4, 5]
    assert READERS[ending](name) == pytest.approx(truth, abs=0.03)
    assert "complete already" in succeed(command).out
    read = dp.read_images(name, channel=1)
    values = np.moveaxis(read.data, [read.axes.index(axis) for axis in "TP"], [0, 1])
    assert values == pytest.approx(truth if values.ndim == 5 else truth[:, :, 1], abs=0.03)


@pytest.mark.parametrize("ending", READERS)
def test_one_stack_gives_two_channels(ending, truth):
    command = f"{TIE} one.npy --quantity induction -o b.{ending} --resume"
    assert "induction in T m, 2 x 80 x 96" in succeed(command).out
    assert dp.read_images(f"b.{ending}").data / 20e-9 == pytest.approx(truth[0, 0], abs=0.03)
    assert "complete already" in succeed(command).out


def test_a_plates_channels_are_valid_ome():
    save_plate("plate.zarr", times=2)
    for ending in ("npy", "zarr", "ome.tif"):
        succeed(f"tie plate.zarr {LIGHT} --quantity exit-wave -o w.{ending}")
    field = zarr.open_group("w.zarr", mode="r")["B/3/0"]
    labels = [channel.label for channel in Image.from_zarr(field).attributes.omero.channels]
    pixels = ome_types.from_tiff("w.ome.tif", validate=True).images[2].pixels
    assert labels == [channel.name for channel in pixels.channels] == ["amplitude", "phase"]
    assert np.array_equal(field["0"][:, :, 0], np.load("w.npy")[2])


def test_a_failed_stack_is_nan_in_both_channels(truth):
    with h5py.File("series.h5", "r+") as file:
        file["images"][1, 1] = np.nan
    assert (
        "frame 4 (position 1, time 1)" in succeed(f"{TIE} series.h5 --thickness 20nm -o b.npy").err
    )
    truth[1, 1] = np.nan
    assert np.load("b.npy") == pytest.approx(truth, abs=0.03, nan_ok=True)


def test_the_exit_wave_is_an_amplitude_and_a_phase(tmp_path):
    succeed(f"{TIE} one.npy --quantity exit-wave -o w.npy --plot w.png")
    (amplitude, phase), wave = np.load("w.npy"), vortex()[0]
    assert amplitude == pytest.approx(abs(wave), abs=1e-3)
    assert np.std(phase - np.angle(wave)) < 0.01
    assert json.loads((tmp_path / "w.npy.json").read_text())["channels"] == ["amplitude", "phase"]


def test_the_wheel_has_each_vectors_colour_where_the_vector_points(monkeypatch, truth):
    figures, save = [], Figure.savefig
    monkeypatch.setattr(Figure, "savefig", lambda f, *a, **k: (figures.append(f), save(f, *a, **k)))
    succeed(f"{TIE} one.npy --thickness 20nm -o b.npy --plot b.png")
    axes = figures[0].axes[2]
    shown, wheel = (one.images[0].get_array() for one in (axes, axes.child_axes[0]))
    assert axes.yaxis_inverted() == axes.child_axes[0].yaxis_inverted()
    rim = float(axes.child_axes[0].get_title().split()[1])
    places = np.rint(100 + 100 * np.clip(truth[0, 0] / rim, -1, 1)).astype(int)
    assert abs(shown - wheel[*places, :3]).max() < 0.06


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--energy 20keV --quantity induction -o b.tif", "--voltage"),
        ("--wavelength 550nm --quantity induction -o b.tif", "--voltage"),
        ("--voltage 200kV --quantity phase --thickness 9nm -o b.tif", "--thickness"),
        ("--voltage 200kV --quantity induction --unit nm -o b.tif", "in tesla"),
        ("--voltage 200kV --thickness 0nm -o b.tif", "--thickness"),
        ("--voltage 200kV --quantity exit-wave -o b.nx", "no place for the channels"),
    ],
)
def test_refusals(options, message, tmp_path):
    done = run(f"tie one.npy --z -40,0,40um --pixel-size 5nm {options}")
    assert done.status
    assert message in done.err
    assert not list(tmp_path.glob("b.*"))
