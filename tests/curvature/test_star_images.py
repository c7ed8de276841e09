"""Curvature sensing on simulated, ray-traced and on-sky pairs."""

import numpy as np
import pytest
from astropy.io import fits
from command_runs import run, succeed
from star_images import aberration, error_of, star_pair, telescope

import diffphase as dp

SMALL = telescope("clear")
FLAGS = "--diameter 15cm --focal-length 1.2m --offset 2.5mm --pixel-size 9um --wavelength 650nm"


def astigmatism_and_coma(y, x):
    return 0.5 * 6**0.5 * (x * x - y * y) - 0.3 * 8**0.5 * (3 * (x * x + y * y) - 2) * y


@pytest.fixture(scope="module")
def pair():
    return star_pair(astigmatism_and_coma, SMALL)


def test_the_command_gives_sign_orientation_and_size(pair, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    intra, extra = np.pad(pair[0], [(90, 0), (5, 40)], constant_values=50), pair[1] + 1000
    intra[[3, 130, 131], [7, 50, 60]] = 1e6  # cosmic rays
    fits.writeto("intra.fits", intra)
    fits.writeto("extra.fits", extra)
    done = succeed(f"curvature *.fits {FLAGS} -o out.npy --plot out.png")
    assert "intra: intra.fits" in done.out
    assert not done.err
    found = [float(line.split()[-2]) for line in done.out.splitlines() if line.startswith("  Z")]
    truth = np.array([0, 0, 0.5, -0.3, 0, 0, 0, 0])
    np.testing.assert_allclose(found, truth * 650 / (2 * np.pi), atol=1.5)
    phase = np.load("out.npy")
    np.testing.assert_allclose(dp.zernike_coefficients(phase, phase != 0, 11)[3:], truth, atol=0.02)
    assert (tmp_path / "out.png").stat().st_size > 10_000
    assert "two images" in run(f"curvature intra.fits {FLAGS}").err


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "rms", "ripple", "flaws", "limit"),
    [
        ("fast", 2, 0, {}, 0.03),
        ("slow", 1, 2, {"spiders": 0.02, "shading": 0.1, "seeing": 3}, 0.05),
        ("slow", 10, 0, {"seeing": 6}, 0.02),
    ],
)
def test_imperfect_telescopes_are_read_without_a_warning(name, rms, ripple, flaws, limit):
    optics = telescope(name)
    delay = aberration(rms, 2, optics["obstruction"], ripple)
    result = dp.curvature(*star_pair(delay, optics, **flaws), **optics)
    error, size = error_of(result, delay)
    assert result.converged
    assert error < limit * size
    assert result.error > error / 3
    pixel = np.degrees(optics["pixel_size"] / optics["focal_length"]) * 3600
    assert result.seeing_arcsec / pixel == pytest.approx(flaws.get("seeing", 2), rel=0.3)


def test_a_faint_star_warns_and_knows_its_error():
    images = star_pair(lambda y, x: 0.3 * astigmatism_and_coma(y, x), SMALL, photons=1e4)
    with pytest.warns(dp.PhaseWarning, match="noise"):
        result = dp.curvature(*images, **SMALL)
    error, _ = error_of(result, lambda y, x: 0.3 * astigmatism_and_coma(y, x))
    assert error / 3 < result.error < 3 * error
    assert "noisy" in result.codes
    assert result.background == pytest.approx(50, abs=1)


def test_two_images_from_one_side_are_reported(pair):
    again = star_pair(astigmatism_and_coma, SMALL, seed=1)[0]
    with pytest.warns(dp.PhaseWarning):
        result = dp.curvature(pair[0], again, **SMALL)
    assert isinstance(result, dp.CurvatureResult)
    assert "one-sided" in result.codes


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"intra": np.zeros((80, 80))}, "no ring .* intra"),
        ({"extra": np.random.default_rng(0).poisson(50, (80, 80))}, "no ring .* extra"),
        ({"intra": np.full((80, 80), np.nan)}, "NaN"),
        ({"intra": np.ones((80, 80, 3))}, "one grey image"),
        ({"offset": 2.5}, "metres"),
        ({"offset": 5e-3}, "from the focus to one image"),
        ({"offset": -2.5e-3}, "positive"),
        ({"wavelength": 650}, "wavelength is in metres"),
        ({"obstruction": 35}, "below 1"),
    ],
)
def test_bad_input_is_refused(pair, change, message):
    with pytest.raises(ValueError, match=message):
        dp.curvature(**{"intra": pair[0], "extra": pair[1]} | SMALL | change)


def test_a_ring_that_leaves_the_image_is_refused(pair):
    row = np.argmax(np.convolve(pair[0].sum(axis=1), np.ones(35), "same"))
    with pytest.raises(ValueError, match="cut by"):
        dp.curvature(np.pad(pair[0][row - 9 :], [(0, 30), (0, 0)], "edge"), pair[1], **SMALL)


def test_annular_modes_are_orthonormal_and_have_their_known_form():
    y, x = (np.indices((200, 200)) - 99.5) / 100
    ring = (np.hypot(y, x) <= 1) & (np.hypot(y, x) >= 0.6)
    modes = dp.zernike_modes(ring, 37, diameter=200, obstruction=0.6)[:, ring]
    np.testing.assert_allclose(modes @ modes.T / ring.sum(), np.eye(37), atol=0.01)
    focus = 3**0.5 * (2 * (x * x + y * y) - 1 - 0.36) / (1 - 0.36)
    np.testing.assert_allclose(modes[3], focus[ring], atol=1e-12)


@pytest.mark.slow
def test_ray_traced_coma(data_folder):
    images = [np.load(data_folder / f"donuts/coma_{side}.npy") for side in ("intra", "extra")]
    optics = {"diameter": 8.36, "obstruction": 0.61, "focal_length": 10.312, "offset": 1e-3}
    found = dp.curvature(*images, **optics, pixel_size=10e-6, wavelength=770e-9).zernikes_nm
    assert found[6] == pytest.approx(-192.5, rel=0.03)
    assert np.linalg.norm(np.delete(found, 6)) < 8


@pytest.mark.slow
def test_the_on_sky_pair_converges(data_folder):
    images = [fits.getdata(data_folder / f"donuts/auxtel_{s}.fits") for s in ("intra", "extra")]
    optics = {"diameter": 1.2, "obstruction": 0.3525, "focal_length": 21.6, "offset": 20.5e-3}
    result = dp.curvature(*images, **optics, pixel_size=14.4e-6, wavelength=770e-9)
    assert result.converged
    assert result.residual < 0.02
    cwfs = [-4, -1, -17, 24, -189, 43, 36, -6]
    assert np.corrcoef(result.zernikes_nm[3:11], cwfs)[0, 1] < -0.95


@pytest.mark.slow
def test_rays_are_not_taken_for_a_slight_lead_in_the_first_fit(data_folder):
    images = [np.load(data_folder / f"donuts/auxtel2021_{s}.npy") for s in ("intra", "extra")]
    optics = {"diameter": 1.2, "obstruction": 0.3525, "focal_length": 21.6, "offset": 32.8e-3}
    with pytest.warns(dp.PhaseWarning, match="uncertain"):
        result = dp.curvature(
            *np.array(images)[:, :242, :242], **optics, pixel_size=10e-6, wavelength=677e-9
        )
    assert result.method == "waves"
    assert result.residual < 0.03
