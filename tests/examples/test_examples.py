"""The comparisons run, and what they print bears out the docs' conclusions."""

import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

EXAMPLES = Path(__file__).parents[2] / "examples"


def run_quickly(name, output, data=""):
    """Return the rows that an example prints, as lists of cells."""
    done = subprocess.run(
        [sys.executable, EXAMPLES / f"{name}.py", output, "--quick"],
        env={**os.environ, "DIFFPHASE_DATA": str(data), "OMP_NUM_THREADS": "1"},
        capture_output=True,
        encoding="utf-8",
    )
    assert done.returncode == 0, done.stderr
    return [line[2:-2].split(" | ") for line in done.stdout.splitlines() if line.startswith("| ")]


def numbers(text):
    return [float(number) for number in re.findall(r"-?\d+\.?\d*", text)]


def is_drawn(path):
    with Image.open(path) as picture:
        return np.std(np.asarray(picture.convert("L"))) > 10


@pytest.mark.slow
def test_the_loop_matches_a_matrix_in_good_seeing_and_beats_it_in_bad(tmp_path):
    rows = run_quickly("closed_loop", tmp_path)[1:]
    good, bad = ([numbers(row[column])[0] for row in rows] for column in (1, 2))
    matrix, _, linear, nonlinear, _ = good
    assert matrix > 0.7
    assert min(linear, nonlinear) > matrix - 0.02
    matrix, _, _, nonlinear, limit = bad
    assert 1.5 * matrix < nonlinear <= limit


def test_sensor_errors_are_within_their_limits(tmp_path):
    rows = run_quickly("sensor_errors", tmp_path)[1:]
    limits = [(0.02, 3), (0.02, 3), (1, 0.1), (2, 1), (0.96, 10), (0.25, 2)]  # rad, percent
    for (*_, rms, error, reported, unreported), (amplitude, limit) in zip(
        rows, limits, strict=True
    ):
        assert (float(rms), reported, unreported) == (amplitude, "0", "0")
        assert numbers(error)[0] < limit
    assert is_drawn(tmp_path / "sensor-errors.png")


def test_through_focus_without_measured_images(tmp_path):
    _, (_, method, ours, theirs) = run_quickly("through_focus", tmp_path)
    assert method == "`nonlinear`"
    assert numbers(ours)[0] < numbers(theirs)[0] / 2
    assert is_drawn(tmp_path / "sign.png")
    assert not (tmp_path / "measured.jpg").exists()


def test_through_focus_with_measured_images(tmp_path, data_folder):
    found = {
        row[0]: numbers(row[-1]) for row in run_quickly("through_focus", tmp_path, data_folder)
    }
    assert 2 < found["hela"][0] < 5
    assert found["microlens"] == pytest.approx([-0.101] * 6, rel=0.08)
    assert is_drawn(tmp_path / "measured.jpg")


@pytest.mark.slow
def test_the_population_and_the_plate_are_tabulated(tmp_path, data_folder):
    rows = {row[0]: row[1:] for row in run_quickly("stack_population", tmp_path, data_folder)}
    assert (rows["lamp"][0], rows["all"][0]) == ("1", "5")
    assert rows["hologram 0"][1:3] == rows["hologram"][1:3]
    assert float(rows["median"][1]) > 0.4  # The filter shows the cells.
    assert is_drawn(tmp_path / "population.png")
    assert is_drawn(tmp_path / "plate.jpg")


def test_a_designed_mask_nears_the_limit_and_pays_in_range(tmp_path):
    _, dot, designed = run_quickly("mask_design", tmp_path)
    assert float(dot[1]) == pytest.approx(1.3, abs=0.05)
    assert 1.9 < float(designed[1]) <= 2
    assert numbers(designed[3])[0] > numbers(dot[3])[0]
    assert is_drawn(tmp_path / "mask-design.png")


@pytest.mark.slow
def test_calibration_mends_a_flawed_bench_and_errors_are_foreseen(tmp_path):
    _, (_, drawn, fitted, _), _, (_, close, silent, _) = run_quickly("imperfect_sensors", tmp_path)
    assert max(numbers(fitted)) < 8 < min(numbers(drawn))
    assert numbers(close)[0] > 85
    assert numbers(silent)[0] == 0
    assert is_drawn(tmp_path / "sensor-trust.png")
