"""The pyramid's model and its inversion, against HCIPy, SciPy and a dense matrix."""

import ctypes
import gc
import statistics
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.optimize
from racing import duration, race, record, seconds, tables
from sensor_cases import HcipyPyramid, disc, relative_error, turbulence

import diffphase as dp
from diffphase import reference

LATENCY = "real-time call | error | median | 99.9th percentile | set-up | memory"


@pytest.mark.parametrize(("modulation", "points", "target"), [(0.0, None, 4), (3.0, 24, 6)])
@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_pyramid_frame(benchmark, dtype, modulation, points, target):
    peer = HcipyPyramid(64, 256, modulation=modulation, points=points)
    sensor, phase = peer.sensor(dtype=dtype, threads=1), turbulence(peer.aperture, 64, 1, 0)
    np.testing.assert_allclose(
        sensor.measure(phase), peer.frame(phase), atol=1e3 * np.finfo(dtype).eps
    )
    ours, times = race(
        benchmark,
        lambda: sensor.measure(phase),
        {"HCIPy": lambda: peer.frame(phase)},
        20 if points else 200,
    )
    job = f"pyramid frame, {f'{points} modulation points' if points else 'plain'}, {dtype}"
    record(job, "HCIPy", ours, times["HCIPy"], target if dtype == "float64" else None)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_nonlinear(benchmark, dtype):
    grid, aperture = dp.Grid((128, 128), 1 / 48), disc(128, 48)
    sensor = dp.Sensor(
        grid, dp.Shape("pyramid", c=4.19), aperture, "between", dtype=dtype, threads=1
    )
    phase, mask = (
        turbulence(aperture, 48, 1, 0),
        np.exp(1j * sensor.shape.evaluate(grid, "between")),
    )
    tilt, trial = [-0.5 / 128] * 2, np.zeros(grid.shape)
    frame = reference.frame(phase, mask, aperture, [tilt])

    def misfit(values):
        trial[aperture] = values
        value, gradient = reference.misfit_and_gradient(trial, frame, mask, aperture, tilt)
        return value, gradient[aperture]

    def stop_at_target(values):
        if np.std(values - phase[aperture]) < 1e-3:
            raise StopIteration

    def with_scipy():
        """It is stopped the moment it is within 0.1%, which ours has to judge for itself."""
        options = {"ftol": 0, "gtol": 0}
        start = np.zeros(aperture.sum())
        return scipy.optimize.minimize(
            misfit, start, jac=True, method="L-BFGS-B", callback=stop_at_target, options=options
        ).x

    reconstruct = dp.Reconstructor(sensor, tolerance=1e-3)
    assert np.std(with_scipy() - phase[aperture]) < 1e-3
    assert relative_error(reconstruct(frame), phase, aperture) < 1e-3
    ours, times = race(benchmark, lambda: reconstruct(frame), {"SciPy": with_scipy}, 30)
    job = f"`nonlinear` pyramid, 1 rad to 0.1%, {dtype}"
    record(
        job, "L-BFGS-B on the reference", ours, times["SciPy"], 10 if dtype == "float64" else None
    )


