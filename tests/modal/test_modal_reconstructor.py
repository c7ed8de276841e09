import pickle
import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sensor_cases import HcipyPyramid, disc, turbulence

import diffphase as dp

GRID, PUPIL = dp.Grid((64, 64), 1 / 24), disc(64, 24, 0.2)
ZERNIKES = dp.zernike_modes(PUPIL, 21)[1:]


def pyramid(**options):
    return dp.Sensor(GRID, dp.Shape("pyramid", c=4.0), PUPIL, "between", **options)


def influences(pupil, pitch):
    """Gaussian bumps of a mirror, which overlap."""
    y, x = np.indices(pupil.shape)
    places = np.argwhere(pupil & (y % pitch == 0) & (x % pitch == 0))
    return np.array([np.exp(-((y - r) ** 2 + (x - c) ** 2) / pitch**2) for r, c in places])


def drawn(count, rms, seed=0):
    values = np.random.default_rng(seed).normal(size=count)
    return rms * values / np.linalg.norm(values)


def share(found, true):
    return np.linalg.norm(found - true) / np.linalg.norm(true)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize(("modulation", "points"), [(0, None), (3, 20)])
def test_hcipys_frames_give_the_coefficients(modulation, points, dtype):
    peer = HcipyPyramid(32, 96, modulation=modulation, points=points)
    modes, true = dp.zernike_modes(peer.aperture, 61)[1:], drawn(60, 0.01)
    modal = dp.ModalReconstructor(peer.sensor(dtype=dtype), modes)
    found = modal(731 * peer.frame(np.tensordot(true, modes, 1)))
    assert found.dtype == dtype
    assert share(found, true) < 0.01


@settings(max_examples=10)
@given(st.integers(0, 999), st.sampled_from(["pyramid", "zernike", "cone", "defocus"]))
def test_any_mixture_of_the_modes_is_a_basis_too(seed, name):
    shape = dp.Shape(name, c={"zernike": 1.5, "defocus": 0.05}.get(name, 4.0))
    sensor = dp.Sensor(GRID, shape, PUPIL, "between")
    mixing = np.eye(20) + np.random.default_rng(seed).normal(0, 0.12, (20, 20))
    modes, true = np.tensordot(mixing, ZERNIKES, 1), drawn(20, 1e-4, seed)
    found = dp.ModalReconstructor(sensor, modes)(sensor.measure(np.tensordot(true, modes, 1)))
    assert share(found, true) < 0.005


def test_a_mirrors_influence_functions():
    sensor, modes = pyramid(modulation=2), influences(PUPIL, 4)
    true = drawn(len(modes), 0.05)
    frame = sensor.measure(np.tensordot(true, modes, 1))
    assert share(dp.ModalReconstructor(sensor, modes)(frame), true) < 0.02


def test_a_piston_and_a_repeated_mode_do_no_harm():
    sensor, modes = pyramid(), np.array([PUPIL, ZERNIKES[3], ZERNIKES[3], ZERNIKES[5]])
    modal = dp.ModalReconstructor(sensor, modes)
    assert modal.seen == pytest.approx([0, 0.5, 0.5, 1], abs=1e-6)
    assert modal(sensor.measure(0.002 * modes[1])) == pytest.approx([0, 1e-3, 1e-3, 0], abs=1e-5)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_the_matrices_are_a_push_pull_and_what_the_call_applies(dtype):
    modal, exact = dp.ModalReconstructor(pyramid(dtype=dtype), ZERNIKES), pyramid()

    def signal(phase):
        frame = exact.measure(phase).ravel()
        return frame / frame.sum() - modal.reference_frame.ravel()

    pushed = np.array([signal(1e-4 * m) - signal(-1e-4 * m) for m in ZERNIKES]).T / 2e-4
    assert share(modal.interaction_matrix, pushed) < 1e-3
    assert modal.control_matrix @ pushed == pytest.approx(np.eye(20), abs=1e-3)
    phase = turbulence(PUPIL, 24, 0.3, 0)
    assert share(modal(exact.measure(phase)), modal.control_matrix @ signal(phase)) < 1e-4


def test_noise_propagation_is_the_variance_of_noisy_frames():
    sensor, noise = pyramid(), {"photons": 1e5, "read_noise": 3.0}
    modal = dp.ModalReconstructor(sensor, ZERNIKES)
    variances = modal(sensor.measure(np.zeros((1500, 64, 64)), seed=0, **noise)).var(axis=0)
    assert variances == pytest.approx(modal.noise_propagation(**noise), rel=0.15)


def test_optical_gains_are_what_a_poke_on_a_residual_reads():
    sensor, residual = pyramid(), turbulence(PUPIL, 24, 1.0, 3)
    modal = dp.ModalReconstructor(sensor, ZERNIKES)
    pushed, pulled = (modal(sensor.measure(residual + s * ZERNIKES)) for s in (1e-4, -1e-4))
    gains = modal.optical_gains(residual)
    assert gains == pytest.approx(np.diag(pushed - pulled) / 2e-4, abs=1e-3)
    assert 0.2 < gains.mean() < 0.8


