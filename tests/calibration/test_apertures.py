import hcipy
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import diffphase as dp

GRID = dp.Grid((128, 128), 1 / 100)
HCIPY_GRID = hcipy.make_pupil_grid(128, 1.28)


def test_obstructed_aperture_with_spiders_equals_hcipy():
    ours = dp.circular_aperture(GRID, obstruction=0.3, spiders=3, spider_width=0.033)
    theirs = hcipy.make_obstructed_circular_aperture(1, 0.3, 3, 0.033)(HCIPY_GRID)
    assert ours.dtype == bool
    np.testing.assert_array_equal(ours, theirs.shaped > 0)


def test_segmented_aperture_equals_hcipy():
    gap = 0.013
    width = (1 - 4 * gap) / 5
    theirs = hcipy.make_hexagonal_segmented_aperture(2, width, gap, starting_ring=1)(HCIPY_GRID)
    ours = dp.segmented_aperture(GRID, rings=2, gap=gap, central_segment=False)
    np.testing.assert_array_equal(ours, theirs.shaped > 0)


@given(st.floats(0.5, 1.0), st.floats(0, 0.4))
def test_soft_edges_give_the_true_area_on_oblong_pixels(diameter, obstruction):
    grid = dp.Grid((41, 64), (1 / 40, 1 / 60))
    aperture = dp.circular_aperture(grid, diameter, obstruction=obstruction, soft=True)
    area = np.pi / 4 * (diameter**2 - obstruction**2)
    assert aperture.sum() / (40 * 60) == pytest.approx(area, abs=5e-4)


@pytest.mark.parametrize("rings", [0, 1, 3])
def test_segments_without_gaps_have_the_area_of_their_hexagons(rings):
    area = (1 + 3 * rings * (rings + 1)) * np.sqrt(3) / 2 / (2 * rings + 1) ** 2
    aperture = dp.segmented_aperture(GRID, rings=rings, soft=True)
    assert aperture.sum() / 100**2 == pytest.approx(area, rel=2e-3)


def test_spider_angle_turns_from_x_towards_y():
    aperture = dp.circular_aperture(GRID, spiders=1, spider_width=0.04, spider_angle=np.pi / 2)
    assert not aperture[100, 64]
    assert aperture[28, 64]


@pytest.mark.parametrize(
    ("grid", "options", "message"),
    [
        (dp.Grid((64, 64)), {}, "unit of the grid's spacing"),
        (GRID, {"diameter": 100}, "grid's width"),
        (GRID, {"obstruction": 1.0}, "obstruction"),
        (GRID, {"spiders": 4}, "spider_width"),
        (GRID, {"diameter": np.nan}, "finite"),
        (dp.Grid(64), {}, "two axes"),
    ],
)
def test_impossible_apertures_are_refused(grid, options, message):
    with pytest.raises(ValueError, match=message):
        dp.circular_aperture(grid, **options)
