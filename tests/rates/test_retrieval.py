"""Each route recovers a smooth 0.3 rad phase under a 12% amplitude variation."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from rate_cases import (
    GRID,
    GRIDS,
    along,
    cylinders,
    mismatch,
    propagated,
    ramps,
    scene,
    seen_error,
    smooth,
    solve,
    true_rates,
)

import diffphase as dp
from diffphase import operators as op


def squares(xi):
    return sum(k**2 for k in xi)


GENERAL = {
    **{name: name for name in ("pyramid", "roof_x", "cone", "riesz", "zernike")},
    "quartic": lambda xi: squares(xi) ** 2,
    "mixed": lambda xi: squares(xi) + 0.05 * xi[-1] ** 3 + xi[0] + 4,
    "absorbing": lambda xi: (1 + 0.5j) * squares(xi),
    "even and odd": ["defocus", along(-1, 3)],
}


@pytest.mark.parametrize("grid", GRIDS, ids=["1d", "2d", "3d"])
@pytest.mark.parametrize("name", GENERAL)
def test_general_modulations(name, grid):
    result, phase = solve(GENERAL[name], grid)
    assert (result.method, result.converged) == ("nonlinear", True)
    assert seen_error(result, phase) < 0.01
    assert result.unseen.sum() == (grid.size // grid.shape[-1] if name == "roof_x" else 1)


@pytest.mark.parametrize("name", ["roof_y", "astigmatism", "four_quadrant"])
def test_blind_frequencies_are_reported(name):
    result, phase = solve(name)
    y, x = GRID.frequencies()
    blind = np.broadcast_to(y == 0 if name == "roof_y" else x * y == 0, GRID.shape)
    paired = np.arange(40) != 20
    np.testing.assert_array_equal(result.unseen[paired], blind[paired])
    assert result.converged
    assert seen_error(result, phase) < 0.01


@pytest.mark.parametrize("shape", ["astigmatism", "four_quadrant", dp.Shape("zernike", radius=2.5)])
def test_a_phase_without_unseen_frequencies_is_found_at_once(shape):
    amplitude, phase = scene(GRID.shape)
    phase = np.fft.ifft2(np.fft.fft2(phase) * ~op.assess(shape, GRID).unseen).real
    result = dp.retrieve(
        amplitude**2, true_rates(amplitude * np.exp(1j * phase), shape, GRID), shape, GRID
    )
    assert mismatch(result.phase, phase) < 1e-4
    assert result.iterations < 200


QUADRATIC = {
    "anisotropic": op.polynomial({(2, 0): 0.3, (0, 2): 2}),
    "rotated, with a tilt": op.polynomial({(2, 0): -1, (1, 1): 0.8, (0, 2): -1, (0, 1): 5}),
    "hyperbolic": op.polynomial({(2, 0): 1, (0, 2): -0.7}),
    "one ramp": op.polynomial({(0, 1): 1j}),
}


@pytest.mark.parametrize("name", QUADRATIC)
def test_the_transport_equation_holds_for_a_large_phase(name):
    result, phase = solve(QUADRATIC[name], dp.Grid((64, 64), 1 / 64), rms=1.5)
    assert (result.method, result.converged) == ("tie", True)
    assert seen_error(result, phase) < 1e-3


def test_hyperbolic_equation_of_astigmatism():
    result, phase = solve("astigmatism", dp.Grid((56, 56)), method="tie")
    assert seen_error(result, phase) < 0.01


@pytest.mark.parametrize("shape", ["pyramid", "zernike", "defocus"])
def test_sharp_aperture(shape):
    aperture = dp.circular_aperture(GRID, 0.8)
    result, phase = solve(shape, aperture=aperture)
    assert result.converged
    assert (result.phase - phase)[aperture].std() < 1e-3


@pytest.mark.parametrize("unit", [1e-20, 1, 1e20])
@pytest.mark.parametrize("order", [2, 4])
def test_a_long_line_in_any_unit(order, unit):
    result, phase = solve(along(0, order), dp.Grid(512, unit))
    assert result.converged
    assert mismatch(result.phase, phase) < 1e-3


def test_fourier_form_on_a_line():
    result, phase = solve("defocus", GRIDS[0], method="fourier")
    assert result.method == "fourier"
    assert mismatch(result.phase, phase) < 1e-8


def test_closed_solution_between_two_values():
    grid, c = dp.Grid(60, 0.05), -0.3
    (x,) = grid.coordinates()
    intensity, phase = 2 + np.sin(x), 0.5 + x + np.cos(2 * x)
    rate = 2 * c * (np.cos(x) * (1 - 2 * np.sin(2 * x)) - 4 * intensity * np.cos(2 * x))
    result = dp.retrieve(intensity, rate, along(0, 2, c), grid, boundary_values=phase[[0, -1]])
    assert result.method == "closed"
    assert mismatch(result.phase, phase) < 1e-6


def test_anisotropic_equation_with_values_on_the_rim():
    y, x = GRID.coordinates()
    intensity, phase = 2 + x + y, 1 + np.sin(3 * x) * np.exp(y)
    along_y = (1 + intensity) * (phase - 1)
    along_x = 3 * np.cos(3 * x) * np.exp(y) - 9 * intensity * (phase - 1)
    rate = 2 * 0.3 * along_y + 2 * 2 * along_x
    result = dp.retrieve(intensity, rate, QUADRATIC["anisotropic"], GRID, boundary_values=phase)
    assert result.converged
    assert np.abs(result.phase - phase).max() < 1e-3


def test_boxed_formula_is_right_to_second_order():
    errors = [seen_error(*solve("pyramid", method="linear", rms=rms)) for rms in (0.1, 0.05)]
    assert errors[0] < 0.01
    assert errors[0] / errors[1] == pytest.approx(4, rel=0.05)
    with pytest.warns(dp.PhaseWarning, match="outside its range"):
        solve("pyramid", method="linear", rms=0.5)


@pytest.mark.parametrize("grid", GRIDS[:2], ids=["1d", "2d"])
@pytest.mark.parametrize("shape", [lambda xi: sum(k**3 for k in xi), lambda xi: 1j * squares(xi)])
@pytest.mark.parametrize("sign", [1, -1])
def test_odd_modulations_take_the_sign_of_the_start(sign, shape, grid):
    start = sign * (scene(grid.shape)[1] + 0.03 * smooth(grid.shape, 9))
    with pytest.warns(dp.PhaseWarning, match="p and -p give the same rate"):
        result, phase = solve(shape, grid, start=start)
    assert result.converged
    assert mismatch(result.phase, sign * phase) < 0.01


@settings(max_examples=12, derandomize=True, deadline=None)
@given(
    st.integers(0, 99), *[st.integers(-20, 20)] * 3, st.sampled_from(["defocus", "cone", "riesz"])
)
def test_units_do_not_matter(seed, strength, brightness, length, name):
    grid, shape = dp.Grid((32 + seed % 2, 33), 10.0**length), dp.Shape(name, c=-(10.0**strength))
    amplitude, phase = scene(grid.shape, seed, cycles=2)
    field = 10.0**brightness * amplitude * np.exp(1j * phase)
    result = dp.retrieve(np.abs(field) ** 2, true_rates(field, shape, grid), shape, grid)
    assert (result.method, result.converged) == ("tie" if name == "defocus" else "nonlinear", True)
    assert mismatch(result.phase, phase) < 1e-4


@pytest.mark.parametrize(
    "shapes", [["defocus"], ["pyramid"], ["roof_x", "roof_y"], ramps(2), cylinders(2)]
)
def test_noisy_frames(shapes):
    amplitude, phase = scene(GRID.shape)
    field, random, rates = amplitude * np.exp(1j * phase), np.random.default_rng(0), []
    for shape in shapes:
        t = np.array([-0.03, 0.03]) / np.std(true_rates(field, shape, GRID))
        frames = np.abs([propagated(field, s * dp.Shape(shape).evaluate(GRID)) for s in t]) ** 2
        intensity, rate = dp.estimate_rate(frames + 1e-3 * random.normal(size=frames.shape), t)
        rates.append(rate)
    result = dp.retrieve(intensity, rates, shapes, GRID)
    assert result.converged
    assert mismatch(result.phase, phase) < 0.03


def test_a_batch_and_an_array_for_a_shape():
    psi = dp.Shape("cone").evaluate(GRID)
    amplitude, phase = scene(GRID.shape)
    phases = np.array([phase, 0 * phase, -phase / 2])
    rates = np.array([true_rates(amplitude * np.exp(1j * p), psi, GRID) for p in phases])
    rates.flags.writeable = False
    result = dp.retrieve(amplitude**2, rates, psi, GRID)
    assert result.converged
    assert np.abs(result.phase - phases).max() < 1e-6


def test_a_plugin_needs_no_further_code(tmp_path, monkeypatch):
    (tmp_path / "rate_plugin.py").write_text(
        "def bowl(xi, *, c=1.0):\n    return c * (xi[0]**2 + 3 * xi[1]**2)\n"
    )
    (info := tmp_path / "rate_plugin-1.0.dist-info").mkdir()
    (info / "METADATA").write_text("Metadata-Version: 2.1\nName: rate-plugin\nVersion: 1.0\n")
    (info / "entry_points.txt").write_text("[diffphase.shapes]\nrate_bowl = rate_plugin:bowl\n")
    amplitude, phase = scene(GRID.shape)
    with monkeypatch.context() as patch:
        patch.syspath_prepend(tmp_path)
        rate = dp.intensity_rate(amplitude * np.exp(1j * phase), "rate_bowl", GRID)
        result = dp.retrieve(amplitude**2, rate, "rate_bowl", GRID)
    assert "rate_bowl" not in dp.available_shapes()
    assert result.method == "tie"
    assert mismatch(result.phase, phase) < 1e-4
