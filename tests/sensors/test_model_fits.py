import numpy as np
import pytest
from sensor_cases import (
    STRENGTHS,
    HcipyPyramid,
    disc,
    hcipy_zernike_frame,
    relative_error,
    turbulence,
    visible_part,
)

import diffphase as dp
from diffphase import reference

SEEDS = range(5)


@pytest.fixture(scope="module")
def peer():
    return HcipyPyramid(48, 144)


def median_error(reconstruct, frame_of, aperture, diameter, rms):
    phases = [turbulence(aperture, diameter, rms, seed) for seed in SEEDS]
    return np.median(
        [relative_error(reconstruct(frame_of(phase)), phase, aperture) for phase in phases]
    )


@pytest.mark.parametrize("strength", [0, 1], ids=["weak", "strong"])
@pytest.mark.parametrize("name", STRENGTHS)
def test_linear_reads_every_shape_on_a_real_aperture(name, strength):
    grid, aperture = dp.Grid((128, 128), 1 / 48), disc(128, 48)
    c = STRENGTHS[name][strength]
    mask = np.exp(1j * dp.Shape(name, c=c).evaluate(grid))
    reconstruct = dp.Reconstructor(dp.Sensor(grid, dp.Shape(name, c=c), aperture), "linear")
    errors = []
    for seed in SEEDS:
        phase = turbulence(aperture, 48, 0.02, seed)
        if name == "zernike":
            found = reconstruct(hcipy_zernike_frame(aperture, 48, phase, -c))
        else:
            found = reconstruct(reference.frame(phase, mask, aperture))
        found, phase = (visible_part(p, name, aperture) for p in (found, phase))
        errors.append(relative_error(found, phase, aperture))
    assert np.median(errors) < 0.03


@pytest.mark.filterwarnings("ignore::diffphase.PhaseWarning")
@pytest.mark.parametrize(("rms", "limit"), [(1, 1e-3), (2, 1e-2), (3, 1e-2), (4, 1e-2)])
def test_auto_reads_large_phases_from_hcipys_pyramid(peer, rms, limit):
    reconstruct = dp.Reconstructor(peer.sensor())
    assert reconstruct.method == "nonlinear"
    assert median_error(reconstruct, peer.frame, peer.aperture, 48, rms) < limit


@pytest.mark.parametrize(("photons", "limit"), [(1e6, 0.1), (1e4, 0.25), (1e3, 0.6)])
def test_photon_noise(photons, limit):
    peer, generator = HcipyPyramid(40, 120), np.random.default_rng(0)

    def counts(phase):
        return generator.poisson(peer.frame(phase) * photons / peer.aperture.sum())

    assert median_error(dp.Reconstructor(peer.sensor()), counts, peer.aperture, 40, 0.96) < limit


def test_zernike_sensor():
    aperture = disc(64, 48)
    sensor = dp.Sensor(dp.Grid((64, 64), 1 / 48), dp.Shape("zernike", c=-np.pi / 2), aperture)
    reconstruct, errors = dp.Reconstructor(sensor), []
    for seed in SEEDS:
        phase = turbulence(aperture, 48, 0.25, seed)
        result = reconstruct.solve(hcipy_zernike_frame(aperture, 48, phase))
        errors.append(relative_error(result.phase, phase, aperture))
        assert result.converged
    assert max(errors) < 0.05
    assert np.median(errors) < 0.02


@pytest.mark.parametrize("method", ["linear", "nonlinear"])
@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_the_flux_is_estimated(peer, method, dtype):
    phase = turbulence(peer.aperture, 48, 0.02, 0)
    result = dp.Reconstructor(peer.sensor(dtype=dtype), method).solve(731 * peer.frame(phase))
    assert result.converged
    assert result.phase.dtype == dtype
    assert result.flux == pytest.approx(731, rel=1e-3)
    assert relative_error(result.phase, phase, peer.aperture) < 0.01
    assert not result.phase[~peer.aperture].any()


@pytest.mark.parametrize("photons", [None, 1e5])
def test_more_steps_never_make_it_much_worse(peer, photons):
    sensor, phase = peer.sensor(), turbulence(peer.aperture, 48, 0.05, 0)
    frame = sensor.measure(phase, photons=photons, seed=0)
    errors = [
        relative_error(
            dp.Reconstructor(sensor, "linear", iterations=steps)(frame), phase, peer.aperture
        )
        for steps in (3, 10, 1000)
    ]
    assert max(errors) < 1.25 * errors[0]
    assert photons or errors[-1] < 0.03


