"""A result depends on its own input alone: not on threads, order, units or earlier calls."""

import numpy as np
import pytest
from rate_cases import GRID as RATE_GRID
from rate_cases import scene, true_rates
from sensor_cases import disc, turbulence

import diffphase as dp

pytestmark = pytest.mark.filterwarnings("ignore::diffphase.PhaseWarning")
GRID, PUPIL = dp.Grid((48, 48), 1 / 16), disc(48, 16, 0.2)
MODES = dp.zernike_modes(PUPIL, 11)[1:]


def pyramid(dtype="float64"):
    return dp.Sensor(GRID, dp.Shape("pyramid", c=4.2), PUPIL, "between", dtype=dtype)


def unlike_frames():
    """Faint, saturated and gentle, so that each takes another path through the search."""
    cases = [(0.3, 300), (3.0, 1e7), (0.1, 1e5)]
    return np.array(
        [
            pyramid().measure(turbulence(PUPIL, 16, rms, 0, 4), photons=photons, seed=0)
            for rms, photons in cases
        ]
    )


@pytest.mark.parametrize(
    "build",
    [
        lambda n: dp.Reconstructor(pyramid(), threads=n),
        lambda n: dp.Reconstructor(pyramid(), "linear", threads=n),
        lambda n: dp.Reconstructor(pyramid(), "linear", iterations=3, threads=n),
        lambda n: dp.Reconstructor(pyramid(), difference=True, threads=n),
        lambda n: dp.ModalReconstructor(pyramid(), MODES, threads=n),
        lambda n: dp.ModalReconstructor(
            pyramid(), MODES, method="nonlinear", warm_start=False, threads=n
        ),
    ],
    ids=["nonlinear", "linear", "fixed steps", "difference", "modal", "modal nonlinear"],
)
def test_a_frame_gives_the_same_alone_and_in_any_company(build):
    frames = unlike_frames()
    alone = [build(1)(frame) for frame in frames]
    for threads in (1, 3):
        used = build(threads)
        np.testing.assert_array_equal(used(frames), alone)
        np.testing.assert_array_equal(used(frames[::-1])[::-1], alone)
        np.testing.assert_array_equal(used(frames[0]), alone[0])


def test_a_reset_forgets_the_warm_start():
    modal, frames = dp.ModalReconstructor(pyramid(), MODES, method="nonlinear"), unlike_frames()
    cold = modal(frames[1])
    assert not np.array_equal(modal(frames[1]), cold)
    modal.reset()
    np.testing.assert_array_equal(modal(frames[1]), cold)


def test_each_frame_of_a_batch_is_a_difference_or_not_by_itself():
    sensor = pyramid()
    frames = sensor.measure(0.05 * MODES[3:5])
    frames[1] -= sensor.measure(-0.05 * MODES[4])
    reconstruct = dp.Reconstructor(sensor, "linear")
    result = reconstruct.solve(frames)
    np.testing.assert_array_equal(result.phase, [reconstruct(frame) for frame in frames])
    assert "difference-assumed" in result.codes


def test_a_rate_gives_the_same_alone_and_in_any_company():
    amplitude, phase = scene(RATE_GRID.shape)
    rates = np.array(
        [true_rates(amplitude * np.exp(1j * k * phase), "cone", RATE_GRID) for k in (1, -0.2)]
    )
    alone = [dp.retrieve(amplitude**2, rate, "cone", RATE_GRID, threads=1).phase for rate in rates]
    together = dp.retrieve(amplitude**2, rates[::-1], "cone", RATE_GRID, threads=3).phase
    np.testing.assert_array_equal(together[::-1], alone)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("method", ["linear", "transfer"])
@pytest.mark.parametrize("unit", [1e-9, 1e7])
def test_the_unit_of_a_difference_only_scales_its_phase(unit, method, dtype):
    sensor = pyramid(dtype)
    if method == "transfer":
        sensor = dp.Sensor(GRID, dp.Shape("cone", c=0.05), dtype=dtype)
    change = sensor.measure(0.05 * MODES[5]) - sensor.measure(-0.05 * MODES[5])
    change += change.std() * np.random.default_rng(0).normal(size=change.shape)
    reconstruct = dp.Reconstructor(sensor, method, difference=True)
    plain, scaled = reconstruct.solve(change), reconstruct.solve(unit * change)
    assert np.abs(scaled.phase / unit - plain.phase).max() < 1e-3 * plain.phase.std()
    assert scaled.codes == plain.codes == ("noisy",) * (method == "linear")
    assert scaled.residual == pytest.approx(plain.residual, rel=1e-3)
    assert (scaled.error or 0) / unit == pytest.approx(plain.error or 0, rel=1e-3)


@pytest.mark.parametrize("options", [{}, {"difference": True}])
def test_a_warm_start_is_not_read_outside_the_aperture(options):
    sensor, phase = pyramid(), 0.1 * MODES[4]
    frame = sensor.measure(phase) - (sensor.measure(0 * phase) if options else 0)
    reconstruct = dp.Reconstructor(sensor, **options)
    found = reconstruct(frame, start=np.where(PUPIL, phase, np.nan))
    np.testing.assert_array_equal(found, reconstruct(frame, start=phase))
    with pytest.raises(ValueError, match="start holds NaN"):
        reconstruct(frame, start=np.where(PUPIL, np.nan, 0))
