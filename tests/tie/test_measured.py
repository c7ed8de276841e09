import warnings

import numpy as np
import pytest
from focus_cases import lens_curvatures, measured_pair, measured_stack, off_axis_error

import diffphase as dp


def test_hela_has_positive_cells_on_a_flat_ground(data_folder):
    images, options = measured_pair(data_folder, "hela")
    result = dp.tie(images, **options)
    assert (result.method, result.converged) == ("exact", True)
    low, middle, high = np.percentile(result.phase[result.mask], [0.5, 50, 99.5])
    assert 2 < high - low < 5
    assert high - middle > 1.3 * (middle - low)


def test_microlenses_have_their_curvature(data_folder):
    images, options = measured_pair(data_folder, "microlens")
    phase = dp.tie(images, **options).phase
    assert lens_curvatures(phase, options["pixel_size"]) == pytest.approx([-0.101] * 6, rel=0.08)


def test_a_cell_in_laser_light_matches_its_hologram(data_folder):
    images, options = measured_stack(data_folder, "dhm")
    with warnings.catch_warnings(action="ignore", category=dp.PhaseWarning):
        plain, levelled = (dp.tie(images, level=level, **options) for level in (False, True))
    assert plain.converged
    assert off_axis_error(data_folder, plain.phase) < 0.2
    assert off_axis_error(data_folder, levelled.phase) < 0.15


@pytest.mark.parametrize("planes", [[1, 7], [3, 5], [4, 6], [3, 4, 5], [0, 4, 8]])
def test_few_planes_of_that_cell_are_right_or_doubted(data_folder, planes):
    images, options = measured_stack(data_folder, "dhm")
    with warnings.catch_warnings(action="ignore", category=dp.PhaseWarning):
        result = dp.tie(images[planes], **options | {"z": options["z"][planes]})
    assert result.warnings or off_axis_error(data_folder, result.phase) < 0.2


@pytest.mark.filterwarnings("ignore:the phase may be off.*thin object")
def test_yeast_stands_on_a_flat_ground(data_folder):
    images, options = measured_stack(data_folder, "yeast")
    with pytest.warns(dp.PhaseWarning, match="saturated"):
        phase = dp.tie(images, level=True, **options).phase
    empty = np.ones(phase.shape, bool)
    empty[12:100, 30:90] = False
    assert np.ptp(phase[empty]) < 0.5
    assert phase.max() > 2
