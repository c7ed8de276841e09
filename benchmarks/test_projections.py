"""Paganin's filter on a scan's projections, against two lines of SciPy."""

import numpy as np
from racing import race, record
from scipy import fft

import diffphase as dp


def test_paganin_with_a_flat(benchmark):
    size = 256 if benchmark.disabled else 2048
    y, x = np.indices((size, size)) / size - 0.5
    flat = np.float32(1e4 * (1 + 0.1 * np.cos(7 * x)))
    light = flat * np.exp(-np.sqrt(np.clip(0.1 - x**2 - y**2, 0, None)))
    scan = np.random.default_rng(0).poisson(light, (4, 1, size, size)).astype(np.float32)
    z, pixel, ratio = 0.05, 2e-6, 500
    beam = {"energy": 20e3, "pixel_size": pixel, "delta_beta": ratio, "flat": flat}
    solver = dp.TieSolver((size, size), [z], dtype="float32", threads=1, **beam)
    squares = (np.arange(size) / (2 * size * pixel)) ** 2
    gain = np.float32(
        1 / (1 + np.pi * solver.wavelength * z * ratio * np.add.outer(squares, squares))
    )

    def theirs():
        return [ratio / 2 * np.log(fft.idctn(fft.dctn(view / flat) * gain)) for (view,) in scan]

    np.testing.assert_allclose(solver(scan), theirs(), atol=0.01)
    time, times = race(benchmark, lambda: solver(scan), {"SciPy": theirs}, 7)
    job = f"`paganin` with a flat, {size}² in float32"
    record(job, "two lines of SciPy", time / len(scan), times["SciPy"] / len(scan), 1.5)
