"""Retrieval from ramps and cylinders, which measure the phase's gradient."""

import numpy as np
import pytest
from rate_cases import (
    GRID,
    GRIDS,
    along,
    cylinders,
    mismatch,
    propagated,
    ramps,
    scene,
    solve,
    true_rates,
)

import diffphase as dp


@pytest.mark.parametrize("grid", GRIDS, ids=["1d", "2d", "3d"])
@pytest.mark.parametrize("pair", [ramps, cylinders])
@pytest.mark.parametrize("method", ["auto", "least_squares", "tie", "nonlinear"])
def test_ramps_and_cylinders(method, pair, grid):
    result, phase = solve(pair(grid.ndim), grid, method=method)
    assert result.converged
    assert mismatch(result.phase, phase) < 1e-3


def rate_of_pixels(intensity, phase, aperture, grid, axis):
    """The mean of 2 d/dx (I dp/dx) over each pixel, from the flux through its open faces."""
    k, h = 2j * np.pi * grid.frequencies()[axis], grid.spacing[axis]
    on_faces, slope = (
        propagated(v, -0.5j * k * h).real for v in (intensity, np.fft.ifft2(k * np.fft.fft2(phase)))
    )
    flux = 2 * on_faces * slope * (aperture & np.roll(aperture, -1, axis))
    return (flux - np.roll(flux, 1, axis)) / h


PAIRS = {
    "ramps": ramps(2),
    "cylinders": cylinders(2),
    "oblique ramps": [lambda xi: 1j * (xi[0] + xi[1]), lambda xi: 50j * (xi[0] - 2 * xi[1]) + 1j],
    "one of each": [along(1, 2, -3), along(0, 1, 1j)],
}


@pytest.mark.parametrize("name", PAIRS)
@pytest.mark.parametrize("method", ["auto", "least_squares", "cure"])
@pytest.mark.parametrize("pupil", [False, True])
def test_gradients_are_integrated_on_an_aperture_too(pupil, method, name):
    grid = dp.Grid((96, 96), 1 / 80)
    aperture = dp.circular_aperture(grid, obstruction=0.25) | (not pupil)
    amplitude, phase = scene(grid.shape)
    rates = true_rates(amplitude * aperture * np.exp(1j * phase), PAIRS[name], grid)
    if pupil and method != "auto":
        # The integrators expect a physical edge, not the ringing of a band-limited one.
        for k, axis, c in {"cylinders": [(0, 0, 1), (1, 1, 1)], "one of each": [(0, 1, -3)]}.get(
            name, []
        ):
            rates[k] = c * rate_of_pixels(amplitude**2, phase, aperture, grid, axis)
    result = dp.retrieve(amplitude**2 * aperture, rates, PAIRS[name], grid, method=method)
    assert result.converged
    assert (result.phase - phase)[aperture].std() < 0.01 * phase[aperture].std()
    assert not result.phase[~aperture].any()
    assert abs(result.phase.sum()) < 1e-8
    assert (result.mask == aperture).all() if pupil else result.mask is None


@pytest.mark.parametrize("pupil", [False, True])
def test_ramps_measure_a_phase_that_is_not_periodic(pupil):
    y, x = GRID.coordinates()
    intensity, phase = scene(GRID.shape)[0] ** 2, x + 2 * x * y + y**2
    aperture = (np.hypot(x, y) < 0.4) | (not pupil)
    rates = [
        np.where(aperture, -2 * intensity * slope, np.nan) for slope in (2 * x + 2 * y, 1 + 2 * y)
    ]
    result = dp.retrieve(intensity, rates, ramps(2), GRID, aperture=aperture)
    assert result.method == "least_squares"
    assert (result.phase - phase)[aperture].std() < 1e-6


@pytest.mark.parametrize(("diameter", "noise"), [(None, 0.1), (0.8, 0)])
def test_ramps_read_a_tilt_under_noise_and_on_an_aperture(diameter, noise):
    amplitude, phase = scene(GRID.shape)
    lit = np.ones(GRID.shape, bool) if diameter is None else dp.circular_aperture(GRID, diameter)
    rates = np.array(true_rates(lit * amplitude * np.exp(1j * phase), ramps(2), GRID))
    rates[1] -= 2 * 0.6 * lit * amplitude**2
    rates += noise * rates.std() * np.random.default_rng(0).normal(size=rates.shape)
    result = dp.retrieve(lit * amplitude**2, rates, ramps(2), GRID)
    tilted = phase + 0.6 * GRID.coordinates()[1]
    assert (result.phase - tilted)[lit].std() < 0.03 * tilted[lit].std()
