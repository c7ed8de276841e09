"""A scan's beam is followed, so that air stays at zero; and the phases leave as a scan."""

import json
from pathlib import Path

import h5py
import numpy as np
import pytest
from command_runs import interrupted, run, succeed, through_focus
from fabio.edfimage import EdfImage
from tomoscan.esrf.scan.nxtomoscan import NXtomoScan

import diffphase as dp

Y, X = np.indices((48, 64)) - np.reshape([24, 32], (2, 1, 1))
BALL = -3 * np.exp(-(Y**2 + X**2) / 60)
SHADOW = through_focus((1 - 1j / 200) * BALL, [5e3], 1e-4, 2)[0]
DARK = np.random.default_rng(0).uniform(190, 210, BALL.shape)
GAIN = np.random.default_rng(1).uniform(1800, 2200, BALL.shape)
BEAM = "--z 5mm --energy 12.39842keV --pixel-size 2um"
SOLVE = "--delta-beta 200 --method paganin"
ANGLES = [0, 30, 60, 90, 120]


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def exposures(keys, current=1, drift=0):
    """The beam's profile tilts by `drift` over the scan."""
    tilts = 1 + np.linspace(0, drift, len(keys))[:, None, None] * X / 64
    lit = np.array([{0: SHADOW, 2: 0 * SHADOW}.get(key, 1 + 0 * SHADOW) for key in keys])
    return DARK + GAIN * lit * tilts * np.reshape(current, (-1, 1, 1))


def save(path, items, **units):
    with h5py.File(path, "a") as file:
        for name, value in items.items():
            file[name] = value
            if unit := units.get(name.rpartition("/")[2]):
                file[name].attrs["units"] = unit


def save_nxtomo(keys, frames, more=(), **units):
    detector = "entry/instrument/detector"
    angles = 30.0 * (np.cumsum(np.equal(keys, 0)) - 1)
    items = {f"{detector}/data": frames, f"{detector}/image_key": keys}
    more = {f"entry/{name}": value for name, value in dict(more).items()}
    save("scan.h5", items | {"entry/sample/rotation_angle": angles} | more, **units)


def retrieved(words="scan.h5"):
    succeed(f"tie {words} {BEAM} {SOLVE} -o out.npy")
    return np.load("out.npy")


def assert_true(phases):
    """A beam that is off by 1% would put air at 1 rad."""
    assert np.abs(phases - BALL).max() < 0.02


JUMPS = np.array([1, 1, 0.99, 0.97, 1.04, 1.02, 1.01, 0.99])


@pytest.mark.parametrize(
    ("keys", "current", "drift", "monitor"),
    [
        ([2, 1, 1, 0, 0, 0, 1, 1], np.linspace(1, 0.9, 8), 0, None),
        ([1, 0, 0, 1, 3, 0, 0, 1], 1, 0.2, None),
        ([2, 1, 0, 0, 0, 0, 0, 0], JUMPS, 0, "control/data"),
        ([2, 0, 0, 0, 0, 0, 0, 1], JUMPS, 0, "instrument/diode/data"),
        ([2, 1, 0, 0, 0, 0, 0, 1], JUMPS, 0.005, "control/data"),
        ([2, 1, 1, 0, 0, 0, 0, 0], [1, 1, 1, 3, 3, 3, 3, 3], 0, "instrument/detector/count_time"),
    ],
)
def test_air_stays_at_zero(keys, current, drift, monitor):
    frames = exposures(keys, current, drift) - (0 if 2 in keys else DARK)
    save_nxtomo(keys, frames, {monitor: 0.2 * np.array(current)} if monitor else {})
    assert_true(phases := retrieved())
    scan = dp.read_images("scan.h5", normalize=True)
    np.testing.assert_allclose(scan, [SHADOW] * keys.count(0), rtol=2e-4)
    np.testing.assert_array_equal(dp.read_images("scan.h5", normalize=True, lazy=True), scan)
    options = {"energy": 12398.42, "pixel_size": 2e-6, "delta_beta": 200, "method": "paganin"}
    found = dp.tie(scan.data[:, None], [5e-3], flat=scan.flat, dark=scan.dark, **options)
    np.testing.assert_allclose(found.phase, phases, atol=1e-6)


def test_a_ring_current_counts_with_the_exposure_and_may_miss_a_reading():
    keys, seconds = [2, 1, 0, 0, 0], np.array([1, 1, 2, 2, 2])
    current = np.linspace(1, 0.9, 5)
    more = {
        "control/data": current * [0, 1, 1, np.nan, 1],
        "instrument/detector/count_time": seconds,
    }
    save_nxtomo(keys, exposures(keys, current * seconds), more, data="mA")
    assert_true(retrieved())


