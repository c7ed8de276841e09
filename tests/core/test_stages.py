"""A sensor's frames against the reference, HCIPy and dense sums, over every stage."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage
from sensor_cases import disc, turbulence

import diffphase as dp
from diffphase import reference


def absorbing(xi, depth=0.3):
    return 2 * np.abs(xi[0]) + np.sin(xi[1]) + 1j * depth * np.cos(xi[0] + xi[1]) ** 2


def difference(frame, truth):
    return np.linalg.norm(frame - truth) / np.linalg.norm(truth)


@settings(max_examples=25)
@given(st.integers(0, 9999), st.booleans(), st.sampled_from([1, 2, 3]), st.booleans())
def test_frames_match_the_reference(seed, wrap, subsample, between):
    generator = np.random.default_rng(seed)
    uniform = generator.uniform
    size, spacing = generator.integers(14, 22, 2).tolist(), np.array([0.11, 0.13])
    known = np.zeros(size, bool)
    known[3:12, 2:10] = uniform(size=(9, 8)) < 0.85
    fine = known.repeat(subsample, 0).repeat(subsample, 1)
    aperture, resting = fine * uniform(0.3, 1, fine.shape), uniform(-1, 1, fine.shape)
    phase = generator.normal(size=size)
    shapes = [dp.Shape("pyramid", c=2.0), dp.Shape(absorbing)]
    path, source = uniform(-1, 1, (2, 2)), uniform(0.1, 0.7, (2, 3))
    binning, blur = int(generator.integers(1, 3)), uniform(0.3, 1)
    gain, background = uniform(0.5, 1, (2, 12 // binning, 10 // binning))
    detector = dp.Detector(
        crop=((1, 13), (3, 13)), binning=binning, blur=blur, gain=gain, background=background
    )
    sensor = dp.Sensor(
        dp.Grid(size, spacing),
        shapes,
        aperture,
        "between" if between else "pixel",
        path,
        source=source,
        wavelengths=[5e-7, 7e-7],
        wavelength_weights=[1, 3],
        wavelength=6e-7,
        reference=resting,
        detector=detector,
        oversample=3,
        wrap=wrap,
        subsample=subsample,
    )

    shares = source[:, 2] / source[:, 2].sum() / 2
    spots = [(*(p + s[:2]), w) for p in path for s, w in zip(source, shares, strict=True)]
    taps = np.exp(-0.5 * (np.arange(-9, 10) / blur) ** 2)
    for frame, shape in zip(sensor.measure(phase), shapes, strict=True):
        image = reference.sensor_image(
            reference.subdivide(phase, known, subsample) + resting,
            shape,
            aperture,
            spacing / subsample,
            padding=3,
            half_step=between or not wrap,
            spots=spots,
            spectrum=[(6 / 5, 0.25), (6 / 7, 0.75)],
        )
        seen = image[subsample : 13 * subsample, 3 * subsample : 13 * subsample] / subsample**2
        lines = [taps / taps.sum()] * 2
        truth = reference.camera_frame(seen, binning * subsample, lines, gain, background)
        # The blur's taps end at four standard deviations.
        assert difference(frame, truth) < 1e-5


@pytest.mark.parametrize("shift", [(2, -1), (0.3, 0), (-1.5, 0.8)])
def test_a_shift_moves_the_image_towards_higher_indices(shift):
    grid, aperture = dp.Grid((48, 48), 1 / 16), disc(48, 16)
    still, moved = (
        dp.Sensor(grid, "defocus", aperture, detector=dp.Detector(blur=1.5, shift=s)).measure(
            np.zeros(grid.shape)
        )
        for s in ((0, 0), shift)
    )
    truth = ndimage.shift(still, shift, order=5, mode="nearest")
    # A windowed sinc shifts to about a hundredth of a pixel.
    assert difference(moved[6:-6, 6:-6], truth[6:-6, 6:-6]) < 3e-3


@pytest.mark.parametrize("subsample", [1, 2])
def test_no_light_wraps_as_in_hcipy_with_a_finely_sampled_focus(subsample):
    hcipy = pytest.importorskip("hcipy")
    pupil, size = 24 * subsample, 60 * subsample
    aperture = disc(size, pupil)
    phase = turbulence(aperture, pupil, 0.5, seed=1, cutoff=4)
    inner = (slice((size - pupil) // 2, (size + pupil) // 2),) * 2
    grid = hcipy.make_pupil_grid(pupil, 1.0)
    optics = hcipy.PyramidWavefrontSensorOptics(grid, hcipy.make_pupil_grid(size, 2.5), 1.25, q=16)
    field = hcipy.Field((aperture * np.exp(1j * phase))[inner].ravel(), grid)
    image = np.reshape(optics(hcipy.Wavefront(field)).intensity, (size, size))[::-1, ::-1]
    truth = reference.camera_frame(np.asarray(image), subsample) / subsample**2

    def error(wrap):
        sensor = dp.Sensor(
            dp.Grid((60, 60), 1 / 24),
            dp.Shape("pyramid", c=1.25 * np.pi),
            aperture,
            "between",
            reference=phase,
            stop=pupil / 2,
            wrap=wrap,
            subsample=subsample,
        )
        return difference(sensor.measure(np.zeros((60, 60))), truth)

    assert error(False) < 1e-6
    assert error(True) > 0.05


@pytest.mark.parametrize(("modulation", "source"), [(0, 0.7), (0, 3), (0, 6), (2, 1), (1, 4)])
def test_a_disc_source_matches_a_dense_sum(modulation, source):
    grid, aperture = dp.Grid((40, 40), 1 / 16), disc(40, 16)
    phase = turbulence(aperture, 16, 0.3, seed=2, cutoff=6)
    # A sunflower spiral covers the disc evenly.
    index = np.arange(1200 if not modulation else 150) + 0.5
    places = source / 2 * np.sqrt(index / len(index)) * np.exp(1j * np.pi * (1 + 5**0.5) * index)
    dense = {"source": np.c_[places.imag, places.real], "modulation_points": 24}

    def signal(**options):
        shape = dp.Shape("pyramid", c=1.25 * np.pi)
        sensor = dp.Sensor(grid, shape, aperture, "between", modulation, wrap=False, **options)
        return sensor.measure(phase) - sensor.measure(0 * phase)

    assert difference(signal(source=source), signal(**dense)) < 0.03
