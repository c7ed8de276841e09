import runpy
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import hcipy
import numpy as np
import pytest
from pupil_pictures import HcipyPyramid, drawn, telescope
from scipy import ndimage
from sensor_cases import relative_error, turbulence

import diffphase as dp


@pytest.mark.parametrize(("modulation", "separation"), [(0, 1.23), (0, 1.5), (3, 1.3)])
def test_hcipy_frames_give_the_phase_in_the_frames_orientation(modulation, separation):
    pyramid = HcipyPyramid(telescope(0.3), modulation, separation)
    inside = pyramid.aperture
    phase = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=inside.shape), 3)
    phase *= 0.7 / phase[inside].std()
    sensor = dp.calibrate_pyramid(pyramid.frame(), modulation=modulation)
    found = dp.Reconstructor(sensor)(pyramid.frame(phase))
    assert (found - phase[::-1, ::-1])[inside].std() < 0.03 * 0.7


@pytest.mark.parametrize("soft", [False, True])
def test_no_light_wraps_round_a_small_camera(soft):
    grid, frame = hcipy.make_pupil_grid(32, 1), hcipy.make_pupil_grid(80, 2.5)
    pupil = hcipy.evaluate_supersampled(telescope(0.2), grid, 4 if soft else 1)
    optics = hcipy.PyramidWavefrontSensorOptics(grid, frame, separation=1.25, q=16)
    inside = np.pad(pupil.shaped == 1, 24)
    phase = turbulence(inside, 32, 0.2, 0, cutoff=8) * inside

    def measure(phase):
        field = pupil * np.exp(1j * phase[24:56, 24:56].ravel())
        return np.array(optics(hcipy.Wavefront(field)).intensity.shaped)[::-1, ::-1]

    with pytest.warns(dp.PhaseWarning, match="neither given nor fitted"):
        sensor = dp.calibrate_pyramid(measure(0 * phase))
    assert not sensor.wrap
    found = dp.Reconstructor(sensor)(measure(phase))
    assert relative_error(found, phase, inside) < 0.05


def test_the_sensor_puts_an_uneven_pupil_back_where_the_picture_has_it():
    centres = np.array([(30.3, 40.8), (27.1, 101.4), (82.6, 43.2), (79.9, 104.5)])
    notched = telescope(0.2)
    picture = drawn(
        (118, 151), centres, 40, lambda g: notched(g) * ((g.x < 0.1) | (g.y > 0.1) | (g.y < 0))
    )
    sensor = dp.calibrate_pyramid(picture, modulation=12.0, dtype="float32")
    assert (sensor.frame_shape, sensor.apex, sensor.dtype) == (picture.shape, "between", "float32")
    assert sensor.grid.spacing == pytest.approx((1 / 40, 1 / 40), rel=0.01)
    frame = sensor.measure(np.zeros(picture.shape))
    moves = [(0, 0), (0.3, 0), (-0.3, 0), (0, 0.3), (0, -0.3)]
    spectra = [ndimage.fourier_shift(np.fft.fft2(picture), move) for move in moves]
    match = [np.corrcoef(np.fft.ifft2(one).real.ravel(), frame.ravel())[0, 1] for one in spectra]
    assert np.argmax(match) == 0
    assert match[0] > 0.97


def test_what_the_calibration_sets_cannot_be_overridden():
    with pytest.raises(TypeError, match="sets apex"):
        dp.calibrate_pyramid(HcipyPyramid(telescope()).frame(), apex="pixel")


@pytest.fixture(scope="module")
def papyrus(data_folder):
    example = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "papyrus.py"))
    sensor, changes = example["measured_changes"](data_folder / "papyrus")
    maps = example["actuator_maps"](data_folder / "papyrus")
    place = dp.register_mirror(sensor, maps, changes)

    def correlations(changes, pixels):
        phases = dp.Reconstructor(sensor, "linear", difference=True)(changes)
        return example["correlations"](phases, place(maps), pixels)

    return SimpleNamespace(
        sensor=sensor, changes=changes, maps=maps, place=place, correlations=correlations
    )


def test_a_measured_mirror_is_found_where_its_makers_have_it(papyrus):
    maps, place = papyrus.maps, papyrus.place
    theirs = [np.rot90(one.T, 2) for one in maps]
    typed = replace(place, shift=(0, 0), rotation=0, scale=5.0, mirrored=False)(theirs)
    assert (
        np.corrcoef(*(m[:, papyrus.sensor.aperture].ravel() for m in (typed, place(maps)))).min()
        > 0.95
    )
    assert place.scale == pytest.approx(5.0, rel=0.05)


def test_measured_frames_follow_the_mirror_commands(papyrus):
    aperture = papyrus.sensor.aperture
    inner = ndimage.binary_erosion(aperture, iterations=5)
    # These guard the figures in docs/accuracy.md.
    assert papyrus.correlations(papyrus.changes, aperture).mean() > 0.925
    assert papyrus.correlations(papyrus.changes, inner).mean() > 0.94


def test_frames_simulated_from_the_mirror_commands_give_them_back(papyrus):
    sensor, commands = papyrus.sensor, papyrus.place(papyrus.maps)
    pokes = 0.01 * commands / commands[:, sensor.aperture].std(axis=1)[:, None, None]
    changes = sensor.measure(pokes) - sensor.measure(-pokes)
    assert papyrus.correlations(changes, sensor.aperture).min() > 0.999
