"""Flaws of the optics that are stated, or that the fit finds: each against Abbe's sum."""

import numpy as np
import pytest
from focus_cases import bump, cell_object, propagate
from scipy import ndimage
from sensor_cases import relative_error

import diffphase as dp

WIDE, _, FRAME = cell_object("single", 96)
WIDE = (
    WIDE
    + 0.1
    * ndimage.gaussian_filter(np.random.default_rng(0).normal(size=WIDE.shape), 1.2)
    * 4
    * WIDE
)
CELL, Z = WIDE[FRAME], 2e-6 * np.arange(-2, 3)
SCOPE = {"wavelength": 550e-9, "pixel_size": 0.2e-6, "objective_na": 0.7, "condenser_na": 0}


def stack(z=Z, waves=0.0, tilt=(0.0, 0.0), blur=0.0, phase=WIDE, seed=0):
    bends = 550e-9 * np.fft.fftfreq(len(phase), 0.2e-6)
    sines = np.hypot(bends[:, None] + tilt[0], bends + tilt[1])
    rho, axial = sines / 0.7, np.sqrt(np.maximum(1 - sines**2, 0)) / 550e-9
    delays = np.multiply.outer(z, axial) + waves * 5**0.5 * 6 * (rho**4 - rho**2)
    field = np.fft.fft2(np.exp((1j - 0.01) * phase)) * (rho <= 1) * np.exp(2j * np.pi * delays)
    light = ndimage.gaussian_filter(abs(np.fft.ifft2(field)) ** 2, (0, blur, blur))
    return np.random.default_rng(seed).poisson(5e4 * light[:, *FRAME])


@pytest.mark.filterwarnings("ignore:the phase may be off.*from noise")
@pytest.mark.parametrize(
    ("flaw", "stated"),
    [
        ({"waves": 0.25}, {"spherical_waves": 0.25}),
        ({"tilt": (0.05, -0.08)}, {"beam_tilt": (0.05, -0.08)}),
        ({"blur": 1.2}, {"detector_blur": 1.2}),
    ],
)
def test_a_stated_flaw_is_undone(flaw, stated):
    assert relative_error(dp.tie(stack(**flaw), Z, **SCOPE, **stated).phase, CELL) < 0.03
    faint = stack(**flaw, phase=0.2 * WIDE)
    linear = dp.tie(faint, Z, method="ctf", level=CELL < 1e-3, **SCOPE, **stated)
    assert relative_error(linear.phase, 0.2 * CELL) < 0.15


def test_spherical_aberration_is_found():
    result = dp.tie(stack(waves=0.2), Z, **SCOPE)
    cs = -0.2 * 24 * 5**0.5 * 550e-9 / 0.7**4
    assert result.spherical_aberration == pytest.approx(cs, rel=0.5)
    assert relative_error(result.phase, CELL) < 0.07  # 15% if it is not looked for


def test_a_tilted_beam_is_found():
    result = dp.tie(stack(tilt=(0.02, -0.03)), Z, **SCOPE)
    assert result.shifts == pytest.approx(np.outer(Z, (0.02, -0.03)) / 0.2e-6, abs=0.2)
    assert relative_error(result.phase, CELL) < 0.03


def test_without_calibration_a_move_with_z_is_a_wedge():
    wedge = 2 * np.pi * 0.2e-6 / 550e-9 * np.tensordot((0.02, -0.03), np.indices(CELL.shape), 1)
    result = dp.tie(stack(tilt=(0.02, -0.03)), Z, calibrate=False, method="nonlinear", **SCOPE)
    assert not result.shifts.any()
    assert relative_error(result.phase, CELL + wedge) < 0.2


@pytest.mark.parametrize("warm_start", [False, True])
def test_a_time_lapse_follows_its_focus(warm_start):
    drifts = 1e-6 * np.array([0, 0.6, 1.2])
    stacks = [stack(Z - drift, seed=seed) for seed, drift in enumerate(drifts)]
    result = dp.tie(stacks, Z, warm_start=warm_start, **SCOPE)
    assert result.focus == pytest.approx(drifts, abs=0.15e-6)
    assert max(relative_error(phase, CELL) for phase in result.phase) < 0.03


def test_a_sound_microscope_is_given_no_flaw():
    result = dp.tie(stack(), Z, **SCOPE)
    assert np.abs(result.shifts).max() < 0.05
    assert result.z == pytest.approx(Z, abs=0.03e-6)
    assert abs(result.focus) < 0.05e-6
    assert abs(result.spherical_aberration) < 3e-6  # 0.02 waves


@pytest.mark.parametrize("method", ["ctf", "auto"])
def test_atoms_stand_up_behind_an_electron_lens(method):
    sites = np.random.default_rng(0).uniform(14, 114, (40, 2))
    atoms = 0.1 * sum(bump((128, 128), site, 2.2) for site in sites)
    z, wavelength, cs = 1e-9 * np.arange(-70.0, -15, 9), 1.9687e-12, 0.6e-3
    squares = np.add.outer(*[np.fft.fftfreq(128, 0.03e-9) ** 2] * 2)
    lens = np.exp(-0.5j * np.pi * cs * wavelength**3 * squares**2) * (squares < 8e9**2)
    light = propagate(np.fft.ifft2(np.fft.fft2(np.exp(1j * atoms)) * lens), z, wavelength, 0.03e-9)
    options = {"voltage": 300e3, "pixel_size": 0.03e-9, "boundary": "periodic", "method": method}
    counts = np.random.default_rng(1).poisson(1e5 * light)
    result = dp.tie(counts, z, spherical_aberration=cs, objective_na=8e9 * wavelength, **options)
    assert relative_error(result.phase, atoms) < 0.2


def test_each_plane_may_have_its_own_source_distance():
    source = 1e-3 * np.array([20, 21, 23, 26])
    detector, wavelength = 1.0 - source, 1.239842e-6 / 17e3
    pixels = (
        3e-6 * source
    )  # in the object's plane, since the detector stays a metre from the source
    images, phases = [], []
    for near, far, pixel in zip(source, detector, pixels, strict=True):
        y, x = (np.indices((256, 256)) - 127.5) * pixel / pixels[0]
        phase = -np.exp(-(x**2 + y**2) / 9**2) - 0.7 * np.exp(-((x - 16) ** 2 + (y + 11) ** 2) / 25)
        images.append(propagate(np.exp((1j + 1 / 200) * phase), [near * far], wavelength, pixel)[0])
        phases.append(phase)
    options = {"energy": 17e3, "pixel_size": 3e-6, "delta_beta": 200, "flat": 1}
    result = dp.tie(images, detector, source_distance=source, **options)
    assert result.pixel_size == pytest.approx((pixels[0],) * 2)
    assert relative_error(result.phase, phases[0]) < 0.05


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"beam_tilt": (5, 0)}, "radians"),
        ({"detector_blur": -1}, "positive"),
        ({"detector_blur": 1, "method": "exact"}, "for ctf and nonlinear"),
        ({"spherical_waves": 0.1, "objective_na": None}, "needs objective_na"),
        ({"source_distance": [0.1, 0.2]}, "one for each of 5 planes"),
    ],
)
def test_a_mistake_is_named(options, cause):
    with pytest.raises(ValueError, match=cause):
        dp.TieSolver((96, 96), Z, **SCOPE | options)
