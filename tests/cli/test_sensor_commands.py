import inspect
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
from astropy.io import fits
from command_runs import SENSOR, pupil_phases, relative_error, run, succeed
from imperfect_benches import Bench
from PIL import Image

import diffphase as dp
from diffphase._cli import build_parser
from diffphase._plots import Panel, save_panels

PHASES = pupil_phases(4)


@pytest.fixture(autouse=True)
def _in_a_folder_with_a_sensor(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("sensor.toml").write_text(SENSOR)
    np.save("phases.npy", PHASES)


def test_simulate_then_wfs_as_in_the_readme():
    fits.writeto("phase.fits", PHASES[0])
    succeed("simulate phase.fits --sensor sensor.toml -o frame.fits")
    succeed("wfs frame.fits --sensor sensor.toml -o phase.fits --plot phase.png")
    assert relative_error(fits.getdata("phase.fits"), PHASES[0]) < 1e-3
    assert "pyramid" in fits.getval("phase.fits", "DPRECORD")
    assert np.std(Image.open("phase.png")) > 10


@pytest.mark.parametrize("flags", ["", "--warm-start"])
def test_a_cube_of_counts_with_a_cube_of_darks(flags):
    dark = np.random.default_rng(0).integers(900, 1100, (48, 48))
    frames = np.round(5e4 * dp.load_sensor("sensor.toml").measure(PHASES))
    fits.writeto("cube.fits", np.uint32(frames + dark))
    fits.writeto("dark.fits", np.uint16([dark - 3, dark + 3]))
    succeed(f"wfs cube.fits --dark dark.fits --sensor sensor.toml -o out.npy {flags}")
    assert relative_error(np.load("out.npy"), PHASES) < 2e-3


def test_every_option_of_the_reconstructor_has_a_flag():
    options = build_parser().parse_words(["wfs", "a.fits", "--sensor", "s.toml", "-o", "b.fits"])
    assert set(inspect.signature(dp.Reconstructor).parameters) <= set(vars(options))


def test_differences_of_frames():
    sensor = dp.load_sensor("sensor.toml")
    np.save("push-pull.npy", (sensor.measure(0.01 * PHASES) - sensor.measure(-0.01 * PHASES)) / 2)
    succeed("wfs push-pull.npy --difference --flux 1 --sensor sensor.toml -o out.npy")
    assert relative_error(np.load("out.npy"), 0.01 * PHASES) < 0.03


def test_noise_is_seeded_and_differs_between_frames():
    np.save("same.npy", PHASES[[0, 0]])
    for name in ("a.npy", "b.npy"):
        succeed(f"simulate same.npy --sensor sensor.toml --photons 1e5 --seed 3 -o {name}")
    first, second = np.load("a.npy")
    np.testing.assert_array_equal(np.load("a.npy"), np.load("b.npy"))
    assert first.sum() == pytest.approx(1e5, rel=0.02)
    assert np.sum((first - second) ** 2) == pytest.approx(2e5, rel=0.2)


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("wfs small.npy --sensor sensor.toml", "frames are 8 x 8, but the sensor's are 48 x 48"),
        ("wfs phases.npy --dark small.npy --sensor sensor.toml", "the dark is 8 x 8"),
        ("wfs phases.npy --sensor absent.toml", "absent.toml"),
        ("wfs phases.npy --sensor small.npy", "small.npy"),
        ("wfs zeros.npy --sensor sensor.toml", "all 2 frames failed"),
        ("simulate nm.fits --sensor sensor.toml", "in nm"),
        ("calibrate zeros.npy", "pupil"),
    ],
)
def test_a_mistake_is_named(command, cause):
    np.save("small.npy", np.ones((8, 8)))
    np.save("zeros.npy", np.zeros((2, 48, 48)))
    fits.writeto("nm.fits", PHASES, fits.Header({"BUNIT": "nm"}))
    output = "out.toml" if command.startswith("calibrate") else "out.fits"
    result = run(f"{command} -o {output}")
    assert result.status == 1
    assert cause in result.err.splitlines()[-1]
    assert not Path(output).exists()


