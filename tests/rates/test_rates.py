"""Rates against finite differences of exact propagation."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from rate_cases import along, differenced, mismatch, propagated, scene

import diffphase as dp
from diffphase import operators as op
from diffphase.reference import rates as reference

GRIDS = [dp.Grid(64, 0.1), dp.Grid((24, 27), (0.2, 0.15)), dp.Grid((10, 11, 12), 0.3)]
SHAPES = {
    "polynomial": lambda xi: 1 + xi[0] - xi[0] * xi[-1] + 0.3 * xi[-1] ** 3 + 0.1 * xi[0] ** 4,
    "power": dp.Shape("cone", s=0.6),
    "step": lambda xi: 1.0 * (xi[0] > 0.2),
    "even": "pyramid",
    "odd": along(-1, 3),
    "ramp": along(0, 1, 1j),
    "absorbing": lambda xi: (1 + 2j) * sum(k**2 for k in xi),
}
GRID = GRIDS[1]


def field_on(grid):
    amplitude, phase = scene(grid.shape, cycles=2)
    return amplitude * np.exp(1j * phase)


FIELD = field_on(GRID)


@pytest.mark.parametrize("grid", GRIDS, ids=["1d", "2d", "3d"])
@pytest.mark.parametrize("name", SHAPES)
def test_rates_match_propagation(name, grid):
    field, shape = field_on(grid), SHAPES[name]
    psi = dp.Modulation(shape).derivative(grid)
    d_intensity, d_phase = differenced(field, lambda t: t * psi, 0, 3e-3 / np.abs(psi).max())
    assert mismatch(dp.intensity_rate(field, shape, grid), d_intensity) < 1e-7
    assert mismatch(dp.phase_rate(field, shape, grid), d_phase) < 1e-7
    assert mismatch(reference.intensity_rate(field, psi), d_intensity) < 1e-7
    assert mismatch(reference.phase_rate(field, psi), d_phase) < 1e-7
    left, right = op.split(np.abs(field), np.angle(field), shape, grid)
    assert mismatch(2 * np.abs(field) * left, d_intensity) < 1e-7
    assert mismatch(right / np.abs(field), d_phase) < 1e-7


@pytest.mark.parametrize("grid", GRIDS, ids=["1d", "2d", "3d"])
@pytest.mark.parametrize("t", [0.0, 0.4])
def test_static_part_and_coefficients(grid, t):
    terms = (
        ("defocus", math.sin),
        (along(-1, 3, 0.01), lambda t: t + t * t, lambda t: 1 + 2 * t),
        along(0, 1, 0.1j),
    )
    modulation = dp.Modulation(*terms, static=dp.Shape("cone", c=0.5))
    xi, field = grid.frequencies(), field_on(grid)
    squares = sum(k**2 for k in xi)

    def psi(t):
        cubic, ramp = terms[1][0](xi), terms[2](xi)
        return 0.5 * np.sqrt(squares) + np.sin(t) * squares + (t + t * t) * cubic + t * ramp

    d_intensity, d_phase = differenced(field, psi, t, 1e-4)
    assert mismatch(dp.intensity_rate(field, modulation, grid, t=t), d_intensity) < 1e-7
    assert mismatch(dp.phase_rate(field, modulation, grid, t=t), d_phase) < 1e-7
    assert mismatch(modulation.propagate(field, grid, t), propagated(field, psi(t))) < 1e-13


@settings(max_examples=40, derandomize=True, deadline=None)
@given(st.integers(-12, 9), st.sampled_from([0.0, 1e-3, 0.3, 1.0, 7.0]), st.integers(0, 3))
def test_coefficients_are_differentiated_in_any_unit(exponent, at, which):
    unit = 10.0**exponent
    function, slope = [
        (lambda s: math.sin(3 * s) + 2, lambda s: 3 * math.cos(3 * s)),
        (math.exp, math.exp),
        (lambda s: math.sqrt(s + 0.5), lambda s: 0.5 / math.sqrt(s + 0.5)),
        (lambda s: s**3 - s, lambda s: 3 * s**2 - 1),
    ][which]
    modulation = dp.Modulation((np.ones(1), lambda t: function(t / unit)))
    assert modulation.derivative(dp.Grid(1), at * unit)[0] == pytest.approx(
        slope(at) / unit, rel=1e-8
    )


def test_a_coefficient_at_rest_has_no_rate():
    for coefficient in (math.cos, lambda t: 3.0, lambda t: t * t):
        assert not dp.Modulation(("defocus", coefficient)).derivative(GRID).any()


def test_lists_batches_and_the_dark():
    fields = np.array([FIELD, FIELD.conj(), FIELD * (np.abs(FIELD) > 1)])
    rates = dp.phase_rate(fields, ["cone", "defocus"], GRID)
    assert rates.shape == (2, 3, *GRID.shape)
    assert (
        mismatch(rates[1], reference.phase_rate(fields, dp.Shape("defocus").evaluate(GRID))) < 1e-12
    )
    assert not rates[:, fields == 0].any()


def test_fourier_field_from_a_retrieval():
    grid = dp.Grid((48, 48), 0.1)
    modulation = dp.Modulation(("defocus", math.sin), static=dp.Shape("astigmatism", c=0.3))
    field = field_on(grid)
    intensity = np.abs(modulation.propagate(field, grid, 0.3)) ** 2
    result = dp.retrieve(
        intensity, dp.intensity_rate(field, modulation, grid, t=0.3), modulation, grid, t=0.3
    )
    found, u = modulation.fourier_field(result, grid, 0.3), np.fft.fftn(field)
    assert mismatch(found * np.exp(1j * np.angle(np.vdot(found, u))), u) < 1e-6


@pytest.mark.parametrize(
    ("t", "order"), [([0, 1], 1), ([1, -1], 2), ([-1, 0, 2], 2), ([2, 0, -1, 1, -2], 4)]
)
def test_estimated_rate_has_its_order(t, order):
    psi, errors = dp.Shape("defocus").evaluate(GRID), []
    for step in (0.02, 0.01):
        times = step * np.array(t)
        estimate = dp.estimate_rate(
            [np.abs(propagated(FIELD, s * psi)) ** 2 for s in times], 5 + times, at=5
        )
        errors.append(mismatch(estimate.rate, reference.intensity_rate(FIELD, psi)))
        assert mismatch(estimate.intensity, np.abs(FIELD) ** 2) < 1e-4
    assert np.log2(errors[0] / errors[1]) == pytest.approx(order, abs=0.1)


def test_estimated_rate_of_counts_does_not_wrap():
    assert dp.estimate_rate(np.array([[9], [5]], np.uint8), [0, 2e-6]).rate == pytest.approx(-2e6)


def test_transport_of_phase_follows_the_field():
    grid, times = dp.Grid((48, 48), 0.1), np.array([0.2, 0.3, 0.45, 0.5, 1.0])
    field = field_on(grid)
    modulation = dp.Modulation(("defocus", lambda t: t * t), lambda xi: 9.0, static="roof_x")
    fields = np.array([propagated(field, modulation.evaluate(grid, t)) for t in times])
    truth = np.angle(fields * np.exp(-9j * times)[:, None, None]) + 9 * times[:, None, None]
    result = op.transport_phase(truth[0], np.abs(fields) ** 2, times, modulation, grid)
    assert np.abs(result.phase - truth).max() < 1e-10
    assert result.residual < 1e-10

    noisy = np.abs(fields) ** 2 + 1e-3 * np.random.default_rng(0).normal(size=fields.shape)
    assert (op.transport_phase(truth[0], noisy, times, modulation, grid).phase - truth).std() < 2e-3
    with pytest.warns(dp.PhaseWarning, match="unexplained"):
        op.transport_phase(-truth[0], noisy, times, modulation, grid)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: dp.intensity_rate(FIELD.T, "cone", GRID), "last axes"),
        (lambda: dp.intensity_rate(FIELD * np.nan, "cone", GRID), "NaN"),
        (lambda: dp.intensity_rate(FIELD, GRID, "cone"), "must be a Grid"),
        (lambda: dp.intensity_rate(FIELD, [], GRID), "empty"),
        (lambda: dp.phase_rate(FIELD, dp.Shape.from_transmission(np.eye(24, 27)), GRID), "blocks"),
        (lambda: dp.Modulation(), "needs a term"),
        (lambda: dp.Modulation(("cone", 2.0)), "function of t"),
        (lambda: dp.Modulation(("cone", math.sqrt)).derivative(GRID), "no derivative"),
        (lambda: dp.estimate_rate(np.ones((2, 4)), [1, 1]), "different t"),
        (lambda: dp.estimate_rate(np.ones((2, 4)), [0, 1, 2]), "one t for each"),
        (lambda: dp.estimate_rate(np.ones((2, 4)), [0, 1], degree=2), "lower it"),
        (lambda: op.transport_phase(FIELD.real, [FIELD.real], [0, 1], "cone", GRID), "is needed"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