def test_given_darks_and_flats_still_follow_the_monitor():
    frames = exposures([1, 0, 0, 0], JUMPS[1:5] * [1, 1 / 0.99, 1, 1])
    save_nxtomo([0, 0, 0], frames[1:], {"control/data": [1, 0.97, 1.04]})
    np.save("dark.npy", DARK)
    np.save("flat.npy", frames[0])
    assert_true(retrieved("scan.h5 --dark dark.npy --flat flat.npy"))


def test_loose_flats_from_before_and_after():
    frames = exposures([1, 0, 0, 0, 1], drift=0.2) - DARK
    for name, images in {"before": frames[0], "scan": frames[1:4], "after": frames[4]}.items():
        np.save(f"{name}.npy", images)
    assert_true(retrieved("scan.npy --flat before.npy --flat-after after.npy"))


@pytest.mark.parametrize("lost", [0, np.nan, DARK])
def test_flats_that_were_not_taken_or_show_no_beam_are_left_out(lost):
    frames = exposures(keys := [2, 2, 1, 0, 0, 1])
    frames[1], frames[-1] = 0, lost
    save_nxtomo(keys, frames)
    assert ("show no beam" in run(f"tie scan.h5 {BEAM} {SOLVE} -o out.npy").err) == (lost is DARK)
    assert_true(np.load("out.npy"))


def test_saturation_is_still_noticed():
    frames = exposures(keys := [1, 0, 0, 1], np.linspace(1.9, 1.8, 4)).clip(max=4095)
    save_nxtomo(keys, frames.astype(np.uint16))
    report = succeed(f"tie scan.h5 {BEAM} {SOLVE} -o out.npy").err
    assert '"saturated" holds for 2 of 2 frames' in report


def save_exchange(frames, more=(), flats=(0, -1)):
    items = {"data": frames[1:-1], "data_white": frames[list(flats)], "data_dark": [DARK]}
    items = {f"exchange/{name}": value for name, value in items.items()}
    save("scan.h5", items | dict(more))


@pytest.mark.parametrize(
    "more",
    [
        {"exchange/theta": ANGLES, "exchange/theta_white": [-30, 150]},
        {"process/acquisition/flat_fields/flat_field_mode": [b"Both"]},
        {
            "defaults/HDF5FrameLocation": np.bytes_(
                [f"/exchange/data{end}" for end in ("_dark", "_white", *[""] * 5, "_white")]
            )
        },
    ],
)
def test_the_ways_in_which_data_exchange_places_its_flats(more):
    save_exchange(exposures([1, 0, 0, 0, 0, 0, 1], np.linspace(1, 0.9, 7)), more)
    assert_true(retrieved())


def test_tomoscans_zeros_stand_for_its_stated_values():
    zeros, settings = np.zeros((1, *BALL.shape)), "process/acquisition/{0}_fields/{0}_field_value"
    items = {"exchange/data": [100 + 900 * SHADOW] * 2, "exchange/theta": [0, 0]}
    save("scan.h5", items | {"exchange/data_dark": zeros, "exchange/data_white": zeros})
    scan = dp.read_images("scan.h5")
    assert (scan.dark, scan.flat, scan.angles) == (None, None, None)
    save("scan.h5", {settings.format("dark"): [100.0], settings.format("flat"): [1000.0]})
    save("scan.h5", {f"process/acquisition/rotation/rotation_{n}": [7] for n in ("start", "step")})
    assert_true(retrieved())
    assert dp.read_images("scan.h5").angles == (7, 14)


@pytest.mark.parametrize(
    ("items", "microns"),
    [
        (
            {"objective/magnification": "5x", "detector/binning_x": 2, "detector/binning_y": 4},
            (4, 2),
        ),
        ({"objective/magnification": 5, "detector/binning": 2, "objective/resolution": 1}, (2, 2)),
        ({"objective/magnification": 5, "detector/binning": 2, "objective/resolution": 2}, (2, 2)),
        ({"objective/magnification": 5, "detector/binning": 0, "objective/resolution": -1}, (1, 1)),
        ({"objective/magnification": 0}, None),
    ],
)
def test_the_pixel_of_data_exchange(items, microns):
    items |= {"detector/pixel_size_x": 5e-6, "monochromator/energy": 3.204353268e-15}
    items = {f"measurement/instrument/{name}": value for name, value in items.items()}
    save("scan.h5", items | {"exchange/data": [SHADOW] * 2}, resolution="um")
    scan = dp.read_images("scan.h5")
    assert scan.pixel_size == (microns and pytest.approx(np.multiply(microns, 1e-6)))
    assert (scan.energy, bool(scan.notes)) == (pytest.approx(20e3), microns is None)