def test_a_difference_of_two_frames(peer):
    phase = turbulence(peer.aperture, 48, 0.05, 0)
    change = 10 * (peer.frame(phase) - peer.frame(-phase)) / 2
    found = dp.Reconstructor(peer.sensor(), difference=True, flux=10).solve(change)
    assert found.method == "linear"
    assert relative_error(found.phase, phase, peer.aperture) < 0.01
    with pytest.warns(dp.PhaseWarning, match="read as a difference"):
        guessed = dp.Reconstructor(peer.sensor(), "linear")(change / 10)
    np.testing.assert_allclose(guessed, found.phase, atol=1e-6)


def test_a_warm_start_follows_a_large_phase(peer):
    phase = turbulence(peer.aperture, 48, 7, 1, cutoff=6)
    guess = phase + turbulence(peer.aperture, 48, 0.5, 2)
    warm = dp.Reconstructor(peer.sensor()).solve(peer.frame(phase), start=guess)
    assert warm.converged
    assert warm.iterations < 100  # A cold start takes five times as many.
    assert relative_error(warm.phase, phase, peer.aperture) < 1e-3


def test_a_phase_beyond_the_range_is_reported(peer):
    frame = peer.frame(turbulence(peer.aperture, 48, 12, 1))
    with pytest.warns(dp.PhaseWarning, match="leaves a pattern unexplained"):
        assert not dp.Reconstructor(peer.sensor()).solve(frame).converged


@pytest.mark.parametrize("method", ["linear", "nonlinear"])
def test_a_weak_defocus_without_an_aperture_is_not_taken_for_noise(method):
    sensor = dp.Sensor(dp.Grid((64, 64), 1 / 32), dp.Shape("defocus", c=0.0005))
    phase = turbulence(np.ones((64, 64)), 32, 0.1, 0)
    assert relative_error(dp.Reconstructor(sensor, method)(sensor.measure(phase)), phase) < 1e-3


def test_too_few_iterations_are_reported(peer):
    frame = peer.frame(turbulence(peer.aperture, 48, 1, 0))
    with pytest.warns(dp.PhaseWarning, match="did not converge"):
        result = dp.Reconstructor(peer.sensor(), iterations=3).solve(frame)
    assert (result.converged, result.iterations) == (False, 3)


def test_a_flat_wavefront_gives_zero(peer):
    result = dp.Reconstructor(peer.sensor()).solve(peer.frame(np.zeros((144, 144))))
    assert result.converged
    assert np.abs(result.phase).max() < 1e-9


GRID = dp.Grid((96, 96), 1 / 32)
BAD = np.random.default_rng(0).random((40, 44)) < 0.05
INSTRUMENTS = {
    "spiders": {
        "aperture": dp.circular_aperture(GRID, obstruction=0.3, spiders=4, spider_width=0.07)
    },
    "uneven light": {"aperture": disc(96, 32) * np.linspace(0, 2, 96)},
    "modulated": {"modulation": 2.0},
    "broadband": {"wavelengths": [5e-7, 6e-7, 7e-7]},
    "reference": {"reference": turbulence(disc(96, 32), 32, 0.7, 9, cutoff=4)},
    "detector": {"detector": dp.Detector(binning=2, crop=((8, 88), (4, 92)), bad_pixels=BAD)},
    "no aperture": {"aperture": None, "shape": dp.Shape("cone", c=0.05), "apex": "pixel"},
}


@pytest.mark.parametrize("instrument", INSTRUMENTS)
def test_nonlinear_inverts_each_part_of_the_model(instrument):
    plain = {"shape": dp.Shape("pyramid", c=4.5), "aperture": disc(96, 32), "apex": "between"}
    sensor = dp.Sensor(GRID, **{**plain, **INSTRUMENTS[instrument]})
    aperture = np.ones((96, 96)) if sensor.aperture is None else sensor.aperture
    phase = turbulence(aperture, 32, 0.5 if sensor.aperture is None else 1.2, 3, cutoff=5)
    frame = sensor.measure(phase)
    if sensor.detector:
        frame[BAD] = np.nan
    result = dp.Reconstructor(sensor).solve(frame)
    assert result.converged
    assert relative_error(result.phase, phase, aperture) < 0.01


