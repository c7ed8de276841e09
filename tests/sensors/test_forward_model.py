import numpy as np
import pytest
from sensor_cases import STRENGTHS, HcipyPyramid, disc, hcipy_zernike_frame, turbulence

import diffphase as dp
from diffphase import reference

APERTURE = disc(64, 20, 0.3)
GRID = dp.Grid((64, 64), 1 / 20)
PYRAMID = dp.Shape("pyramid", c=4.5)
PHASE = turbulence(APERTURE, 20, 0.8, 0, cutoff=5)
MASK = np.exp(1j * PYRAMID.evaluate(GRID))


@pytest.mark.parametrize(("dtype", "tolerance"), [("float64", 1e-12), ("float32", 3e-5)])
@pytest.mark.parametrize("name", STRENGTHS)
def test_matches_the_reference(name, dtype, tolerance):
    generator = np.random.default_rng(0)
    shape = dp.Shape(name, c=STRENGTHS[name][1])
    for size in [(32, 32), (31, 47), (50, 23), (6, 7, 8)]:
        grid = dp.Grid(size, 1 / 12)
        phase = generator.normal(0, 3, size)
        patch = np.pad(generator.uniform(size=[n - 4 for n in size]), (3, 1))
        for aperture in (None, patch):
            for apex in ("pixel", "between")[: 1 + (len(size) == 2)]:
                sensor = dp.Sensor(grid, shape, aperture, apex, dtype=dtype, oversample=1)
                tilt = [-0.5 / n * (apex == "between") for n in size]
                mask = np.exp(1j * shape.evaluate(grid, apex))
                expected = reference.frame(
                    phase, mask, 1.0 if aperture is None else aperture, [tilt]
                )
                frame = sensor.measure(phase)
                assert frame.dtype == dtype
                np.testing.assert_allclose(frame, expected, atol=tolerance * expected.max())


def test_one_axis_and_huge_phases():
    grid, phase = dp.Grid(41), np.random.default_rng(0).normal(0, 1e4, 41)
    expected = reference.frame(phase, np.exp(1j * PYRAMID.evaluate(grid)))
    np.testing.assert_allclose(dp.Sensor(grid, PYRAMID).measure(phase), expected, atol=1e-11)


@pytest.mark.parametrize(("modulation", "points"), [(0.0, None), (2.5, 12)])
def test_matches_hcipys_pyramid(modulation, points):
    peer = HcipyPyramid(32, 96, obstruction=0.2, modulation=modulation, points=points)
    phase = turbulence(peer.aperture, 32, 1.0, 0)
    np.testing.assert_allclose(peer.sensor().measure(phase), peer.frame(phase), atol=1e-12)


@pytest.mark.parametrize(("size", "diameter"), [(48, 48), (64, 48), (128, 48)])
@pytest.mark.parametrize("dot", [0.8, 1.06, 2.0])
def test_a_small_dot_matches_hcipy_without_padding(size, diameter, dot):
    aperture = disc(size, diameter)
    phase = turbulence(aperture, diameter, 0.3, 1)
    shape = dp.Shape("zernike", c=-np.pi / 2, radius=dot / 2)
    frame = dp.Sensor(dp.Grid((size, size), 1 / diameter), shape, aperture).measure(phase)
    expected = hcipy_zernike_frame(aperture, diameter, phase, np.pi / 2, dot)
    assert np.abs(frame - expected).max() < 0.01 * expected.max()


def test_oversampling_is_zero_padding():
    mask = np.exp(1j * PYRAMID.evaluate(dp.Grid((128, 128), 1 / 20)))
    expected = reference.frame(np.pad(PHASE, (0, 64)), mask, np.pad(APERTURE, (0, 64)))
    frame = dp.Sensor(GRID, PYRAMID, APERTURE, oversample=2).measure(PHASE)
    np.testing.assert_allclose(frame, expected[:64, :64], atol=1e-12)


def test_a_weighted_path():
    path = np.array([[0.0, 2.0], [-1.5, 0.5]])
    sensor = dp.Sensor(GRID, PYRAMID, APERTURE, modulation=path, modulation_weights=[1, 3])
    first, second = (reference.frame(PHASE, MASK, APERTURE, [point / 20]) for point in path)
    np.testing.assert_allclose(sensor.measure(PHASE), (first + 3 * second) / 4, atol=1e-12)