@pytest.mark.parametrize("method", ["linear", "nonlinear"])
def test_a_measured_resting_frame_reads_zero(method):
    sensor, rest, true = pyramid(modulation=2), 0.05 * ZERNIKES[2], drawn(20, 0.03)
    modal = dp.ModalReconstructor(sensor, ZERNIKES, method=method, resting=9 * sensor.measure(rest))
    assert np.abs(modal(sensor.measure(rest))).max() < 1e-4
    assert share(modal(sensor.measure(rest + np.tensordot(true, ZERNIKES, 1))), true) < 0.03


def test_nonlinear_tracks_a_phase_that_saturates_linear():
    sensor, true = pyramid(), np.outer(np.linspace(0.2, 1, 16), drawn(20, 1.5))
    frames = sensor.measure(np.tensordot(true, ZERNIKES, 1))
    modal = dp.ModalReconstructor(sensor, ZERNIKES, method="nonlinear", iterations=15)
    assert share(modal(frames)[-1], true[-1]) < 0.02
    assert share(dp.ModalReconstructor(sensor, ZERNIKES)(frames[-1]), true[-1]) > 0.3
    hurried = dp.ModalReconstructor(sensor, ZERNIKES, method="nonlinear", iterations=2)
    hurried(frames[-1])
    assert not hurried.converged


def test_bad_pixels_several_masks_and_pickles():
    bad = np.random.default_rng(0).random((64, 64)) < 0.03
    dots = [dp.Shape("zernike", c=c) for c in (1.5, -1.5)]
    sensor, true = (
        dp.Sensor(GRID, dots, PUPIL, detector=dp.Detector(bad_pixels=bad)),
        drawn(20, 0.01),
    )
    frame = np.where(bad, np.nan, sensor.measure(np.tensordot(true, ZERNIKES, 1)))
    modal = pickle.loads(pickle.dumps(dp.ModalReconstructor(sensor, ZERNIKES)))
    assert share(modal(frame), true) < 0.02


def test_the_real_time_call_makes_no_array_and_ignores_the_thread_count():
    sensor = pyramid(dtype="float32")
    frame, out = sensor.measure(0.1 * ZERNIKES[4]), np.empty(20, np.float32)
    alone, together = (dp.ModalReconstructor(sensor, ZERNIKES, threads=n) for n in (1, 2))
    assert alone(frame, out) is out
    np.testing.assert_array_equal(together(frame), out)
    tracemalloc.start()
    alone(frame, out)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < frame.nbytes / 8


@pytest.mark.parametrize(
    ("modes", "options", "cause"),
    [
        (ZERNIKES[0], {}, "count, 64, 64"),
        (ZERNIKES[:0], {}, "count, 64, 64"),
        (np.nan * ZERNIKES, {}, "NaN"),
        (np.ones((2, 64, 64)), {}, "piston"),
        (ZERNIKES, {"iterations": 3}, "nonlinear"),
        (ZERNIKES, {"resting": np.zeros((64, 64))}, "dark"),
        (ZERNIKES, {"resting": np.ones((8, 8))}, "shape"),
    ],
)
def test_a_mistake_in_the_plan_is_named(modes, options, cause):
    with pytest.raises(ValueError, match=cause):
        dp.ModalReconstructor(pyramid(), modes, **options)


@pytest.mark.parametrize("method", ["linear", "nonlinear"])
@pytest.mark.parametrize(("value", "cause"), [(0.0, "dark|no light"), (np.nan, "NaN")])
def test_a_useless_frame_is_refused(method, value, cause):
    with pytest.raises(ValueError, match=cause):
        dp.ModalReconstructor(pyramid(), ZERNIKES, method=method)(np.full((64, 64), value))


@pytest.mark.parametrize("method", ["linear", "nonlinear"])
@pytest.mark.parametrize("small", [ZERNIKES[2:], influences(PUPIL, 4)], ids=["Zernike", "mirror"])
def test_modes_that_are_cut_for_their_size_are_reported(small, method):
    with pytest.warns(dp.PhaseWarning, match="similar rms") as caught:
        dp.ModalReconstructor(pyramid(), [*(1e4 * ZERNIKES[:2]), *small], method=method)
    assert caught[0].message.code == "modes-dwarfed"


@pytest.mark.parametrize("pitch", [3, 8])
def test_actuators_beyond_the_pupil_are_left_alone_in_silence(pitch):
    modes = influences(disc(64, 24 + 5 * pitch), pitch)
    seen = dp.ModalReconstructor(pyramid(), modes).seen
    assert np.abs(seen[modes[:, PUPIL].max(axis=1) < 0.005]).max() < 0.1


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("method", ["linear", "nonlinear"])
def test_read_noise_alone_is_refused_and_a_faint_star_is_not(method, dtype):
    sensor, out = pyramid(dtype=dtype), np.zeros(20, dtype)
    modal = dp.ModalReconstructor(sensor, ZERNIKES, method=method)
    for noise in np.random.default_rng(0).normal(0, 2, (40, 64, 64)):
        with pytest.raises(ValueError, match="dark"):
            modal(noise, out)
    assert not out.any()
    faint = sensor.measure(0.3 * ZERNIKES[2], photons=2000, read_noise=2, seed=0)
    assert 0 < modal(faint)[2] < 0.5
