import numpy as np
import pytest
from focus_cases import bump, mirrored_stack, propagate, smooth_object
from hypothesis import given
from hypothesis import strategies as st
from sensor_cases import disc, relative_error

import diffphase as dp
from diffphase import reference

OPTICS = {"wavelength": 550e-9, "pixel_size": 1e-6}
Z = np.array([-1e-6, 0, 1e-6])
PHASE, AMPLITUDE = smooth_object()
FIELD = AMPLITUDE * np.exp(1j * PHASE)
IMAGES = mirrored_stack(FIELD, Z, **OPTICS)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_exact_with_half_amplitude_contrast(dtype):
    result = dp.tie(IMAGES, Z, dtype=dtype, **OPTICS)
    assert (result.method, result.converged, result.mask) == ("exact", True, None)
    assert result.phase.dtype == dtype
    assert relative_error(result.phase, PHASE) < 0.005


@pytest.mark.parametrize("boundary", ["periodic", "neumann"])
@pytest.mark.parametrize("shape", [(64, 64), (61, 83), (96, 50)])
@pytest.mark.parametrize(
    ("method", "tolerance"), [("uniform", 1e-9), ("teague", 1e-3), ("exact", 1e-3)]
)
def test_matches_the_reference(method, tolerance, shape, boundary):
    y, x = 2 * np.pi * (np.indices(shape) + 0.5) / np.reshape(shape, (2, 1, 1))
    intensity = (1 + 0.4 * np.cos(y) * np.cos(2 * x)) ** 2
    source = np.cos(3 * y) * np.cos(x) + np.cos(2 * x) + (boundary == "periodic") * np.sin(x + y)
    spacing = (1.5, 1.0)
    expected = getattr(reference, f"tie_{method}")(intensity, source, spacing)
    change = -source * 0.55 * 0.1 / (2 * np.pi)
    result = dp.tie(
        [intensity - change, intensity + change],
        [-1e-7, 1e-7],
        wavelength=0.55e-6,
        pixel_size=np.multiply(spacing, 1e-6),
        method=method,
        boundary=boundary,
        regularization=None,
    )
    assert relative_error(result.phase, expected) < tolerance


@pytest.mark.parametrize(
    "z", [[0, 1], [-1, 1], [2, 0, -1], [1, 2, 3.5], [-3, -1], [4, -2, 1, 0.5, -5]]
)
def test_any_arrangement_of_planes(z):
    z = 0.5e-6 * np.array(z)
    assert (
        relative_error(dp.tie(mirrored_stack(FIELD, z, **OPTICS), z, **OPTICS).phase, PHASE) < 0.005
    )


@pytest.mark.parametrize("pixel_size", [(3e-6, 1e-6), (0.7e-6, 5e-6)])
def test_pixels_need_not_be_square(pixel_size):
    optics = {**OPTICS, "pixel_size": pixel_size}
    result = dp.tie(mirrored_stack(FIELD, Z, **optics), Z, **optics)
    assert relative_error(result.phase, PHASE) < 0.005
    assert result.iterations < 15


def test_dirichlet_values_recover_a_tilt_that_leaves_the_frame():
    phase = 6 * bump((256, 256), (70, 150), 30)
    amplitude = 1 - 0.4 * bump((256, 256), (130, 110), 20)
    frame = np.s_[80:176, 70:190]
    images = propagate(amplitude * np.exp(1j * phase), Z, **OPTICS)[:, *frame]
    result = dp.tie(images, Z, boundary="dirichlet", boundary_values=phase[frame], **OPTICS)
    np.testing.assert_allclose(result.phase, phase[frame], atol=0.005)


@pytest.mark.parametrize("method", ["uniform", "teague", "exact"])
def test_dirichlet_keeps_the_ground_at_zero(method):
    phase = bump((80, 90), (35, 50), 7)
    images = propagate(np.exp(1j * phase), Z, **OPTICS)
    result = dp.tie(images, Z, boundary="dirichlet", method=method, **OPTICS)
    np.testing.assert_allclose(result.phase, phase, atol=0.002)


