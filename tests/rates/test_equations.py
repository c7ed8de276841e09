"""Each departure from the printed equations: exact propagation accepts ours and rejects theirs."""

import numpy as np
import pytest
from rate_cases import along, differenced, mismatch, propagated, scene
from scipy.integrate import cumulative_simpson

import diffphase as dp
from diffphase import operators as op

GRID = dp.Grid((64, 64), 0.25)
A, P = scene(GRID.shape)
W, INTENSITY = A * np.exp(1j * P), A**2
Y, X = GRID.frequencies()
TAU = 2 * np.pi


def g(psi, values):
    return np.fft.ifftn(psi * np.fft.fftn(values))


def d(values, axis):
    return g(1j * TAU * (Y, X)[axis], values).real


def measured(psi, field=W):
    return differenced(field, lambda t: t * psi, 0, 1e-2 / np.abs(psi).max())


def judge(truth, *, ours, printed, within=1e-7):
    assert mismatch(ours, truth) < within
    assert mismatch(printed, truth) > 0.05


def test_phase_rate_has_no_factor_two():
    psi = dp.Shape("cone").evaluate(GRID)
    printed = (W.conj() * 1j * g(psi, W)).imag / (2 * INTENSITY)
    judge(measured(psi)[1], ours=dp.phase_rate(W, psi, GRID), printed=printed)


def test_transport_of_phase_has_no_square_root():
    c = 0.3, 2.0  # the diagonal of C'

    def rate(power):
        return sum(c[k] * d(P, k) ** 2 - c[k] ** power * d(d(A, k), k) / A for k in (0, 1)) / 2

    psi = TAU**2 * (c[0] * Y**2 + c[1] * X**2) / 2
    judge(measured(psi)[1], ours=rate(1), printed=rate(0.5))
    times = np.array([0, 1e-5])
    series = [np.abs(propagated(W, t * psi)) ** 2 for t in times]
    stepped = op.transport_phase(P, series, times, psi, GRID).phase
    assert mismatch((stepped[1] - P) / times[1], rate(1)) < 1e-4


def test_generalised_tie_is_as_printed():
    psi = TAU**2 * (0.3 * Y**2 + 2 * X**2)
    printed = d(0.6 * INTENSITY * d(P, 0), 0) + d(4 * INTENSITY * d(P, 1), 1)
    assert mismatch(printed, measured(psi)[0]) < 1e-7


def test_odd_modulation_is_not_a_swap():
    psi = Y**3 + X * np.abs(X)
    (d_intensity, d_phase), cos, sin = measured(psi), np.cos(P), np.sin(P)
    gc, gs = g(psi, A * cos), g(psi, A * sin)
    judge(
        d_intensity, ours=2 * A * 1j * (cos * gc + sin * gs), printed=2 * A * (cos * gc + sin * gs)
    )
    judge(d_phase, ours=1j * (cos * gs - sin * gc) / A, printed=1j * (sin * gc - cos * gs) / A)
    assert mismatch(measured(psi, W.conj())[0], d_intensity) < 1e-7


def test_cylinder_has_a_factor_two():
    printed = d(INTENSITY * d(P, 1), 1)
    judge(measured((TAU * X) ** 2)[0], ours=2 * printed, printed=printed)


@pytest.mark.parametrize("name", ["astigmatism", "riesz"])
def test_sign_of_g(name):
    if name == "riesz":
        plus = sum(
            dp.Multiplier(GRID, op.hilbert(k))(dp.Multiplier(GRID, op.riesz(k))(W)) for k in (0, 1)
        )
    else:
        plus = dp.Multiplier(GRID, op.derivative((1, 1)))(W) / TAU**2
    printed = 2 * (W.conj() * 1j * plus).real
    judge(measured(dp.Shape(name).evaluate(GRID))[0], ours=-printed, printed=printed)


def test_four_quadrant_mask():
    psi = dp.Shape("four_quadrant").evaluate(GRID)
    np.testing.assert_array_equal(psi, np.select([X * Y < 0, X * Y == 0], [1, 0.5]))
    printed = 2 * (W.conj() * 1j * g(-np.sign(X) * np.sign(Y), W)).real
    judge(measured(psi)[0], ours=printed / 2, printed=printed)


def test_values_at_the_origin():
    for name, expected in {"zernike": 0.7, "four_quadrant": 0.35, "riesz": 0.0}.items():
        assert dp.Multiplier(GRID, dp.Shape(name, c=0.7))(np.ones(GRID.shape)) == pytest.approx(
            expected
        )


def test_the_real_part_defines_the_nyquist_row():
    noise, psi = np.random.default_rng(0).normal(size=GRID.shape), X * Y
    assert np.abs(g(psi, noise).imag).max() > 1e-3
    assert mismatch(dp.Multiplier(GRID, "astigmatism")(noise), g(psi, noise).real) < 1e-12


