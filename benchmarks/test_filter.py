"""The paper's filter, against the same real transforms in other libraries."""

import ducc0
import numpy as np
import pyfftw
import pytest
import scipy.fft
from racing import race, record

import diffphase as dp
from diffphase import reference


def peers(frame, gain):
    """Each returns the phase. They are spared the flux estimate, which ours includes."""
    size = len(frame)
    real, out = (pyfftw.empty_aligned(frame.shape, frame.dtype) for _ in range(2))
    spectrum = pyfftw.empty_aligned(gain.shape, np.result_type(frame, np.complex64))
    forward = pyfftw.FFTW(real, spectrum, axes=(0, 1))
    backward = pyfftw.FFTW(spectrum, out, axes=(0, 1), direction="FFTW_BACKWARD")
    real[...] = frame
    scaled = gain / size**2

    def with_pyfftw():
        forward.execute()
        np.multiply(spectrum, scaled, out=spectrum)
        backward.execute()
        return out

    def with_ducc0():
        ducc0.fft.r2c(frame, out=spectrum)
        np.multiply(spectrum, scaled, out=spectrum)
        return ducc0.fft.c2r(
            spectrum, lastsize=size, forward=False, out=out, allow_overwriting_input=True
        )

    def bare_pair():
        forward.execute()
        backward.execute()

    return bare_pair, {
        "pyFFTW": with_pyfftw,
        "ducc0": with_ducc0,
        "SciPy": lambda: scipy.fft.irfft2(gain * scipy.fft.rfft2(frame), frame.shape),
    }


@pytest.mark.parametrize("size", [128, 240, 256, 1024, 2048])
@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_filter(benchmark, dtype, size):
    grid = dp.Grid((size, size), 1 / size)
    sensor = dp.Sensor(grid, dp.Shape("pyramid", c=1 / size), dtype=dtype, threads=1)
    frame = sensor.measure(np.random.default_rng(0).normal(0, 0.1, grid.shape))
    psi = sensor.shape.evaluate(grid).astype(dtype)
    reconstruct, out = dp.Reconstructor(sensor, "filter"), np.empty_like(frame)
    bare_pair, others = peers(frame, (psi / (2 * (psi**2 + 1e-14)))[:, : size // 2 + 1].copy())
    others["NumPy"] = lambda: reference.filter_phase(frame, psi)
    for peer in others.values():
        np.testing.assert_allclose(peer(), reconstruct(frame), atol=1e3 * np.finfo(dtype).eps)

    rounds = max(12, 2**25 // size**2 // 2)
    ours, times = race(
        benchmark, lambda: reconstruct(frame, out), {**others, "bare": bare_pair}, rounds
    )
    job, exact = f"`filter`, {size}², {dtype}", dtype == "float64"
    faster = min(("pyFFTW", "ducc0"), key=times.get)
    record(job, f"pyFFTW or ducc0 ({faster})", ours, times[faster], 1.3 if exact else None)
    if exact:
        record(job, "the formula in NumPy", ours, times["NumPy"], 7)
        record(job, "a bare FFTW pair", ours, times["bare"], 0.91)
    if exact and size in (128, 256):
        record(job, "SciPy", ours, times["SciPy"], 1)
