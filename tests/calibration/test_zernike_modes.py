import hcipy
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import diffphase as dp

GRID = dp.Grid((64, 64), 1 / 48)
DISC = dp.circular_aperture(GRID)


def test_modes_equal_hcipy():
    basis = hcipy.make_zernike_basis(120, 1, hcipy.make_pupil_grid(64, 64 / 48))
    theirs = np.array([mode.shaped for mode in basis])
    np.testing.assert_allclose(dp.zernike_modes(DISC, 120, diameter=48), theirs, atol=1e-9)


@pytest.mark.parametrize("soft", [False, True])
def test_defocus_and_tilt_come_out_in_radians_rms(soft):
    y, x = GRID.coordinates()
    phase = 0.3 * np.sqrt(3) * (8 * (x**2 + y**2) - 1) - 0.2 * 4 * y
    aperture = dp.circular_aperture(GRID, obstruction=0.3, spiders=3, spider_width=0.05, soft=soft)
    found = dp.zernike_coefficients(phase, aperture, 6)
    np.testing.assert_allclose(found, [0, 0, -0.2, 0.3, 0, 0], atol=2e-3)


@given(st.floats(28, 50), st.floats(28, 70), st.floats(20, 27))
def test_the_circle_is_found_anywhere(row, column, radius):
    y, x = np.indices((80, 100))
    aperture = np.hypot(y - row, x - column) <= radius
    tilts = np.array([2 * (x - column), 2 * (y - row)]) / radius * aperture
    np.testing.assert_allclose(dp.zernike_modes(aperture, 3)[1:], tilts, atol=0.5 / radius)


def test_batches_on_an_obstructed_aperture_ignore_the_outside():
    aperture = dp.segmented_aperture(GRID, gap=0.02, central_segment=False)
    truth = np.random.default_rng(0).normal(size=(2, 3, 21))
    phases = np.where(aperture, np.tensordot(truth, dp.zernike_modes(aperture, 21), 1), np.nan)
    np.testing.assert_allclose(dp.zernike_coefficients(phases, aperture, 21), truth, atol=1e-10)


@pytest.mark.parametrize(
    ("phase", "aperture", "count", "message"),
    [
        (np.zeros((64, 63)), DISC, 3, "shape"),
        (np.full((64, 64), np.nan), DISC, 3, "NaN"),
        (np.zeros((64, 64)), 0 * DISC, 3, "open somewhere"),
        (np.zeros((64, 64)), DISC, 10**9, "open pixels"),
        (np.zeros((64, 64)), np.eye(64), 3, "cannot tell"),
    ],
)
def test_bad_input_is_refused(phase, aperture, count, message):
    with pytest.raises(ValueError, match=message):
        dp.zernike_coefficients(phase, aperture, count)