def test_discrete_tie_of_the_experiments():
    wavelength, pixel, z = 500e-9, 1e-6, 1e-8
    c = -wavelength * z / (TAU * (pixel / 0.25) ** 2)  # psi = c 2 pi^2 |xi|^2 on GRID
    radius = np.hypot(X, Y)
    frames = [np.abs(propagated(W, t * c * 2 * np.pi**2 * radius**2)) ** 2 for t in (0, 1)]
    inverse = np.where(radius > 0, 1, 0) / (1j * TAU * np.maximum(radius, 1e-9))
    printed = g(inverse, g(inverse, frames[1] - frames[0]) / (2 * c * INTENSITY)).real
    options = {
        "boundary": "periodic",
        "regularization": None,
        "method": "exact",
        "hot_pixels": False,
    }
    ours = dp.tie(frames, [0, z], wavelength=wavelength, pixel_size=pixel, **options).phase
    judge(P, ours=ours, printed=printed, within=0.01)
    assert np.vdot(printed, P) / np.vdot(P, P) == pytest.approx(0.5, abs=0.05)


def test_tikhonov_filter_takes_the_conjugate():
    # An absorbing ramp has an imaginary response l, so l / (l^2 + alpha) has poles.
    grid, c = dp.Grid(64, 1 / 64), 1e-4
    phase = 0.01 * scene(grid.shape)[1]
    response, alpha = 1j * c * grid.frequencies()[0], (1.001 * c) ** 2
    sensor = dp.Sensor(grid, lambda xi: 1j * c * xi[0])
    frame = sensor.measure(phase)
    damped = g(np.abs(response) ** 2 / (np.abs(response) ** 2 + alpha), phase).real
    ours = dp.Reconstructor(sensor, "filter", regularization=alpha, flux=1.0)(frame)
    printed = g(response / (response**2 + alpha), (frame - 1) / 2).real
    judge(damped, ours=ours, printed=printed, within=0.01)
    assert printed.std() > 10 * phase.std()


def test_convolution_holds_the_field_not_its_conjugate():
    psi = dp.Shape("cone").evaluate(GRID)
    ours, printed = (2 * (W.conj() * g(1j * psi, inner)).real for inner in (W, W.conj()))
    judge(measured(psi)[0], ours=ours, printed=printed)


@pytest.mark.parametrize("order", [2, 3, 4])
def test_only_a_quadratic_is_linear_in_the_phase(order):
    flat, once, twice = (measured((TAU * X) ** order, A * np.exp(1j * k * P))[0] for k in (0, 1, 2))
    error = mismatch(twice - flat, 2 * (once - flat))
    assert error < 1e-6 if order == 2 else error > 0.05


def line():
    grid, c = dp.Grid(256, 0.05), 0.2
    amplitude, phase = scene(grid.shape)
    shape = dp.Shape(along(0, 2, c))
    rate = measured(shape.evaluate(grid), amplitude * np.exp(1j * phase))[0]
    return (amplitude**2, rate, shape, grid), phase, c


def test_closed_solution_is_as_printed():
    arguments, phase, c = line()
    intensity, rate = arguments[:2]

    def integral(values):
        return cumulative_simpson(values, dx=0.05, initial=0)

    driven, free = integral(integral(rate) / intensity), integral(1 / intensity)
    constant = (phase[-1] - phase[0] - driven[-1] / (2 * c)) / (free[-1] / (2 * c))
    assert mismatch(phase[0] + (driven + constant * free) / (2 * c), phase) < 1e-3
    assert mismatch(dp.retrieve(*arguments, boundary_values=phase[[0, -1]]).phase, phase) < 1e-5


def test_fourier_form_needs_a_constant():
    arguments, phase, c = line()
    intensity, rate, _, grid = arguments
    (xi,) = grid.frequencies()
    inverse = (xi != 0) / (1j * TAU * np.where(xi == 0, 1, xi))
    printed = g(inverse, g(inverse, rate) / (2 * c * intensity)).real
    assert mismatch(dp.retrieve(*arguments, method="fourier").phase, phase) < 1e-7
    assert mismatch(printed, phase) > 1e-3


def test_sensor_formula_is_as_printed_and_a_steep_mask_needs_the_sine():
    phase = 0.01 * P
    for c, printed_holds in ((1e-3, True), (1.5, False)):
        psi = dp.Shape("riesz", c=c).evaluate(GRID)
        frame = np.abs(propagated(np.exp(-1j * phase), psi)) ** 2
        printed = g(psi / (psi**2 + 1e-14), frame - 1).real / 2
        sensor = dp.Sensor(GRID, psi)
        assert mismatch(dp.Reconstructor(sensor, "filter", flux=1.0)(frame), printed) < 1e-8
        assert (mismatch(printed, phase) < 0.01) == printed_holds
        assert mismatch(dp.Reconstructor(sensor, "transfer", flux=1.0)(frame), phase) < 0.01
