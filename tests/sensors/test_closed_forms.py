import numpy as np
import pytest
from sensor_cases import STRENGTHS, disc, relative_error, turbulence

import diffphase as dp
from diffphase import reference

GRID = dp.Grid((64, 64), 1 / 24)
PHASE = turbulence(np.ones((64, 64)), 24, 0.05, 0, cutoff=5)


@pytest.mark.parametrize(("dtype", "tolerance"), [("float64", 1e-9), ("float32", 2e-3)])
@pytest.mark.parametrize("size", [(64, 64), (45, 50), (37, 29)])
@pytest.mark.parametrize("name", STRENGTHS)
def test_filter_and_transfer_are_the_formulas(name, size, dtype, tolerance):
    grid, shape = dp.Grid(size, 1 / 24), dp.Shape(name, c=0.01)
    psi = shape.evaluate(grid)
    frame = 37 * reference.frame(np.random.default_rng(0).normal(0, 0.1, size), np.exp(1j * psi))
    sensor = dp.Sensor(grid, shape, dtype=dtype)
    for method, formula in [
        ("filter", reference.filter_phase),
        ("transfer", reference.transfer_phase),
    ]:
        expected = formula(frame, psi, 37)
        for flux in (None, 37):
            phase = dp.Reconstructor(sensor, method, flux=flux)(frame)
            assert np.abs(phase - expected).max() < tolerance * np.abs(expected).max()


def test_the_filter_reads_a_flat_pyramid():
    sensor = dp.Sensor(GRID, dp.Shape("pyramid", c=0.01))
    result = dp.Reconstructor(sensor, "filter").solve(5 * sensor.measure(PHASE))
    assert relative_error(result.phase, PHASE) < 0.01
    assert (result.method, result.converged, result.warnings) == ("filter", True, ())
    assert result.flux == pytest.approx(5)
    assert result.residual < 0.05
    assert result.unseen.sum() == 1


def test_transfer_reads_a_strong_mask_that_the_filter_cannot():
    sensor = dp.Sensor(GRID, dp.Shape("riesz", c=1.7))
    frame = sensor.measure(PHASE / 100)
    assert (
        relative_error(dp.Reconstructor(sensor, "transfer").solve(frame).phase, PHASE / 100) < 0.01
    )
    with pytest.warns(dp.PhaseWarning, match="nearly flat mask"):
        assert dp.Reconstructor(sensor, "filter").solve(frame).residual > 0.3


def test_an_aperture_and_a_large_phase_are_outside_the_range():
    aperture = disc(64, 24)
    sensor = dp.Sensor(GRID, dp.Shape("pyramid", c=0.01), aperture)
    with pytest.warns(dp.PhaseWarning) as caught:
        result = dp.Reconstructor(sensor, "filter").solve(sensor.measure(30 * PHASE))
    assert "an aperture" in result.warnings[0]
    assert "small phase" in result.warnings[1]
    assert caught[0].filename == __file__
    assert not result.phase[~aperture].any()
    assert abs(result.phase[aperture].mean()) < 1e-12


@pytest.mark.parametrize("method", ["filter", "linear"])
def test_a_roof_reports_its_blind_frequencies(method):
    sensor = dp.Sensor(GRID, dp.Shape("roof_x", c=0.01))
    unseen = dp.Reconstructor(sensor, method).solve(sensor.measure(PHASE)).unseen
    assert np.array_equal(unseen, np.broadcast_to(GRID.frequencies()[1] == 0, (64, 64)))


@pytest.mark.parametrize("method", ["filter", "transfer", "linear", "auto"])
@pytest.mark.parametrize("function", [lambda xi: 0.3, lambda xi: 2 * np.pi * xi[1] / 24])
def test_a_blind_mask_is_refused(method, function):
    with pytest.raises(ValueError, match="no first-order response"):
        dp.Reconstructor(dp.Sensor(GRID, function), method)


@pytest.mark.parametrize("method", ["filter", "linear", "nonlinear"])
@pytest.mark.parametrize(
    ("frame", "message"),
    [
        (np.zeros((64, 64)), "dark"),
        (np.where(np.eye(64), np.nan, 1), "NaN"),
        (np.stack([np.ones((64, 64)), np.full((64, 64), np.inf)]), "item 1 of the batch"),
        (np.ones((64, 63)), "last axes must be"),
    ],
)
def test_bad_frames_are_named(method, frame, message):
    with pytest.raises(ValueError, match=message):
        dp.Reconstructor(dp.Sensor(GRID, dp.Shape("cone", c=0.1)), method)(frame)
