from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from command_runs import SENSOR, interrupted, relative_error, run, succeed
from PIL import Image

import diffphase as dp

TRUE = np.random.default_rng(0).normal(0, 0.1, (5, 6))
WFS = "wfs frames.npy --sensor sensor.toml"


@pytest.fixture(autouse=True)
def sensor(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("sensor.toml").write_text(SENSOR)
    sensor = dp.load_sensor("sensor.toml")
    modes = dp.zernike_modes(sensor.aperture, 7)[1:]
    fits.writeto("modes.fits", np.degrees(modes), fits.Header({"BUNIT": "deg"}))
    np.save("frames.npy", sensor.measure(np.tensordot(TRUE, modes, 1)))
    np.save("faint.npy", sensor.measure(np.tensordot(TRUE / 100, modes, 1)))
    return sensor


@pytest.mark.parametrize(("modes", "first"), [("6", "Z2"), ("modes.fits", "mode_0")])
def test_a_series_becomes_a_table(modes, first):
    succeed(f"{WFS} --modes {modes} -o table.csv --plot table.png")
    table = np.genfromtxt("table.csv", delimiter=",", names=True)
    assert table.dtype.names[:2] == ("frame", first)
    assert np.array(table.tolist()) == pytest.approx(np.c_[range(5), TRUE], abs=1e-3)
    assert np.std(Image.open("table.png")) > 10


def test_tables_in_fits_and_npy_and_a_resting_frame():
    np.save("rest.npy", np.load("frames.npy")[0])
    succeed(f"{WFS} --modes 6 -o table.fits")
    succeed(f"{WFS} --modes 6 --resting rest.npy -o table.npy")
    assert fits.getdata("table.fits")["COEFFICIENTS"] == pytest.approx(TRUE, abs=1e-3)
    assert "pyramid" in fits.getval("table.fits", "DPRECORD")
    assert np.load("table.npy") == pytest.approx(TRUE - TRUE[0], abs=1e-3)


def test_an_interrupted_table_is_resumed():
    command = f"{WFS} --modes 6 --warm-start -o "
    succeed(command + "whole.csv")
    assert interrupted(command + "table.csv --resume", 3)[0].status == 130
    assert "resuming after 3" in succeed(command + "table.csv --resume").out
    assert Path("table.csv").read_text() == Path("whole.csv").read_text()
    assert not [*Path().glob("*unfinished*"), *Path().glob(".diffphase*")]


def test_a_controller_needs_only_the_file_of_matrices():
    succeed("matrices --sensor sensor.toml --modes modes.fits --residuals modes.fits -o rtc.fits")
    with fits.open("rtc.fits") as file:
        file.verify("exception")
        control, interaction = (file[name].data.reshape(6, -1) for name in (0, "INTERACTION"))
        frames = np.load("faint.npy").reshape(5, -1)
        signals = frames / frames.sum(axis=1, keepdims=True) - file["REFERENCE"].data.ravel()
        assert relative_error(signals @ control.T, TRUE / 100) < 0.01
        assert control @ interaction.T == pytest.approx(np.eye(6), abs=1e-3)
        assert 0 < file["GAINS"].data.min() < file["GAINS"].data.max() < 1


def test_several_masks_are_simulated_and_read(sensor):
    dots = [dp.Shape("zernike", c=c) for c in (1.5, -1.5)]
    dp.save_sensor(dp.Sensor(sensor.grid, dots, sensor.aperture), "dots.toml")
    np.save("phases.npy", np.radians(fits.getdata("modes.fits")[:3]) / 4)
    succeed("simulate phases.npy --sensor dots.toml -o pairs.fits")
    assert fits.getdata("pairs.fits").shape == (3, 2, 48, 48)
    succeed("wfs pairs.fits --sensor dots.toml --modes 3 -o table.npy --plot table.png")
    assert np.load("table.npy") == pytest.approx(np.eye(3) / 4, abs=2e-3)


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        (f"{WFS} --modes 6 -o out.tif", ".csv, .fits or .npy"),
        (f"{WFS} --modes 0 -o out.csv", "takes 1 to"),
        (f"{WFS} --modes 999999999 -o out.csv", "takes 1 to"),
        (f"{WFS} --modes small.npy -o out.csv", "modes are 8 x 8"),
        (f"{WFS} --resting faint.npy -o out.fits", "goes with --modes"),
        ("matrices --sensor sensor.toml --modes 6 -o out.npy", "end its name in .fits"),
        ("matrices --sensor sensor.toml --modes modes.fits -o modes.fits", "overwrite an input"),
    ],
)
def test_a_mistake_is_named(command, cause):
    np.save("small.npy", np.ones((2, 8, 8)))
    result = run(command)
    assert result.status
    assert cause in result.err
    assert not list(Path().glob("out.*"))
