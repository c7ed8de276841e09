"""Through-focus solves against solvephase, and their growth with the image."""

import subprocess
import sys
from functools import partial

import numpy as np
import pytest
import solvephase
from focus_cases import measured_pair, mirrored_stack, smooth_object
from racing import duration, race, record, tables

import diffphase as dp

GROWTH = "job | size | time | ns / (N log2 N) | peak memory | bytes / N"
GROWTH_SCRIPT = """
import sys, time, numpy as np, diffphase as dp
def peak():
    return 1024 * int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0])
size, x = int(sys.argv[1]), np.cos(np.linspace(0, 9, int(sys.argv[1])))
images = np.empty((2, size, size))
np.outer(0.4 * x, x[::-1], out=images[0])
np.outer(0.41 * x, x[::-1], out=images[1])
images += 1
before = peak()
if sys.argv[2] == "filter":
    sensor = dp.Sensor(dp.Grid((size, size)), "cone", threads=1)
    call, data = dp.Reconstructor(sensor, "filter"), images[0]
else:
    optics = {"wavelength": 5e-7, "pixel_size": 1e-6, "method": "exact", "threads": 1}
    call, data = dp.TieSolver((size, size), [0, 1e-6], **optics), images
times = []
for _ in range(5):
    start = time.perf_counter()
    assert np.isfinite(call(data)[0, 0])
    times.append(time.perf_counter() - start)
print(min(times), peak() - before)
"""


def with_solvephase(images, options, **settings):
    optics = {"pitch": options["pixel_size"], "wavelength": options["wavelength"]}
    return lambda: solvephase.tie(images, options["z"], derivative="polyfit", **optics, **settings)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_exact_on_hela(benchmark, data_folder, dtype):
    images, options = measured_pair(data_folder, "hela")
    solver = dp.TieSolver(images.shape[1:], dtype=dtype, threads=1, tolerance=1e-6, **options)
    result = solver.solve(images)
    assert result.converged
    # Its tolerance is 1e-6 too. It is given the stop, which makes it several times faster.
    peer = with_solvephase(images, options, method="pcg", mask=result.mask)
    ours, times = race(benchmark, lambda: solver(images), {"pcg": peer}, 3)
    record(
        f"`exact` on hela, {dtype}",
        'solvephase, `method="pcg"`',
        ours,
        times["pcg"],
        5 if dtype == "float64" else None,
    )


def test_one_off_call(benchmark, data_folder):
    images, options = measured_pair(data_folder, "hela")
    assert dp.tie(images, **options).method == "exact"
    peers = {
        "default": with_solvephase(images, options),
        "pcg": with_solvephase(
            images, options, method="pcg", mask=images[0] > images[0].max() / 10
        ),
    }
    ours, times = race(benchmark, lambda: dp.tie(images, threads=1, **options), peers, 3)
    record("one-off `dp.tie` on hela", 'solvephase, `method="pcg"`', ours, times["pcg"], 1)
    record(
        "one-off `dp.tie` on hela",
        "solvephase's default (Teague, no stop)",
        ours,
        times["default"],
        1,
    )


def test_one_off_call_of_the_peers_method(benchmark):
    """Both take Teague's two Poisson solves, on images that have no stop."""
    phase, amplitude = smooth_object((1024, 1024))
    options = {"z": [-1e-6, 0, 1e-6], "wavelength": 5e-7, "pixel_size": 1e-6}
    images = mirrored_stack(amplitude * np.exp(1j * phase), **options)
    ours, peer = (
        partial(dp.tie, images, method="teague", threads=1, **options),
        with_solvephase(images, options),
    )
    assert np.std(ours().phase - phase) < 1.05 * np.std(peer().phase - phase)
    time, times = race(benchmark, ours, {"default": peer}, 10)
    record("one-off `teague`, 1024², no stop", "solvephase's default", time, times["default"], 1)


@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak memory from /proc")
@pytest.mark.parametrize("size", [256, 512, 1024, 2048, 4096])
@pytest.mark.parametrize("job", ["filter", "exact"])
def test_growth(benchmark, job, size):
    command = [sys.executable, "-c", GROWTH_SCRIPT, str(size), job]
    output = benchmark.pedantic(subprocess.check_output, (command,))
    time, memory = map(float, output.split())
    assert memory < 300 * size**2 + 2**24
    count = size**2
    per_unit = f"{1e9 * time / (count * np.log2(count)):.2f}"
    tables[GROWTH].append(
        [
            f"`{job}`",
            f"{size}²",
            duration(time),
            per_unit,
            f"{memory / 2**20:.0f} MiB",
            f"{memory / count:.0f}",
        ]
    )
