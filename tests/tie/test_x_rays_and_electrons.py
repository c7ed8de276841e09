import numpy as np
import pytest
from focus_cases import bump, propagate
from scipy import ndimage
from sensor_cases import relative_error

import diffphase as dp
from diffphase import reference

WAVELENGTH, DELTA, RATIO = 1239.842e-9 / 25e3, 4e-7, 350  # at 25 keV
SHAPE = (112, 128)


def bead(scale):
    y, x = np.indices(SHAPE) - np.reshape((50, 70), (2, 1, 1))
    chords = 2 * np.sqrt(np.clip(28**2 - y**2 - x**2, 0, None))
    return scale * ndimage.gaussian_filter(chords, 1.5)


def projection(thickness, z, pixel_size):
    field = np.exp(-2 * np.pi / WAVELENGTH * DELTA * thickness * (1j + 1 / RATIO))
    return propagate(field, z, WAVELENGTH, pixel_size)


@pytest.mark.parametrize("method", ["auto", "nonlinear"])
def test_with_a_flat_air_has_no_thickness_in_any_view(method):
    thicknesses = np.array([bead(scale) for scale in (1e-6, 2.5e-6)])
    flat = 900 * (1 + 0.2 * bump(SHAPE, (30, 40), 50))
    views = flat * np.array([projection(one, [0.04], 2.5e-6) for one in thicknesses])
    options = {"energy": 25e3, "pixel_size": 2.5e-6, "delta_beta": RATIO, "method": method}
    found = dp.tie(views, [0.04], flat=flat, **options).thickness(-DELTA)
    misses = np.abs(found - thicknesses).mean(axis=(1, 2))
    assert (misses < 0.01 * thicknesses.max(axis=(1, 2))).all()


@pytest.mark.filterwarnings("ignore:the phase may be off.*from noise")
def test_auto_leaves_paganin_for_a_far_hologram():
    thickness = 8e-6 * (bump(SHAPE, (50, 60), 2.5) + bump(SHAPE, (62, 75), 4))
    counts = np.random.default_rng(0).poisson(5e4 * projection(thickness, [0.03], 1.2e-7))
    options = {"energy": 25e3, "pixel_size": 1.2e-7, "delta_beta": RATIO}
    result = dp.tie(counts, [0.03], **options)
    assert result.method == "nonlinear"
    assert relative_error(result.thickness(-DELTA), thickness) < 0.15
    with pytest.warns(dp.PhaseWarning, match="too far for Paganin"):
        dp.tie(counts, [0.03], method="paganin", **options)


def test_a_cone_beam_is_a_magnified_parallel_one():
    source, detector = 0.05, 0.2  # so the magnification is 5
    thickness = bead(1e-6)
    image = projection(thickness, [detector / 5], 2.5e-6)
    result = dp.tie(
        image, [detector], energy=25e3, pixel_size=12.5e-6, delta_beta=RATIO, source_distance=source
    )
    assert result.pixel_size == pytest.approx((2.5e-6, 2.5e-6))
    assert relative_error(result.thickness(-DELTA), thickness) < 0.02


def test_an_electron_lens_that_magnifies_and_turns_as_it_defocuses():
    z, centre = 1e-4 * np.array([-2.0, -1, 0, 1, 2]), (np.array(SHAPE) - 1) / 2
    places = np.random.default_rng(0).uniform((20, 20), (92, 108), (14, 2))
    phase = 0.8 * sum(bump(SHAPE, place, 3.5) for place in places)
    images = propagate(np.exp((1j - 0.1) * phase), z, 1.9687e-12, 4e-9)
    zooms, turns = 1 + 60 * z, 50 * z
    y, x = np.indices(SHAPE) - centre[:, None, None]
    for image, zoom, turn in zip(images, zooms, turns, strict=True):
        source = (x + 1j * y) * np.exp(-1j * turn) / zoom
        at = [source.imag + centre[0], source.real + centre[1]]
        image[:] = ndimage.map_coordinates(image, at, order=5, mode="grid-wrap")
    counts = np.random.default_rng(0).poisson(2e4 * images)
    result = dp.tie(counts, z, voltage=300e3, pixel_size=4e-9)
    # The plane in focus, against which they are given, shows too little to be placed as well.
    assert np.ptp((result.magnification / zooms)[z != 0]) < 0.002
    assert result.rotation == pytest.approx(turns, abs=0.002)
    assert relative_error(result.phase, phase) < 0.08


@pytest.mark.parametrize(("dtype", "tolerance"), [("float64", 1e-9), ("float32", 1e-3)])
@pytest.mark.parametrize("shape", [(40, 64), (37, 51)])
def test_paganin_matches_the_reference(shape, dtype, tolerance):
    image = ndimage.gaussian_filter(np.random.default_rng(0).uniform(0.5, 1, shape), 1.5)
    spacing, mirrored = (3e-6, 2e-6), np.pad(image, [(0, n) for n in shape], "symmetric")
    expected = reference.paganin_phase(mirrored, spacing, WAVELENGTH, 0.02, RATIO)
    options = {"wavelength": WAVELENGTH, "pixel_size": spacing, "delta_beta": RATIO}
    found = dp.tie(image, [0.02], flat=1, method="paganin", dtype=dtype, **options).phase
    np.testing.assert_allclose(found, expected[: shape[0], : shape[1]], atol=tolerance)


@pytest.mark.filterwarnings("ignore::diffphase.PhaseWarning")
@pytest.mark.parametrize("photons", [500, 5e4])
def test_paganins_error_is_what_two_exposures_differ_by(photons):
    light = photons * projection(bead(2e-6), [0.04], 2.5e-6)
    options = {"energy": 25e3, "pixel_size": 2.5e-6, "delta_beta": RATIO, "flat": photons}
    one, other = (
        dp.tie(np.random.default_rng(seed).poisson(light), [0.04], **options) for seed in (0, 1)
    )
    assert one.error == pytest.approx(np.std(one.phase - other.phase) / np.sqrt(2), rel=0.25)
