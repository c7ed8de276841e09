"""X-ray scans that bring their own darks, flats, energy and distance."""

import h5py
import numpy as np
import pytest
from command_runs import bump, relative_error, succeed, through_focus

import diffphase as dp

PHASES = np.array([bump(height=-height) for height in (0.2, 0.3, 0.4, 0.5)])
DARK = np.random.default_rng(0).uniform(90, 110, PHASES.shape[1:])
BEAM = np.random.default_rng(1).uniform(900, 1100, PHASES.shape[1:])


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def projections(millimetres):
    """At 12.398 keV, whose wavelength is 0.1 nm, with pixels of 1 um."""
    contrast = [through_focus(phase, 1e3 * millimetres, 1e-4, 1) for phase in PHASES]
    return DARK + BEAM * contrast


def state(group, quantities):
    for path, (value, unit) in quantities.items():
        group.create_dataset(path, data=value).attrs["units"] = unit


def save_nxtomo(path, millimetres=10):
    images, flat = projections(millimetres), DARK + BEAM
    frames = [DARK - 1, DARK + 1, flat - 9, flat + 9, *images[:2], 0 * flat, *images[2:], images[0]]
    with h5py.File(path, "a") as file:
        entry = file.create_group(f"entry{len(file):04}")
        detector = entry.create_group("instrument/detector")
        detector["data"], entry["data/data"] = frames, h5py.SoftLink(f"{detector.name}/data")
        detector["image_key"] = [2, 2, 1, 1, 0, 0, 3, 0, 0, 0]
        detector["image_key_control"] = [2, 2, 1, 1, 0, 0, 3, 0, 0, -1]
        state(detector, {"distance": (millimetres, "mm"), "x_pixel_size": (1, "micron")})
        state(entry, {"instrument/beam/incident_energy": (12.39842, "keV")})


def save_exchange(path, axes="theta:y:x"):
    order = [["theta", "y", "x"].index(name) for name in axes.split(":")]
    kinds = {"data": projections(10), "data_dark": [DARK] * 2, "data_white": [DARK + BEAM]}
    with h5py.File(path, "w") as file:
        for name, frames in kinds.items():
            dataset = file.create_dataset(f"exchange/{name}", data=np.transpose(frames, order))
            dataset.attrs["axes"] = axes
        instrument = file.create_group("measurement/instrument")
        instrument["objective/magnification"] = "5x"
        state(instrument, {"detector/pixel_size_x": ([5], "um")})
        state(instrument, {"monochromator/energy": ([12398.42], "eV")})
        state(instrument, {"camera_motor_stack/setup/camera_distance": ([0, 1, 1], "cm")})


@pytest.mark.parametrize(
    "save", [save_nxtomo, save_exchange, lambda path: save_exchange(path, "y:theta:x")]
)
def test_a_scan_needs_no_options(save):
    save("scan.h5")
    scan = dp.read_images("scan.h5")
    np.testing.assert_array_equal(scan, projections(10))
    np.testing.assert_allclose([scan.dark, scan.flat], [DARK, DARK + BEAM])
    assert (scan.z, scan.energy, scan.pixel_size) == ((0.01,), 12398.42, (1e-6, 1e-6))
    succeed("tie scan.h5 --pure-phase --regularization none -o out.npy")
    assert relative_error(np.load("out.npy"), PHASES) < 0.05
    own = {name: getattr(scan, name) for name in ("pixel_size", "energy", "dark", "flat")}
    result = dp.tie(scan, scan.z, pure_phase=True, regularization=None, **own)
    np.testing.assert_allclose(result.phase, np.load("out.npy"), atol=1e-9)


def test_scans_at_several_distances_are_planes():
    for millimetres in (5, 10, 20):
        save_nxtomo(f"{millimetres}mm.nx", millimetres)
    scan = dp.read_images(".")
    assert (scan.axes, scan.z, scan.flat.shape) == ("PZYX", (0.005, 0.01, 0.02), (3, 48, 64))
    succeed("tie . --regularization none -o out.npy")
    assert relative_error(np.load("out.npy"), PHASES) < 0.05


def test_one_of_several_entries():
    for millimetres in (5, 10):
        save_nxtomo("a.nx", millimetres)
    with pytest.raises(ValueError, match=r"several.*entry000"):
        dp.read_images("a.nx")
    for name in ("entry0001", "entry0001/data/data"):
        np.testing.assert_array_equal(dp.read_images("a.nx", dataset=name), projections(10))


def test_a_bare_number_is_not_believed():
    save_nxtomo("a.nx")
    with h5py.File("a.nx", "r+") as file:
        del file["entry0000/instrument/detector/distance"].attrs["units"]
    scan = dp.read_images("a.nx")
    assert scan.z is None
    assert "distance has no unit" in scan.notes[0]
