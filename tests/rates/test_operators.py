"""The operators against calculus, and each sensor's closed form of G against its multiplier."""

import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from rate_cases import mismatch, smooth
from scipy import signal, special

import diffphase as dp
from diffphase import operators as op

GRID = dp.Grid((45, 54), (0.11, 0.07))
V = smooth(GRID.shape, 0) + 0.4
C, TAU = 0.7, 2 * np.pi


def apply(*shapes, values=V, grid=GRID):
    for shape in shapes:
        values = dp.Multiplier(grid, shape)(values)
    return values


def wave(grid, cycles):
    k = [TAU * m / (n * d) for m, n, d in zip(cycles, grid.shape, grid.spacing, strict=True)]
    return np.array(k), sum(k_j * x for k_j, x in zip(k, grid.coordinates(), strict=True))


@settings(max_examples=25, derandomize=True, deadline=None)
@given(st.lists(st.integers(0, 3), min_size=1, max_size=3))
def test_derivatives_of_a_wave(alpha):
    grid = dp.Grid((10, 9, 12)[: len(alpha)], (0.5, 0.3, 0.4)[: len(alpha)])
    k, angle = wave(grid, (2, -3, 4)[: len(alpha)])
    found = apply(op.derivative(alpha), values=np.cos(angle), grid=grid)
    assert found.dtype == np.float64
    assert mismatch(found, np.prod(k**alpha) * np.cos(angle + sum(alpha) * np.pi / 2)) < 1e-12


@pytest.mark.parametrize("axis", [0, 1, -1])
def test_hilbert_and_riesz_turn_a_cosine_into_a_sine(axis):
    k, angle = wave(GRID, (2, -3))
    assert (
        mismatch(apply(op.hilbert(axis), values=np.cos(angle)), np.sign(k[axis]) * np.sin(angle))
        < 1e-12
    )
    assert (
        mismatch(
            apply(op.riesz(axis), values=np.cos(angle)), k[axis] / np.hypot(*k) * np.sin(angle)
        )
        < 1e-12
    )
    assert mismatch(apply(op.hilbert(axis)), signal.hilbert(V, axis=axis).imag) < 1e-12


@pytest.mark.parametrize("s", [0, 0.3, 0.5, 1, 2])
def test_fractional_laplacian_of_a_wave(s):
    k, angle = wave(GRID, (2, -3))
    found = apply(op.fractional_laplacian(s), values=np.cos(angle))
    assert mismatch(found, (k @ k) ** s * np.cos(angle)) < 1e-10


DY, DX, HY, HX = op.derivative((1, 0)), op.derivative((0, 1)), op.hilbert(0), op.hilbert(1)
CLOSED_FORMS = {
    "defocus": lambda: -C / TAU**2 * (apply(DY, DY) + apply(DX, DX)),
    "pyramid": lambda: C / TAU * (apply(DY, HY) + apply(DX, HX)),
    "roof_x": lambda: C / TAU * apply(DX, HX),
    "roof_y": lambda: C / TAU * apply(DY, HY),
    "cone": lambda: C / TAU * (apply(op.riesz(0), DY) + apply(op.riesz(1), DX)),
    "riesz": lambda: -C * (apply(op.riesz(0), HY) + apply(op.riesz(1), HX)),
    "astigmatism": lambda: -C / TAU**2 * apply(op.derivative((1, 1))),
    "four_quadrant": lambda: C / 2 * (V + apply(HY, HX)),
}


@pytest.mark.parametrize("name", CLOSED_FORMS)
def test_closed_form_of_g(name):
    assert mismatch(CLOSED_FORMS[name](), apply(dp.Shape(name, c=C))) < 1e-12


def test_closed_form_of_a_cone_of_any_power():
    closed = C / TAU**1.4 * apply(op.fractional_laplacian(0.7))
    assert mismatch(closed, apply(dp.Shape("cone", c=C, s=1.4))) < 1e-12


@pytest.mark.parametrize(
    ("shape", "limit"), [((4096,), 2e-3), ((512, 512), 2e-3), ((96,) * 3, 1e-2)]
)
def test_zernike_mask_is_a_convolution_with_a_bessel_kernel(shape, limit):
    grid, rho, half = dp.Grid(shape), 0.2503, len(shape) / 2
    x = grid.coordinates()
    bump = np.exp(-sum(axis**2 for axis in x) / 2)
    found = apply(dp.Shape("zernike", c=C, radius=rho), values=bump, grid=grid)
    points = [tuple(n // 2 + offset for n in shape) for offset in range(4)]
    summed = []
    for point in points:
        r = (
            np.sqrt(sum((axis - axis.flat[i]) ** 2 for axis, i in zip(x, point, strict=True)))
            + 1e-9
        )
        summed.append(C * np.sum((rho / r) ** half * special.jv(half, TAU * rho * r) * bump))
    assert mismatch(np.array([found[point] for point in points]), np.array(summed)) < limit
    assert mismatch(bump[points[0]] * C, summed[0]) > 10 * limit  # The dot does cut the spectrum.


def test_operator_shapes_pickle():
    for shape in (DX, HY, op.riesz(0), op.fractional_laplacian(0.3)):
        np.testing.assert_array_equal(
            pickle.loads(pickle.dumps(shape)).evaluate(GRID), shape.evaluate(GRID)
        )


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: op.derivative((1, -1)), "at least 0"),
        (lambda: op.derivative((0.5, 1)), "whole number"),
        (lambda: op.derivative((1,)), "one order for each of 2 axes"),
        (lambda: op.hilbert(2), "no axis 2"),
        (lambda: op.fractional_laplacian(-1), "zero or positive"),
        (lambda: op.polynomial([1, 2]), "multi-indices"),
    ],
)
def test_bad_operators(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        apply(make())
