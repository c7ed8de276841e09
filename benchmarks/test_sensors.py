"""The pyramid's model and its inversion, against HCIPy and SciPy."""

import statistics
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.optimize
from racing import race, record
from sensor_cases import HcipyPyramid, disc, relative_error, turbulence

import diffphase as dp
from diffphase import reference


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