def stopped_images(stop, offset=0.0):
    y, x = np.indices(stop.shape) / 160
    phase = 2 * x * x + x * y - y + bump(stop.shape, (70, 90), 10)
    field = stop * (1 + 0.3 * np.sin(7 * x) * np.cos(9 * y)) * np.exp(1j * phase)
    return propagate(field, Z, **OPTICS) + offset, phase


def test_light_crossing_a_stop_gives_the_boundary_condition():
    radius = np.hypot(*(np.indices((160, 160)) - 79.5))
    images, phase = stopped_images((1 - np.tanh((radius - 64) / 1.5)) / 2)
    result = dp.tie(images, Z, **OPTICS)
    assert relative_error(result.phase, phase, radius < 60) < 0.005
    assert not result.phase[~result.mask].any()
    assert abs(result.phase[result.mask].mean()) < 1e-12


@pytest.mark.parametrize("offset", [0.0, 0.1])
def test_a_stop_is_found_despite_specks_and_a_camera_offset(offset):
    stop = disc(160, 128)
    images, _ = stopped_images(stop, offset)
    images[:, 3:6, 3:6] = 1
    images[:, 80:83, 60:63] = offset
    assert np.array_equal(dp.tie(images, Z, **OPTICS).mask, stop)


def test_each_lit_region_has_its_own_piston():
    y, x = np.indices((160, 160)) - 79.5
    amplitude = (1 - np.tanh((np.hypot(y, np.abs(x) - 40) - 30) / 1.5)) / 2
    images, phase = stopped_images(amplitude)
    stop = amplitude > 0.3
    result = dp.tie(images, Z, field_stop=stop, **OPTICS)
    for half in (np.s_[:, :80], np.s_[:, 80:]):
        assert abs(result.phase[half].sum()) < 1e-9
        assert relative_error(result.phase[half], phase[half], stop[half]) < 0.05


def test_an_absorbing_object_is_no_stop():
    amplitude = 1 - 0.7 * bump((96, 128), (50, 60), 20)
    assert (
        dp.tie(mirrored_stack(amplitude * np.exp(1j * PHASE), Z, **OPTICS), Z, **OPTICS).mask
        is None
    )


def test_regularization_is_the_period_that_is_halved():
    wave = np.broadcast_to(0.1 * np.cos(2 * np.pi * (np.arange(128) + 0.5) / 32), (16, 128))
    images = propagate(np.exp(1j * wave), Z, **OPTICS)
    result = dp.tie(images, Z, regularization=32e-6, **OPTICS)
    assert result.regularization == pytest.approx(32e-6)
    np.testing.assert_allclose(result.phase, wave / 2, atol=1e-4)


@pytest.mark.filterwarnings("ignore:the phase may be off")
def test_the_default_regularization_follows_the_noise():
    phase = sum(bump((256, 256), centre, 4) for centre in [(60, 80), (150, 190), (200, 70)])
    clean, ground = propagate(np.exp(1j * phase), 3 * Z, **OPTICS), phase < 1e-3
    assert dp.tie(clean, 3 * Z, **OPTICS).regularization is None
    gains, heights = [], []
    for seed in range(5):
        images = np.random.default_rng(seed).poisson(5000 * clean).astype(np.uint16)
        default, raw = (
            dp.tie(images, 3 * Z, regularization=r, **OPTICS).phase for r in ("auto", None)
        )
        gains.append(raw[ground].std() / default[ground].std())
        heights.append(default[60, 80] - np.median(default[45:76, 65:96]))
    assert np.median(gains) > 3
    assert np.median(heights) == pytest.approx(1, abs=0.1)