@pytest.mark.parametrize("job", ["pyramid frames", "`filter`", "`nonlinear`"])
def test_two_threads(benchmark, job):
    aperture = disc(256, 64)
    phases = np.stack(
        [turbulence(aperture, 64, 1, seed) for seed in range(16 if job == "`nonlinear`" else 128)]
    )

    def batch_call(threads):
        sensor = dp.Sensor(
            dp.Grid((256, 256), 1 / 64), dp.Shape("pyramid", c=4.5), aperture, threads=threads
        )
        frames, out = sensor.measure(phases), np.empty_like(phases)
        if job == "pyramid frames":
            return lambda part=...: sensor.measure(phases[part], out=out[part])
        if job == "`filter`":
            sensor = dp.Sensor(sensor.grid, dp.Shape("pyramid", c=0.01), threads=threads)
        reconstruct = dp.Reconstructor(sensor, job.strip("`"))
        return lambda part=...: reconstruct(frames[part], out[part])

    alone, together = batch_call(1), batch_call(2)
    assert np.array_equal(alone(), together())
    halves = np.s_[: len(phases) // 2], np.s_[len(phases) // 2 :]
    with ThreadPoolExecutor(2) as pool:
        # Two separate calls show what the machine allows. On shared cores a best time is unfair:
        # one core is often undisturbed, and both seldom are.
        peers = {"one": alone, "separate": lambda: list(pool.map(alone, halves))}
        ours, times = race(benchmark, together, peers, 30, statistics.median)
    record(f"a batch on two threads, {job}", "one thread", ours, times["one"], 1.8)
    record(f"a batch on two threads, {job}", "its halves, called at once", ours, times["separate"])


def record_latency(benchmark, name, call, error, setup, memory, calls):
    times = [seconds(call) for _ in range(1 if benchmark.disabled else calls)]
    benchmark.pedantic(call, rounds=10)
    median, rare = (duration(value) for value in np.percentile(times, [50, 99.9]))
    tables[LATENCY].append(
        [name, error, median, rare, duration(setup), f"{memory / 2**20:.0f} MiB"]
    )


def real_time_sensor(threads):
    grid = dp.Grid((240, 240), 1 / 74)
    return dp.Sensor(
        grid, dp.Shape("pyramid", c=5.6), disc(240, 74), "between", dtype="float32", threads=threads
    )


def errors(reconstruct, sensor):
    phases = [turbulence(sensor.aperture, 74, 0.02, seed) for seed in range(5)]
    return np.median(
        [relative_error(reconstruct(sensor.measure(p)), p, sensor.aperture) for p in phases]
    )


class HeapFigures(ctypes.Structure):
    _fields_ = [(name, ctypes.c_size_t) for name in "abcdefghij"]


def heap_in_use():
    """The bytes that glibc has handed out; the resident size would hide reused memory."""
    mallinfo = getattr(ctypes.CDLL(None), "mallinfo2", None)
    if mallinfo is None:
        return np.nan
    gc.collect()
    mallinfo.restype = HeapFigures
    figures = mallinfo()
    return figures.e + figures.h  # hblkhd, uordblks


@pytest.mark.parametrize(("steps", "threads"), [(2, 1), (3, 1), (2, 2), (3, 2)])
def test_real_time_linear(benchmark, steps, threads):
    dp.Reconstructor(real_time_sensor(1), "linear", iterations=1)  # imports and FFTW plans
    start, before = time.perf_counter(), heap_in_use()
    copies = [
        dp.Reconstructor(real_time_sensor(threads), "linear", iterations=steps) for _ in range(8)
    ]
    setup, memory = (time.perf_counter() - start) / 8, (heap_in_use() - before) / 8
    reconstruct, sensor = copies[0], copies[0].sensor
    frame = sensor.measure(turbulence(sensor.aperture, 74, 0.02, 0))
    out, error = np.empty_like(frame), errors(reconstruct, sensor)
    assert steps == 2 or error < 0.02
    name = f"`linear`, {steps} steps, {threads} thread{'s' * (threads > 1)}"
    record_latency(
        benchmark, name, lambda: reconstruct(frame, out), f"{error:.1%}", setup, memory, 10000
    )


def test_real_time_matrix(benchmark):
    """One unknown for each pupil pixel, from the pixels of the four pupil images."""
    if benchmark.disabled:
        pytest.skip("calibrating the matrix takes too long for a smoke test")
    sensor, start = real_time_sensor(1), time.perf_counter()
    aperture, poke = sensor.aperture > 0, np.zeros((240, 240), np.float32)
    flat = sensor.measure(poke)
    used = sum(np.roll(aperture, (y, x), (0, 1)) for y in (-66, 66) for x in (-66, 66)) > 0
    responses = np.empty((aperture.sum(), used.sum()), np.float32)
    for response, place in zip(responses, np.argwhere(aperture), strict=True):
        poke[*place] = 0.01
        response[...] = (sensor.measure(poke) - sensor.measure(-poke))[used] / 0.02
        poke[*place] = 0
    normal = responses @ responses.T
    matrix = np.linalg.inv(normal + 1e-5 * np.diag(normal.diagonal())) @ responses
    setup = time.perf_counter() - start

    def reconstruct(frame):
        poke[aperture] = matrix @ (frame - flat)[used]
        return poke

    error = errors(reconstruct, sensor)
    assert error < 0.05
    record_latency(
        benchmark,
        "dense matrix, 1 thread",
        lambda: reconstruct(flat),
        f"{error:.1%}",
        setup,
        matrix.nbytes,
        1000,
    )