def test_angles_of_dropped_frames_in_radians_and_of_a_stopped_scan():
    theta = np.linspace(0, np.pi, 5)
    save("scan.h5", {"exchange/data": [SHADOW] * 3, "exchange/theta": theta})
    scan = dp.read_images("scan.h5")
    assert (scan.angles, len(scan.notes)) == ((0, 45, 90), 2)
    routes = np.bytes_(["/exchange/data"] * 3)
    save("scan.h5", {"defaults/HDF5FrameLocation": routes, "defaults/NDArrayUniqueId": [7, 8, 10]})
    assert dp.read_images("scan.h5").angles == (0, 45, 135)


def test_a_stopped_scan_and_its_masked_pixels():
    frames, mask = exposures(keys := [2, 1, 0, 0, 0, 0, 1]), np.zeros(BALL.shape, np.uint32)
    frames[:, :, 5:8], mask[:, 5:8] = 65535, 1
    frames[4] = np.nan
    save_nxtomo(keys, frames[:5], {"instrument/detector/pixel_mask": mask})
    report = succeed(f"tie scan.h5 {BEAM} {SOLVE} -o out.h5").err
    assert "stopped after 5" in report
    assert "frame 2 is left as NaN: it was never recorded" in report
    with h5py.File("out.h5") as file:
        assert_true(file["exchange/data"][:2])
        assert list(file["exchange/theta"]) == [0, 30, 60]


def test_a_mask_of_valid_pixels():
    np.save("scan.npy", np.where(X == 20, 7.0, [SHADOW] * 2))
    np.save("valid.npy", np.uint8(255 * (X != 20)))
    assert_true(retrieved("scan.npy --normalized --valid valid.npy"))
    np.save("valid.npy", X == 20)
    assert (
        "unlike a mask of bad" in run(f"tie scan.npy {BEAM} {SOLVE} --valid valid.npy -o a.h5").err
    )


@pytest.mark.parametrize("how", ["--normalized", "--flat 1", "description", "flatfield_applied"])
def test_normalised_projections_can_say_so(how):
    applied = {"instrument/detector/flatfield_applied": True} if how.endswith("applied") else {}
    save_nxtomo([0, 0], np.float32([SHADOW] * 2), applied)
    with h5py.File("scan.h5", "a") as file:
        file["entry/instrument/detector/data"].attrs[how] = "transmission"
    assert_true(retrieved(f"scan.h5 {how}" if how.startswith("--") else "scan.h5"))


def test_a_detectors_own_flat_field_does_not_make_counts_a_transmission():
    save_nxtomo([0, 0], [900 * SHADOW] * 2, {"instrument/detector/flatfield_applied": True})
    assert dp.read_images("scan.h5").flat is None


def test_an_esrf_folder():
    Path("scan").mkdir()
    Path("scan/scan.info").write_text(
        "TOMO_N=  3\nDARK_N=  20\nScanRange= 180\nEnergy= 12.39842\nDistance= 5\nPixelSize= 2\n"
    )
    names = ["ref0000_0000", "scan0000", "scan0001", "scan0002", "refHST0003", "scan0003"]
    for name, image, current in zip(
        names, exposures([1, 0, 0, 0, 1, 0], JUMPS[:6], 0.002), JUMPS, strict=False
    ):
        EdfImage(data=image, header={"SRCUR": 200 * current}).write(f"scan/{name}.edf")
    EdfImage(data=20 * DARK).write("scan/darkend0000.edf")
    scan = dp.read_images("scan")
    np.testing.assert_allclose(scan.dark, DARK)
    assert (scan.angles, scan.z, scan.energy) == ((0, 60, 120), (5e-3,), 12398.42)
    succeed(f"tie scan {SOLVE} -o out.npy")
    assert_true(np.load("out.npy"))