def test_calibrate_writes_a_sensor_that_reads_the_bench():
    grid = dp.Grid((96, 96), 1 / 32)
    shape, pupil = dp.Shape("pyramid", c=2 * np.pi * 0.75), dp.circular_aperture(grid)
    pupils = dp.Sensor(grid, shape, pupil, "between", 8.0).measure(np.zeros(grid.shape))
    np.save("pupils.npy", [1e3 * pupils + 50] * 2)
    np.save("dark.npy", np.full(grid.shape, 50))
    said = succeed("calibrate pupils.npy --dark dark.npy --modulation 2 -o bench.toml").out
    assert "bench.png" in said
    assert np.std(Image.open("bench.png")) > 10

    y, x = grid.coordinates()
    phase = pupil * (x * y + 0.3 * x)
    np.save("frame.npy", dp.Sensor(grid, shape, pupil, "between", 2.0).measure(phase))
    succeed("wfs frame.npy --sensor bench.toml -o out.npy")
    assert np.corrcoef(np.load("out.npy")[pupil], phase[pupil])[0, 1] > 0.98


def test_shapes_lists_every_shape_with_its_parameters():
    lines = succeed("shapes").out.splitlines()[1:]
    assert [line.split()[0] for line in lines] == dp.available_shapes()
    assert any(line.startswith("zernike") and "radius=" in line for line in lines)


def test_the_demo_prints_small_errors_and_draws():
    done = subprocess.run(
        [sys.executable, "-m", "diffphase", "demo"], capture_output=True, text=True
    )
    assert (done.returncode, done.stderr) == (0, "")
    errors = [float(word[:-1]) for word in done.stdout.split() if word.endswith("%")]
    assert len(errors) == 2
    assert max(errors) < 10
    assert np.std(Image.open("diffphase-demo.png")) > 10


@pytest.mark.parametrize("command", ["", "demo", "shapes", "tie", "simulate", "wfs", "calibrate"])
def test_help(command):
    with pytest.raises(SystemExit, match="0"):
        run(f"{command} --help")


def test_a_title_stays_text():
    save_panels(Path("a.svg"), [[Panel(PHASES[0], "$\\broken{$ <細胞>", "rad")]])
    assert "$\\broken{$ &lt;細胞&gt;" in Path("a.svg").read_text("utf-8")


def test_no_dark_is_taken_from_a_mask():
    picture = Bench().picture()
    np.save("mask.npy", picture > picture.max() / 3)
    np.save("dark.npy", np.random.default_rng(0).normal(100, 5, picture.shape))
    succeed("calibrate mask.npy --modulation 2 -o plain.toml")
    succeed("calibrate mask.npy --dark dark.npy --modulation 2 -o dark.toml")
    assert dp.load_sensor("dark.toml").grid == dp.load_sensor("plain.toml").grid


def test_calibrate_fits_frames_and_then_follows_them():
    bench = Bench(roof=0.6)
    np.save("pupils.npy", bench.picture() + 40)
    np.save("frames.npy", bench.frames()[1] + 40)
    np.save("dark.npy", np.full(bench.shape, 40))
    said = succeed("calibrate pupils.npy --frames frames.npy --dark dark.npy -o bench.toml").out
    assert "8 frames" in said
    assert np.std(Image.open("bench.png")) > 10
    succeed(
        "calibrate --sensor bench.toml --frames frames.npy --dark dark.npy -o bench.toml "
        "--fix blur,roof"
    )
    assert bench.error(dp.load_sensor("bench.toml"), 0.5) < 0.05
    assert "--frames" in run("calibrate --sensor bench.toml").err


def test_pixels_that_the_file_masks_are_bad_pixels():
    Path("masked.toml").write_text(SENSOR)
    frames = dp.load_sensor("masked.toml").measure(phases := pupil_phases(2))
    frames[:, 12, 12], mask = 1e6, np.zeros((48, 48), np.uint32)
    mask[12, 12] = 2
    with h5py.File("masked.h5", "w") as file:
        file.create_group("entry/instrument/detector").update(data=frames, pixel_mask=mask)
    succeed("wfs masked.h5 --sensor masked.toml -o out.npy")
    assert relative_error(np.load("out.npy"), phases) < 0.01
