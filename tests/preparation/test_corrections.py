import pickle
import subprocess
import sys

import numpy as np
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st
from preparation_stacks import UNEVEN_Z, photographed, propagate, specimen
from scipy import ndimage

from diffphase._tie.preparation import Preparation

Z = np.array([-3e-6, 0, 3e-6])
CLEAN = 1000 * propagate(np.exp(1j * specimen("cell", 3)), Z)
CLEAN.flags.writeable = False
SHAPE = CLEAN.shape[1:]


def prepare(stack, dtype="float64", **options):
    return Preparation(stack.shape[1:], len(stack), dtype, **options)(stack, np.arange(len(stack)))


def changed(index, value):
    stack = CLEAN.copy()
    stack[index] = value
    return stack


@pytest.mark.parametrize("kind", ["texture", "cell", "cells", "discs"])
@pytest.mark.parametrize("strength", [1j, 3j, -2])
def test_fringes_caustics_and_edges_are_left_alone(kind, strength):
    stack = propagate(np.exp(strength * specimen(kind, 3)), UNEVEN_Z)
    assert np.mean(prepare(stack).images != stack) < 2e-5


@given(st.floats(3, 30), st.floats(0.3, 3), st.floats(0, 1), st.sampled_from([0.0, 0.5, 3.0]))
def test_hard_edges_at_any_slant_are_left_alone(radius, stretch, offset, inside):
    y, x = np.indices((64, 64)) - 31 - offset
    stack = np.where(np.hypot(y, x * stretch + 0.2 * y) < radius * max(stretch, 1), inside, 1)[None]
    np.testing.assert_array_equal(prepare(stack + 0.01).images, stack + 0.01)


@pytest.mark.parametrize("photons", [0.3, 5, 100])
def test_shot_noise_is_left_alone(photons):
    stack = photographed(CLEAN / 1000, photons)
    assert np.mean(prepare(stack).images != stack) < 1e-4


@pytest.mark.parametrize("pattern", ["hela/I?.tif", "microlens/I?.tiff"])
def test_measured_stacks_are_left_alone(data_folder, pattern):
    stack = np.array([tifffile.imread(path) for path in sorted(data_folder.glob(pattern))])
    prepared = prepare(stack)
    np.testing.assert_array_equal(prepared.images, stack)
    assert prepared.warnings == []


@pytest.mark.parametrize("planes", [1, slice(None)])
@pytest.mark.parametrize("value", [0, 2000, 60000])
def test_hot_and_dead_pixels_are_replaced(planes, value):
    rows, columns = [0, 0, 1, 40, 42, 80, 85, 159, 20, 20], [0, 50, 9, 30, 31, 96, 110, 191, 7, 8]
    stack = changed((planes, rows, columns), value)
    before = stack.copy()
    np.testing.assert_allclose(prepare(stack).images, CLEAN, atol=10)
    np.testing.assert_array_equal(stack, before)
    np.testing.assert_array_equal(prepare(stack, hot_pixels=False).images, stack)


def test_a_hot_pixel_hidden_by_fringes_is_mended_with_the_other_planes():
    stack = np.full((2, 64, 64), 1000.0)
    stack[1, 20:40, 20:40] += 200 * np.cos(np.arange(20))
    truth = stack.copy()
    stack[:, 30, 30] += 400
    np.testing.assert_allclose(prepare(stack).images, truth, atol=5)


@pytest.mark.parametrize("frames", [1, 3, 5])
def test_dark_and_flat_are_undone(frames):
    rng = np.random.default_rng(0)
    count = 3 if frames == 3 else 1  # three are one a plane; five are averaged
    dark = rng.uniform(90, 110, (count, *SHAPE))
    gain = rng.uniform(0.9, 1.1, (count, *SHAPE)) * np.linspace(0.3, 1, SHAPE[1])
    gain[:, 50, 60] = gain[:, 100:102, 20:22] = gain[:, :, 5] = 0
    scatter = (np.arange(5) - 2.0)[:, None, None] if frames == 5 else 0
    preparation = Preparation(SHAPE, 3, "f4", dark=dark + scatter, flat=dark + 500 * gain - scatter)
    images = pickle.loads(pickle.dumps(preparation))(CLEAN * gain + dark, Z).images
    assert images.dtype == np.float32
    ratio = images / CLEAN
    np.testing.assert_allclose(ratio / np.median(ratio, (1, 2), keepdims=True), 1, atol=5e-3)