def test_tomoscan_opens_the_output():
    keys = [2, 1, 0, 0, 3, 0, 1]
    more = {"sample/name": "tooth", "sample/x_translation": np.arange(7.0), "title": "run 4"}
    save_nxtomo(keys, exposures(keys), more, x_translation="mm")
    succeed(f"tie scan.h5 {BEAM} {SOLVE} -o out.nx")
    scan = NXtomoScan("out.nx", *NXtomoScan.get_valid_entries("out.nx"))
    assert (scan.rotation_angle, scan.dim_1, scan.dim_2) == ([0, 30, 60], 64, 48)
    assert (scan.energy, scan.sample_detector_distance) == pytest.approx((12.39842, 5e-3))
    assert (scan.sample_x_pixel_size, scan.detector_y_pixel_size) == pytest.approx((2e-6, 2e-6))
    assert (scan.sample_name, len(scan.flats), len(scan.darks)) == ("tooth", 0, 0)
    # tomoscan answers in the ESRF's axes, whose y is the x of NeXus.
    np.testing.assert_allclose(scan.y_translation, [2e-3, 3e-3, 5e-3])
    with h5py.File("out.nx") as file:
        assert_true(
            np.array([file[u.data_path()][u.data_slice()] for u in scan.projections.values()])
        )
    back = dp.read_images("out.nx")
    assert (back.angles, back.unit, back.pixel_size) == ((0, 30, 60), "rad", (2e-6, 2e-6))


def test_a_binned_cone_beam_in_nxtomo():
    np.save("scan.npy", [SHADOW] * 2)
    Path("angles.txt").write_text("# degrees\n-10\n12.5\n")
    more = "--source-distance 5mm --binning 2 --angles angles.txt"
    succeed(f"tie scan.npy {BEAM} {SOLVE} {more} -o out.nx")
    scan = NXtomoScan("out.nx", "entry")
    assert (scan.rotation_angle, scan.source_sample_distance) == ([-10, 12.5], -5e-3)
    assert (scan.sample_x_pixel_size, scan.detector_x_pixel_size) == pytest.approx((2e-6, 4e-6))
    assert scan.propagation_distance == pytest.approx(2.5e-3)


@pytest.mark.parametrize(
    ("words", "cure"),
    [
        (f"{BEAM} {SOLVE}", "pass --angles"),
        (f"{BEAM} {SOLVE} --angles 0:1:5deg", "has 6 values, but there are 2"),
        (f"{BEAM} {SOLVE} --angles 0,90", "has no unit"),
        ("--z 1um --wavelength 550nm --pixel-size 1um --pure-phase", "end the name in .h5"),
    ],
)
def test_what_nxtomo_cannot_hold_is_refused(words, cure):
    np.save("scan.npy", [SHADOW] * 2)
    assert cure in run(f"tie scan.npy {words} -o out.nx").err
    assert not Path("out.nx").exists()


@pytest.mark.filterwarnings("ignore::diffphase.PhaseWarning")
def test_one_method_serves_a_scan_also_when_it_is_resumed():
    grains = -0.15 * (1 + np.cos(np.pi / 2 * Y) * np.cos(np.pi / 2 * X))
    images = [through_focus((1 - 1j / 200) * phase, [1e5], 1e-4, 2) for phase in (BALL / 9, grains)]
    options = {"energy": 12398.42, "pixel_size": 2e-6, "delta_beta": 200, "flat": 1}
    assert len({dp.tie(image, [0.1], **options).method for image in images}) == 2
    np.save("scan.npy", [0 * images[0], *images, images[1]])
    command = f"tie scan.npy {BEAM} --z 100mm --delta-beta 200 --normalized -o out.npy --resume"
    for frames in (1, 2, 9):
        interrupted(command, frames)
    method = json.loads(Path("out.npy.json").read_text())["method"]
    expected = dp.tie(np.load("scan.npy")[1:], [0.1], method=method, **options).phase
    np.testing.assert_allclose(np.load("out.npy")[1:], expected, atol=1e-6)


def test_scans_at_two_distances_follow_their_own_beams():
    keys = [2, 1, 0, 0, 1]
    for millimetres, current in ((5, JUMPS[:5]), (10, 2 * JUMPS[3:])):
        shadow = through_focus((1 - 1j / 200) * BALL, [1e3 * millimetres], 1e-4, 2)[0]
        frames = DARK + GAIN * current[:, None, None] * [0 * shadow, Y < 99, shadow, shadow, Y < 99]
        more = {"control/data": current, "instrument/detector/distance": millimetres}
        save_nxtomo(keys, frames, more, distance="mm")
        Path("scan.h5").rename(f"{millimetres}mm.nx")
    succeed(f"tie 5mm.nx 10mm.nx --energy 12.39842keV --pixel-size 2um {SOLVE} -o out.nx")
    assert_true((found := dp.read_images("out.nx")).data)
    assert found.angles == (0, 30)
