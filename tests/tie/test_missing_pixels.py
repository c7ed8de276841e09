"""What was never recorded is missing, not zero, in every method."""

import warnings

import numpy as np
import pytest
from focus_cases import bump, propagate
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage
from sensor_cases import relative_error

import diffphase as dp
from diffphase._images.gaps import Gaps

SHAPE = (120, 144)
Y, X = np.indices(SHAPE)
BEAM = {"energy": 18e3, "pixel_size": 2e-6, "delta_beta": 400}
ROD = -0.3 * ndimage.gaussian_filter(
    np.sqrt(np.clip(35**2 - (Y - 62) ** 2 - (X - 70) ** 2, 0, None)), 1
)
LIGHT = propagate(np.exp((1j + 1 / 400) * ROD), [0.04], 1.239842e-6 / 18e3, 2e-6)[0]
DETECTORS = {
    "modules": (abs(X - 85) > 5) & (abs(Y - 50) > 3),
    "slits": (abs(X - 72) < 60) & (abs(Y - 60) < 50),
    "dead pixels": np.random.default_rng(0).random(SHAPE) > 0.02,
}
OPTICS, Z = {"wavelength": 550e-9, "pixel_size": 0.4e-6}, 6e-6 * np.array([-1, 0, 1])
CELLS = bump(SHAPE, (50, 60), 7) + 0.7 * bump(SHAPE, (75, 92), 5)
STACK = np.random.default_rng(0).poisson(1e6 * propagate(np.exp(1j * CELLS), Z, **OPTICS))


def stated(how, images, live):
    """The images and the options with which a user or a reader tells of missing pixels."""
    return {
        "flat": (images * live, {"flat": 3e4 * live}),
        "flat of NaN": (images * live, {"flat": np.where(live, 3e4, np.nan)}),
        "mask": (np.where(live, images, 2**32 - 1), {"flat": 3e4, "valid": live}),
        "NaN": (np.where(live, images, np.nan), {"flat": 3e4, "valid": live}),
        "markers": (np.where(live, images, -2), {"flat": 3e4}),
    }[how]


@pytest.mark.parametrize("how", ["flat", "flat of NaN", "mask", "NaN", "markers"])
@pytest.mark.parametrize("detector", DETECTORS)
def test_a_projection_is_right_where_it_was_recorded(detector, how):
    live = DETECTORS[detector]
    image, options = stated(how, np.random.default_rng(1).poisson(3e4 * LIGHT), live)
    before = image.copy()
    result = dp.tie(image, [0.04], **options, **BEAM)
    assert np.sqrt(np.mean((result.phase - ROD)[live] ** 2)) < 0.25
    np.testing.assert_array_equal(result.mask, live)
    np.testing.assert_array_equal(image, before)


def test_the_penumbra_of_slits_is_no_matter():
    beam = ndimage.gaussian_filter(1.0 * DETECTORS["slits"], 3)
    image = np.random.default_rng(1).poisson(3e4 * beam * LIGHT)
    phase = dp.tie(image, [0.04], flat=3e4 * beam, **BEAM).phase
    assert np.abs(phase - ROD)[beam > 0.5].mean() < 0.15


@pytest.mark.parametrize("method", ["uniform", "exact", "ctf"])
def test_a_method_that_must_bridge_a_gap_says_so(method):
    live = abs(X - 63) > 3
    with warnings.catch_warnings(action="ignore", category=dp.PhaseWarning):
        bridged = dp.tie(STACK * live, Z, valid=live, method=method, **OPTICS)
        line = dp.tie(STACK * (X != 63), Z, valid=X != 63, method=method, **OPTICS)
        whole = dp.tie(STACK, Z, method=method, **OPTICS)
    assert "missing-pixels" in bridged.codes
    assert "missing-pixels" not in line.codes
    assert relative_error(line.phase, whole.phase) < 0.03


def test_nan_in_one_plane_needs_consent():
    images = STACK.astype(float)
    images[2, 40:52, 55:70] = np.nan
    with pytest.raises(ValueError, match=r"plane 2 has NaN.*valid=True"):
        dp.tie(images, Z, **OPTICS)
    with pytest.warns(dp.PhaseWarning, match="180 pixels of a plane are NaN"):
        result = dp.tie(images, Z, valid=True, **OPTICS)
    assert result.mask is None
    assert relative_error(result.phase, CELLS) < 0.05


def test_a_mask_of_nothing_is_refused():
    with pytest.raises(ValueError, match="no pixel is valid"):
        dp.tie(STACK, Z, valid=np.zeros(SHAPE), **OPTICS)


@given(st.integers(0, 999), st.floats(0.02, 0.6))
def test_an_enclosed_gap_in_a_ramp_is_bridged_exactly(seed, share):
    missing = np.pad(np.random.default_rng(seed).random((9, 12)) < share, 1)
    ramp = np.tensordot([0.3, -1.1], np.indices(missing.shape), 1)
    gaps = Gaps(missing)
    np.testing.assert_allclose(gaps.values(ramp * ~missing), ramp[missing], atol=1e-12)


@pytest.mark.parametrize("how", ["flat", "mask", "NaN"])
def test_a_stack_with_a_gap_through_a_cell(how):
    live = abs(X - 63) > 3
    images, options = stated(how, STACK, live)
    result = dp.tie(images, Z, **options, **OPTICS)
    assert relative_error(result.phase, CELLS, live) < 0.05
    np.testing.assert_array_equal(result.mask, live)
