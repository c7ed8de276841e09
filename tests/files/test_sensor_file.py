import numpy as np
import pytest
import tifffile
from astropy.io import fits

import diffphase as dp
from diffphase._files import sensor_writing

GRID = dp.Grid((48, 48), 1 / 16)
RANDOM = np.random.default_rng(0)
PHASE = 0.2 * RANDOM.normal(size=GRID.shape)
DISC = np.hypot(*GRID.coordinates()) <= 0.5
BY_HAND = """\
# Büro bench, 0.65 µm
version = 1
modulation = 1.5
wavelength = "0.65 µm"

[grid]
shape = [48, 48]
spacing = "1/16"

[shape]
name = "pyramid"
c = 4.5

[aperture]
diameter = 1.0
obstruction = 0.25
"""
PLUGIN = """
import numpy as np

def odd_one(xi, *, name="a", parameters=(), gain=1j, table=None, steps=None, limit=3.0):
    assert limit is None and table == {"a": (1, 2)} and name == 'q"[\\n1,\\n]'
    return gain * np.hypot(*xi) * sum(parameters) * steps.mean()
"""


def round_trip(sensor, path):
    dp.save_sensor(sensor, path)
    loaded = dp.load_sensor(path)
    np.testing.assert_array_equal(loaded.measure(PHASE), sensor.measure(PHASE))
    return loaded


@pytest.mark.parametrize("name", ["pyramid", "zernike", "four_quadrant", "cone"])
def test_shapes_round_trip(name, tmp_path):
    round_trip(dp.Sensor(GRID, dp.Shape(name, c=0.7), DISC), tmp_path / "sensor.toml")


def test_every_option_round_trips(tmp_path):
    detector = dp.Detector(
        binning=2,
        crop=((2, 46), (4, 44)),
        bad_pixels=RANDOM.random((22, 20)) < 0.1,
        blur=0.4,
        shift=(0.2, -1),
        gain=RANDOM.random((22, 20)),
        background=0.01,
    )
    options = {
        "aperture": DISC * RANDOM.random(GRID.shape),
        "apex": "between",
        "modulation": RANDOM.normal(size=(3, 2)),
        "dtype": "float32",
        "modulation_points": 3,
        "modulation_weights": [1, 2, 3],
        "wavelengths": [5e-7, 6e-7],
        "wavelength_weights": [1, 3],
        "wavelength": 5.2e-7,
        "stop": 7.0,
        "reference": PHASE.T,
        "oversample": 2,
        "source": RANDOM.random((2, 3)),
        "wrap": False,
        "subsample": 2,
        "illumination": 0.5 + RANDOM.random(GRID.shape),
        "threads": 1,
    }
    shape = dp.Shape("pyramid", c=np.float64(4.5), offsets=0.05 * RANDOM.normal(size=(4, 2)))
    sensor = dp.Sensor(GRID, shape, detector=detector, **options)
    assert set(sensor._arguments) == {*options, "grid", "shape", "detector"}
    loaded = round_trip(sensor, tmp_path / "é sensor.toml")
    for name in options:
        np.testing.assert_array_equal(getattr(loaded, name), getattr(sensor, name))


def test_several_masks_and_a_fine_pupil_round_trip(tmp_path):
    dots = [dp.Shape("zernike", c=c) for c in (1.5, -1.5)]
    fine = np.kron(DISC, np.ones((2, 2))) * RANDOM.random((96, 96))
    sensor = dp.Sensor(GRID, dots, fine, subsample=2, reference=fine / 3, source=0.5)
    loaded = round_trip(sensor, tmp_path / "sensor.toml")
    assert loaded.frame_shape == (2, *GRID.shape)
    np.testing.assert_array_equal(loaded.fine_aperture, fine)


def test_a_sampled_mask_round_trips_but_a_function_is_refused(tmp_path):
    round_trip(dp.Sensor(GRID, dp.Shape(PHASE + 0.1j), DISC), tmp_path / "sensor.toml")
    with pytest.raises(ValueError, match="register it"):
        dp.save_sensor(dp.Sensor(GRID, lambda xi: xi[0] ** 2), tmp_path / "other.toml")
    assert not (tmp_path / "other.toml").exists()


def test_a_plugins_parameters_round_trip(tmp_path, monkeypatch):
    (tmp_path / "odd_masks.py").write_text(PLUGIN)
    (info := tmp_path / "odd_masks-1.0.dist-info").mkdir()
    (info / "METADATA").write_text("Metadata-Version: 2.1\nName: odd-masks\nVersion: 1.0\n")
    (info / "entry_points.txt").write_text("[diffphase.shapes]\nodd_one = odd_masks:odd_one\n")
    with monkeypatch.context() as patch:
        patch.syspath_prepend(tmp_path)
        values = {"name": 'q"[\n1,\n]', "parameters": (1, 2.5), "gain": 0.1 + 0.01j, "limit": None}
        shape = dp.Shape("odd_one", table={"a": (1, 2)}, steps=np.arange(99.0), **values)
        loaded = round_trip(dp.Sensor(GRID, shape), tmp_path / "sensor.toml")
    assert values.items() <= loaded.shape.parameters.items()
    assert "odd_one" not in dp.available_shapes()