def test_a_large_phase_without_an_aperture_is_reported():
    sensor = dp.Sensor(GRID, dp.Shape("cone", c=0.05))
    frame = sensor.measure(turbulence(np.ones((96, 96)), 32, 1.2, 3, cutoff=5))
    with pytest.warns(dp.PhaseWarning, match="other phases may fit"):
        dp.Reconstructor(sensor).solve(frame)


@pytest.fixture(scope="module")
def obstructed():
    grid = dp.Grid((128, 128), 1 / 48)
    sensor = dp.Sensor(grid, dp.Shape("pyramid", c=4.2), disc(128, 48, 0.2), "between")
    return sensor, dp.zernike_modes(sensor.aperture, 11)


def test_a_steep_rim_is_read_or_reported(obstructed):
    sensor, modes = obstructed
    reconstruct = dp.Reconstructor(sensor)
    coma = 2 * modes[7]
    assert relative_error(reconstruct(sensor.measure(coma)), coma, sensor.aperture) < 1e-3
    with pytest.warns(dp.PhaseWarning, match="did not converge"):
        reconstruct(sensor.measure(4 * modes[10]))


@pytest.mark.parametrize(("mode", "rms"), [(3, 3.0), (7, 2.5)])
def test_a_large_phase_under_noise_is_read_or_reported(obstructed, mode, rms):
    sensor, modes = obstructed
    reconstruct, phase = dp.Reconstructor(sensor), rms * modes[mode]
    found = reconstruct.solve(sensor.measure(phase, photons=1e5, seed=0)).phase
    assert relative_error(found, phase, sensor.aperture) < 0.1
    with pytest.warns(dp.PhaseWarning, match="use more light"):
        reconstruct.solve(sensor.measure(phase, photons=1e4, seed=0))


def test_linear_reports_a_frame_that_it_cannot_explain(obstructed):
    sensor, modes = obstructed
    frame = sensor.measure(0.15 * modes[7], photons=1e6, seed=0)
    reconstruct = dp.Reconstructor(sensor, "linear")
    assert reconstruct.solve(frame).converged
    with pytest.warns(dp.PhaseWarning, match="dark subtraction"):
        assert not reconstruct.solve(frame + 0.1 * frame.max()).converged
    with pytest.warns(dp.PhaseWarning) as caught:
        dp.Reconstructor(sensor, "linear", flux=1e6).solve(frame)
    assert any("does not fit these frames" in str(warning.message) for warning in caught)


def grey_edge(xi, axis, side):
    return np.clip(0.5 + side * xi[axis] / 12, 0, 1) + 0 * xi[1 - axis]


@pytest.mark.parametrize("method", ["linear", "nonlinear"])
def test_amplitude_masks_read_the_tilt_from_their_totals(method):
    pupil = disc(48, 20)
    arms = [dp.Shape.from_transmission(grey_edge, axis=k, side=s) for k in (0, 1) for s in (1, -1)]
    sensor = dp.Sensor(dp.Grid((48, 48), 1 / 20), arms, pupil, wrap=False)
    phase = np.tensordot([0.2, -0.1, 0.15], dp.zernike_modes(pupil, 4)[1:], 1)
    frames = sensor.measure([phase] * 4, photons=1e7, seed=0)
    result = dp.Reconstructor(sensor, method).solve(frames)
    assert max(relative_error(found, phase, pupil) for found in result.phase) < 0.1
    assert result.flux == pytest.approx(1e7 / pupil.sum(), rel=0.02)


def test_phase_masks_may_differ_in_throughput():
    pupil, dots = disc(48, 20), [dp.Shape("zernike", c=c) for c in (1.5, -1.5)]
    sensor, phase = dp.Sensor(dp.Grid((48, 48), 1 / 20), dots, pupil), turbulence(pupil, 20, 0.3, 0)
    frame = sensor.measure(phase) * np.array([1, 0.6])[:, None, None]
    assert relative_error(dp.Reconstructor(sensor)(frame), phase, pupil) < 0.01
