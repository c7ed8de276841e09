"""Plugins as users meet them: installed packages, seen from a new process."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from sensor_cases import disc, relative_error, turbulence

EXAMPLE = Path(__file__).parents[2] / "examples" / "plugin"


def python(site, *arguments):
    environment = {**os.environ, "PYTHONPATH": str(site)}
    done = subprocess.run(
        [sys.executable, *arguments], env=environment, cwd=site, capture_output=True, text=True
    )
    return done.stdout + done.stderr


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("site")
    options = ["--quiet", "--no-deps", "--no-build-isolation", "--target", folder]
    subprocess.run([sys.executable, "-m", "pip", "install", *options, EXAMPLE], check=True)
    (folder / "exploding.py").write_text("raise SystemExit('no licence')")
    for package, entries in {
        "broken": "crash = exploding:shape\npyramid = exploding:shape\ntwin = math:sin",
        "other": "twin = math:cos",
        "garbled": "no equals sign",
    }.items():
        info = folder / f"{package}-1.0.dist-info"
        info.mkdir()
        (info / "METADATA").write_text(f"Metadata-Version: 2.1\nName: {package}\nVersion: 1.0\n")
        (info / "entry_points.txt").write_text(f"[diffphase.shapes]\n{entries}\n")
    return folder


def test_a_plugin_loads_only_when_used(site):
    script = """
import sys, diffphase as dp
print("polygon" in dp.available_shapes(), "diffphase_polygon" in sys.modules)
dp.Shape("pyramid")
print(dp.check_shape("polygon", sides=6).parity, dp.check_shape("polygon", sides=3).parity)
print("exploding" in sys.modules)
"""
    assert python(site, "-c", script).split() == ["True", "False", "even", "mixed", "False"]


def test_a_plugin_works_from_the_command_line(site):
    aperture = disc(96, 24)
    truth = turbulence(aperture, 24, 0.5, 0, cutoff=5)
    np.save(site / "truth.npy", truth)
    script = """
import diffphase as dp
grid = dp.Grid((96, 96), 1 / 24)
shape = dp.Shape("polygon", c=6.0, sides=3)
dp.save_sensor(dp.Sensor(grid, shape, dp.circular_aperture(grid), "between"), "sensor.toml")
"""
    assert python(site, "-c", script) == ""
    python(
        site,
        "-m",
        "diffphase",
        "simulate",
        "truth.npy",
        "--sensor",
        "sensor.toml",
        "-o",
        "frame.npy",
    )
    python(
        site, "-m", "diffphase", "wfs", "frame.npy", "--sensor", "sensor.toml", "-o", "phase.npy"
    )
    assert relative_error(np.load(site / "phase.npy"), truth, aperture) < 1e-3


@pytest.mark.parametrize(
    ("name", "words"),
    [("crash", ["PluginError", "package broken", "no licence"]), ("twin", ["broken and other"])],
)
def test_a_faulty_plugin_is_named(site, name, words):
    message = python(site, "-c", f"import diffphase as dp; dp.Shape({name!r})")
    assert all(word in message for word in words)


def test_the_listing_names_every_problem(site):
    listing = " ".join(python(site, "-m", "diffphase", "shapes").split())
    for words in ("polygon", "zernike", "no licence", "broken and other", "which is built in"):
        assert words in listing
