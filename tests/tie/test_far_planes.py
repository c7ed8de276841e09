import numpy as np
import pytest
from focus_cases import (
    FAR_OPTICS,
    FAR_Z,
    best_solvephase_error,
    bump,
    cell_object,
    noisy_far_stack,
    propagate,
)
from sensor_cases import relative_error

import diffphase as dp

SPOTS = bump((96, 96), (40, 50), 3) + bump((96, 96), (55, 38), 5)


@pytest.mark.parametrize("kind", ["single", "smooth", "absorbing", "cut", "crowded"])
def test_auto_halves_the_peers_best_error(kind):
    images, phase = noisy_far_stack(kind, 128)
    result = dp.tie(images, FAR_Z, **FAR_OPTICS)
    assert (result.method, result.converged) == ("nonlinear", True)
    assert relative_error(result.phase, phase) < best_solvephase_error(images, phase) / 2


def test_a_derivative_warns_of_far_planes():
    with pytest.warns(dp.PhaseWarning, match="too large for a derivative"):
        dp.tie(noisy_far_stack("single", 96)[0], FAR_Z, method="exact", **FAR_OPTICS)


@pytest.mark.parametrize("boundary", ["periodic", "neumann"])
def test_ctf_separates_weak_phase_and_absorption(boundary):
    z, absorption = FAR_Z[3:-2] / 3, 0.01 * bump((96, 96), (50, 55), 4)
    images = propagate(np.exp(0.01j * SPOTS - absorption), z, **FAR_OPTICS)
    result = dp.tie(images, z, method="ctf", boundary=boundary, **FAR_OPTICS)
    assert relative_error(result.phase, 0.01 * SPOTS) < 0.02
    assert relative_error(np.log(result.intensity) / 2, -absorption) < 0.02


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_nonlinear_reads_a_strong_object_from_planes_on_one_side(dtype):
    z, amplitude = FAR_Z[7:11], 1 - 0.3 * SPOTS
    images = propagate(amplitude * np.exp(3j * SPOTS), z, **FAR_OPTICS)
    result = dp.tie(images, z, boundary="periodic", dtype=dtype, **FAR_OPTICS)
    assert relative_error(result.phase, 3 * SPOTS) < 0.01
    assert relative_error(result.intensity, amplitude**2) < 0.01


def test_nonlinear_leaves_out_saturated_pixels():
    z = FAR_Z[2:-2]
    images = np.minimum(propagate(np.exp(2j * SPOTS), z, **FAR_OPTICS), 1.8)
    with pytest.warns(dp.PhaseWarning, match="saturated"):
        result = dp.tie(images, z, saturation=1.8, boundary="periodic", **FAR_OPTICS)
    assert relative_error(result.phase, 2 * SPOTS) < 0.02


@pytest.mark.filterwarnings("ignore:the phase may be off")
def test_images_that_propagation_cannot_explain_are_reported():
    images = noisy_far_stack("single", 64)[0][np.random.default_rng(0).permutation(13)]
    with pytest.warns(dp.PhaseWarning, match="does not explain"):
        assert not dp.tie(images, FAR_Z, iterations=60, **FAR_OPTICS).converged


@pytest.mark.parametrize(("z", "method"), [(0.3e-6, "exact"), (15e-6, "nonlinear")])
def test_one_image_of_a_pure_phase_object(z, method):
    (image,) = propagate(np.exp(0.5j * SPOTS), [z], **FAR_OPTICS)
    result = dp.tie(image, [z], pure_phase=True, **FAR_OPTICS)
    assert result.method == method
    assert relative_error(result.phase, 0.5 * SPOTS) < 0.02


def test_one_far_image_does_not_depend_on_rounding():
    (image,) = propagate(np.exp(0.5j * SPOTS), [15e-6], **FAR_OPTICS)
    solver = dp.TieSolver(image.shape, [15e-6], pure_phase=True, **FAR_OPTICS)
    for jitter in np.random.default_rng(0).normal(1, 1e-15, (3, *image.shape)):
        assert relative_error(solver(jitter * image), 0.5 * SPOTS) < 0.003


@pytest.mark.parametrize(("kind", "z"), [("single", [-15e-6, 15e-6]), ("absorbing", [0, 20e-6])])
def test_two_far_planes_are_enough(kind, z):
    phase, amplitude, frame = cell_object(kind, 96)
    images = propagate(amplitude * np.exp(1j * phase), z, **FAR_OPTICS)[:, *frame]
    assert relative_error(dp.tie(images, z, **FAR_OPTICS).phase, phase[frame]) < 0.01


def test_paganin_gives_a_thickness():
    delta, beta, wavelength = 6e-7, 3e-9, 6.19921e-11
    thickness = 300e-6 * bump((128, 128), (60, 70), 12)
    field = np.exp(-2 * np.pi / wavelength * (1j * delta + beta) * thickness)
    image = propagate(field, [0.05], wavelength, 2e-6)
    result = dp.tie(image, [0.05], energy=20e3, pixel_size=2e-6, delta_beta=delta / beta)
    assert result.method == "paganin"
    assert relative_error(result.thickness(-delta), thickness) < 0.005


def test_voltage_and_medium():
    options = {"shape": (8, 8), "z": [0, 1e-6], "pixel_size": 1e-9}
    assert dp.TieSolver(voltage=300e3, **options).wavelength == pytest.approx(1.9687e-12, rel=1e-4)
    z = [-0.3e-6, 0.3e-6]
    images = propagate(np.exp(1j * SPOTS), z, 650e-9 / 1.33, 0.3e-6)
    result = dp.tie(images, z, medium_index=1.33, **FAR_OPTICS)
    assert relative_error(result.optical_path, SPOTS * 650e-9 / (2 * np.pi)) < 0.01


@pytest.mark.parametrize("focus", [1.3e-6, "auto"])
def test_a_focus_between_planes(focus):
    z = 1e-6 * np.arange(-8.0, 9, 4)
    images = propagate(np.exp(1j * SPOTS), z - 1.3e-6, **FAR_OPTICS)
    result = dp.tie(images, z, focus=focus, **FAR_OPTICS)
    assert result.focus == pytest.approx(1.3e-6, abs=0.2e-6)
    assert relative_error(result.phase, SPOTS) < 0.01
