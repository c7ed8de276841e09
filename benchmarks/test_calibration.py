"""A calibration from eight frames, against simulating one push-pull matrix of 1,200 modes."""

import numpy as np
import pytest
from racing import record, seconds
from sensor_cases import relative_error, turbulence

import diffphase as dp

MATRIX_FRAMES, TIMED_FRAMES = 2400, 24


def bench(grid, modulation):
    fine = dp.Grid([3 * n for n in grid.shape], grid.spacing[0] / 3)
    pupil = dp.circular_aperture(fine, obstruction=0.2, spiders=4, spider_width=0.02)
    prism = dp.Shape(
        "pyramid", faces=0.6 * np.array([(-1, -1), (-1, 1), (1, -1), (1, 1)]), roof=0.5
    )
    options = {"wrap": False, "subsample": 3, "detector": dp.Detector(blur=0.5)}
    options["modulation_points"] = 64 if modulation else None  # as good as a continuous circle
    return dp.Sensor(grid, prism, pupil, modulation=modulation, dtype="float32", **options)


@pytest.mark.parametrize("modulation", [0, 3])
def test_calibration(benchmark, modulation):
    if benchmark.disabled and modulation:
        pytest.skip("it takes minutes, and the unmodulated case runs the same code")
    grid = dp.Grid((240, 240), 1 / 98)
    truth = bench(grid, modulation)
    inside = truth.aperture > 0.99
    phases = np.array([turbulence(truth.aperture, 98, 0.3, seed, 20) for seed in range(9)])
    phases[0] = 0
    frames = truth.measure(phases, photons=1e9, seed=0)
    picture = bench(grid, 6).measure(phases[0], photons=1e9, seed=1)
    found = []

    def calibrate():
        found.append(dp.calibrate_pyramid(picture, frames=frames[:8], threads=1))

    ours = benchmark.pedantic(lambda: seconds(calibrate), rounds=1)
    sensor = found[0]
    assert relative_error(dp.Reconstructor(sensor)(frames[8]), phases[8], inside) < 0.05
    pokes = np.resize(phases, (TIMED_FRAMES, *grid.shape))
    matrix = (
        min(seconds(lambda: sensor.measure(pokes)) for _ in range(3)) * MATRIX_FRAMES / TIMED_FRAMES
    )
    job = f"calibrating from eight 240² frames, modulation {modulation}"
    record(job, "2,400 frames of that sensor", ours, matrix, 1)
    again = seconds(lambda: dp.calibrate(sensor, frames[1:]))
    record(f"calibrating it again, modulation {modulation}", "the first time", again, ours)
