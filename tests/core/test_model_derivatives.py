"""The forward model's Jacobian against finite differences, and its adjoint against the Jacobian."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from diffphase import _core


@given(
    st.integers(8, 40),
    st.integers(8, 40),
    st.sampled_from([1, 2]),
    st.booleans(),
    st.booleans(),
    st.integers(0, 999),
)
def test_jacobian_and_adjoint(rows, columns, binning, free_amplitude, same_source, seed):
    generator = np.random.default_rng(seed)
    source, view = (1, rows - 3, 2, columns - 4), (2, (rows - 2) // 2 * 2, 0, columns // 2 * 2)
    masks = np.exp(1j * generator.normal(size=(2, rows, columns)))
    paths = np.tile([-1.0, 0.1, 0.2], (3, 1)) + (not same_source) * generator.normal(size=(3, 3))
    channels = [_core.Channel(i % 2, i // 2, 0.3 + i, *path) for i, path in enumerate(paths)]
    amplitude = generator.uniform(size=source[1::2])
    model = _core.optical_model(amplitude, masks, channels, source, view, binning, free_amplitude)

    x, step = 0.5 * generator.normal(size=(2, 1 + free_amplitude, *amplitude.shape))
    frames, above, below, change = np.empty((4, 2, view[1] // binning, view[3] // binning))
    linearisation = model.linearise(x, frames, 1)
    model.evaluate(x + 1e-5 * step, above, 1)
    model.evaluate(x - 1e-5 * step, below, 1)
    linearisation.jacobian(step, change, 1)
    np.testing.assert_allclose(change, (above - below) / 2e-5, atol=1e-7 * np.abs(change).max())

    probe, gradient = generator.normal(size=frames.shape), np.empty_like(x)
    linearisation.adjoint(probe, gradient, 1)
    assert np.vdot(gradient, step) == pytest.approx(np.vdot(probe, change), rel=1e-9)


def test_the_core_refuses_what_does_not_fit():
    masks, box = np.ones((1, 4, 4), complex), (0, 4, 0, 4)
    with pytest.raises(ValueError, match="leaves the grid"):
        _core.optical_model(np.ones((4, 4)), masks, [_core.Channel()], (1, 4, 0, 4), box)
    model = _core.optical_model(np.ones((4, 4)), masks, [_core.Channel()], box, box)
    with pytest.raises(ValueError, match="wrong size"):
        model.evaluate(np.zeros(16), np.empty(15), 1)
    with pytest.raises(TypeError):
        model.evaluate(np.zeros(16, np.float32), np.empty(16), 1)
