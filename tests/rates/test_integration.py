"""Least squares and the cumulative reconstructor."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

import diffphase as dp
from diffphase.operators import integrate_gradients

METHODS = ["least_squares", "cure"]


@pytest.mark.filterwarnings("ignore:the lit area has")
@settings(max_examples=60, derandomize=True, deadline=None)
@given(
    st.integers(1, 30),
    st.integers(1, 30),
    st.integers(1, 40),
    st.floats(0.5, 1),
    st.sampled_from(METHODS),
)
def test_a_quadratic_is_exact_on_any_aperture(rows, columns, tile, filled, method):
    grid = dp.Grid((rows, columns), (0.1, 0.23))
    aperture = np.random.default_rng(rows).random(grid.shape) < filled
    aperture[0, 0] = True
    y, x = grid.coordinates()
    slopes = np.where(aperture, [2 * y + 3 * x, 3 * y - 1 + 0 * x], np.nan)
    result = integrate_gradients(slopes, grid, aperture=aperture, method=method, tile=tile)
    truth, (labels, count) = y**2 + 3 * x * y - x, ndimage.label(aperture)
    pistons = ndimage.mean(truth, labels, np.maximum(labels, 1))
    assert result.converged
    np.testing.assert_allclose(result.phase, aperture * (truth - pistons), atol=1e-6)
    assert len(result.warnings) == (count > 1)


@pytest.mark.parametrize("method", METHODS)
def test_a_line(method):
    grid = dp.Grid(80, 0.05)
    (x,) = grid.coordinates()
    assert (
        np.abs(integrate_gradients(np.cos(x), grid, method=method).phase - np.sin(x)).max() < 2e-5
    )


def test_tiles_bring_cure_near_least_squares_under_noise():
    grid = dp.Grid((96, 96), 1 / 96)
    aperture = dp.circular_aperture(grid, obstruction=0.2)
    draws = np.random.default_rng(0).normal(size=(12, 2, *grid.shape))

    def spread(**options):
        return np.std(
            [integrate_gradients(draw, grid, aperture=aperture, **options).phase for draw in draws]
        )

    best, tiled, whole = spread(), spread(method="cure"), spread(method="cure", tile=96)
    assert best < tiled < 1.6 * best < whole


def test_bad_gradients():
    grid = dp.Grid((4, 5))
    with pytest.raises(ValueError, match="one slope for each axis"):
        integrate_gradients(np.ones((4, 5)), grid)
    with pytest.raises(ValueError, match="NaN"):
        integrate_gradients(np.full((2, 4, 5), np.nan), grid)
    with pytest.raises(ValueError, match="one or two axes"):
        integrate_gradients(np.ones((3, 2, 2, 2)), dp.Grid((2, 2, 2)))
