import pickle

import numpy as np
import pytest

import diffphase as dp

GRID = dp.Grid((12, 15), (0.2, 0.1))
Y, X = np.meshgrid(np.fft.fftfreq(12, 0.2), np.fft.fftfreq(15, 0.1), indexing="ij")
RADIUS = np.hypot(Y, X)
TABLE = {
    "pyramid": np.abs(X) + np.abs(Y),
    "roof_x": np.abs(X),
    "roof_y": np.abs(Y),
    "cone": RADIUS,
    "defocus": RADIUS**2,
    "astigmatism": X * Y,
    "riesz": (np.abs(X) + np.abs(Y)) / np.maximum(RADIUS, 1e-300),
    "zernike": RADIUS <= 0.53,
    "four_quadrant": (1 - np.sign(X) * np.sign(Y)) / 2,
}


@pytest.mark.parametrize("name", TABLE)
def test_built_in_shapes_are_the_papers_and_keep_the_contract(name):
    assert name in dp.available_shapes()
    shape = pickle.loads(pickle.dumps(dp.Shape(name, c=0.7)))
    np.testing.assert_allclose(shape.evaluate(GRID), 0.7 * TABLE[name], atol=1e-14)
    assert dp.check_shape(name).parity == "even"


def test_a_transmission_becomes_an_absorbing_shape():
    mask = np.where(RADIUS > 3, 0, 0.5j)
    for shape in (
        dp.Shape.from_transmission(mask),
        dp.Shape.from_transmission(
            lambda xi, edge: np.where(np.hypot(*xi) > edge, 0, 0.5j), edge=3
        ),
    ):
        psi = shape.evaluate(GRID)
        np.testing.assert_allclose(np.exp(-psi.imag) * np.exp(1j * psi.real), mask, atol=1e-15)


def test_the_check_tells_what_a_shape_sees():
    odd = dp.check_shape(lambda xi: xi[1] ** 3)
    assert (odd.parity, odd.absorbs, odd.seen_fraction) == ("odd", False, 0)
    ramp = dp.check_shape(lambda xi: 0.1j * xi[1])
    assert ramp.absorbs
    assert ramp.seen_fraction > 0.9


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda xi: 1 / np.hypot(*xi), "xi = 0"),
        (lambda xi: np.zeros(3), "does not broadcast"),
        (lambda xi: "flat", "must hold numbers"),
        (lambda xi: np.random.default_rng().random() + 0 * xi[0], "no state"),
        (lambda xi: xi[0] / xi[0].max(), "depends on the grid"),
        (lambda xi, c: c, "missing a required argument"),
        (lambda xi: xi[5], "IndexError"),
    ],
)
def test_the_check_names_a_breach(function, message):
    with pytest.raises(dp.PluginError, match=message):
        dp.check_shape(function)


def test_mistakes_are_named():
    with pytest.raises(ValueError, match="did you mean 'pyramid'"):
        dp.Shape("Piramid")
    with pytest.raises(TypeError, match="parameters after xi are: c, s"):
        dp.Shape("cone", radius=2)
    with pytest.raises(ValueError, match=r"mask array has shape \(3, 3\)"):
        dp.Shape(np.eye(3)).evaluate(GRID)
