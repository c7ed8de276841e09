import pickle
from dataclasses import replace

import numpy as np
import pytest
from imperfect_benches import FLAWED, Bench, binned
from sensor_cases import disc, hcipy_zernike_frame, relative_error, turbulence

import diffphase as dp


@pytest.fixture(scope="module")
def taken():
    return FLAWED.frames()


@pytest.fixture(scope="module")
def calibrated(taken):
    return dp.calibrate_pyramid(FLAWED.picture(), frames=taken[1])


def drawn_pyramid(bench, **options):
    """What an engineer would type in from the bench's drawings."""
    grid = dp.Grid(bench.shape, 1 / bench.diameter)
    pupil = dp.circular_aperture(grid, obstruction=0.28)
    return dp.Sensor(grid, dp.Shape("pyramid", c=2 * np.pi * 0.62), pupil, "between", **options)


@pytest.mark.parametrize("rms", [0.2, 1.0])
def test_a_flawed_bench_is_read_after_eight_frames(calibrated, rms):
    assert FLAWED.error(calibrated, rms) < 0.08


def test_the_report_has_the_benchs_flaws(calibrated, taken, tmp_path):
    report, inside = calibrated.calibration, FLAWED.inside
    found = report.parameters
    assert abs(found["roof"]) == pytest.approx(FLAWED.roof, abs=0.05)
    assert found["rotation (degrees)"] == pytest.approx(FLAWED.turn, abs=0.1)
    assert found["blur"] == pytest.approx(FLAWED.blur, abs=0.07)
    assert (found["modulation"], found["source"], report.warnings) == (0, 0, ())
    assert report.unexplained < 0.025
    assert (
        np.corrcoef(calibrated.aperture.ravel(), binned(FLAWED.amplitude**2).ravel() ** 0.5)[0, 1]
        > 0.99
    )
    resting = binned(FLAWED.turbulence(FLAWED.resting, 77))
    assert relative_error(calibrated.reference, resting, inside) < 0.1
    assert relative_error(report.phases[3], taken[0][3], inside) < 0.05
    report.plot(tmp_path / "fit.png")
    assert "roof" in str(report)


def test_a_calibrated_sensor_is_stored_whole(calibrated, taken, tmp_path):
    dp.save_sensor(calibrated, tmp_path / "sensor.toml")
    frame = calibrated.measure(taken[0][1])
    assert frame.shape == FLAWED.shape
    for copy in (dp.load_sensor(tmp_path / "sensor.toml"), pickle.loads(pickle.dumps(calibrated))):
        np.testing.assert_allclose(copy.measure(taken[0][1]), frame, atol=1e-10)


def test_a_drifting_pupil_is_followed(calibrated):
    moved = replace(FLAWED, drift=4 / 3)
    assert moved.error(dp.calibrate(calibrated, moved.frames()[1]), 0.5) < 0.08


def test_a_typed_sensor_finds_its_spiders(taken):
    assert FLAWED.error(dp.calibrate(drawn_pyramid(FLAWED), taken[1]), 0.5) < 0.08


def test_three_sides():
    bench = Bench(sides=3, turn=10, resting=0.1)
    sensor = dp.calibrate_pyramid(bench.picture(), frames=bench.frames(6)[1])
    assert len(sensor.shape.parameters["faces"]) == 3
    assert bench.error(sensor, 0.5) < 0.05


@pytest.mark.slow
@pytest.mark.parametrize("known", [False, True])
def test_the_modulation_is_found_with_its_uncertainty(known):
    bench = replace(FLAWED, modulation=2.0, diameter=36, size=90)
    phases, frames = bench.frames(6)
    sensor = dp.calibrate_pyramid(bench.picture(), frames=frames, phases=phases if known else None)
    miss = abs(sensor.modulation - 2)
    assert miss < 0.05
    assert miss / 4 < sensor.calibration.uncertainties["modulation"] < 0.1
    assert bench.error(sensor, 1.0) < 0.08


@pytest.mark.slow
def test_the_uncertainty_covers_the_bias_of_a_small_pupil():
    bench = replace(FLAWED, modulation=2.0)
    sensor = dp.calibrate_pyramid(bench.picture(), frames=bench.frames(6)[1])
    assert abs(sensor.modulation - 2) / 2 < sensor.calibration.uncertainties["modulation"] < 0.1
    assert bench.error(sensor, 1.0) < 0.08


@pytest.mark.slow
def test_a_source_is_told_from_a_modulation():
    bench = Bench(source=3.0)
    sensor = dp.calibrate_pyramid(bench.picture(), frames=bench.frames(5)[1])
    # The bench's lattice of spots is a little wider than the disc that it stands for.
    width = np.sqrt(8 * np.mean([y**2 + x**2 for y, x, _ in bench.spots()]))
    assert sensor.calibration.parameters["source"] == pytest.approx(width, abs=0.2)
    assert sensor.calibration.parameters.get("modulation", 0) == 0
    assert bench.error(sensor, 1.0) < 0.05


def test_a_plugins_parameter_is_fitted_and_a_fixed_one_kept():
    def bowl(xi, *, slope=3.0, bend=0.0):
        radius = np.hypot(*xi)
        return slope * radius + bend * radius**2

    grid, pupil = dp.Grid((64, 64), 1 / 24), disc(64, 24)
    truth = dp.Sensor(grid, dp.Shape(bowl, slope=3.2, bend=0.01), pupil)
    frames = truth.measure(
        [turbulence(pupil, 24, 0.3, k, cutoff=6) for k in range(5)], photons=1e8, seed=0
    )
    found = dp.calibrate(dp.Sensor(grid, dp.Shape(bowl, bend=0.01), pupil), frames, fix="bend")
    assert found.shape.parameters == {"bend": 0.01, "slope": pytest.approx(3.2, rel=0.01)}
    assert (found.wrap, found.subsample) == (True, 1)  # as the frames were simulated