@given(st.permutations(range(4)), st.floats(-3, 3), st.floats(-6, 6), st.integers(0, 99))
def test_order_units_and_drifting_flux_do_not_matter(order, length_power, light_power, seed):
    z = np.array([-2, 0, 0.7, 3]) * 1e-6
    images = mirrored_stack(FIELD[::2, ::2], z, **OPTICS)
    expected = dp.tie(images, z, **OPTICS).phase
    gains = 10**light_power * np.random.default_rng(seed).uniform(0.8, 1.2, (4, 1, 1))
    unit = 10**length_power
    optics = {name: unit * length for name, length in OPTICS.items()}
    np.testing.assert_allclose(
        dp.tie((gains * images)[order], unit * z[order], **optics).phase, expected, atol=1e-6
    )


def test_a_batch_is_its_stacks():
    solver = dp.TieSolver(PHASE.shape, Z, threads=2, **OPTICS)
    batch = np.stack([IMAGES, IMAGES[::-1], IMAGES[:, ::-1]])[np.newaxis]
    expected = np.stack([solver(stack) for stack in batch[0]])[np.newaxis]
    out = np.empty_like(expected)
    assert solver(batch, out=out) is out
    assert np.array_equal(out, expected)
    assert np.array_equal(solver.solve(batch).phase, expected)


def test_no_convergence_is_reported():
    with pytest.warns(dp.PhaseWarning, match="did not converge in 1 iter"):
        assert not dp.tie(IMAGES, Z, iterations=1, **OPTICS).converged


@pytest.mark.parametrize(
    ("images", "options", "message"),
    [
        (IMAGES * [[[1]], [[np.nan]], [[1]]], {}, "plane 1 has NaN"),
        (IMAGES * [[[1]], [[1]], [[0]]], {}, "plane 2 is dark"),
        (np.stack([IMAGES, 0 * IMAGES]), {}, r"stack \[1\] of the batch"),
        (IMAGES[:2], {}, "3 values of z"),
        (IMAGES.T, {}, "planes before the rows"),
        ([IMAGES[0], IMAGES[1], IMAGES[2, 1:]], {}, "differ in shape"),
        (IMAGES, {"z": [0, 1e-6, 1e-6]}, "equal z values"),
        (IMAGES, {"z": [-1, 0, 1]}, "all in metres"),
        (IMAGES, {"wavelength": 550}, "all in metres"),
        (IMAGES, {"wavelength": None}, "exactly one of"),
        (IMAGES, {"pixel_size": 0}, "positive"),
        (IMAGES, {"method": "fft"}, "choose from auto"),
        (IMAGES, {"regularization": 1e-9}, "longest period"),
        (IMAGES, {"field_stop": np.zeros(PHASE.shape)}, "no light"),
        (IMAGES, {"boundary_values": 0}, "needs boundary='dirichlet'"),
        (IMAGES, {"method": "paganin"}, "needs delta_beta"),
        (IMAGES[0], {"z": [1e-6]}, "one image is not enough"),
    ],
)
def test_bad_input_is_named(images, options, message):
    with pytest.raises(ValueError, match=message):
        dp.tie(images, **{"z": Z, **OPTICS, **options})


def test_flicker_under_dirichlet_is_reported():
    phase = bump((80, 90), (35, 50), 7)
    images = propagate(np.exp(1j * phase), Z, **OPTICS) * [[[1]], [[1]], [[1.01]]]
    with pytest.warns(dp.PhaseWarning, match="match_flux=True"):
        dp.tie(images, Z, boundary="dirichlet", **OPTICS)
    matched = dp.tie(images, Z, boundary="dirichlet", match_flux=True, **OPTICS)
    np.testing.assert_allclose(matched.phase, phase, atol=0.002)


def test_a_noisy_gaussian_beam_raises_no_doubt():
    beam = bump((95, 121), (47, 60), 35) * np.exp(1j * bump((95, 121), (45, 65), 7))
    images = np.random.default_rng(0).poisson(3e4 * propagate(beam, 8 * Z, **OPTICS))
    assert dp.tie(images, 8 * Z, **OPTICS).warnings == ()
