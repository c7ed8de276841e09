import numpy as np
import pytest
import tifffile
from preparation_stacks import UNEVEN_Z, photographed, propagate, specimen

from diffphase._tie.preparation import Preparation

KINDS = ["texture", "cell", "cells", "discs"]


def registered(stack, z):
    return Preparation(stack.shape[1:], len(z), "f8", register=True)(stack, z)


def drifts(count):
    return np.random.default_rng(5).uniform(-5, 5, (count, 2))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("microns", [(-2, 2), (-3, 0, 3), (0, 2, 4, 8), (-10, -5, 0, 5, 10)])
def test_drift_of_a_noisy_phase_object_is_measured_through_focus(kind, microns):
    z = np.array(microns) * 1e-6
    truth = drifts(len(z))
    stack = photographed(propagate(np.exp(1j * specimen(kind, 3)), z, truth), 3000)
    prepared = registered(stack, z)
    error = (prepared.shifts - truth)[z != 0]  # in focus there is nothing to see
    assert np.abs(error - error.mean(axis=0)).max() < 0.25
    assert prepared.warnings == []


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("z", [UNEVEN_Z, np.array([-3e-6, 0, 3e-6])], ids=["13", "3"])
def test_an_aligned_stack_is_not_touched(kind, z):
    stack = photographed(propagate(np.exp(1j * specimen(kind, 4)), z), 3000)
    prepared = registered(stack, z)
    assert not prepared.shifts.any()
    assert prepared.unreliable is None


def test_planes_far_from_focus_are_registered():
    truth = drifts(13)
    stack = photographed(propagate(np.exp(1j * specimen("cell", 3)), UNEVEN_Z, truth), 3000)
    error = (registered(stack, UNEVEN_Z).shifts - truth)[UNEVEN_Z != 0]
    assert np.abs(error - np.median(error, axis=0)).max() < 0.6


def test_moved_planes_equal_those_that_never_drifted_in_any_order_and_unit():
    z = np.array([-2e-6, 0, 2e-6])
    field = np.exp((0.5j - 0.3) * specimen("texture", 3))
    truth = np.array([(3.4, -6.7), (0, 0), (-12.2, 0.6)])
    stack = propagate(field, z, truth)
    before = stack.copy()
    prepared = registered(stack, z)
    np.testing.assert_array_equal(stack, before)
    np.testing.assert_allclose(prepared.shifts, truth, atol=0.03)
    outside = np.zeros(stack.shape, bool)
    outside[0, -3:] = outside[0, :, :7] = outside[2, :12] = outside[2, :, -1:] = True
    np.testing.assert_array_equal(prepared.unreliable, outside)
    assert (prepared.images - propagate(field, z))[~outside].std() < 0.01 * stack.std()
    order = [2, 0, 1]
    shuffled = registered(stack[order], 1e6 * z[order])
    np.testing.assert_allclose(shuffled.images, prepared.images[order], atol=1e-12)


def test_saturated_pixels_move_with_their_plane():
    z = np.array([0, 1e-6])
    stack = propagate(np.exp(-0.5 * specimen("texture", 3)), z, [(0, 0), (4, -3)])
    stack[1, 80:83, 90:93] = 3
    mask = Preparation(stack.shape[1:], len(z), "f8", register=True, saturation=3)(
        stack, z
    ).unreliable
    assert np.argwhere(mask[1, :150, 5:]).mean(axis=0).tolist() == [77, 89]


def test_planes_of_pure_noise_are_left_with_a_warning():
    prepared = registered(photographed(np.ones((3, 128, 128)), 1000), [-1, 0, 1])
    assert not prepared.shifts.any()
    assert "too little detail" in prepared.warnings[0]


def test_a_measured_pair(data_folder):
    stack = np.array([tifffile.imread(data_folder / "hela" / f"I{name}.tif") for name in "0z"])
    assert not registered(stack, [0, 2.5e-6]).shifts.any()
    apart = np.array([stack[0, 400:800, 400:800], stack[1, 397:797, 405:805]])
    np.testing.assert_allclose(registered(apart, [0, 2.5e-6]).shifts[1], (3, -5), atol=0.3)
