import numpy as np
import pytest
from focus_cases import lens_curvatures, measured_pair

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