def test_wavelengths_scale_the_phase_and_the_mask():
    shape = dp.Shape("defocus", c=0.05)
    sensor = dp.Sensor(
        GRID, shape, APERTURE, wavelengths=[5e-7, 8e-7], wavelength_weights=[3, 1], wavelength=6e-7
    )
    # Defocus by a fixed distance has a Psi in proportion to the wavelength.
    blue, red = (
        reference.frame(PHASE * 6 / n, np.exp(1j * shape.evaluate(GRID) * n / 6), APERTURE)
        for n in (5, 8)
    )
    np.testing.assert_allclose(sensor.measure(PHASE), (3 * blue + red) / 4, atol=1e-12)


def test_each_face_has_its_own_offset():
    offsets = np.array([[2, 0], [0, -1], [-1, 3], [1, 1]])
    shape = dp.Shape("pyramid", c=2 * np.pi * 0.8, offsets=offsets / 20)
    frame = dp.Sensor(GRID, shape, disc(64, 20), "between", modulation=4.0).measure(0 * PHASE)
    quadrants = frame.reshape(2, 32, 2, 32).swapaxes(1, 2).reshape(4, 32, 32)
    centres = [np.argwhere(part > 0.12).mean(axis=0) - 15.5 for part in quadrants]
    np.testing.assert_allclose(centres, offsets, atol=0.1)


def test_reference_detector_and_array_mask():
    bad = np.zeros((10, 15), bool)
    bad[3, 4] = True
    detector = dp.Detector(binning=4, crop=((8, 48), (2, 62)), bad_pixels=bad)
    sensor = dp.Sensor(
        GRID, PYRAMID.evaluate(GRID), APERTURE, reference=0.25 * PHASE, detector=detector
    )
    full = reference.frame(PHASE, MASK, APERTURE)
    expected = full[8:48, 2:62].reshape(10, 4, 15, 4).sum((1, 3)) * ~bad
    outside_is_nan = np.where(APERTURE, 0.75 * PHASE, np.nan)
    np.testing.assert_allclose(sensor.measure(outside_is_nan), expected, atol=1e-12)


def test_a_complex_function_is_a_field_stop():
    shape = dp.Shape(lambda xi: PYRAMID(xi) + np.where(np.hypot(*xi) > 6.1, 1j * np.inf, 0))
    expected = reference.frame(PHASE, MASK * (np.hypot(*GRID.frequencies()) <= 6.1), APERTURE)
    for sensor in (dp.Sensor(GRID, shape, APERTURE), dp.Sensor(GRID, PYRAMID, APERTURE, stop=6.1)):
        np.testing.assert_allclose(sensor.measure(PHASE), expected, atol=1e-12)


def test_noise_is_seeded_and_has_the_right_variance():
    sensor = dp.Sensor(GRID, PYRAMID, APERTURE)
    phases = np.broadcast_to(PHASE, (200, 64, 64))
    frames = sensor.measure(phases, photons=1e5, read_noise=2, seed=5)
    assert np.array_equal(frames, sensor.measure(phases, photons=1e5, read_noise=2, seed=5))
    assert frames.sum((1, 2)).mean() == pytest.approx(1e5, rel=1e-3)
    assert frames.var(0, ddof=1).mean() == pytest.approx(frames.mean() + 4, rel=0.02)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"aperture": np.ones((3, 3))}, "aperture has shape"),
        ({"aperture": np.zeros((64, 64))}, "somewhere above zero"),
        ({"apex": "corner"}, "pixel, between"),
        ({"modulation": -1}, "zero or positive"),
        ({"modulation": 11}, "highest frequency"),
        ({"modulation": 1e9}, "more than 4096"),
        ({"modulation": [1, 2]}, "points, 2"),
        ({"wavelengths": [5e-7, 0]}, "positive lengths"),
        ({"detector": dp.Detector(binning=5)}, "does not divide"),
        ({"detector": dp.Detector(crop=((0, 70), (0, 8)))}, "leaves the grid"),
        ({"oversample": 2}, "needs an aperture"),
    ],
)
def test_bad_descriptions_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        dp.Sensor(GRID, PYRAMID, **options)


def test_a_nan_phase_is_refused():
    with pytest.raises(ValueError, match="NaN"):
        dp.Sensor(GRID, PYRAMID, APERTURE).measure(np.nan * PHASE)


def test_photons_are_counted_where_a_shifted_image_rings_below_zero():
    grid, camera = dp.Grid((32, 32), 1 / 12), dp.Detector(shift=(0.3, -0.2))
    sensor = dp.Sensor(grid, "zernike", dp.circular_aperture(grid), detector=camera)
    assert sensor.measure(np.zeros(grid.shape)).min() < 0
    assert sensor.measure(np.zeros(grid.shape), photons=1e4, seed=0).min() == 0
