import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import diffphase as dp
from diffphase import reference

TOLERANCE = {"float64": 1e-12, "float32": 2e-5}
SHAPES = [
    *[(n,) for n in (1, 2, 3, 17, 64, 97)],
    *[(m, n) for m in (1, 2, 7, 16, 17, 33, 48) for n in (1, 2, 5, 16, 31, 34)],
    (128, 96),
    (4, 5, 6),
    (9, 8, 7),
    (3, 2, 4, 5),
]
SYMBOLS = {
    "real even": lambda xi: sum(np.abs(axis) for axis in xi) ** 1.3 + 0.2,
    "hermitian": lambda xi: 1j * sum(xi) + xi[0] * xi[-1],
    "general": lambda xi: np.exp(1j * xi[0] ** 2) + xi[-1],
}


def assert_close(actual, expected, dtype):
    assert np.abs(actual - expected).max() <= TOLERANCE[dtype] * max(np.abs(expected).max(), 1)


@pytest.mark.parametrize("dtype", TOLERANCE)
@pytest.mark.parametrize("symbol", SYMBOLS)
def test_matches_the_reference_at_every_size(symbol, dtype):
    generator = np.random.default_rng(0)
    for shape in SHAPES:
        grid = dp.Grid(shape, generator.uniform(0.3, 2, len(shape)))
        apply = dp.Multiplier(grid, SYMBOLS[symbol], dtype=dtype)
        psi = apply.shape.evaluate(grid)
        real, imaginary = generator.normal(size=(2, 3, *shape))
        result, expected = apply(real), reference.multiply(real, psi)
        assert symbol == "general" or result.dtype == dtype
        assert_close(result, expected if result.dtype.kind == "c" else expected.real, dtype)
        field = real + 1j * imaginary
        assert_close(apply(field), reference.multiply(field, psi), dtype)


@pytest.mark.parametrize("dtype", TOLERANCE)
@pytest.mark.parametrize(("boundary", "sign"), [("neumann", 1), ("dirichlet", -1)])
def test_cosine_and_sine_transforms_match_mirrored_data(boundary, sign, dtype):
    generator = np.random.default_rng(1)
    shape_function = dp.Shape(SYMBOLS["real even"])
    for shape in SHAPES:
        spacing = generator.uniform(0.3, 2, len(shape))
        apply = dp.Multiplier(
            dp.Grid(shape, spacing), shape_function, boundary=boundary, dtype=dtype
        )
        doubled = shape_function.evaluate(dp.Grid([2 * n for n in shape], spacing))
        values = generator.normal(size=shape)
        expected = reference.mirror_multiply(values, doubled, sign)
        assert_close(apply(values), expected, dtype)
        assert_close(apply(2j * values), 2j * expected, dtype)


def test_differentiates_a_sine():
    grid = dp.Grid(50, 0.02)
    (x,) = grid.coordinates()
    slope = dp.Multiplier(grid, lambda xi: 2j * np.pi * xi[0])(np.sin(6 * np.pi * x))
    np.testing.assert_allclose(slope, 6 * np.pi * np.cos(6 * np.pi * x), atol=1e-11)


@given(st.lists(st.integers(1, 40), min_size=1, max_size=3), st.integers(0, 2**16))
def test_the_conjugate_symbol_is_the_adjoint(shape, seed):
    generator = np.random.default_rng(seed)
    psi, u, v = generator.normal(size=(3, *shape)) + 1j * generator.normal(size=(3, *shape))
    grid = dp.Grid(shape)
    forward = np.vdot(u, dp.Multiplier(grid, psi)(v))
    assert forward == pytest.approx(np.vdot(dp.Multiplier(grid, psi.conj())(u), v), rel=1e-9)


def test_an_empty_batch_is_empty():
    assert dp.Multiplier(dp.Grid((4, 4)), "cone")(np.empty((0, 4, 4))).shape == (0, 4, 4)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda m: m(np.ones((4, 5))), ValueError, "last axes must be"),
        (lambda m: m(np.full((4, 4), np.nan)), ValueError, "NaN"),
        (lambda m: m(np.full((4, 4), 1j * np.inf)), ValueError, "NaN"),
        (lambda m: m([["a"] * 4] * 4), TypeError, "must hold numbers"),
        (lambda m: m(np.ma.masked_equal(np.eye(4), 1)), ValueError, "masked"),
        (lambda m: m(np.eye(4), out=np.empty((4, 4), "f4")), ValueError, "out must be a float64"),
        (lambda m: m(np.eye(4), out=np.broadcast_to(0.0, (4, 4))), ValueError, "read-only"),
        (lambda m: dp.Multiplier((4, 4), "cone"), TypeError, "must be a Grid"),
        (lambda m: dp.Multiplier(m.grid, "cone", dtype="int32"), ValueError, "float32"),
        (lambda m: dp.Multiplier(m.grid, "astigmatism", boundary="neumann"), ValueError, "even"),
        (lambda m: setattr(m, "grid", None), AttributeError, "make a new"),
        (lambda m: dp.Grid((4, 0)), ValueError, "at least 1"),
        (lambda m: dp.Grid((4, 2.5)), TypeError, "whole number"),
        (lambda m: dp.Grid((4, 4), -1.0), ValueError, "positive"),
        (lambda m: dp.Grid((4, 4), (1, 2, 3)), ValueError, "one for each axis"),
    ],
)
def test_bad_input_is_named(call, error, message):
    with pytest.raises(error, match=message):
        call(dp.Multiplier(dp.Grid((4, 4)), "cone"))


@pytest.mark.parametrize("shape", [(64,), (7, 8)])
def test_a_faint_symbol_keeps_its_precision(shape):
    values = np.random.default_rng(0).normal(size=shape)
    faint = dp.Multiplier(dp.Grid(shape), lambda xi: 1e-9, dtype="float32")(values)
    assert_close(1e9 * faint, values, "float32")
