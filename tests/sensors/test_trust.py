"""Result.error against true errors, the causes that warnings name, and steps across spiders."""

import numpy as np
import pytest
from sensor_cases import HcipyPyramid, disc, relative_error, turbulence

import diffphase as dp

GRID, PUPIL = dp.Grid((72, 72), 1 / 24), disc(72, 24, 0.2)
quietly = pytest.mark.filterwarnings("ignore::diffphase.PhaseWarning")


def pyramid(modulation, **options):
    return dp.Sensor(GRID, dp.Shape("pyramid", c=4.4), PUPIL, "between", modulation, **options)


@quietly
@pytest.mark.parametrize(
    "options", [{}, {"method": "linear"}, {"method": "linear", "iterations": 3}]
)
@pytest.mark.parametrize("photons", [1e4, 1e6, 1e8])
@pytest.mark.parametrize("rms", [0.1, 1.0])
def test_the_estimate_follows_noise_and_saturation(options, photons, rms):
    peer = HcipyPyramid(24, 72)
    phase = turbulence(peer.aperture, 24, rms, 0, cutoff=6)
    frame = np.random.default_rng(0).poisson(peer.frame(phase) * photons / peer.aperture.sum())
    result = dp.Reconstructor(peer.sensor(), **options).solve(frame)
    error = relative_error(result.phase, phase, peer.aperture)
    assert 1 / 3 < result.error / (error * rms) < 3
    assert result.warnings if error > 0.2 else not result.warnings or error > 0.05


@pytest.mark.parametrize("method", ["linear", "nonlinear"])
@pytest.mark.parametrize("stated", [0, 2, 4.5])
def test_a_wrong_modulation_is_named(method, stated):
    frame = pyramid(3).measure(turbulence(PUPIL, 24, 0.5, 0, cutoff=6), photons=1e8, seed=0)
    with pytest.warns(dp.PhaseWarning, match="modulation"):
        assert not dp.Reconstructor(pyramid(stated), method).solve(frame).converged


def test_a_closed_form_has_no_estimate():
    sensor = dp.Sensor(GRID, dp.Shape("cone", c=0.001))
    assert dp.Reconstructor(sensor, "filter").solve(np.ones(GRID.shape)).error is None


@quietly
@pytest.mark.parametrize("method", ["linear", "nonlinear"])
@pytest.mark.parametrize("modulation", [0, 3])
def test_petal_pistons_survive_the_smoothing(method, modulation):
    grid = dp.Grid((100, 100), 1 / 40)
    pupil = dp.circular_aperture(grid, obstruction=0.3, spiders=5, spider_width=0.04)
    sensor = dp.Sensor(grid, dp.Shape("pyramid", c=4.0), pupil, "between", modulation, "float32")
    petal = (np.arctan2(*grid.coordinates()) % (2 * np.pi) * 2.5 // np.pi).astype(int)
    pistons = np.array([0.2, -0.1, 0.0, -0.25, 0.15])
    phase = dp.Reconstructor(sensor, method)(sensor.measure(pistons[petal], photons=1e6, seed=1))
    found = np.array([phase[pupil & (petal == k)].mean() for k in range(5)])
    assert (found - pistons).std() < 0.3 * pistons.std()


@quietly
@pytest.mark.parametrize(
    ("photons", "background", "options", "codes"),
    [
        (2e3, 0, {}, ("noisy",)),
        (1e8, 0.1, {}, ("model-mismatch",)),
        (2e3, 0.1, {}, ("noisy", "model-mismatch")),
        (1e8, 0, {"iterations": 3}, ("not-converged",)),
        (2e3, 0.1, {"iterations": 3}, ("not-converged", "noisy", "model-mismatch")),
    ],
)
def test_each_cause_is_named_and_no_other(photons, background, options, codes):
    light = pyramid(0).measure(turbulence(PUPIL, 24, 0.4, 0, cutoff=6))
    light = (light + background * light.max()) * photons / PUPIL.sum()
    frame = np.random.default_rng(0).poisson(light)
    assert dp.Reconstructor(pyramid(0), **options).solve(frame).codes == codes


@quietly
def test_good_frames_do_not_hide_one_with_another_flux():
    frames = pyramid(0).measure(0.0 * PUPIL) * np.array([1, 1, 1, 0.3])[:, None, None]
    assert "flux-mismatch" in dp.Reconstructor(pyramid(0), "linear", flux=1).solve(frames).codes