def test_a_flat_keeps_the_edge_of_a_field_stop_and_the_darkness_beyond():
    y, x = np.indices(SHAPE)
    rng = np.random.default_rng(0)
    stop = ndimage.gaussian_filter(1.0 * (np.hypot(y - 80, x - 96) < 70), 2)
    gain = 1 + 0.2 * x / SHAPE[1]
    flat = 1000 * stop * gain + rng.normal(0, 1, SHAPE)
    images = prepare(CLEAN * stop * gain + rng.normal(0, 1, CLEAN.shape), flat=flat).images
    images *= CLEAN[:, 80, 96].sum() / images[:, 80, 96].sum()
    np.testing.assert_allclose(images, CLEAN * stop, atol=110)
    assert images[:, stop < 1e-4].max() < 6


def test_crop_comes_first_and_any_layout_is_taken():
    stack = np.asfortranarray(changed((0, 0, 0), np.nan).astype(">f4"))
    preparation = Preparation(SHAPE, 3, "f8", crop=((10, 100), (5, 60)), dark=7)
    images = preparation(stack, Z).images
    assert images.flags.c_contiguous
    assert preparation.output_shape == (90, 55)
    np.testing.assert_array_equal(images, stack[:, 10:100, 5:60].astype(float) - 7)


@pytest.mark.parametrize(
    ("dtype", "top", "stated"),
    [
        ("u1", 255, None),
        ("u2", 4095, None),
        ("f4", 4095, None),
        ("u2", 65520, None),
        ("u2", 3000, 3000),
    ],
)
def test_saturated_pixels_are_marked(dtype, top, stated):
    stack = np.minimum(CLEAN / 1080 * top, top).astype(dtype)
    prepared = prepare(stack, saturation=stated)
    np.testing.assert_array_equal(prepared.unreliable, stack == top)
    assert "saturated" in prepared.warnings[0]


def test_a_clean_stack_costs_no_copy_and_has_nothing_to_report():
    prepared = prepare(CLEAN)
    assert np.shares_memory(prepared.images, CLEAN)
    assert prepared[1:] == (None, None, [], None, False)


def test_slightly_negative_pixels_become_zero():
    stack = changed(np.s_[:, :30], np.random.default_rng(0).normal(0, 10, (30, SHAPE[1])))
    np.testing.assert_array_equal(prepare(stack, hot_pixels=False).images, np.maximum(stack, 0))
    assert stack.min() < 0


@pytest.mark.parametrize(
    ("stack", "options", "message"),
    [
        (changed((2, 3, 4), np.nan), {}, "plane 2 has NaN.*row 3, column 4"),
        (changed(1, 0), {}, "plane 1 is dark"),
        (changed(1, np.random.default_rng(0).normal(size=SHAPE)), {}, "plane 1 is dark"),
        (changed(np.s_[2, :20], -800), {}, "plane 2 has negative"),
        (CLEAN - 1000, {}, "negative|dark"),
        (CLEAN, {"dark": 2000}, "negative"),
        (CLEAN * 1e40, {"dtype": "float32"}, "rescale"),
        (CLEAN, {"dark": CLEAN[0], "flat": CLEAN[0] / 9}, "swapped"),
        (CLEAN, {"flat": CLEAN[0].T}, "flat has shape"),
        (CLEAN, {"dark": CLEAN * np.nan}, "dark has NaN"),
        (CLEAN, {"crop": ((0, 999), (0, 9))}, "within"),
        (CLEAN, {"crop": (0, 9, 0, 9)}, "crop must be"),
        (CLEAN, {"saturation": -1}, "positive"),
    ],
)
def test_bad_input_is_refused(stack, options, message):
    with pytest.raises(ValueError, match=message):
        prepare(stack, **options)


def test_the_default_path_does_not_load_scipy():
    script = (
        "import sys, numpy as np\n"
        "from diffphase._tie.preparation import Preparation\n"
        "stack = np.ones((2, 16, 16)); stack[0, 5, 5] = 9\n"
        "assert Preparation((16, 16), 2, 'f4')(stack, [0, 1]).images.max() == 1\n"
        "assert 'scipy' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", script], check=True)