def test_a_zernike_sensor_from_its_clear_pupil():
    y, x = np.indices((48, 48)) / 48
    pupil = disc(48, 32, 0.2) * (1 + 0.3 * x - 0.2 * y)
    phases = [turbulence(pupil, 32, 0.15 * bool(k), k, cutoff=6) for k in range(7)]
    frames = [hcipy_zernike_frame(pupil, 32, phase, 1.35, 1.2) for phase in phases]
    sensor = dp.calibrate_zernike(500 * pupil**2 + 3, c=-np.pi / 2, frames=frames[:-1])
    assert sensor.shape.parameters["c"] == pytest.approx(-1.35, abs=0.05)
    assert "amplitude" in sensor.calibration.undetermined
    assert relative_error(dp.Reconstructor(sensor)(frames[-1]), phases[-1], pupil) < 0.05


def test_the_two_pupils_of_a_vector_zernike_sensor_are_fitted_together():
    pupil, steps = disc(64, 48), (np.pi / 2, -np.pi / 2)
    dots = [dp.Shape("zernike", c=-step) for step in steps]
    reconstruct, errors = dp.Reconstructor(dp.Sensor(dp.Grid((64, 64), 1 / 48), dots, pupil)), []
    for seed in range(5):
        phase = turbulence(pupil, 48, 0.75, seed)
        result = reconstruct.solve([hcipy_zernike_frame(pupil, 48, phase, step) for step in steps])
        errors.append(relative_error(result.phase, phase, pupil))
    assert max(errors) < 0.01


def test_a_pixels_gain_can_be_freed(calibrated, taken):
    gain = np.random.default_rng(5).normal(1, 0.05, FLAWED.shape)
    sensor = dp.calibrate(calibrated, taken[1] * gain, free="gain")
    bright = taken[1].mean(axis=0) > taken[1].mean()
    assert np.corrcoef(sensor.detector.gain[bright], gain[bright])[0, 1] > 0.6
    assert sensor.calibration.unexplained < calibrated.calibration.unexplained


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda f: f[:0], "1 to 256 frames"),
        (lambda f: f[:, 1:], "last axes must be"),
        (lambda f: np.full(f.shape, 7), "blank"),
        (lambda f: np.random.default_rng(0).poisson(50, f.shape), "blank"),
        (lambda f: f * (np.arange(8) != 3)[:, None, None], "frame 3 is dark"),
        (lambda f: f - f.mean(axis=0), "difference"),
        (lambda f: np.minimum(f, np.quantile(f, 0.9)), "saturated"),
        (lambda f: np.where(f == f.max(), np.nan, f), "NaN"),
        (lambda f: f * np.where(np.arange(8) == 2, np.nan, 1)[:, None, None], "frame 2 is all NaN"),
    ],
)
def test_useless_frames_are_refused(calibrated, taken, spoil, message):
    with pytest.raises(ValueError, match=message):
        dp.calibrate(calibrated, spoil(taken[1]))


def test_wrong_arguments_are_refused(calibrated, taken):
    phases, frames = taken
    with pytest.raises(ValueError, match="one for each frame"):
        dp.calibrate(calibrated, frames, phases[:3])
    with pytest.raises(ValueError, match="unknown term 'spiders'"):
        dp.calibrate(calibrated, frames, fix="spiders")
    with pytest.raises(ValueError, match="with an aperture"):
        dp.calibrate(dp.Sensor(calibrated.grid, "cone"), frames)


@pytest.mark.parametrize(
    ("spoil", "code"),
    [
        (lambda p, f: (f[:1], None), "few-frames"),
        (lambda p, f: (f[[1, 1, 1]], None), "few-frames"),
        (lambda p, f: (f[:4], -p[:4]), "phases-mismatch"),
        (lambda p, f: (np.minimum(f[:3], np.quantile(f, 0.995)), None), "saturated"),
        (lambda p, f: ([*f[:4], np.roll(f[4], 3, 0)], None), "outlying-frame"),
        (lambda p, f: (Bench(sides=3).frames(3)[1], None), "model-mismatch"),
    ],
)
def test_doubtful_frames_give_no_confident_sensor(calibrated, taken, spoil, code):
    with pytest.warns(dp.PhaseWarning) as caught:
        sensor = dp.calibrate(calibrated, *spoil(*taken))
    assert code in sensor.calibration.codes
    if code == "outlying-frame":  # It hides no other.
        assert "frame 4 fits far worse" in sensor.calibration.warnings[0]
        assert "model-mismatch" in sensor.calibration.codes
    assert sensor.calibration.warnings == tuple(str(one.message) for one in caught)


@pytest.mark.slow
def test_a_measured_frame_is_explained_and_shows_the_spiders(data_folder):
    frame = dp.read_images(data_folder / "subaru" / "wfsref.fits").data
    with pytest.warns(dp.PhaseWarning, match="scale"):
        sensor = dp.calibrate_pyramid(frame, frames=frame, dtype="float32", subsample=1)
    assert sensor.calibration.unexplained < 0.05
    assert 0 < sensor.calibration.uncertainties["modulation"] < sensor.modulation
    ring = 79.5 * (1 + 1j) + 28 * np.exp(2j * np.pi * np.arange(360) / 360)
    light = sensor.aperture[ring.imag.round().astype(int), ring.real.round().astype(int)] ** 2
    shadow = light < 0.6 * np.median(light)
    assert np.count_nonzero(shadow & ~np.roll(shadow, 1)) >= 4
