import numpy as np
import pytest
from focus_cases import measured_pair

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
    for centre in [(row, column) for row in (312, 635) for column in (333, 652, 975)]:
        y, x = 0.2325 * (np.indices(phase.shape) - np.reshape(centre, (2, 1, 1)))
        near = np.hypot(y, x) < 100 * 0.2325
        terms = np.column_stack([(y * y + x * x)[near], y[near], x[near], np.ones(near.sum())])
        assert np.linalg.lstsq(terms, phase[near])[0][0] == pytest.approx(-0.101, rel=0.08)