def test_a_failed_save_leaves_the_old_sensor_whole(tmp_path, monkeypatch):
    dp.save_sensor(dp.Sensor(GRID, "pyramid", DISC), tmp_path / "sensor.toml")
    before = {file: file.read_bytes() for file in tmp_path.iterdir()}
    replacing = sensor_writing.replacing

    def full_disk(path):
        if path.suffix == ".toml":
            raise OSError("no space left")
        return replacing(path)

    monkeypatch.setattr(sensor_writing, "replacing", full_disk)
    with pytest.raises(OSError, match="no space"):
        dp.save_sensor(dp.Sensor(GRID, "cone", 0.5 * DISC), tmp_path / "sensor.toml")
    assert {file: file.read_bytes() for file in tmp_path.iterdir()} == before


@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-16-le", "utf-32", "cp1252"]
)
def test_a_file_written_by_hand_in_any_editor(encoding, line_end, tmp_path):
    (tmp_path / "s.toml").write_bytes(BY_HAND.replace("\n", line_end).encode(encoding))
    sensor = dp.load_sensor(tmp_path / "s.toml")
    radius = np.hypot(*GRID.coordinates())
    assert (sensor.grid, sensor.modulation, sensor.wavelength) == (GRID, 1.5, 6.5e-7)
    assert (sensor.shape.name, sensor.shape.parameters) == ("pyramid", {"c": 4.5})
    np.testing.assert_array_equal(sensor.aperture, (radius <= 0.5) & (radius >= 0.125))


def test_an_aperture_drawn_as_an_image(tmp_path):
    tifffile.imwrite(tmp_path / "pupil.tif", np.uint8(255 * DISC))
    (tmp_path / "s.toml").write_text(
        BY_HAND.partition("diameter")[0] + 'file = "pupil.tif"', "utf-8"
    )
    np.testing.assert_array_equal(dp.load_sensor(tmp_path / "s.toml").aperture, DISC)


@pytest.mark.parametrize(
    ("right", "wrong", "message"),
    [
        ("modulation", "modulaton", "'modulaton'; did you mean 'modulation'"),
        ("obstruction", "obstuction", r"'obstuction' in \[aperture\]; did you mean 'obstruction'"),
        ("[grid]", "[Grid]", "did you mean 'grid'"),
        ("name =", "nmae =", "'nmae'.*did you mean 'name'"),
        ("c = 4.5", "C = 4.5", r"'C' in \[shape\]; did you mean 'c'"),
        ("c = 4.5", "apex = 'between'", "move it above the first"),
        ("c = 4.5", "c = 4,5", "line 12.*decimal mark"),
        ("c = 4.5", "c = '4.5'", "without quotes"),
        ('"pyramid"', '"piramid"', "did you mean 'pyramid'"),
        ('"pyramid"', "\u201cpyramid\u201d", "straight quotes"),
        ('"1/16"', "1/16", 'need "quotes"'),
        ('"0.65 µm"', "650", "give its unit"),
        ("version = 1", "version = 3", "version 3.*upgrade"),
        ("[48, 48]", "[480000, 480000]", "past the limit"),
        ("diameter = 1.0", "file = 'absent.npy'", "not both"),
        ("1.5", "'wide'", "modulation"),
    ],
)
def test_a_mistake_is_named(right, wrong, message, tmp_path):
    (tmp_path / "s.toml").write_text(BY_HAND.replace(right, wrong), "utf-8")
    with pytest.raises(ValueError, match=rf"s\.toml.*{message}"):
        dp.load_sensor(tmp_path / "s.toml")


@pytest.mark.parametrize(
    ("unit", "per_radian"),
    [
        ("nm", 650 / (2 * np.pi)),
        ("microns OPD", 0.65 / (2 * np.pi)),
        ("10**-9 m", 650 / (2 * np.pi)),
        ("waves", 1 / (2 * np.pi)),
        ("deg", 180 / np.pi),
        ("radians", 1),
    ],
)
def test_a_wavefront_in_another_unit(unit, per_radian, tmp_path):
    fits.writeto(tmp_path / "r.fits", PHASE * per_radian, fits.Header({"BUNIT": unit}))
    np.save(tmp_path / "r.npy", PHASE * per_radian)
    for value in ('{ file = "r.fits" }', f'{{ file = "r.npy", unit = "{unit}" }}'):
        (tmp_path / "s.toml").write_text(f"reference = {value}\n{BY_HAND}", encoding="utf-8")
        np.testing.assert_allclose(dp.load_sensor(tmp_path / "s.toml").reference, PHASE)


def test_a_wavefront_in_nanometres_needs_a_wavelength(tmp_path):
    fits.writeto(tmp_path / "r.fits", PHASE, fits.Header({"BUNIT": "nm"}))
    (tmp_path / "s.toml").write_text('[grid]\nshape = [48, 48]\n[shape]\nfile = "r.fits"\n')
    with pytest.raises(ValueError, match="in nm: give the sensor a wavelength"):
        dp.load_sensor(tmp_path / "s.toml")
